"""Each state's weighted moments, and from them its scatter on the rows' or the columns' side.

The scatter is Σ z u E A E′ for the rows and Σ z u E′ A E for the columns, where E is a residual
matrix and A the other side's precision. The second moments give both from one pass over the data.
Large matrices take a pass for each side instead, and so does the gradient, for its accuracy.
"""

from typing import Any, Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, Lanes, lane_numbers, load, splat, store, total, where
from pm_mvhmm.compiled.linking import Array1, Array2, Array3, link, linked
from pm_mvhmm.emissions.cells import CHUNK, Cells
from pm_mvhmm.emissions.distance import Means, chunk_buffer, chunk_residuals
from pm_mvhmm.emissions.missing import Conditionals, pattern_cells, write_conditionals

# For larger matrices the second moments, of all pairs of cells, cost more than they save.
_MOST_CELLS_FOR_MOMENTS: Final = 100


class WeightedResiduals(NamedTuple):
    """The residuals e of the matrices from each state's mean, and how much each one counts."""

    cells: Cells
    means: Means
    conditionals: Conditionals
    probs: Array2  # (state, occasion) z, the probability of the state
    weights: Array2  # (state, occasion) z u, for the family's weight u; 0 where nothing is observed


class Moments(NamedTuple):
    """Sums over the matrices with an observed cell, with conditional means in the missing cells."""

    size: Array1  # (state,) Σ z
    weight: Array1  # (state,) Σ z u
    first: Array2  # (state, entry) Σ z u v, where v is e and then any regressors
    second: Array3  # (state, entry, entry) Σ z u v v′ in the lower triangle; or empty


@subroutine
def weighted_moments(data: WeightedResiduals, with_second: bool) -> Moments:
    """Sum the moments of `data`, with those of the regressors of its means.

    Large matrices without regressors get no second moments, even if asked.
    """
    (cells, mean, conditionals, probs, weights), regressors = data, data.means.regressors
    (n_states, n_cells, _), n_series = mean.table.shape, len(regressors)
    residuals, n_entries = chunk_buffer(cells, n_series), n_cells + n_series
    with_second &= n_series > 0 or n_cells <= _MOST_CELLS_FOR_MOMENTS
    weighted = chunk_buffer(cells, n_series) if with_second else residuals
    second = np.zeros((n_states, len(residuals) * with_second, len(residuals) * with_second))
    sizes, totals = np.zeros(n_states), np.zeros(n_states)
    moments = Moments(sizes, totals, np.zeros((n_states, n_entries)), second)
    for start in range(0, cells.n_occasions, CHUNK):
        for series in range(n_series):
            for at in range(start, min(start + CHUNK, cells.n_occasions), WIDTH):
                store(residuals, (n_cells + series, at - start), load(regressors, (series, at)))
        for k in range(n_states):
            length = chunk_residuals(cells, start, mean, conditionals.mean, k, residuals)
            size = weight = splat(0.0)
            for at in range(start, start + length, WIDTH):
                size += where(load(cells.n_observed, at), load(probs, (k, at)), 0.0)
                weight += load(weights, (k, at))
            moments.size[k] += total(size)
            moments.weight[k] += total(weight)
            for cell in range(n_entries):
                first = splat(0.0)
                for at in range(0, length, WIDTH):
                    term = load(weights, (k, start + at)) * load(residuals, (cell, at))
                    store(weighted, (cell, at), term)
                    first += term
                moments.first[k, cell] += total(first)
            _add_products(weighted, residuals, length, second[k])
    return moments


@subroutine
def _add_products(left: np.ndarray, right: np.ndarray, length: int, products: np.ndarray) -> None:
    """Add the lower triangle of `left` times `right`′, in 2×2 tiles that share their loads."""
    for a in range(0, len(products), 2):
        for b in range(0, a + 1, 2):
            north_west = north_east = south_west = south_east = splat(0.0)
            for at in range(0, length, WIDTH):
                north, south = load(left, (a, at)), load(left, (a + 1, at))
                west, east = load(right, (b, at)), load(right, (b + 1, at))
                north_west += north * west
                north_east += north * east
                south_west += south * west
                south_east += south * east
            products[a, b] += total(north_west)
            products[a, b + 1] += total(north_east)
            products[a + 1, b] += total(south_west)
            products[a + 1, b + 1] += total(south_east)


def link_for(cells: Cells) -> None:
    """Compile what fitting `cells` needs beyond the kernels for small, complete matrices."""
    if len(cells.missing.occasion):
        link(write_conditionals, add_conditional_covariances)
    if len(cells.values) > _MOST_CELLS_FOR_MOMENTS:
        link(add_scatter_of_residuals)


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


@linked
def add_scatter_of_residuals(
    data: WeightedResiduals, extra: Array3, whitener: Array3, is_rows: bool, scatter: Array3
) -> None:
    """Do the same from the other side's `whitener`. `extra` is (state, matrix, cell), weight 1."""
    cells, mean, conditionals, _, weights = data
    size, residuals = scatter.shape[1], chunk_buffer(cells, 0)
    white = np.empty((size, whitener.shape[1], WIDTH))
    for k in range(len(scatter)):
        sums = np.zeros((size, size, WIDTH))
        arguments = (whitener[k], is_rows, white, sums)
        for start in range(0, cells.n_occasions, CHUNK):
            length = chunk_residuals(cells, start, mean, conditionals.mean, k, residuals)
            for at in range(0, length, WIDTH):
                _add_lanes(residuals, at, load(weights, (k, start + at)), arguments)
        for matrix in range(extra.shape[1]):
            for cell in range(extra.shape[2]):
                store(residuals, (cell, 0), extra[k, matrix, cell])
            _add_lanes(residuals, 0, lane_numbers() < 1, arguments)
        for i in range(size):
            for j in range(i + 1):
                scatter[k, i, j] += total(load(sums, (i, j, 0)))
                scatter[k, j, i] = scatter[k, i, j]


@inlined
def _add_lanes(residuals: np.ndarray, at: int, weight: Lanes, arguments: tuple[Any, ...]) -> None:
    whitener, is_rows, white, sums = arguments
    size, other_size = len(sums), len(whitener)
    stride, other_stride = (other_size, 1) if is_rows else (1, size)
    for i in range(size if total(weight * weight) != 0 else 0):
        for b in range(other_size):
            entry = splat(0.0)
            for a in range(b + 1):
                entry += whitener[b, a] * load(residuals, (i * stride + a * other_stride, at))
            store(white, (i, b, 0), entry)
        for j in range(i + 1):
            entry = splat(0.0)
            for b in range(other_size):
                entry += load(white, (i, b, 0)) * load(white, (j, b, 0))
            store(sums, (i, j, 0), load(sums, (i, j, 0)) + weight * entry)


@linked
def add_conditional_covariances(
    data: WeightedResiduals, precision: Array3, is_rows: bool, scatter: Array3
) -> None:
    """Add what filling in conditional means leaves out. The family's weight cancels in it."""
    missing, cov, counts = data.cells.missing, data.conditionals.cov, np.empty(len(scatter))
    for pattern in range(len(missing.pattern_start) - 1):
        lacking, pair = pattern_cells(data.cells, pattern), missing.pair_start[pattern]
        for k in range(len(counts)):
            count = 0.0
            for i in range(missing.pattern_start[pattern], missing.pattern_start[pattern + 1]):
                count += data.probs[k, missing.incomplete[i]]
            counts[k] = count
        for one in lacking:
            for other in lacking:
                (p, r), (q, s) = divmod(one, data.cells.n_cols), divmod(other, data.cells.n_cols)
                i, j, a, b = (p, q, r, s) if is_rows else (r, s, p, q)
                for k in range(len(counts)):
                    scatter[k, i, j] += counts[k] * cov[k, pair] * precision[k, a, b]
                pair += 1
