"""Matrices laid out for the kernels, with an index of their missing cells."""

import math
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH
from pm_mvhmm.compiled.linking import Array1, Array2, Indices, link, linked
from pm_mvhmm.support.memory import require_memory

# A chunk is the occasions that are handled together, so few that their residuals stay in a cache.
_LONGEST_CHUNK = 8 * WIDTH
_CHUNK_FLOATS = 2**14

#: A matrix with more cells is large: it pays to multiply it in tiles, one side at a time.
MOST_CELLS_IF_SMALL: Final = 100


class Missing(NamedTuple):
    """The missing cells of the incomplete matrices. A wholly missing matrix is not among those.

    A *pattern* is the set of cells that a matrix lacks. In each ``*_start`` array, the items of
    chunk or pattern i are those from ``start[i]`` up to ``start[i + 1]``.
    """

    occasion: Indices  # (missing cell,) ascending
    cell: Indices  # (missing cell,)
    incomplete: Indices  # (incomplete matrix,) its occasion; those of one pattern are adjacent
    first: Indices  # (incomplete matrix,) the first of its missing cells
    chunk_start: Indices  # missing cells, by chunk of occasions
    pattern_start: Indices  # incomplete matrices, by pattern
    pair_start: Indices  # pairs of one pattern's cells, by pattern


class Cells(NamedTuple):
    """A run of matrices, then padding that counts as wholly missing."""

    values: Array2  # (cell, occasion) cells in row-major order; 0 where missing
    n_observed: Array1  # (occasion,)
    n_occasions: int  # without the padding
    n_rows: int
    n_cols: int
    chunk: int  # its number of occasions
    missing: Missing


def as_cells(matrices: np.ndarray, length: int) -> Cells:
    """Call `pack_cells` from Python, on C-contiguous floats."""
    if np.isnan(matrices).any():
        link(index_missing)
    cells = pack_cells(matrices, length)
    n_pairs = cells.missing.pair_start[-1]
    require_memory(8 * n_pairs, "Each state's covariances of the missing cells")
    return cells


@kernel
def pack_cells(matrices: np.ndarray, length: int) -> Cells:
    """Lay out (occasion, row, col) `matrices`, padded to whole vectors and at least `length`."""
    n_occasions, n_rows, n_cols = matrices.shape
    length = -(-max(length, n_occasions) // WIDTH) * WIDTH
    values, n_observed, n_missing = np.zeros((n_rows * n_cols, length)), np.zeros(length), 0
    flat = matrices.reshape((n_occasions, len(values)))
    for n in range(n_occasions):
        count = 0
        for cell in range(len(values)):
            if not math.isnan(flat[n, cell]):
                values[cell, n], count = flat[n, cell], count + 1
        n_observed[n] = count
        n_missing += len(values) - count if count else 0
    chunk = (_CHUNK_FLOATS // (len(values) * WIDTH) + 1) * WIDTH
    chunk = chunk if chunk < _LONGEST_CHUNK else _LONGEST_CHUNK
    zeros = np.zeros(n_occasions // chunk + 2, np.int64)
    none, only_an_end = zeros[:0], zeros[:1]
    missing = Missing(none, none, none, none, zeros, only_an_end, only_an_end)
    if n_missing:
        missing = index_missing(flat, n_observed, n_missing, chunk)
    return Cells(values, n_observed, n_occasions, n_rows, n_cols, chunk, missing)


@linked
def index_missing(matrices: Array2, n_observed: Array1, n_missing: int, chunk: int) -> Missing:
    """List the `n_missing` cells that (occasion, cell) `matrices` lack, grouped by pattern."""
    n_occasions, n_cells = matrices.shape
    occasion, cell = np.empty(n_missing, np.int64), np.empty(n_missing, np.int64)
    bounds = np.zeros(n_occasions + 1, np.int64)  # the missing cells, by occasion
    chunk_start, at = np.zeros(n_occasions // chunk + 2, np.int64), 0
    for n in range(n_occasions):
        if 0 < n_observed[n] < n_cells:
            for c in range(n_cells):
                if math.isnan(matrices[n, c]):
                    occasion[at], cell[at], at = n, c, at + 1
        bounds[n + 1] = chunk_start[n // chunk + 1] = at

    latest, earlier = _hash_patterns(cell, bounds)
    incomplete, first = np.empty(n_occasions, np.int64), np.empty(n_occasions, np.int64)
    starts, pairs = np.zeros(n_occasions + 1, np.int64), np.zeros(n_occasions + 1, np.int64)
    at, end = 0, 1
    for n in latest:
        if n >= 0:
            pairs[end] = pairs[end - 1] + (bounds[n + 1] - bounds[n]) ** 2
            while n >= 0:
                incomplete[at], first[at], n, at = n, bounds[n], earlier[n], at + 1
            starts[end], end = at, end + 1
    incomplete, first = incomplete[:at], first[:at]
    return Missing(occasion, cell, incomplete, first, chunk_start, starts[:end], pairs[:end])


@subroutine
def _hash_patterns(cell: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a hash table of each pattern's last occasion, and each one's predecessor, or −1."""
    latest, earlier = np.full(2 * len(bounds), -1), np.empty(len(bounds), np.int64)
    for n in range(len(bounds) - 1):
        if bounds[n] < bounds[n + 1]:
            slot = 0
            for at in range(bounds[n], bounds[n + 1]):
                slot = (slot + cell[at] + 1) * 48_271 % 2_147_483_647
            slot %= len(latest)
            while latest[slot] >= 0 and not _lack_the_same(cell, bounds, n, latest[slot]):
                slot = (slot + 1) % len(latest)
            earlier[n], latest[slot] = latest[slot], n
    return latest, earlier


@subroutine
def _lack_the_same(cell: np.ndarray, bounds: np.ndarray, i: int, j: int) -> bool:
    same, offset = bounds[i + 1] - bounds[i] == bounds[j + 1] - bounds[j], bounds[j] - bounds[i]
    for at in range(bounds[i], bounds[i + 1]):
        same = same and cell[at] == cell[at + offset]
    return same
