"""The distribution of a matrix's missing cells given its observed ones.

With Ω the precision of the whole matrix and m its holes, their conditional covariance is the
inverse of Ω[m, m], and the observed cells' log-determinant is that of the whole plus log|Ω[m, m]|.
So each pattern needs one factorisation, of the size of its holes only.
"""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.matrices import precision_from, whiten
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.emissions.kronecker import Factors


class Conditionals(NamedTuple):
    """The holes given the observed cells, in each state."""

    mean: np.ndarray  # (state, hole)
    cov: np.ndarray  # (state, pair of holes) each pattern's matrix, flattened
    log_det_change: np.ndarray  # (state, pattern) from the whole matrix to its observed cells


@subroutine
def condition(cells: Cells, mean: np.ndarray, factors: Factors) -> Conditionals:
    """Condition each pattern's holes on the rest, for (state, cell) `mean`."""
    gaps, (n_states, n_cells) = cells.gaps, mean.shape
    n_patterns = len(gaps.pattern_start) - 1
    result = Conditionals(
        np.empty((n_states, len(gaps.hole_cell))),
        np.empty((n_states, gaps.pair_start[n_patterns])),
        np.empty((n_states, n_patterns)),
    )
    room = (n_cells, n_cells) if n_patterns else (0, 0)
    precision, block, cov = np.empty(room), np.empty(room), np.empty(room)
    for k in range(n_states if n_patterns else 0):
        _write_kronecker(factors.row_precision[k], factors.col_precision[k], precision)
        for pattern in range(n_patterns):
            holes = holes_of(cells, pattern)
            size = len(holes)
            for a in range(size):
                for b in range(a + 1):
                    block[a, b] = precision[holes[a], holes[b]]
            result.log_det_change[k, pattern] = whiten(block, size)
            precision_from(block, size, cov)
            for a in range(size):
                for b in range(size):
                    result.cov[k, gaps.pair_start[pattern] + a * size + b] = cov[a, b]
            _fill(cells, pattern, mean[k], precision, cov, block, result.mean[k])
    return result


@subroutine
def holes_of(cells: Cells, pattern: int) -> np.ndarray:
    """Return the cells that a pattern lacks."""
    gaps = cells.gaps
    gap = gaps.pattern_start[pattern]
    size = len(cells.values) - int(cells.n_observed[gaps.occasion[gap]])
    return gaps.hole_cell[gaps.first_hole[gap] : gaps.first_hole[gap] + size]


@subroutine
def _write_kronecker(left: np.ndarray, right: np.ndarray, product: np.ndarray) -> None:
    size = len(right)
    for p in range(len(left)):
        for r in range(size):
            for q in range(len(left)):
                for s in range(size):
                    product[p * size + r, q * size + s] = left[p, q] * right[r, s]


@subroutine
def _fill(
    cells: Cells,
    pattern: int,
    mean: np.ndarray,
    precision: np.ndarray,
    cov: np.ndarray,
    slopes: np.ndarray,
    fill: np.ndarray,
) -> None:
    """Regress the holes on the observed cells, in every gap of a pattern. `slopes` is scratch."""
    gaps, values, holes = cells.gaps, cells.values, holes_of(cells, pattern)
    for a in range(len(holes)):
        for cell in range(len(mean)):
            slopes[a, cell] = 0.0
        for b in range(len(holes)):
            for cell in range(len(mean)):
                slopes[a, cell] -= cov[a, b] * precision[holes[b], cell]
        for b in range(len(holes)):
            slopes[a, holes[b]] = 0.0
        for gap in range(gaps.pattern_start[pattern], gaps.pattern_start[pattern + 1]):
            expected, occasion = mean[holes[a]], gaps.occasion[gap]
            for cell in range(len(mean)):
                expected += slopes[a, cell] * (values[cell, occasion] - mean[cell])
            fill[gaps.first_hole[gap] + a] = expected
