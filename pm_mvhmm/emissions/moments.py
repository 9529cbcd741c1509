"""Each state's weighted moments, from one pass over the data."""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, store, total, where
from pm_mvhmm.compiled.linking import Array1, Array2, Array3, linked
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.emissions.distance import Means, chunk_buffer, chunk_residuals
from pm_mvhmm.emissions.missing import Conditionals, pattern_cells
from pm_mvhmm.emissions.products import add_products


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

    Any indicators are left out.
    """
    (cells, mean, conditionals, probs, weights), regressors = data, data.means.regressors
    (n_states, n_cells, _), n_series = mean.table.shape, len(regressors)
    residuals, n_entries = chunk_buffer(cells, n_series), n_cells + n_series
    weighted = chunk_buffer(cells, n_series) if with_second else residuals
    second = np.zeros((n_states, len(residuals) * with_second, len(residuals) * with_second))
    sizes, totals = np.zeros(n_states), np.zeros(n_states)
    moments = Moments(sizes, totals, np.zeros((n_states, n_entries)), second)
    for start in range(0, cells.n_occasions, cells.chunk):
        stop = start + cells.chunk
        for series in range(n_series):
            for at in range(start, stop if stop < cells.n_occasions else cells.n_occasions, WIDTH):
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
                    if with_second:
                        store(weighted, (cell, at), term)
                    first += term
                moments.first[k, cell] += total(first)
            add_products(weighted, residuals, length, second[k])
    return moments


@linked
def add_conditional_moments(data: WeightedResiduals, second: Array3) -> None:
    """Add what conditional means leave out of `second`. The family's weight cancels in it."""
    missing, cov = data.cells.missing, data.conditionals.cov
    for pattern in range(len(missing.pattern_start) - 1):
        cells, first = pattern_cells(data.cells, pattern), missing.pair_start[pattern]
        for k in range(len(second)):
            count = 0.0
            for i in range(missing.pattern_start[pattern], missing.pattern_start[pattern + 1]):
                count += data.probs[k, missing.incomplete[i]]
            for a in range(len(cells)):
                for b in range(a + 1):  # The cells ascend, so this is the lower triangle.
                    second[k, cells[a], cells[b]] += count * cov[k, first + a * len(cells) + b]
