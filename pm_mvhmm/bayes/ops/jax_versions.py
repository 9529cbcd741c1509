"""The Ops in JAX, which cannot call Numba's kernels.

Samplers differentiate these functions themselves, so each must be safe under `jax.grad`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp
from pytensor.graph import Apply, Constant, Op
from pytensor.link.jax.dispatch import jax_funcify

from pm_mvhmm.bayes.ops.covariances import (
    WINDING_VARIANCE,
    Constants,
    CovarianceGradient,
    Covariances,
)
from pm_mvhmm.bayes.ops.determinants import Determinants
from pm_mvhmm.bayes.ops.distances import DistanceGradients, Distances
from pm_mvhmm.bayes.ops.markov import ForwardBackward, RandomPaths
from pm_mvhmm.model.declarations import LARGEST_ASYMMETRY

Array: TypeAlias = Any  # JAX's, or NumPy's where an input is constant


def _saturating_exp(x: Array) -> Array:
    return jnp.exp(jnp.minimum(x, math.log(jnp.finfo(x.dtype).max) - 19))  # 1e300 in float64


def _smooth_unit(log_emission: Array, initial: Array, transition: Array) -> tuple[Array, ...]:
    """Mirror `markov.logspace.smooth_unit`."""
    n_times, n_states = log_emission.shape
    steps = jnp.broadcast_to(jnp.log(transition), (n_times - 1, n_states, n_states))

    def normalise(joint: Array) -> tuple[Array, Array]:
        evidence = logsumexp(joint)
        return jnp.where(joint == -jnp.inf, joint, joint - evidence), evidence

    def forward(before: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        filtered, evidence = normalise(logsumexp(before[:, None] + now[0], axis=0) + now[1])
        return filtered, (before, evidence)

    def backward(future: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return logsumexp(now[0] + now[1] + future, axis=1), future

    first, first_evidence = normalise(jnp.log(initial) + log_emission[0])
    last, (earlier, evidence) = jax.lax.scan(forward, first, (steps, log_emission[1:]))
    gain = log_emission - jnp.append(first_evidence, evidence)[:, None]
    start, later = jax.lax.scan(backward, jnp.zeros_like(first), (steps, gain[1:]), reverse=True)
    future = jnp.vstack([start, later])
    d_transition = _saturating_exp(earlier[:, :, None] + (gain + future)[1:, None, :])
    derivatives = (
        jnp.exp(jnp.vstack([earlier, last]) + future),
        _saturating_exp(gain[0] + start),
        d_transition.sum(axis=0, keepdims=True) if len(transition) == 1 else d_transition,
    )
    log_likelihood = first_evidence + evidence.sum()
    return log_likelihood, *(jnp.where(jnp.isfinite(log_likelihood), d, 0) for d in derivatives)


def _smooth_units(log_emission: Array, initial: Array, transition: Array) -> tuple[Array, ...]:
    by_unit = (
        jnp.broadcast_to(x, (len(log_emission), *x.shape[1:])) for x in (initial, transition)
    )
    return jax.vmap(_smooth_unit)(log_emission, *by_unit)


_forward_backward = jax.custom_jvp(_smooth_units)


@_forward_backward.defjvp
def _forward_backward_jvp(inputs: Any, tangents: Any) -> tuple[Any, Any]:
    # Not the decorated function: JAX then takes second derivatives through the recursion itself.
    _, *derivatives = outputs = _smooth_units(*inputs)
    terms = (d * tangent for d, tangent in zip(derivatives, tangents, strict=True))
    change = sum(term.sum(axis=range(1, term.ndim)) for term in terms)
    return outputs, (change, *map(jnp.zeros_like, derivatives))


def _random_paths(uniforms: Array, initial: Array, transition: Array) -> Array:
    (n_units, n_times), n_states = uniforms.shape, initial.shape[1]

    def pick(probs: Array, uniform: Array) -> Array:
        edges = probs.cumsum(axis=-1)
        return (uniform[:, None] * edges[:, -1:] >= edges[:, :-1]).sum(axis=-1)

    def step(state: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return pick(now[0][jnp.arange(n_units), state], now[1]), state

    steps = jnp.broadcast_to(transition, (n_units, n_times - 1, n_states, n_states)).swapaxes(0, 1)
    last, earlier = jax.lax.scan(step, pick(initial, uniforms[:, 0]), (steps, uniforms.T[1:]))
    return jnp.vstack([earlier, last]).T.astype(uniforms.dtype)


def _whitener(cov: Array) -> Array:
    sd = jnp.sqrt(jnp.diagonal(cov, axis1=-2, axis2=-1))
    symmetric = abs(cov - cov.mT) <= LARGEST_ASYMMETRY * sd[..., None] * sd[..., None, :]
    root = jnp.linalg.cholesky(jnp.where(symmetric, cov, jnp.nan))
    identity = jnp.broadcast_to(jnp.eye(cov.shape[-1]), cov.shape)
    return solve_triangular(root, identity, lower=True)


def _log_det(whitener: Array) -> Array:
    return -2 * jnp.log(jnp.diagonal(whitener, axis1=-2, axis2=-1)).sum(axis=-1)


def _determinants(cov: Array) -> tuple[Array, ...]:
    whitener = _whitener(cov)
    precision, trace = whitener.mT @ whitener, (whitener**2).sum(axis=(1, 2))
    d_log_trace = -precision / trace[:, None, None] @ precision
    return _log_det(whitener), jnp.log(trace), precision, d_log_trace


def _covariances(constants: list[Any], x: Array, *_: Array) -> tuple[Array, Array]:
    centre, basis, slopes, frame, scale, rotated = constants[1 : 1 + len(Constants._fields)]
    linear = x[: len(slopes)]
    copy, i, j = np.nonzero(scale.mT)
    values = scale[copy, j, i] * x[len(slopes) :]
    is_bounded = bool(rotated[0]) & (j > i + 1)
    entries = jnp.where(is_bounded, jnp.arctan(jnp.sinh(values)), values)
    entries = jnp.zeros(scale.shape).at[copy, j, i].set(entries)

    def turn(axes: Array, plane: tuple[Array, Array]) -> tuple[Array, None]:
        first, second = plane
        angle = entries[:, second, first, None]
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        a, b = axes[:, :, first], axes[:, :, second]
        axes = axes.at[:, :, first].set(cos * a + sin * b)
        return axes.at[:, :, second].set(cos * b - sin * a), None

    axes, log_jacobian = frame + frame @ entries, slopes @ linear
    if rotated[0]:
        axes = jax.lax.scan(turn, jnp.asarray(frame), np.triu_indices(frame.shape[1], 1))[0]
        log_jacobian -= jnp.where(
            j == i + 1, values**2 / (2 * WINDING_VARIANCE), (j - i) * jnp.log(jnp.cosh(values))
        ).sum()
    cov = (axes * jnp.exp(centre + basis @ linear)[:, None]) @ axes.mT
    return cov, jnp.atleast_1d(log_jacobian)


def _covariance_gradient(constants: list[Any], x: Array, *rest: Array) -> Array:
    *_, of_cov, of_jacobian = rest
    _, pull_back = jax.vjp(partial(_covariances, constants), x)
    return pull_back((of_cov, of_jacobian))[0]


def _distances(
    constants: list[Any], y: Array, mean: Array, row_cov: Array, col_cov: Array
) -> tuple[Array, Array]:
    """Mirror `Distances`. With data that are known, each missing pattern is factored once."""
    known_y, missing = constants[0], jnp.isnan(y)[:, :, None]
    residuals = jnp.where(missing, 0, jnp.where(missing, 0, y[:, :, None]) - mean)
    by_row, by_col = _whitener(row_cov), _whitener(col_cov)
    log_det = (y.shape[-1] * _log_det(by_row) + y.shape[-2] * _log_det(by_col))[:, None]
    lacking = (jnp.isnan(y) if known_y is None else np.isnan(known_y)).reshape(*y.shape[:2], -1)
    if known_y is None or lacking.any():
        fill, change = jax.vmap(_condition, (0, 0, 0, 0, None if len(y) == 1 else 0))(
            residuals, by_row, by_col, *_patterns(lacking)
        )
        residuals, log_det = residuals + fill, log_det + change
    white = jnp.einsum("gkpq,gnkqs,gkrs->gnkpr", by_row, residuals, by_col)
    return (white**2).sum(axis=(-2, -1)), jnp.where(missing.all(axis=(-2, -1)), 0, log_det)


def _patterns(lacking: Any) -> tuple[Any, Any]:
    """Return (group, pattern, cell) masks, and the pattern of each occasion."""
    if isinstance(lacking, np.ndarray) and len(lacking) == 1:
        masks, index = np.unique(lacking[0], axis=0, return_inverse=True)
        return masks[None], index
    index = np.arange(lacking.shape[1])
    return lacking, index if len(lacking) == 1 else np.broadcast_to(index, lacking.shape[:2])


def _condition(
    residuals: Array, by_row: Array, by_col: Array, masks: Array, index: Array
) -> tuple[Array, Array]:
    """Return one group's conditional means, 0 where observed, and changes in log-determinant."""
    precision = jax.vmap(jnp.kron)(by_row.mT @ by_row, by_col.mT @ by_col)
    in_block = masks[:, None, :, None] & masks[:, None, None, :]
    block = jnp.where(in_block, precision, jnp.eye(masks.shape[-1]))
    cov = jnp.where(in_block, jnp.linalg.inv(block), 0)
    product = jnp.einsum("kab,nkb->nka", precision, residuals.reshape(*residuals.shape[:2], -1))
    fill = -jnp.einsum("nkab,nkb->nka", cov[index], product)
    return fill.reshape(residuals.shape), jnp.linalg.slogdet(block)[1][index]


def _distance_gradients(constants: list[Any], y: Array, *rest: Array) -> tuple[Array, ...]:
    *parameters, of_distance, of_log_det = rest
    _, pull_back = jax.vjp(partial(_distances, constants, y), *parameters)
    return pull_back((of_distance, of_log_det))


_PLAIN: dict[type[Op], Callable[..., Any]] = {
    ForwardBackward: _forward_backward,
    RandomPaths: _random_paths,
    Determinants: _determinants,
}
# These first take a list with the value of each input that is constant, and None for the others.
_WITH_CONSTANTS: dict[type[Op], Callable[..., Any]] = {
    Covariances: _covariances,
    CovarianceGradient: _covariance_gradient,
    Distances: _distances,
    DistanceGradients: _distance_gradients,
}


def _jax_function(op: Op, node: Apply, **_: Any) -> Callable[..., Any]:
    if type(op) in _PLAIN:
        return _PLAIN[type(op)]
    constants = [value.data if isinstance(value, Constant) else None for value in node.inputs]
    return partial(_WITH_CONSTANTS[type(op)], constants)


for _op_type in (*_PLAIN, *_WITH_CONSTANTS):
    jax_funcify.register(_op_type)(_jax_function)
