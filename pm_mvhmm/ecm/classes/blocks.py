"""A panel in blocks of units, so that the tables of all the pairs need room for only one."""

from itertools import pairwise
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.lanes import WIDTH
from pm_mvhmm.compiled.linking import Array2
from pm_mvhmm.compiled.matrices import aligned
from pm_mvhmm.compiled.records import flattened, reader_of
from pm_mvhmm.ecm.workspace import Blocks, PackedPanel
from pm_mvhmm.emissions.cells import MOST_CELLS_IF_SMALL, Cells, as_cells
from pm_mvhmm.markov.layout import Units, table_length

_OCCASIONS: Final = 2**12  # Their tables stay in a cache.
# Large matrices take further rounds of sums, each of which smooths every block again.
_LARGE_OCCASIONS: Final = 2**16


class Block(NamedTuple):
    """Some units of a panel, with their regressors."""

    panel: PackedPanel
    regressors: Array2
    levels: Array2


read_block = reader_of(Block)


def in_blocks(panel: PackedPanel, regressors: np.ndarray, levels: np.ndarray) -> Blocks:
    """Divide a `panel` and its tables of `regressors` and `levels`, between vectors of units."""
    cells, (lengths, weights, n_times, _), known, least_variance = panel
    size = _OCCASIONS if len(cells.values) <= MOST_CELLS_IF_SMALL else _LARGE_OCCASIONS
    n_vectors = max(len(lengths) // WIDTH, 1)
    count = min(-(-cells.n_occasions // size), n_vectors)
    edges = [*(WIDTH * (n_vectors * at // count) for at in range(count)), len(lengths)]
    length, records = table_length(int(np.diff(edges).max()) * n_times), []
    for first, stop in pairwise(edges):
        own = slice(first * n_times, stop * n_times)
        units = Units(lengths[first:stop], weights[first:stop], n_times, first)
        states = _padded(known[own], length, -1.0) if len(known) else known
        part = PackedPanel(as_cells(_matrices(cells, own), length), units, states, least_variance)
        tables = (_padded(table[:, own], length, 0.0) for table in (regressors, levels))
        records.append(flattened(Block(part, *tables)))
    table = aligned(count, -(-max(map(len, records)) // WIDTH) * WIDTH)
    for row, record in zip(table, records, strict=True):
        row[: len(record)], row[len(record) :] = record, 0
    return Blocks(table, length)


def _matrices(cells: Cells, occasions: slice) -> np.ndarray:
    """Return some of those that were packed, (occasion, row, col)."""
    values, missing = cells.values[:, occasions].T.copy(), cells.missing
    values[cells.n_observed[occasions] == 0] = np.nan
    own = slice(*missing.occasion.searchsorted([occasions.start, occasions.stop]))
    values[missing.occasion[own] - occasions.start, missing.cell[own]] = np.nan
    return values.reshape(-1, cells.n_rows, cells.n_cols)


def _padded(table: np.ndarray, length: int, value: float) -> np.ndarray:
    padded = np.full((*table.shape[:-1], length), value)
    padded[..., : table.shape[-1]] = table
    return padded
