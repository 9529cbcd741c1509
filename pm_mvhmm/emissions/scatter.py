"""Each state's scatter on the rows' or the columns' side.

The scatter is Σ z u E A E′ for the rows and Σ z u E′ A E for the columns, where E is a residual
matrix and A the other side's precision. The second moments give both. Large matrices take a pass
over the residuals for each side instead, which also loses fewer digits.
"""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, Lanes, lane_numbers, load, maximum, store, total
from pm_mvhmm.compiled.linking import Array3, link, linked
from pm_mvhmm.compiled.matrices import precision_from, whiten
from pm_mvhmm.emissions.cells import MOST_CELLS_IF_SMALL, Cells
from pm_mvhmm.emissions.distance import chunk_buffer, chunk_residuals
from pm_mvhmm.emissions.gathering import gather_next, start_gathering
from pm_mvhmm.emissions.missing import link_to_measure, locate_pattern
from pm_mvhmm.emissions.moments import WeightedResiduals, add_conditional_moments
from pm_mvhmm.emissions.products import Multiplier, Steps, add_products, multiplier, multiply


def link_for(cells: Cells) -> None:
    """Compile what fitting `cells` needs beyond the kernels for small, complete matrices."""
    link_to_measure(cells)
    is_large = len(cells.values) > MOST_CELLS_IF_SMALL
    if len(cells.missing.occasion):
        link(add_conditional_moments)
        if is_large:
            link(add_conditional_covariances)
    if is_large:
        link(add_scatter_of_residuals, add_up_scatter)


@subroutine
def add_scatter_of_moments(
    second: np.ndarray, precision: np.ndarray, is_rows: bool, scatter: np.ndarray
) -> None:
    """Add to one side's (state, size, size) `scatter`, given the other side's `precision`."""
    size, other_size = scatter.shape[1], precision.shape[1]
    stride, other_stride = (other_size, 1) if is_rows else (1, size)
    for k in range(len(scatter)):
        for i in range(size):
            for j in range(i + 1):
                entry = scatter[k, i, j]
                for a in range(other_size):
                    for b in range(other_size):
                        one, other = i * stride + a * other_stride, j * stride + b * other_stride
                        moment = second[k, one, other] if one > other else second[k, other, one]
                        entry += precision[k, a, b] * moment
                scatter[k, i, j] = scatter[k, j, i] = entry


class _RunningScatter(NamedTuple):
    """One state's scatter on one side, while it is summed."""

    by_other: Multiplier  # the other side's whitener
    steps: Steps
    size: int
    weighted: np.ndarray  # room for the whitened residuals times their weights
    sums: np.ndarray


@linked
def add_scatter_of_residuals(
    data: WeightedResiduals, extra: Array3, whitener: Array3, is_rows: bool, scatter: Array3
) -> None:
    """Do the same from the other side's `whitener`. `extra` is (state, matrix, cell), weight 1."""
    cells, mean, conditionals, _, weights = data
    size, other_size, residuals = scatter.shape[1], whitener.shape[1], chunk_buffer(cells, 0)
    steps = (other_size, 1) if is_rows else (1, size)
    for k in range(len(scatter)):
        by_other = multiplier(whitener[k], True, size)
        sums = np.zeros((len(by_other.product), len(by_other.product)))
        side = _RunningScatter(by_other, steps, size, np.empty(by_other.product.shape), sums)
        if len(cells.values) > MOST_CELLS_IF_SMALL:
            own = start_gathering(data, k)
            while gather_next(data, own):
                _add_squares(side, own.residuals, 0, load(own.weights, 0))
        else:
            for start in range(0, cells.n_occasions, cells.chunk):
                length = chunk_residuals(cells, start, mean, conditionals.mean, k, residuals)
                for at in range(0, length, WIDTH):
                    _add_squares(side, residuals, at, load(weights, (k, start + at)))
        for matrix in range(extra.shape[1]):
            for cell in range(extra.shape[2]):
                store(residuals, (cell, 0), extra[k, matrix, cell])
            _add_squares(side, residuals, 0, lane_numbers() < 1)
        for i in range(size):
            for j in range(i + 1):
                scatter[k, i, j] = scatter[k, j, i] = scatter[k, i, j] + sums[i, j]


@subroutine
def _add_squares(side: _RunningScatter, residuals: np.ndarray, at: int, weight: Lanes) -> None:
    by_other, steps, size, weighted, sums = side
    if total(maximum(weight, 0.0 - weight)) == 0:
        return
    multiply(by_other, residuals, at, steps, size)
    length = len(by_other.column) * WIDTH
    for i in range(len(weighted)):
        for b in range(0, length, WIDTH):
            store(weighted, (i, b), weight * load(by_other.product, (i, b)))
    add_products(weighted, by_other.product, length, sums)


@linked
def add_conditional_covariances(
    data: WeightedResiduals, precision: Array3, is_rows: bool, scatter: Array3
) -> None:
    """Add what filling in conditional means leaves out. The family's weight cancels in it."""
    missing, cov = data.cells.missing, data.conditionals.cov
    places = np.empty((2, len(data.cells.values)), np.int64)
    own, other = places[0 if is_rows else 1], places[1 if is_rows else 0]
    for pattern in range(len(missing.pattern_start) - 1):
        size, first = locate_pattern(data.cells, pattern, places), missing.pair_start[pattern]
        for k in range(len(scatter)):
            count = 0.0
            for i in range(missing.pattern_start[pattern], missing.pattern_start[pattern + 1]):
                count += data.probs[k, missing.incomplete[i]]
            if not count:
                continue
            for a in range(size):
                for b in range(size):
                    term = cov[k, first + a * size + b] * precision[k, other[a], other[b]]
                    scatter[k, own[a], own[b]] += count * term


@linked
def add_up_scatter(
    data: WeightedResiduals, extra: Array3, other: Array3, is_rows: bool, scatter: Array3
) -> None:
    """Add all of one side's scatter, given the `other` side's covariances, which are overwritten.

    This is a further round of sums, for large matrices, which have no second moments.
    """
    precision = np.empty(other.shape)
    for k in range(len(other)):
        whiten(other[k], other.shape[1])
        precision_from(other[k], other.shape[1], precision[k])
    add_scatter_of_residuals(data, extra, other, is_rows, scatter)
    if len(data.cells.missing.cell):
        add_conditional_covariances(data, precision, is_rows, scatter)
