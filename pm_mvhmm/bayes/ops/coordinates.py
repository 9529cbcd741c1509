"""From a sampler's coordinates to the parameters, and from the gradient for those back again.

The parameters lie end to end in one vector of *values*. Most are linear in the coordinates, and
some are then constrained in place. These kernels do what the transforms of `bayes.parts` do.
"""

import math
from typing import NamedTuple

import numpy as np

from pm_mvhmm.bayes.ops import classes
from pm_mvhmm.bayes.ops.covariances import Constants, covariance_gradient, covariances_at
from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.linking import Array1, Array2, Array3, Indices
from pm_mvhmm.compiled.matrices import add_product
from pm_mvhmm.ecm.workspace import Point


class Sizes(NamedTuple):
    """Those of a `Point`."""

    n_states: int
    n_rows: int
    n_cols: int
    n_family: int
    n_coefficients: int
    n_initial_columns: int
    n_transition_columns: int
    n_classes: int  # 0 if there is only one
    n_levels: int
    n_scales: int


class Linear(NamedTuple):
    """A sparse matrix, entry by entry, from the coordinates to the values."""

    place: Indices
    coordinate: Indices
    weight: Array1


class Bounded(NamedTuple):
    """Values that lie within an interval, of which one end may be infinite."""

    place: Indices
    lower: Array1
    upper: Array1


class Spheres(NamedTuple):
    """Square matrices that are scaled to the norm of the identity, as in `SphereTransform`."""

    first: Indices  # (matrix,) of its values
    sd: Array2  # (matrix, entry)


class Side(NamedTuple):
    """The covariances of the rows or of the columns, as in `CovarianceTransform`."""

    first: int  # of its coordinates, of which it has none if it is fixed
    constants: Constants
    is_gap: Indices  # (coordinate,)
    offset: Array1  # (coordinate,)


class MeanSteps(NamedTuple):
    """The means are ``left @ coordinates @ right`` from their origin."""

    first: int  # of their coordinates
    left: Array3
    right: Array3


class Transforms(NamedTuple):
    """Those of all the parameters. The values are in the data's units."""

    sizes: Sizes
    origin: Array1  # (value,) before any constraint
    linear: Linear
    bounded: Bounded
    spheres: Spheres
    rows: Side
    cols: Side
    means: MeanSteps
    anchor: classes.Anchor


@subroutine
def point_in(values: np.ndarray, sizes: Sizes) -> Point:
    """Name the blocks of `values`. Writing to them changes it."""
    k, p, r, n_family, n_coefficients, n_initial, n_transition = sizes[:7]
    n_classes, n_levels, n_scales = sizes[7:]
    initial, at = _block(values, 0, (k,), k)
    transition, at = _block(values, at, (k, k), k * k)
    mean, at = _block(values, at, (k, p * r), k * p * r)
    row_cov, at = _block(values, at, (k, p, p), k * p * p)
    col_cov, at = _block(values, at, (k, r, r), k * r * r)
    family, at = _block(values, at, (k, n_family), k * n_family)
    slopes, at = _block(values, at, (k, n_coefficients), k * n_coefficients)
    of_initial, at = _block(values, at, (n_initial, 1, k), n_initial * k)
    of_moves, at = _block(values, at, (n_transition, k, k), n_transition * k * k)
    prob, at = _block(values, at, (n_classes,), n_classes)
    level, at = _block(values, at, (n_levels, p * r), n_levels * p * r)
    scale, at = _block(values, at, (n_scales,), n_scales)
    return Point(
        initial,
        transition,
        mean,
        row_cov,
        col_cov,
        family,
        slopes,
        of_initial,
        of_moves,
        prob,
        level,
        scale,
    )


@subroutine
def _block(
    values: np.ndarray, at: int, shape: tuple[int, ...], size: int
) -> tuple[np.ndarray, int]:
    return values[at : at + size].reshape(shape), at + size


@subroutine
def values_at(x: np.ndarray, transforms: Transforms) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the values at `x`, the same before any constraint, and the log-Jacobian."""
    free, (place, coordinate, weight) = transforms.origin.copy(), transforms.linear
    for i in range(len(place)):
        free[place[i]] += weight[i] * x[coordinate[i]]
    values = free.copy()
    point, (first, left, right) = point_in(values, transforms.sizes), transforms.means
    for k in range(len(left)):
        mean = point.mean[k].reshape((left.shape[1], right.shape[1]))
        add_product(1.0, left[k], x[first + k * mean.size :], right[k], mean)
    log_jacobian = _to_probabilities(values, len(left))
    log_jacobian += _to_intervals(values, transforms.bounded)
    log_jacobian += _to_spheres(values, transforms.spheres, transforms.sizes)
    log_jacobian += _write_covariances(x, transforms.rows, point.row_cov)
    log_jacobian += _write_covariances(x, transforms.cols, point.col_cov)
    if len(point.class_prob):
        log_jacobian += classes.constrain(point, transforms.anchor)
    return values, free, log_jacobian


@subroutine
def gradient_at(
    x: np.ndarray, transforms: Transforms, values: np.ndarray, free: np.ndarray, of: np.ndarray
) -> np.ndarray:
    """Return the gradient for `x`, with the log-Jacobian's, from that `of` the values.

    That is overwritten. For probabilities and scales, it is with respect to their logarithms.
    """
    gradient, (first, left, right) = np.zeros(len(x)), transforms.means
    of_point, (place, coordinate, weight) = point_in(of, transforms.sizes), transforms.linear
    if len(of_point.class_prob):
        classes.pull_back(point_in(values, transforms.sizes), transforms.anchor, of_point)
    _from_probabilities(values, len(left), of)
    _from_intervals(free, transforms.bounded, of)
    _from_spheres(free, transforms.spheres, transforms.sizes, of)
    _from_covariances(x, transforms.rows, of_point.row_cov, gradient)
    _from_covariances(x, transforms.cols, of_point.col_cov, gradient)
    for k in range(len(left)):
        shape, size = (left.shape[1], right.shape[1]), len(of_point.mean[k])
        own = _block(gradient, first + k * size, shape, size)[0]
        add_product(1.0, left[k].T.copy(), of_point.mean[k], right[k].T.copy(), own)
    for i in range(len(place)):
        gradient[coordinate[i]] += weight[i] * of[place[i]]
    return gradient


@subroutine
def _to_probabilities(values: np.ndarray, n_states: int) -> float:
    """Take the softmax of `initial` and of each row of `transition`, which come first."""
    log_jacobian = 0.0
    for first in range(0, (n_states + 1) * n_states, n_states):
        mass, n_allowed = 0.0, 0
        for i in range(first, first + n_states):
            if values[i] > -math.inf:  # A forbidden move has no coordinate.
                log_jacobian, n_allowed = log_jacobian + values[i], n_allowed + 1
            values[i] = math.exp(values[i])
            mass += values[i]
        for i in range(first, first + n_states):
            values[i] /= mass
        log_jacobian -= n_allowed * math.log(mass)
    return log_jacobian


@subroutine
def _from_probabilities(values: np.ndarray, n_states: int, of: np.ndarray) -> None:
    for first in range(0, (n_states + 1) * n_states, n_states):
        mass = 0.0
        for i in range(first, first + n_states):
            of[i] += values[i] > 0  # the Jacobian's
            mass += of[i]
        for i in range(first, first + n_states):
            of[i] -= mass * values[i]


@subroutine
def _softplus(x: float) -> float:
    return (x if x > 0 else 0.0) + math.log1p(math.exp(-abs(x)))


@subroutine
def _in_interval(x: float, lower: float, upper: float) -> tuple[float, float, float, float]:
    """Return the value at `x` and its derivative, and the same of the log-Jacobian."""
    if upper == math.inf:
        return lower + math.exp(x), math.exp(x), x, 1.0
    if lower == -math.inf:
        return upper - math.exp(x), -math.exp(x), x, 1.0
    share, log_slope = math.exp(-_softplus(-x)), -_softplus(x) - _softplus(-x)
    width = upper - lower
    return lower + share * width, math.exp(log_slope) * width, log_slope, 1 - 2 * share


@subroutine
def _to_intervals(values: np.ndarray, bounded: Bounded) -> float:
    (place, lower, upper), log_jacobian = bounded, 0.0
    for i in range(len(place)):
        values[place[i]], _, own, _ = _in_interval(values[place[i]], lower[i], upper[i])
        log_jacobian += own
    return log_jacobian


@subroutine
def _from_intervals(free: np.ndarray, bounded: Bounded, of: np.ndarray) -> None:
    place, lower, upper = bounded
    for i in range(len(place)):
        _, slope, _, of_jacobian = _in_interval(free[place[i]], lower[i], upper[i])
        of[place[i]] = of[place[i]] * slope + of_jacobian


@subroutine
def _squares(matrix: np.ndarray, sd: np.ndarray) -> tuple[float, float]:
    """Return the sum of squares of a flat `matrix`, and of that divided by `sd`."""
    plain = scaled = 0.0
    for i in range(len(sd)):
        plain += matrix[i] * matrix[i]
        scaled += (matrix[i] / sd[i]) * (matrix[i] / sd[i])
    return plain, scaled


@subroutine
def _to_spheres(values: np.ndarray, spheres: Spheres, sizes: Sizes) -> float:
    n_of_rows, n_entries, log_jacobian = sizes.n_rows * sizes.n_rows, spheres.sd.shape[1], 0.0
    for m in range(len(spheres.first)):
        matrix = values[spheres.first[m] :]
        plain, scaled = _squares(matrix, spheres.sd[m])
        log_jacobian += (n_of_rows * math.log(scaled / plain) - n_entries * math.log(scaled)) / 2
        for i in range(n_entries):
            matrix[i] *= math.sqrt(sizes.n_cols / plain)
    return log_jacobian


@subroutine
def _from_spheres(free: np.ndarray, spheres: Spheres, sizes: Sizes, of: np.ndarray) -> None:
    n_of_rows, n_entries = sizes.n_rows * sizes.n_rows, spheres.sd.shape[1]
    for m in range(len(spheres.first)):
        matrix, own, sd = free[spheres.first[m] :], of[spheres.first[m] :], spheres.sd[m]
        (plain, scaled), along = _squares(matrix, sd), 0.0
        for i in range(n_entries):
            along += own[i] * matrix[i] / plain
        for i in range(n_entries):
            own[i] = (own[i] - along * matrix[i]) * math.sqrt(sizes.n_cols / plain)
            of_scaled = (n_of_rows - n_entries) / (scaled * sd[i] * sd[i])
            own[i] += matrix[i] * (of_scaled - n_of_rows / plain)


@subroutine
def _with_positive_gaps(x: np.ndarray, side: Side) -> tuple[np.ndarray, float]:
    own, log_jacobian = x[side.first : side.first + len(side.offset)].copy(), 0.0
    for i in range(len(own)):
        if side.is_gap[i]:
            log_jacobian -= _softplus(-own[i] - side.offset[i])
            own[i] = _softplus(own[i] + side.offset[i])
    return own, log_jacobian


@subroutine
def _write_covariances(x: np.ndarray, side: Side, out: np.ndarray) -> float:
    if not len(side.offset):
        return 0.0
    own, log_jacobian = _with_positive_gaps(x, side)
    centre, basis, slopes, frame, scale, rotated = side.constants
    cov, of_covariances = covariances_at(own, centre, basis, slopes, frame, scale, rotated)
    for k in range(len(cov)):
        for i in range(cov.shape[1]):
            for j in range(cov.shape[1]):
                out[k, i, j] = cov[k, i, j]
    return log_jacobian + of_covariances[0]


@subroutine
def _from_covariances(x: np.ndarray, side: Side, of: np.ndarray, gradient: np.ndarray) -> None:
    if not len(side.offset):
        return
    (centre, basis, slopes, frame, scale, rotated), one = side.constants, np.empty(1)
    own, one[0] = _with_positive_gaps(x, side)[0], 1.0
    found = covariance_gradient(own, centre, basis, slopes, frame, scale, rotated, of, one)[0]
    for i in range(len(own)):
        at = side.first + i
        slope = math.exp(-_softplus(-x[at] - side.offset[i])) if side.is_gap[i] else 1.0
        gradient[at] = found[i] * slope + (1 - slope)
