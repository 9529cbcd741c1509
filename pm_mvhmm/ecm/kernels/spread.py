"""What the data in each state show, cell by cell: their spread, and any value that they repeat."""

import math
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, total, where
from pm_mvhmm.emissions.cells import CHUNK, Cells
from pm_mvhmm.emissions.kronecker import chunk_buffer, chunk_residuals

# A state sits on a value that makes up this share of what it holds near its mean. Leaving out the
# tails finds the same thing in the typical component, or the peak, of a heavy-tailed state.
_TIED_SHARE: Final = 0.75
_NEAR: Final = 3.0  # standard deviations
_REPEATED: Final = 1.5  # matrices


class Spread(NamedTuple):
    """A run's variances, beside the mean squares of the observed values about their states."""

    variance: np.ndarray  # (state, cell) before any inflation by the family
    pooled: np.ndarray  # (cell,) over all states
    widest: np.ndarray  # (cell,) in the state where it is largest


class Ties(NamedTuple):
    """The repeated value, if any, on which each state sits in each cell."""

    value: np.ndarray  # (state, cell)
    n_matrices: np.ndarray  # (state, cell) those of the state that have it; 0 where there is none


@subroutine
def mean_squares(
    cells: Cells, mean: np.ndarray, probs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return `Spread.pooled` and `Spread.widest`, given the (state, occasion) `probs`."""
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
    pooled, widest = np.zeros(n_cells), np.zeros(n_cells)
    for cell in range(n_cells):
        count = 0.0
        for k in range(n_states):
            pooled[cell] += squares[k, cell]
            count += counts[k, cell]
            widest[cell] = max(widest[cell], squares[k, cell] / max(counts[k, cell], 1.0))
        pooled[cell] /= count
    return pooled, widest


@kernel
def find_ties(cells: Cells, mean: np.ndarray, variance: np.ndarray, probs: np.ndarray) -> Ties:
    """Find the values that states sit on, from their (state, cell) `mean` and `variance`."""
    ties, values = Ties(np.zeros(mean.shape), np.zeros(mean.shape)), np.empty(cells.n_occasions)
    for cell in range(mean.shape[1]):
        for at in range(len(values)):
            values[at] = cells.values[cell, at] if cells.n_observed[at] else math.nan
        for hole in range(len(cells.gaps.hole_cell)):
            if cells.gaps.hole_cell[hole] == cell:
                values[cells.gaps.hole_occasion[hole]] = math.nan
        for k in range(len(mean)):
            reach = _NEAR * math.sqrt(variance[k, cell])
            value, count, near = _majority(values, probs[k], mean[k, cell], reach)
            if count >= max(_TIED_SHARE * near, _REPEATED):
                ties.value[k, cell], ties.n_matrices[k, cell] = value, count
    return ties


@subroutine
def _majority(
    values: np.ndarray, weights: np.ndarray, centre: float, reach: float
) -> tuple[float, float, float]:
    """Return the only value within `reach` that can hold most of the weight, its weight, and all.

    This is Boyer and Moore's vote, which needs no sorting.
    """
    candidate, lead, near = math.nan, 0.0, 0.0
    for at in range(len(values)):
        if abs(values[at] - centre) <= reach:
            near += weights[at]
            lead += weights[at] if values[at] == candidate else -weights[at]
            if lead < 0:
                candidate, lead = values[at], -lead
    count = 0.0
    for at in range(len(values)):
        if values[at] == candidate:
            count += weights[at]
    return candidate, count, near
