"""Missing cells, called holes, for kernels that meet them one matrix at a time.

The algebra is that of `emissions.missing`. There the patterns of holes are indexed beforehand.
Here the data may change between calls, so a pattern is factored when it is first met, and kept in
a small table. Ω is a state's precision, the Kronecker product of its row and column precisions.
"""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.matrices import precision_from, whiten

_MOST_SLOTS = 64
_MOST_FLOATS = 2**16  # in a table of more than one slot


class Patterns(NamedTuple):
    """The patterns met so far. A new one takes over the slot that its hash names."""

    row_precision: np.ndarray  # (state, row, row)
    col_precision: np.ndarray  # (state, col, col)
    size: np.ndarray  # (slot,) its number of holes; 0 while the slot is free
    cells: np.ndarray  # (slot, hole)
    cov: np.ndarray  # (slot, state, hole, hole) of the holes, given the observed cells
    log_det_change: np.ndarray  # (slot, state) from the whole matrix to its observed cells
    block: np.ndarray  # (hole, hole) scratch


@subroutine
def no_patterns(y: np.ndarray, by_row: np.ndarray, by_col: np.ndarray) -> Patterns:
    """Return an empty table for the (occasion, cell) `y`, from each state's whiteners."""
    n_states, most = len(by_row), 0
    for n in range(len(y)):
        size = 0
        for cell in range(y.shape[1]):
            size += y[n, cell] != y[n, cell]
        most = size if most < size < y.shape[1] else most
    row_precision, col_precision = np.empty(by_row.shape), np.empty(by_col.shape)
    for k in range(n_states):
        precision_from(by_row[k], by_row.shape[1], row_precision[k])
        precision_from(by_col[k], by_col.shape[1], col_precision[k])
    n_slots = _MOST_SLOTS
    while n_slots > 1 and n_slots * n_states * most * most > _MOST_FLOATS:
        n_slots //= 2
    return Patterns(
        row_precision,
        col_precision,
        np.zeros(n_slots, np.int64),
        np.empty((n_slots, most), np.int64),
        np.empty((n_slots, n_states, most, most)),
        np.empty((n_slots, n_states)),
        np.empty((most, most)),
    )


@subroutine
def find_pattern(patterns: Patterns, y: np.ndarray, n: int) -> int:
    """Return the slot of the partly observed occasion n, filling it if need be."""
    code = 0
    for cell in range(y.shape[1]):
        code = (2 * code + (y[n, cell] != y[n, cell])) % 1_000_003
    slot, size, known = code % len(patterns.size), 0, True
    for cell in range(y.shape[1]):
        if y[n, cell] != y[n, cell]:
            known &= patterns.cells[slot, size] == cell
            patterns.cells[slot, size] = cell
            size += 1
    if not (known and patterns.size[slot] == size):
        patterns.size[slot] = size
        _factor(patterns, slot)
    return slot


@subroutine
def _factor(patterns: Patterns, slot: int) -> None:
    by_row, by_col, size = patterns.row_precision, patterns.col_precision, patterns.size[slot]
    n_cols = by_col.shape[1]
    for k in range(len(by_row)):
        for a in range(size):
            p, r = divmod(patterns.cells[slot, a], n_cols)
            for b in range(a + 1):
                q, s = divmod(patterns.cells[slot, b], n_cols)
                patterns.block[a, b] = by_row[k, p, q] * by_col[k, r, s]
        patterns.log_det_change[slot, k] = whiten(patterns.block, size)
        precision_from(patterns.block, size, patterns.cov[slot, k])


@subroutine
def fill_holes(patterns: Patterns, slot: int, residuals: np.ndarray, lane: int) -> None:
    """Put conditional means in the holes of one lane of the (state, cell, lane) `residuals`."""
    by_row, by_col, size = patterns.row_precision, patterns.col_precision, patterns.size[slot]
    n_cols, cells, pull = by_col.shape[1], patterns.cells, patterns.block
    for k in range(len(residuals)):
        for a in range(size):
            residuals[k, cells[slot, a], lane] = 0.0
        for a in range(size):
            p, r = divmod(cells[slot, a], n_cols)
            entry = 0.0
            for q in range(by_row.shape[1]):
                for s in range(n_cols):
                    entry += by_row[k, p, q] * by_col[k, r, s] * residuals[k, q * n_cols + s, lane]
            pull[0, a] = entry
        for a in range(size):
            for b in range(size):
                residuals[k, cells[slot, a], lane] -= patterns.cov[slot, k, a, b] * pull[0, b]


@subroutine
def add_hole_scatter(
    patterns: Patterns, slot: int, weights: np.ndarray, by_row: np.ndarray, by_col: np.ndarray
) -> None:
    """Add the derivatives of log|Ω[holes, holes]| with respect to the two precisions.

    `weights` is (state,). The sums, (state, size, size, lane), take them in their first lane.
    """
    n_cols = by_col.shape[1]
    for a in range(patterns.size[slot]):
        p, r = divmod(patterns.cells[slot, a], n_cols)
        for b in range(patterns.size[slot]):
            q, s = divmod(patterns.cells[slot, b], n_cols)
            for k in range(len(weights)):
                cov = weights[k] * patterns.cov[slot, k, a, b]
                by_row[k, p, q, 0] += cov * patterns.col_precision[k, r, s]
                by_col[k, r, s, 0] += cov * patterns.row_precision[k, p, q]
