"""What the data in each state show, cell by cell: their spread, and any value that they repeat."""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, spliced
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, total, where
from pm_mvhmm.ecm.kernels.state import Spectral, compose, spectral_view
from pm_mvhmm.emissions.cells import CHUNK, Cells
from pm_mvhmm.emissions.kronecker import chunk_buffer, chunk_residuals


class Spread(NamedTuple):
    """A run's variances, beside the mean squares of the observed values about their states."""

    variance: np.ndarray  # (state, cell) before any inflation by the family
    pooled: np.ndarray  # (cell,) over all states
    widest: np.ndarray  # (cell,) in the state where it is largest
    least_ratio: float  # of `variance` to `pooled`
    most_ratio: float  # of `variance` to `widest`


@kernel
def measure_spread(cells: Cells, vector: np.ndarray, probs: np.ndarray) -> Spread:
    """Compare the parameters `vector` with the data that (state, occasion) `probs` gives each."""
    params = spectral_view(vector, len(probs), cells.n_rows, cells.n_cols)
    variance, (squares, counts) = _variances(params), _sums_of_squares(cells, params.mean, probs)
    n_states, n_cells = variance.shape
    pooled, widest, least_ratio, most_ratio = np.zeros(n_cells), np.zeros(n_cells), np.inf, 0.0
    for cell in range(n_cells):
        count = 0.0
        for k in range(n_states):
            pooled[cell] += squares[k, cell]
            count += counts[k, cell]
            widest[cell] = max(widest[cell], squares[k, cell] / max(counts[k, cell], 1.0))
        pooled[cell] /= count
        for k in range(n_states):
            least_ratio = min(least_ratio, variance[k, cell] / pooled[cell])
            most_ratio = max(most_ratio, variance[k, cell] / widest[cell])
    return Spread(variance, pooled, widest, least_ratio, most_ratio)


@spliced
def _variances(params: Spectral) -> np.ndarray:
    """Return the diagonal of each state's Σ ⊗ Ψ, (state, cell)."""
    row_cov = compose(params.rows, params.volume, False)
    col_cov = compose(params.cols, np.ones(len(params.volume)), False)
    variance, n_cols = np.empty(params.mean.shape), col_cov.shape[1]
    for k in range(len(variance)):
        for p in range(row_cov.shape[1]):
            for r in range(n_cols):
                variance[k, p * n_cols + r] = row_cov[k, p, p] * col_cov[k, r, r]
    return variance


@spliced
def _sums_of_squares(
    cells: Cells, mean: np.ndarray, probs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each state's sums of squared residuals, and counts of values, both (state, cell)."""
    (n_states, n_cells), gaps = mean.shape, cells.gaps
    residuals, fill = chunk_buffer(n_cells), np.empty(len(gaps.hole_cell))
    squares, counts = np.zeros(mean.shape), np.zeros(mean.shape)
    for k in range(n_states):
        for hole in range(len(fill)):  # A missing cell has no residual, and does not count.
            fill[hole] = mean[k, gaps.hole_cell[hole]]
            counts[k, gaps.hole_cell[hole]] -= probs[k, gaps.hole_occasion[hole]]
        for start in range(0, cells.n_occasions, CHUNK):
            length = chunk_residuals(cells, start, mean[k], fill, residuals)
            for cell in range(n_cells):
                weighted = weight = splat(0.0)
                for at in range(0, length, WIDTH):
                    z = where(load(cells.n_observed, start + at), load(probs, (k, start + at)), 0.0)
                    residual = load(residuals, (cell, at))
                    weighted += z * residual * residual
                    weight += z
                squares[k, cell] += total(weighted)
                counts[k, cell] += total(weight)
    return squares, counts


@kernel
def count_commonest(
    values: np.ndarray, occasions: np.ndarray, probs: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find each state's two commonest values of each cell, between (state, cell) `low` and `high`.

    `values` and `occasions` are (cell, rank), in ascending order of the values. Returns the two
    values and their expected counts, both (state, cell, 2), and the count of all in the range.
    """
    n_states, n_cells = low.shape
    commonest, counts = np.zeros((n_states, n_cells, 2)), np.zeros((n_states, n_cells, 2))
    totals = np.zeros(low.shape)
    for k in range(n_states):
        for cell in range(n_cells):
            top, top_counts, count = commonest[k, cell], counts[k, cell], 0.0
            for rank in range(values.shape[1]):
                value = values[cell, rank]
                if not low[k, cell] <= value <= high[k, cell]:
                    continue
                count += probs[k, occasions[cell, rank]]
                if rank + 1 < values.shape[1] and values[cell, rank + 1] == value:
                    continue
                if count > top_counts[0]:
                    top[1], top_counts[1] = top[0], top_counts[0]
                    top[0], top_counts[0] = value, count
                elif count > top_counts[1]:
                    top[1], top_counts[1] = value, count
                totals[k, cell] += count
                count = 0.0
    return commonest, counts, totals
