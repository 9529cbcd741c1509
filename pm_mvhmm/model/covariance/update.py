"""All 21 covariance updates, as three steps: orientation, shape and volume.

One routine serves rows and columns. Yₖ is state k's scatter on the side in hand, λₖ its volume,
and wₖ = diag(Γₖ′ Yₖ Γₖ) its spread along its axes.
"""

import math

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.matrices import diagonals_of
from pm_mvhmm.model.covariance.eigen import Eigen
from pm_mvhmm.model.covariance.part import PseudoCounts, ShapePrior
from pm_mvhmm.model.covariance.rotations import in_axes, rotate
from pm_mvhmm.model.covariance.structures import EQUAL, IDENTITY, VARYING, Structure

_ShapeAndAxes = tuple[np.ndarray, np.ndarray]

_EIGEN_SWEEPS = 40  # far more than Jacobi's method needs
_SHARED_SWEEPS = 10  # each improves the objective, and the next iteration carries on


@subroutine
def update_side(
    eigen: Eigen,
    structure: Structure,
    is_rows: bool,
    scatter: np.ndarray,
    n_cells: np.ndarray,
    prior: PseudoCounts,
) -> None:
    """Update Σ, with the volumes, or else Ψ, from its `scatter` given the other.

    `n_cells` is each state's expected number of cells.
    """
    side = (eigen.row_shape, eigen.row_axes) if is_rows else (eigen.col_shape, eigen.col_axes)
    shape_letter = structure.row_shape if is_rows else structure.col_shape
    orientation_letter = structure.row_orientation if is_rows else structure.col_orientation
    shape_prior = prior.rows if is_rows else prior.cols
    shape, axes = side
    pulls = _add_prior(scatter, shape_prior, side, shape_letter, eigen.volume)
    spread = update_orientation(side, shape_letter, orientation_letter, scatter, eigen.volume)
    update_shape(shape, shape_letter, spread, eigen.volume)
    if is_rows:
        _remove_prior(spread, shape_prior, axes, pulls)
        update_volume(eigen.volume, structure.volume, spread, shape, n_cells, prior)


@subroutine
def _add_prior(
    scatter: np.ndarray, prior: ShapePrior, side: _ShapeAndAxes, letter: int, volume: np.ndarray
) -> np.ndarray:
    """Minorise the prior on shapes at the old C, which adds a multiple of S to each Yₖ.

    Returns those multiples. States that share a shape share its prior.
    """
    shape, axes = side
    pulls = np.zeros(len(volume))
    if prior.weight == 0:
        return pulls
    weight = prior.weight if letter == VARYING else prior.weight / len(volume)
    for k in range(len(volume)):
        pulls[k] = volume[k] * weight / _inverse_trace(prior, shape[k], axes[k])
        for i in range(shape.shape[1]):
            scatter[k, i, i] += pulls[k] * prior.centre[i]
    return pulls


@subroutine
def _remove_prior(
    spread: np.ndarray, prior: ShapePrior, axes: np.ndarray, pulls: np.ndarray
) -> None:
    """Take what `_add_prior` added out of w again, since it has no bearing on the volumes."""
    if prior.weight == 0:
        return
    for k in range(len(spread)):
        for i in range(spread.shape[1]):
            spread[k, i] -= pulls[k] * _centre_along(prior, axes[k], i)


@subroutine
def update_orientation(
    side: _ShapeAndAxes, shape_letter: int, letter: int, scatter: np.ndarray, volume: np.ndarray
) -> np.ndarray:
    """Update Γ, and return w, (state, size).

    ========================  ===========================================================
    I                         the identity
    V                         the eigenvectors of Yₖ, largest first
    E, with a shared shape    the eigenvectors of Σₖ Yₖ/λₖ
    E, with varying shapes    from the last Γ, towards the least Σₖ tr(Yₖ Γ Δₖ⁻¹ Γ′)/λₖ
    ========================  ===========================================================
    """
    shape, axes = side
    n_states, size = shape.shape
    if letter == IDENTITY:
        for k in range(n_states):
            for i in range(size):
                for j in range(size):
                    axes[k, i, j] = 1.0 if i == j else 0.0
        return diagonals_of(scatter)

    # A start from another structure may have no last Γ. It gets the pooled eigenvectors.
    jointly = letter == EQUAL and shape_letter == VARYING and _has_common_axes(side)
    weights = np.empty(shape.shape)
    for k in range(n_states):
        for i in range(size):
            rank = 1 / shape[k, i] if jointly else i + 1.0
            weights[k, i] = rank / volume[k]

    if letter == EQUAL:
        _share_first_axes(axes)
    rotated = in_axes(scatter, axes)
    group = 1 if letter == VARYING else n_states  # of states that turn together
    sweeps = _SHARED_SWEEPS if jointly else _EIGEN_SWEEPS
    for k in range(0, n_states, group):
        rotate(rotated[k : k + group], weights[k : k + group], axes[k], sweeps)
    if letter == EQUAL:
        _share_first_axes(axes)
    return diagonals_of(rotated)


@subroutine
def _share_first_axes(axes: np.ndarray) -> None:
    for k in range(1, len(axes)):
        for i in range(axes.shape[1]):
            for j in range(axes.shape[1]):
                axes[k, i, j] = axes[0, i, j]


@subroutine
def _has_common_axes(side: _ShapeAndAxes) -> bool:
    """Whether all states have the same axes, and shapes that differ enough to pin them down."""
    shape, axes = side
    shapes_differ = False
    for k in range(len(shape)):
        for i in range(shape.shape[1]):
            shapes_differ |= shape[k, i] != shape[0, i]
            for j in range(shape.shape[1]):
                if axes[k, i, j] != axes[0, i, j]:
                    return False
    return shapes_differ


@subroutine
def update_shape(shape: np.ndarray, letter: int, spread: np.ndarray, volume: np.ndarray) -> None:
    """Update Δ. I: ones. V: wₖ/λₖ. E: Σₖ wₖ/λₖ. Each is then scaled to determinant 1."""
    n_states, size = shape.shape
    group = 1 if letter == VARYING else n_states  # of states that share a shape
    for first in range(0, n_states, group):
        log_det = 0.0
        for i in range(size):
            pooled = 0.0
            for k in range(first, first + group):
                pooled += spread[k, i] / volume[k]
            shape[first, i] = 1.0 if letter == IDENTITY else pooled
            log_det += math.log(shape[first, i])
        for i in range(size):
            scaled = shape[first, i] * math.exp(-log_det / size)
            for k in range(first, first + group):
                shape[k, i] = scaled


@subroutine
def update_volume(
    volume: np.ndarray,
    letter: int,
    spread: np.ndarray,
    shape: np.ndarray,
    n_cells: np.ndarray,
    prior: PseudoCounts,
) -> None:
    """Update λ: tr(wₖ/Δₖ) over the state's count of cells. V: by state. E: pooled."""
    group = 1 if letter == VARYING else len(volume)
    for first in range(0, len(volume), group):
        squares, count = prior.volume_squares, prior.volume_cells
        for k in range(first, first + group):
            count += n_cells[k]
            for i in range(shape.shape[1]):
                squares += spread[k, i] / shape[k, i]
        for k in range(first, first + group):
            volume[k] = squares / count


@subroutine
def _inverse_trace(prior: ShapePrior, shape: np.ndarray, axes: np.ndarray) -> float:
    """Return tr(S C⁻¹), for one state's shape and axes."""
    trace = 0.0
    for i in range(len(shape)):
        trace += _centre_along(prior, axes, i) / shape[i]
    return trace


@subroutine
def _centre_along(prior: ShapePrior, axes: np.ndarray, i: int) -> float:
    """Return the variance that S has along one state's axis i."""
    variance = 0.0
    for a in range(len(axes)):
        variance += prior.centre[a] * axes[a, i] * axes[a, i]
    return variance
