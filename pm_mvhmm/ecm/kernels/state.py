"""What a run of ECM works on: the panel, the prior, and the parameters in their spectral form."""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.emissions.cells import Cells


class PackedPanel(NamedTuple):
    """A standardised panel, its occasions in the order of `markov.layout`."""

    cells: Cells
    lengths: np.ndarray  # (unit,) times up to the last observation
    n_times: int
    least_variance: np.ndarray  # (cell,) under this, a variance is rounding error


class Tables(NamedTuple):
    """The (state, occasion) tables that each E-step overwrites. Their padding stays zero."""

    distance: np.ndarray  # squared Mahalanobis
    log_density: np.ndarray
    probs: np.ndarray  # smoothed


class PseudoCounts(NamedTuple):
    """The prior, as what it adds to ECM's sums. For maximum likelihood they are all zero."""

    active: bool
    moves: float  # to each count of first states and of transitions
    stays: float  # to the diagonal of those, besides
    mean_weight: float  # κ matrices, each equal to `mean`
    mean: np.ndarray  # (cell,)
    volume_cells: float  # 2(a + 1), to the count of cells behind a volume
    volume_squares: float  # 2b, to their sum of squares
    row_pull: float  # 2αP
    col_pull: float  # 2αR


class Side(NamedTuple):
    """A covariance of determinant 1 for each state: Γ diag(Δ) Γ′. Shared parts are repeated."""

    shape: np.ndarray  # (state, size) Δ
    orientation: np.ndarray  # (state, size, size) Γ, an axis in each column


class Spectral(NamedTuple):
    """The parameters, as views of one flat vector. Σ is `volume` times `rows`, and Ψ is `cols`."""

    initial: np.ndarray  # (state,)
    transition: np.ndarray  # (state, next_state)
    volume: np.ndarray  # (state,)
    tail: np.ndarray  # (state, 2)
    rows: Side
    cols: Side
    mean: np.ndarray  # (state, cell)


@subroutine
def n_positive(n_states: int, n_rows: int, n_cols: int) -> int:
    """Return the length of the first part of the vector, which cannot be negative."""
    return n_states * (n_states + 4 + n_rows + n_cols)


def vector_length(n_states: int, n_rows: int, n_cols: int) -> int:
    """Return the length of the whole vector."""
    signed = n_rows * n_rows + n_cols * n_cols + n_rows * n_cols
    return n_positive(n_states, n_rows, n_cols) + n_states * signed


@subroutine
def spectral_view(vector: np.ndarray, n_states: int, n_rows: int, n_cols: int) -> Spectral:
    """Name the parts of `vector`."""
    initial, rest = vector[:n_states], vector[n_states:]
    volume, rest = rest[:n_states], rest[n_states:]
    transition, rest = _take_vectors(rest, n_states, n_states)
    tail, rest = _take_vectors(rest, n_states, 2)
    row_shape, rest = _take_vectors(rest, n_states, n_rows)
    col_shape, rest = _take_vectors(rest, n_states, n_cols)
    mean, rest = _take_vectors(rest, n_states, n_rows * n_cols)
    row_axes, col_axes = rest[: n_states * n_rows * n_rows], rest[n_states * n_rows * n_rows :]
    rows = Side(row_shape, row_axes.reshape((n_states, n_rows, n_rows)))
    cols = Side(col_shape, col_axes.reshape((n_states, n_cols, n_cols)))
    return Spectral(initial, transition, volume, tail, rows, cols, mean)


@subroutine
def _take_vectors(vector: np.ndarray, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    return vector[: count * size].reshape((count, size)), vector[count * size :]


@subroutine
def compose(side: Side, scale: np.ndarray, inverse: bool) -> np.ndarray:
    """Return each state's `scale` times Γ diag(Δ) Γ′, or times its inverse."""
    shape, axes = side
    n_states, size = shape.shape
    matrices = np.zeros(axes.shape)
    for k in range(n_states):
        for m in range(size):
            eigenvalue = scale[k] / shape[k, m] if inverse else scale[k] * shape[k, m]
            for i in range(size):
                for j in range(size):
                    matrices[k, i, j] += eigenvalue * (axes[k, i, m] * axes[k, j, m])
    return matrices
