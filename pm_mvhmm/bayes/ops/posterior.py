"""The whole log-posterior of the paper's model as one Op, from the sampler's coordinates.

It computes what the graph of `bayes.model` does, up to a constant. All that differs between models
is in one vector of constants, so PyTensor compiles one small graph for them all.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from pytensor.gradient import grad_undefined

from pm_mvhmm.bayes.ops.base import KernelOp, Shape, first_cotangents
from pm_mvhmm.bayes.ops.covariances import covariance_gradient, covariances_at
from pm_mvhmm.bayes.ops.determinants import determinants_of
from pm_mvhmm.bayes.ops.distances import add_product
from pm_mvhmm.bayes.ops.likelihood import Likelihood, Point, evaluate
from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, total
from pm_mvhmm.model.mean import PseudoCounts


class _ChainPlaces(NamedTuple):
    """Where the chain's blocks are among the constants. In each, `initial` comes first."""

    centre: int
    basis: int
    concentration: int


class _CovariancePlaces(NamedTuple):
    """Where the blocks of one `CovarianceTransform` and its prior are among the constants."""

    centre: int
    basis: int
    slopes: int
    frame: int
    scale: int
    gaps: int  # which coordinates are gaps, and their offsets
    numbers: int  # as `_side_gradient` describes
    units: int  # the prior's `entry_units`


class _MeanPlaces(NamedTuple):
    """Where the blocks of the means' `AffineTransform` and prior are among the constants."""

    centre: int
    left: int
    right: int
    prior: int  # its weight, and then its centre


def _numbered(places: Any, after: int) -> Any:
    return places(*range(after + 1, after + 1 + len(places._fields)))


_PANEL = 0  # (unit, time, cell)
_WHITENER = 1  # the symmetric matrix that multiplies the coordinates first, `padded`; or empty
_CHAIN = _numbered(_ChainPlaces, after=_WHITENER)
_ROWS = _numbered(_CovariancePlaces, after=max(_CHAIN))
_COLS = _numbered(_CovariancePlaces, after=max(_ROWS))
_MEAN = _numbered(_MeanPlaces, after=max(_COLS))


def as_constants(blocks: list[Any]) -> np.ndarray:
    """Join blocks of up to three axes, after a table of where each starts and of its shape."""
    arrays = [np.array(block, float, ndmin=3) for block in blocks]
    starts = 4 * len(arrays) + np.cumsum([0, *(array.size for array in arrays)])
    table = [(start, *array.shape) for start, array in zip(starts, arrays, strict=False)]
    return np.concatenate([table, *arrays], axis=None)


@subroutine
def _block(constants: np.ndarray, place: int) -> np.ndarray:
    start, a = int(constants[4 * place]), int(constants[4 * place + 1])
    b, c = int(constants[4 * place + 2]), int(constants[4 * place + 3])
    return constants[start : start + a * b * c].reshape((a, b, c))


class _Covariances(NamedTuple):
    """One side's covariances, and what their gradient needs."""

    first: int  # of its coordinates
    inputs: Any  # of `Covariances`
    cov: np.ndarray
    log_jacobian: float


class _Values(NamedTuple):
    """The parameters at some coordinates."""

    x: np.ndarray  # the coordinates of the transforms: the chain's, the two sides', the means'
    probs: np.ndarray  # `initial`, and then the rows of `transition`
    rows: _Covariances
    cols: _Covariances
    point: Point


@subroutine
def _whitened(vector: np.ndarray, constants: np.ndarray) -> np.ndarray:
    whitener = _block(constants, _WHITENER)[0]
    result = np.zeros(len(vector) + WIDTH)
    for i in range(len(vector)):
        result[i] = vector[i]
    if not whitener.size:
        return result[: len(vector)]
    product = np.empty(len(vector))
    for i in range(len(vector)):
        entry = splat(0.0)
        for at in range(0, len(vector), WIDTH):
            entry += load(whitener, (i, at)) * load(result, at)
        product[i] = total(entry)
    return product


@subroutine
def _values(coordinates: np.ndarray, constants: np.ndarray) -> _Values:
    x, centre = _whitened(coordinates, constants), _block(constants, _CHAIN.centre)[0]
    basis = _block(constants, _CHAIN.basis)
    probs, n_states = np.empty(centre.shape), centre.shape[1]
    for row in range(len(probs)):
        mass = 0.0
        for k in range(n_states):
            log_weight = centre[row, k]
            for j in range(n_states - 1):
                log_weight += x[row * (n_states - 1) + j] * basis[row, j, k]
            probs[row, k] = math.exp(log_weight)
            mass += probs[row, k]
        for k in range(n_states):
            probs[row, k] /= mass
    rows = _side(x, len(probs) * (n_states - 1), constants, _ROWS)
    cols = _side(x, rows.first + len(rows.inputs[0]), constants, _COLS)
    mean, first = _block(constants, _MEAN.centre).copy(), cols.first + len(cols.inputs[0])
    left, right = _block(constants, _MEAN.left), _block(constants, _MEAN.right)
    for k in range(n_states):
        add_product(1.0, left[k], x[first + k * mean[k].size :], right[k], mean[k])
    return _Values(x, probs, rows, cols, Point(probs[0], probs[1:], mean, rows.cov, cols.cov))


@subroutine
def _softplus(x: float) -> float:
    return (x if x > 0 else 0.0) + math.log1p(math.exp(-abs(x)))


@subroutine
def _side(
    x: np.ndarray, first: int, constants: np.ndarray, places: _CovariancePlaces
) -> _Covariances:
    gaps, log_jacobian = _block(constants, places.gaps)[0], 0.0
    own = np.empty(gaps.shape[1])
    for i in range(len(own)):
        own[i] = x[first + i]
        if gaps[0, i]:
            log_jacobian -= _softplus(-own[i] - gaps[1, i])
            own[i] = _softplus(own[i] + gaps[1, i])
    inputs = (
        own,
        _block(constants, places.centre)[0],
        _block(constants, places.basis),
        _block(constants, places.slopes)[0, 0],
        _block(constants, places.frame),
        _block(constants, places.scale),
        _block(constants, places.numbers)[0, 0],
    )
    cov, of_covariances = covariances_at(*inputs)
    return _Covariances(first, inputs, cov, log_jacobian + of_covariances[0])


@kernel
def parameters_at(coordinates: np.ndarray, constants: np.ndarray) -> Point:
    """Return the parameters at the sampler's coordinates."""
    return _values(coordinates, constants).point


@kernel
def log_posterior(coordinates: np.ndarray, constants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (1,) log-density of the sampler's coordinates, and its gradient."""
    values, y = _values(coordinates, constants), _block(constants, _PANEL)
    prior = _block(constants, _MEAN.prior)[0, 0]
    (n_states, n_rows, n_cols), weights = values.point.mean.shape, np.empty(len(y))
    for unit in range(len(y)):
        weights[unit] = 1.0
    panel = y.reshape((len(y), y.shape[1], n_rows, n_cols))
    by_unit, logp, of = evaluate(panel, values.point, weights, PseudoCounts(prior[0], prior[1:]))
    for unit in range(len(y)):
        logp += by_unit[unit]

    gradient = np.zeros(len(coordinates))
    logp += _chain_gradient(values.probs, of, constants, gradient)
    logp += _side_gradient(values.x, values.rows, of.row_cov, constants, _ROWS, gradient)
    logp += _side_gradient(values.x, values.cols, of.col_cov, constants, _COLS, gradient)
    left, right = _block(constants, _MEAN.left), _block(constants, _MEAN.right)
    of_mean = gradient[len(gradient) - of.mean.size :].reshape(of.mean.shape)
    for k in range(n_states):
        add_product(1.0, left[k].T.copy(), of.mean[k].ravel(), right[k].T.copy(), of_mean[k])
    result = np.empty(1)
    result[0] = -math.inf if math.isnan(logp) else logp
    return result, _whitened(gradient, constants)


@subroutine
def _chain_gradient(
    probs: np.ndarray, of: Point, constants: np.ndarray, gradient: np.ndarray
) -> float:
    """Write the chain's part of the `gradient`, and return the log prior of its coordinates."""
    basis = _block(constants, _CHAIN.basis)
    concentration = _block(constants, _CHAIN.concentration)[0]
    n_states, log_prior = probs.shape[1], 0.0
    counts = np.empty(n_states)
    for row in range(len(probs)):
        derivative, mass = of.transition[row - 1] if row else of.initial, 0.0
        for k in range(n_states):
            log_prior += concentration[row, k] * math.log(probs[row, k])
            counts[k] = concentration[row, k] + probs[row, k] * derivative[k]
            mass += counts[k]
        for j in range(n_states - 1):
            for k in range(n_states):
                surplus = counts[k] - mass * probs[row, k]
                gradient[row * (n_states - 1) + j] += basis[row, j, k] * surplus
    return log_prior


@subroutine
def _side_gradient(
    x: np.ndarray,
    side: _Covariances,
    of_cov: np.ndarray,
    constants: np.ndarray,
    places: _CovariancePlaces,
    gradient: np.ndarray,
) -> float:
    """Write one side's part of the `gradient`, and return the log prior of its coordinates.

    `of_cov` is the gradient of all the rest for its covariances.

    The side's numbers are whether it is rotated, and then the weights in each state's log prior of
    log λ, of 1/λ and of log tr(S C⁻¹).
    """
    _, of_log_volume, of_inverse, of_log_trace = side.inputs[-1]
    size, log_prior = side.cov.shape[1], side.log_jacobian
    units, in_units = _block(constants, places.units)[0], np.empty(side.cov.shape)
    for k in range(len(in_units)):
        for i in range(size):
            for j in range(size):
                in_units[k, i, j] = side.cov[k, i, j] / units[i, j]
    log_det, log_trace, precision, d_log_trace = determinants_of(in_units)
    for k in range(len(log_det)):
        inverse = of_inverse * math.exp(-log_det[k] / size)
        log_prior += of_log_volume * log_det[k] / size + inverse + of_log_trace * log_trace[k]
        for i in range(size):
            for j in range(size):
                slope = (of_log_volume - inverse) / size * precision[k, i, j]
                of_cov[k, i, j] += (slope + of_log_trace * d_log_trace[k, i, j]) / units[i, j]
    one, gaps = np.empty(1), _block(constants, places.gaps)[0]
    one[0] = 1.0
    own = covariance_gradient(*side.inputs, of_cov, one)[0]  # type: ignore[call-arg]
    for i in range(len(own)):
        slope = math.exp(-_softplus(-x[side.first + i] - gaps[1, i])) if gaps[0, i] else 1.0
        gradient[side.first + i] = own[i] * slope + (1 - slope)
    return log_prior


class LogPosterior(KernelOp):
    """`log_posterior`. Only its first output has a gradient."""

    run = staticmethod(log_posterior)
    linked = Likelihood.linked

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the two shapes."""
        return [(1,), shapes[0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the second output, weighted."""
        (weight,) = first_cotangents(1, cotangents, outputs)
        return [weight * outputs[1], grad_undefined(self, 1, inputs[1])]
