"""All 21 covariance updates, as three steps: orientation, shape and volume.

One routine serves rows and columns. Yₖ is state k's scatter on the side in hand, λₖ its volume,
and wₖ = diag(Γₖ′ Yₖ Γₖ) its spread along its axes.
"""

import math

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.ecm.kernels.rotations import in_axes, rotate
from pm_mvhmm.ecm.kernels.state import PseudoCounts, Side
from pm_mvhmm.structures import EQUAL, IDENTITY, VARYING

_EIGEN_SWEEPS = 40  # far more than Jacobi's method needs
_SHARED_SWEEPS = 10  # each improves the objective, and the next iteration carries on


@subroutine
def update_orientation(
    side: Side, shape_letter: int, letter: int, scatter: np.ndarray, volume: np.ndarray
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
    # A start from another structure may have no last Γ. It gets the pooled eigenvectors.
    jointly = letter == EQUAL and shape_letter == VARYING and _has_common_axes(side)
    weights = np.empty(shape.shape)
    for k in range(n_states):
        for i in range(size):
            rank = 1 / shape[k, i] if jointly else i + 1.0
            weights[k, i] = rank / volume[k]
            for j in range(size if letter != VARYING else 0):
                axes[k, i, j] = axes[0, i, j] if letter == EQUAL else 1.0 * (i == j)

    rotated = in_axes(scatter, axes) if letter != IDENTITY else scatter
    group = 1 if letter == VARYING else n_states  # of states that turn together
    for k in range(0, n_states if letter != IDENTITY else 0, group):
        sweeps = _SHARED_SWEEPS if jointly else _EIGEN_SWEEPS
        rotate(rotated[k : k + group], weights[k : k + group], axes[k], sweeps)

    spread = np.empty(shape.shape)
    for k in range(n_states):
        for i in range(size):
            spread[k, i] = rotated[k, i, i]
            for j in range(size if letter == EQUAL else 0):
                axes[k, i, j] = axes[0, i, j]
    return spread


@subroutine
def _has_common_axes(side: Side) -> bool:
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
def update_shape(
    shape: np.ndarray, letter: int, spread: np.ndarray, volume: np.ndarray, pull: float
) -> None:
    """Update Δ. I: ones. V: wₖ/λₖ. E: Σₖ wₖ/λₖ. Each is then scaled to determinant 1.

    The prior, minorised at the old Δ, adds `pull` / tr(Δ⁻¹).
    """
    n_states, size = shape.shape
    group = 1 if letter == VARYING else n_states  # of states that share a shape
    for first in range(0, n_states, group):
        from_prior, log_det = pull / inverse_trace(shape[first]), 0.0
        for i in range(size):
            pooled = from_prior
            for k in range(first, first + group):
                pooled += spread[k, i] / volume[k]
            shape[first, i] = 1.0 if letter == IDENTITY else pooled
            log_det += math.log(shape[first, i])
        for i in range(size):
            scaled = shape[first, i] * math.exp(-log_det / size)
            for k in range(first, first + group):
                shape[k, i] = scaled


@subroutine
def inverse_trace(shape: np.ndarray) -> float:
    """Return tr(Δ⁻¹), for one state's shape."""
    trace = 0.0
    for i in range(len(shape)):
        trace += 1 / shape[i]
    return trace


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
