"""The distribution of a matrix's missing cells given its observed ones.

With Ω the precision of the whole matrix and m its missing cells, their conditional covariance is
the inverse of Ω[m, m], and the observed cells' log-determinant is that of the whole plus
log|Ω[m, m]|. So each pattern needs one factorisation, of the size of its missing cells only.
"""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.linking import Array2, linked
from pm_mvhmm.compiled.matrices import precision_from, whiten
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.emissions.distance import Factors, Means, write_distances, write_mean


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


@linked
def write_conditionals(cells: Cells, means: Means, factors: Factors, result: Conditionals) -> None:
    """Write each pattern's conditional covariance, and each matrix's conditional means."""
    missing, values, n_cols = cells.missing, cells.values, cells.n_cols
    rows, cols, fill = factors.row_precision, factors.col_precision, result.mean
    centre, varies = np.empty(len(values)), means.table.shape[2] > 1 or means.slopes.size > 0
    for pattern in range(len(missing.pattern_start) - 1):
        lacking = pattern_cells(cells, pattern)
        size, cross = len(lacking), np.empty((len(lacking), len(values)))
        block, cov = np.empty((size, size)), np.empty((size, size))
        for k in range(len(fill)):
            for cell in range(len(values)):
                centre[cell] = means.table[k, cell, 0]
            for a in range(size):  # Ω[m, m] goes to `block`, and the rest of Ω[m] to `cross`.
                p, r = divmod(lacking[a], n_cols)
                for q in range(cells.n_rows):
                    for s in range(n_cols):
                        cross[a, q * n_cols + s] = rows[k, p, q] * cols[k, r, s]
                for b in range(size):
                    block[a, b], cross[a, lacking[b]] = cross[a, lacking[b]], 0.0
            result.log_det_change[k, pattern] = whiten(block, size)
            precision_from(block, size, cov)
            for a in range(size):
                for b in range(size):
                    result.cov[k, missing.pair_start[pattern] + a * size + b] = cov[a, b]
            # The conditional means are M[m] − `cov` `cross` (y − M). Row 0 of `block` is now spare.
            for i in range(missing.pattern_start[pattern], missing.pattern_start[pattern + 1]):
                n, first = missing.incomplete[i], missing.first[i]
                if varies:
                    write_mean(means, k, n, centre)
                for b in range(size):
                    product = 0.0
                    for cell in range(len(values)):
                        product += cross[b, cell] * (values[cell, np.uintp(n)] - centre[cell])
                    block[0, b] = product
                for a in range(size):
                    expected = centre[np.uintp(lacking[a])]
                    for b in range(size):
                        expected -= cov[a, b] * block[0, b]
                    fill[k, np.uintp(first + a)] = expected


def conditional_variances(cells: Cells, conditionals: Conditionals) -> np.ndarray:
    """Return the variance of each missing cell given the observed ones, (state, missing cell)."""
    missing = cells.missing
    # By incomplete matrix, in order of occasion: where its covariance starts, and its size.
    order = missing.first.argsort()
    start = np.repeat(missing.pair_start[:-1], np.diff(missing.pattern_start))[order]
    size = np.diff(missing.first[order], append=len(missing.cell))
    rank = np.arange(len(missing.cell)) - missing.first[order].repeat(size)  # within its matrix
    return conditionals.cov[:, start.repeat(size) + rank * (size + 1).repeat(size)]
