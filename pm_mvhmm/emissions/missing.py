"""The distribution of a matrix's missing cells given its observed ones.

With Ω the precision of the whole matrix and m its missing cells, their conditional covariance is
the inverse of Ω[m, m], and the observed cells' log-determinant is that of the whole plus
log|Ω[m, m]|. So each pattern needs one factorisation, of the size of its missing cells only.
"""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.lanes import WIDTH
from pm_mvhmm.compiled.linking import Array2, link, linked
from pm_mvhmm.compiled.matrices import precision_from, whiten
from pm_mvhmm.emissions.cells import MOST_CELLS_IF_SMALL, Cells
from pm_mvhmm.emissions.distance import (
    Factors,
    Means,
    chunk_buffer,
    chunk_residuals,
    write_distances,
    write_large_distances,
)
from pm_mvhmm.emissions.products import multiplier, multiply


class Conditionals(NamedTuple):
    """The missing cells given the observed cells, in each state."""

    mean: Array2  # (state, missing cell)
    cov: Array2  # (state, pair of cells) each pattern's matrix, flattened
    log_det_change: Array2  # (state, pattern) from the whole matrix to its observed cells


class Measured(NamedTuple):
    """Matrices, and all that a family needs to know of them."""

    cells: Cells
    factors: Factors
    conditionals: Conditionals
    distance: Array2  # (state, occasion) the squared Mahalanobis distance of the observed cells


def link_to_measure(cells: Cells) -> None:
    """Compile what `measure` needs beyond the kernels for small, complete matrices."""
    if len(cells.missing.cell):
        link(write_conditionals)
    if len(cells.values) > MOST_CELLS_IF_SMALL:
        link(write_large_distances)


@subroutine
def measure(cells: Cells, means: Means, factors: Factors, distance: np.ndarray) -> Measured:
    """Condition any missing cells on the rest, and write the distances from `means`."""
    conditionals = condition(cells, means, factors)
    write_distances(cells, means, factors, conditionals.mean, distance)
    return Measured(cells, factors, conditionals, distance)


@subroutine
def condition(cells: Cells, means: Means, factors: Factors) -> Conditionals:
    """Condition each matrix's missing cells on the rest."""
    missing, n_states = cells.missing, len(means.table)
    result = Conditionals(
        np.empty((n_states, len(missing.cell))),
        np.empty((n_states, missing.pair_start[-1])),
        np.empty((n_states, len(missing.pattern_start) - 1)),
    )
    if len(missing.cell):
        write_conditionals(cells, means, factors, result)
    return result


@inlined
def pattern_cells(cells: Cells, pattern: int) -> np.ndarray:
    """Return the cells that a pattern lacks."""
    missing, matrix = cells.missing, cells.missing.pattern_start[pattern]
    size = len(cells.values) - int(cells.n_observed[missing.incomplete[matrix]])
    return missing.cell[missing.first[matrix] : missing.first[matrix] + size]


@subroutine
def locate_pattern(cells: Cells, pattern: int, places: np.ndarray) -> int:
    """Write the rows and the columns of those cells to (2, cell) `places`, and count them."""
    lacking = pattern_cells(cells, pattern)
    for a in range(len(lacking)):
        places[0, a], places[1, a] = divmod(lacking[a], cells.n_cols)
    return len(lacking)


@linked
def write_conditionals(cells: Cells, means: Means, factors: Factors, result: Conditionals) -> None:
    """Write each pattern's conditional covariance, and each matrix's conditional means."""
    missing, fill, places = cells.missing, result.mean, np.empty((2, len(cells.values)), np.int64)
    rows, cols, row, col = factors.row_precision, factors.col_precision, places[0], places[1]
    slope = _write_means(cells, means, factors, fill)
    for pattern in range(len(missing.pattern_start) - 1):
        size, pair = locate_pattern(cells, pattern, places), missing.pair_start[pattern]
        block, cov = np.empty((size, size)), np.empty((size, size))
        for k in range(len(fill)):
            for a in range(size):
                for b in range(a + 1):
                    block[a, b] = rows[k, row[a], row[b]] * cols[k, col[a], col[b]]
            result.log_det_change[k, pattern] = whiten(block, size)
            precision_from(block, size, cov)
            for a in range(size):
                for b in range(size):
                    result.cov[k, pair + a * size + b] = cov[a, b]
            for i in range(missing.pattern_start[pattern], missing.pattern_start[pattern + 1]):
                first = missing.first[i]
                for a in range(size):
                    shift = 0.0
                    for b in range(size):
                        shift += cov[a, b] * slope[k, first + b]
                    fill[k, first + a] -= shift


@subroutine
def _write_means(cells: Cells, means: Means, factors: Factors, fill: np.ndarray) -> np.ndarray:
    """Write the mean of each missing cell to `fill`, and return Σ⁻¹ E Ψ⁻¹ there.

    E is the residual of the observed cells, and 0 in the others. The result is the slope of half
    the squared distance, so one Newton step from the means leads to the conditional means.
    """
    missing, n_rows, n_cols = cells.missing, cells.n_rows, cells.n_cols
    residuals, slope = chunk_buffer(cells, 0), np.zeros(fill.shape)
    places = np.empty((len(cells.values), 2), np.int64)  # Looking up is quicker than dividing.
    for cell in range(len(places)):
        places[cell, 0], places[cell, 1] = divmod(cell, n_cols)
    for k in range(len(fill)):
        rows, by_col = factors.row_precision[k], multiplier(factors.col_precision[k], False, n_rows)
        for start in range(0, cells.n_occasions, cells.chunk):
            first = missing.chunk_start[start // cells.chunk]
            stop, at = missing.chunk_start[start // cells.chunk + 1], -WIDTH
            if first < stop:  # `slope` is still 0, so a missing cell's residual is minus its mean.
                chunk_residuals(cells, start, means, slope, k, residuals)
            for i in range(first, stop):
                place = missing.cell[i], missing.occasion[i] - start
                fill[k, i], residuals[place] = -residuals[place], 0.0
            for i in range(first, stop):
                n, entry = missing.occasion[i] - start, 0.0
                if n >= at + WIDTH:
                    at = n & -WIDTH
                    multiply(by_col, residuals, at, (n_cols, 1), n_rows)
                p, lane = places[missing.cell[i], 0], places[missing.cell[i], 1] * WIDTH + n - at
                for q in range(n_rows):
                    entry += rows[p, q] * by_col.product[q, lane]
                slope[k, i] = entry
    return slope


def conditional_variances(cells: Cells, conditionals: Conditionals) -> np.ndarray:
    """Return the variance of each missing cell given the observed ones, (state, missing cell)."""
    missing = cells.missing
    # By incomplete matrix, in order of occasion: where its covariance starts, and its size.
    order = missing.first.argsort()
    start = np.repeat(missing.pair_start[:-1], np.diff(missing.pattern_start))[order]
    size = np.diff(missing.first[order], append=len(missing.cell))
    rank = np.arange(len(missing.cell)) - missing.first[order].repeat(size)  # within its matrix
    return conditionals.cov[:, start.repeat(size) + rank * (size + 1).repeat(size)]
