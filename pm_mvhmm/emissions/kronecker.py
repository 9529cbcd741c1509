"""Mahalanobis distances under Σ ⊗ Ψ, by whitening each residual on both sides."""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, store, where
from pm_mvhmm.compiled.matrices import precision_from, whiten
from pm_mvhmm.emissions.cells import CHUNK, Cells


class Factors(NamedTuple):
    """Each state's Σ and Ψ, factored."""

    row_whitener: np.ndarray  # (state, row, row) only the lower triangle counts
    col_whitener: np.ndarray  # (state, col, col)
    row_precision: np.ndarray
    col_precision: np.ndarray
    log_det: np.ndarray  # (state,) of Σ ⊗ Ψ; not finite unless both are positive definite


@subroutine
def factorise(row_cov: np.ndarray, col_cov: np.ndarray) -> Factors:
    """Factor the (state, row, row) and (state, col, col) covariances, overwriting them."""
    n_states, n_rows, n_cols = len(row_cov), row_cov.shape[1], col_cov.shape[1]
    row_precision, col_precision = np.empty(row_cov.shape), np.empty(col_cov.shape)
    log_det = np.empty(n_states)
    for k in range(n_states):
        log_det[k] = n_cols * whiten(row_cov[k], n_rows) + n_rows * whiten(col_cov[k], n_cols)
        precision_from(row_cov[k], n_rows, row_precision[k])
        precision_from(col_cov[k], n_cols, col_precision[k])
    return Factors(row_cov, col_cov, row_precision, col_precision, log_det)


@subroutine
def chunk_buffer(n_cells: int) -> np.ndarray:
    """Return room for a chunk's residuals: an even number of rows, out of step in the cache."""
    return np.zeros((n_cells + n_cells % 2, CHUNK + WIDTH))


@subroutine
def chunk_residuals(
    cells: Cells, start: int, mean: np.ndarray, fill: np.ndarray, residuals: np.ndarray
) -> int:
    """Write the chunk from `start`, completed by `fill`, less `mean`; return its length."""
    values, gaps = cells.values, cells.gaps
    length = CHUNK if start + CHUNK < cells.n_occasions else cells.n_occasions - start
    for cell in range(len(values)):
        centre = mean[cell]
        for at in range(0, length, WIDTH):
            store(residuals, (cell, at), load(values, (cell, start + at)) - centre)
    for hole in range(gaps.chunk_start[start // CHUNK], gaps.chunk_start[start // CHUNK + 1]):
        cell = gaps.hole_cell[hole]
        residuals[cell, gaps.hole_occasion[hole] - start] = fill[hole] - mean[cell]
    return length


@subroutine
def write_distances(
    cells: Cells, mean: np.ndarray, factors: Factors, fill: np.ndarray, distance: np.ndarray
) -> None:
    """Write the squared distance of the observed cells to the (state, occasion) `distance`.

    A matrix completed by its conditional means, `fill`, has just that distance.
    """
    n_rows, n_cols, n_observed = cells.n_rows, cells.n_cols, cells.n_observed
    by_row, by_col = factors.row_whitener, factors.col_whitener
    residuals, mixed = chunk_buffer(n_rows * n_cols), np.empty((n_cols, WIDTH))
    for start in range(0, cells.n_occasions, CHUNK):
        for k in range(len(mean)):
            for at in range(0, chunk_residuals(cells, start, mean[k], fill[k], residuals), WIDTH):
                squares = splat(0.0)
                for p in range(n_rows):
                    for r in range(n_cols):
                        entry = splat(0.0)
                        for q in range(p + 1):
                            entry += by_row[k, p, q] * load(residuals, (q * n_cols + r, at))
                        store(mixed, (r, 0), entry)
                        white = by_col[k, r, r] * entry
                        for s in range(r):
                            white += by_col[k, r, s] * load(mixed, (s, 0))
                        squares += white * white
                store(distance, (k, start + at), where(load(n_observed, start + at), squares, 0.0))
