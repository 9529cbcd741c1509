"""Each state's scatter on one side: Σ z u E A E′ for the rows, or Σ z u E′ A E for the columns.

E is a residual matrix, and A the other side's precision. The second moments of all pairs of cells
give both scatters from one pass over the data, but cost (PR)². For large matrices, a pass for each
side is cheaper.
"""

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, store, total
from pm_mvhmm.emissions.cells import Cells

_MOST_CELLS_FOR_MOMENTS = 100


@subroutine
def prefers_moments(cells: Cells) -> bool:
    """Whether to take `scatter_from_moments`. Only that allows for partly observed matrices."""
    return len(cells.values) <= _MOST_CELLS_FOR_MOMENTS or len(cells.gaps.occasion) > 0


@subroutine
def scatter_from_moments(
    second: np.ndarray, precision: np.ndarray, size: int, is_rows: bool
) -> np.ndarray:
    """Return the (state, size, size) scatter, from (state, cell, cell) second moments."""
    n_states, other_size, _ = precision.shape
    stride, other_stride = (other_size, 1) if is_rows else (1, size)
    scatter = np.empty((n_states, size, size))
    for k in range(n_states):
        for i in range(size):
            for j in range(i + 1):
                entry = 0.0
                for a in range(other_size):
                    for b in range(other_size):
                        cell, partner = i * stride + a * other_stride, j * stride + b * other_stride
                        entry += precision[k, a, b] * second[k, cell, partner]
                scatter[k, i, j] = scatter[k, j, i] = entry
    return scatter


@subroutine
def add_scatter_of_matrices(
    values: np.ndarray,
    weights: np.ndarray,
    mean: np.ndarray,
    precision: np.ndarray,
    is_rows: bool,
    scatter: np.ndarray,
) -> None:
    """Add the scatter of (cell, occasion) `values`, with (state, occasion) `weights`."""
    size, other_size = scatter.shape[1], precision.shape[1]
    stride, other_stride = (other_size, 1) if is_rows else (1, size)
    residuals, mixed = np.empty((size, other_size, WIDTH)), np.empty((other_size, WIDTH))
    for k in range(len(mean)):
        for at in range(0, values.shape[1], WIDTH):
            weight = load(weights, (k, at))
            for i in range(size if total(weight) > 0 else 0):
                for a in range(other_size):
                    cell = i * stride + a * other_stride
                    store(residuals, (i, a, 0), load(values, (cell, at)) - mean[k, cell])
                for b in range(other_size):
                    entry = splat(0.0)
                    for a in range(other_size):
                        entry += precision[k, b, a] * load(residuals, (i, a, 0))
                    store(mixed, (b, 0), weight * entry)
                for j in range(i + 1):
                    entry = splat(0.0)
                    for b in range(other_size):
                        entry += load(mixed, (b, 0)) * load(residuals, (j, b, 0))
                    scatter[k, i, j] = scatter[k, j, i] = scatter[k, i, j] + total(entry)
