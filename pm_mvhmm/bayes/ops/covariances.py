"""Structured covariances from unconstrained coordinates: F M diag(exp ℓ) M′ F′.

ℓ, (state, size), is `centre` plus `basis` times the first coordinates. The others, times `scale`,
fill the entries below the diagonal at which `scale`, (copy, size, size), is not 0. There is one
copy of F and M for each state, or one for all. M is unit triangular with those entries, unless it
is *rotated*.

Then the entry u at (j, i) turns axis i towards axis j by an angle θ, and the planes multiply from
left to right in the order (0, 1), (0, 2), …, (1, 2), …. Uniform rotations have independent angles.
Where j > i + 1, θ = arctan(sinh u) lies within ±π/2, with density cos θ to the power j − i − 1.

The angle of two neighbouring axes is uniform on a circle, of length π since signs do not matter.
Any cut in that circle would trap chains that swap the two axes. So θ = u winds round it without
end, under a normal density so wide that, wrapped, it is uniform to 6 parts in 10⁹.
"""

import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from pytensor.gradient import grad_undefined

from pm_mvhmm.bayes.ops.base import KernelOp, Shape, first_cotangents
from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.linking import Array1, Array2, Array3

WINDING_VARIANCE = math.pi**2


class Constants(NamedTuple):
    """The inputs of `Covariances` after the coordinates."""

    centre: Array2
    basis: Array3
    slopes: Array1  # of the log-Jacobian, in the first coordinates
    frame: Array3
    scale: Array3
    rotated: Array1  # (1,) whether M is


@subroutine
def _angle(entry: float, gap: int) -> tuple[float, float]:
    """Return θ and dθ/du, for axes that are `gap` apart."""
    if gap == 1:
        return entry, 1.0
    return math.atan(math.sinh(entry)), 1 / math.cosh(entry)


@subroutine
def _log_density(entry: float, gap: int) -> tuple[float, float]:
    """Return the log-density of u under uniform rotations, and its derivative."""
    if gap == 1:
        return -entry * entry / (2 * WINDING_VARIANCE), -entry / WINDING_VARIANCE
    return -gap * math.log(math.cosh(entry)), -gap * math.tanh(entry)


@subroutine
def _turn_columns(matrix: np.ndarray, i: int, j: int, entry: float) -> None:
    angle, _ = _angle(entry, j - i)
    cos, sin = math.cos(angle), math.sin(angle)
    for a in range(len(matrix)):
        x, y = matrix[a, i], matrix[a, j]
        matrix[a, i], matrix[a, j] = cos * x + sin * y, cos * y - sin * x


@subroutine
def _variances_and_axes(
    x: np.ndarray,
    centre: np.ndarray,
    basis: np.ndarray,
    frame: np.ndarray,
    scale: np.ndarray,
    rotated: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return exp ℓ, F M, and the entries of M."""
    variances = np.empty(centre.shape)
    for k in range(len(centre)):
        for i in range(centre.shape[1]):
            log_variance = centre[k, i]
            for n in range(basis.shape[2]):
                log_variance += basis[k, i, n] * x[n]
            variances[k, i] = math.exp(log_variance)
    axes, entries, size = frame.copy(), np.zeros(frame.shape), frame.shape[1]
    at = basis.shape[2]  # the next coordinate
    for c in range(len(frame)):
        for i in range(size):
            for j in range(i + 1, size):
                if scale[c, j, i] == 0:
                    continue
                entries[c, j, i] = scale[c, j, i] * x[at]
                at += 1
                if rotated:
                    _turn_columns(axes[c], i, j, entries[c, j, i])
                else:
                    for a in range(size):
                        axes[c, a, i] += frame[c, a, j] * entries[c, j, i]
    return variances, axes, entries


@kernel
def covariances_at(
    x: np.ndarray,
    centre: np.ndarray,
    basis: np.ndarray,
    slopes: np.ndarray,
    frame: np.ndarray,
    scale: np.ndarray,
    rotated: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariances at the coordinates `x`, and the log-Jacobian."""
    n_states, size = centre.shape
    n_linear = len(slopes)
    variances, axes, entries = _variances_and_axes(x, centre, basis, frame, scale, rotated[0] > 0)
    cov, log_jacobian = np.zeros((n_states, size, size)), np.zeros(1)
    for n in range(n_linear):
        log_jacobian[0] += slopes[n] * x[n]
    for k in range(n_states):
        c = k if len(frame) > 1 else 0
        for j in range(size):
            for i in range(j + 1):
                for a in range(size):
                    cov[k, j, i] += axes[c, j, a] * variances[k, a] * axes[c, i, a]
                cov[k, i, j] = cov[k, j, i]
                if rotated[0] and c == k:
                    log_jacobian[0] += _log_density(entries[c, j, i], j - i)[0]
    return cov, log_jacobian


@kernel
def covariance_gradient(
    x: np.ndarray,
    centre: np.ndarray,
    basis: np.ndarray,
    slopes: np.ndarray,
    frame: np.ndarray,
    scale: np.ndarray,
    rotated: np.ndarray,
    of_cov: np.ndarray,
    of_jacobian: np.ndarray,
) -> tuple[np.ndarray]:
    """Return the gradient for `x`, from those for the covariances and the log-Jacobian."""
    n_states, size = centre.shape
    n_linear = len(slopes)
    variances, axes, entries = _variances_and_axes(x, centre, basis, frame, scale, rotated[0] > 0)
    gradient, of_axes = np.zeros(len(x)), np.zeros(frame.shape)
    for n in range(n_linear):
        gradient[n] = slopes[n] * of_jacobian[0]
    for k in range(n_states):
        c = k if len(frame) > 1 else 0
        for a in range(size):
            of_log = 0.0
            for i in range(size):
                term = 0.0
                for j in range(size):
                    term += (of_cov[k, i, j] + of_cov[k, j, i]) * axes[c, j, a] * variances[k, a]
                of_axes[c, i, a] += term
                of_log += term * axes[c, i, a] / 2
            for n in range(n_linear):
                gradient[n] += of_log * basis[k, a, n]
    _write_entry_gradients(
        frame, scale, entries, rotated[0] > 0, axes, of_axes, of_jacobian[0], gradient
    )
    return (gradient,)


@subroutine
def _write_entry_gradients(
    frame: np.ndarray,
    scale: np.ndarray,
    entries: np.ndarray,
    rotated: bool,
    axes: np.ndarray,
    of_axes: np.ndarray,
    of_jacobian: float,
    gradient: np.ndarray,
) -> None:
    """Go through the entries from last to first, undoing each rotation on the way."""
    size, at = axes.shape[1], len(gradient)
    for c in range(len(frame) - 1, -1, -1):
        for i in range(size - 1, -1, -1):
            for j in range(size - 1, i, -1):
                if scale[c, j, i] == 0:
                    continue
                entry, slope = entries[c, j, i], 0.0
                for a in range(size):
                    turning = of_axes[c, a, i] * axes[c, a, j] - of_axes[c, a, j] * axes[c, a, i]
                    slope += turning if rotated else of_axes[c, a, i] * frame[c, a, j]
                if rotated:
                    slope *= _angle(entry, j - i)[1]
                    slope += of_jacobian * _log_density(entry, j - i)[1]
                    _turn_columns(axes[c], i, j, -entry)
                    _turn_columns(of_axes[c], i, j, -entry)
                at -= 1
                gradient[at] = slope * scale[c, j, i]


class Covariances(KernelOp):
    """The (state, size, size) covariances, and the (1,) log-Jacobian, at some coordinates.

    The other inputs are the `Constants`.
    """

    run = staticmethod(covariances_at)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the two shapes."""
        _, centre, *_ = shapes
        n_states, size = centre
        return [(n_states, size, size), (1,)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradient for the coordinates."""
        gradient = CovarianceGradient()(*inputs, *first_cotangents(2, cotangents, outputs))
        return [gradient, *(grad_undefined(self, i, inputs[i]) for i in range(1, len(inputs)))]


class CovarianceGradient(KernelOp):
    """The gradient of `Covariances`, from its inputs and cotangents."""

    run = staticmethod(covariance_gradient)


def entries_of(axes: np.ndarray) -> np.ndarray:
    """Return the entries that rotate the identity to `axes`, up to the signs of the columns."""
    rest, entries = axes.T.copy(), np.zeros(axes.shape)
    for i, j in combinations(range(len(axes)), 2):
        angle = math.atan2(rest[i, j] * math.copysign(1, rest[i, i]), abs(rest[i, i]))
        entries[j, i] = angle if j == i + 1 else math.asinh(math.tan(angle))
        _turn_columns(rest, i, j, entries[j, i])
    return entries
