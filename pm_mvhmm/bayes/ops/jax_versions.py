"""The Ops in JAX, which cannot call Numba's kernels.

Samplers differentiate these functions themselves, so each must be safe under `jax.grad`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp
from pytensor.graph import Apply, Constant, Op
from pytensor.link.jax.dispatch import jax_funcify

from pm_mvhmm.bayes.ops.distances import DistanceGradients, Distances
from pm_mvhmm.bayes.ops.markov import ForwardBackward
from pm_mvhmm.bayes.ops.rotation import Rotation, RotationGradient
from pm_mvhmm.bayes.ops.whitener import LARGEST_ASYMMETRY, Whitener, WhitenerGradient

Array = jax.Array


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


def _whitener(cov: Array) -> Array:
    sd = jnp.sqrt(jnp.diagonal(cov, axis1=-2, axis2=-1))
    symmetric = abs(cov - cov.mT) <= LARGEST_ASYMMETRY * sd[..., None] * sd[..., None, :]
    root = jnp.linalg.cholesky(jnp.where(symmetric, cov, jnp.nan))
    return solve_triangular(root, jnp.broadcast_to(jnp.eye(cov.shape[-1]), cov.shape), lower=True)


def _whitener_gradient(whitener: Array, cotangent: Array) -> Array:
    product = cotangent @ whitener.mT
    return -whitener.mT @ (jnp.tril(product) + jnp.tril(product, -1).mT) @ whitener / 2


def _rotation(angles: Array) -> Array:
    def turn(axes: Array, plane: tuple[Array, Array]) -> tuple[Array, None]:
        i, j = plane
        cos, sin = jnp.cos(angles[:, j, i, None]), jnp.sin(angles[:, j, i, None])
        x, y = axes[:, :, i], axes[:, :, j]
        return axes.at[:, :, i].set(cos * x + sin * y).at[:, :, j].set(cos * y - sin * x), None

    angles, size = jnp.asarray(angles), angles.shape[-1]
    identity = jnp.broadcast_to(jnp.eye(size, dtype=angles.dtype), angles.shape)
    return jax.lax.scan(turn, identity, np.triu_indices(size, 1))[0]


def _rotation_gradient(angles: Array, axes: Array, cotangent: Array) -> Array:
    return jax.vjp(_rotation, angles)[1](cotangent)[0]


def _distances(
    known_y: np.ndarray | None, y: Array, mean: Array, by_row: Array, by_col: Array
) -> tuple[Array, Array]:
    """Mirror `Distances`. With data that are known, each pattern of holes is factored once."""
    missing = jnp.isnan(y)[:, :, None]
    residuals = jnp.where(missing, 0, jnp.where(missing, 0, y[:, :, None]) - mean)
    by_row, by_col = jnp.tril(by_row), jnp.tril(by_col)
    row_logs, col_logs = (jnp.log(w.diagonal(0, -2, -1)).sum(axis=-1) for w in (by_row, by_col))
    log_det = -2 * (y.shape[-1] * row_logs + y.shape[-2] * col_logs)[:, None]
    holes = (jnp.isnan(y) if known_y is None else np.isnan(known_y)).reshape(*y.shape[:2], -1)
    if known_y is None or holes.any():
        fill, change = jax.vmap(_condition, (0, 0, 0, 0, None if len(y) == 1 else 0))(
            residuals, by_row, by_col, *_patterns(holes)
        )
        residuals, log_det = residuals + fill, log_det + change
    white = jnp.einsum("gkpq,gnkqs,gkrs->gnkpr", by_row, residuals, by_col)
    return (white**2).sum(axis=(-2, -1)), jnp.where(missing.all(axis=(-2, -1)), 0, log_det)


def _patterns(holes: Any) -> tuple[Any, Any]:
    """Return (group, pattern, cell) masks, and the pattern of each occasion."""
    if isinstance(holes, np.ndarray) and len(holes) == 1:
        masks, index = np.unique(holes[0], axis=0, return_inverse=True)
        return masks[None], index
    index = np.arange(holes.shape[1])
    return holes, index if len(holes) == 1 else np.broadcast_to(index, holes.shape[:2])


def _condition(
    residuals: Array, by_row: Array, by_col: Array, masks: Array, index: Array
) -> tuple[Array, Array]:
    """Return one group's conditional means, 0 outside the holes, and changes in log-determinant."""
    precision = jax.vmap(jnp.kron)(by_row.mT @ by_row, by_col.mT @ by_col)
    in_block = masks[:, None, :, None] & masks[:, None, None, :]
    block = jnp.where(in_block, precision, jnp.eye(masks.shape[-1]))
    cov = jnp.where(in_block, jnp.linalg.inv(block), 0)
    pull = jnp.einsum("kab,nkb->nka", precision, residuals.reshape(*residuals.shape[:2], -1))
    fill = -jnp.einsum("nkab,nkb->nka", cov[index], pull)
    return fill.reshape(residuals.shape), jnp.linalg.slogdet(block)[1][index]


def _distance_gradients(known_y: np.ndarray | None, y: Array, *rest: Array) -> tuple[Array, ...]:
    return jax.vjp(partial(_distances, known_y, y), *rest[:3])[1](rest[3:])


_OF_ANY_DATA: dict[type[Op], Callable[..., Any]] = {
    ForwardBackward: _forward_backward,
    Whitener: _whitener,
    WhitenerGradient: _whitener_gradient,
    Rotation: _rotation,
    RotationGradient: _rotation_gradient,
}
_OF_KNOWN_DATA: dict[type[Op], Callable[..., Any]] = {
    Distances: _distances,
    DistanceGradients: _distance_gradients,
}


def _jax_function(op: Op, node: Apply, **_: Any) -> Callable[..., Any]:
    if type(op) in _OF_ANY_DATA:
        return _OF_ANY_DATA[type(op)]
    y = node.inputs[0]
    return partial(_OF_KNOWN_DATA[type(op)], y.data if isinstance(y, Constant) else None)


for _op_type in (*_OF_ANY_DATA, *_OF_KNOWN_DATA):
    jax_funcify.register(_op_type)(_jax_function)
