"""Matrices laid out for the kernels, with an index of their missing cells."""

from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.lanes import WIDTH
from pm_mvhmm.memory import require_memory

#: Occasions handled together, few enough that their residuals stay in the fastest cache.
CHUNK: Final = 16 * WIDTH


class Gaps(NamedTuple):
    """The partly observed occasions, called gaps, and their missing cells, called holes.

    Each ``*_start`` array has one more entry than it has owners: owner i has the items from
    ``start[i]`` up to ``start[i + 1]``.
    """

    occasion: np.ndarray  # (gap,) gaps with one pattern of holes are adjacent
    first_hole: np.ndarray  # (gap,) a gap's holes are adjacent
    pattern_start: np.ndarray  # gaps by pattern
    pair_start: np.ndarray  # pairs of holes by pattern
    hole_occasion: np.ndarray  # (hole,) ascending
    hole_cell: np.ndarray  # (hole,)
    chunk_start: np.ndarray  # holes by chunk of occasions


class Cells(NamedTuple):
    """A run of matrices, then padding that counts as wholly missing."""

    values: np.ndarray  # (cell, occasion) cells in row-major order; 0 where missing
    n_observed: np.ndarray  # (occasion,) as floats
    n_occasions: int  # without the padding
    n_rows: int
    n_cols: int
    gaps: Gaps


def pack_cells(matrices: np.ndarray, length: int) -> Cells:
    """Lay out (occasion, row, col) `matrices`, padded to `length`, a multiple of `WIDTH`."""
    n_occasions, n_rows, n_cols = matrices.shape
    flat = matrices.reshape(n_occasions, n_rows * n_cols)
    missing = np.isnan(flat)
    values, n_observed = np.zeros((n_rows * n_cols, length)), np.zeros(length)
    np.copyto(values[:, :n_occasions], flat.T, where=~missing.T)
    n_observed[:n_occasions] = n_rows * n_cols - missing.sum(axis=1)
    missing[n_observed[:n_occasions] == 0] = False
    return Cells(values, n_observed, n_occasions, n_rows, n_cols, _index_gaps(missing))


def _index_gaps(holes: np.ndarray) -> Gaps:
    hole_occasion, hole_cell = np.nonzero(holes)
    occasions, first_holes, sizes = np.unique(hole_occasion, return_index=True, return_counts=True)
    packed = np.packbits(holes[occasions], axis=1)
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, example, pattern, n_gaps = np.unique(keys, True, True, True)
    order = np.argsort(pattern, kind="stable")
    pair_start = np.cumsum([0, *sizes[example] ** 2])
    require_memory(8 * pair_start[-1], "Each state's covariances of the missing cells")
    index = (
        occasions[order],
        first_holes[order],
        np.cumsum([0, *n_gaps]),
        pair_start,
        hole_occasion,
        hole_cell,
        np.searchsorted(hole_occasion, np.arange(0, len(holes) + CHUNK, CHUNK)),
    )
    return Gaps(*(np.array(part, dtype=np.int64) for part in index))
