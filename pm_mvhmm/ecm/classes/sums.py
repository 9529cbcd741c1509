"""From the sums of the pairs to those that each part reads."""

import math

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.ecm.classes import expectation
from pm_mvhmm.ecm.classes.expectation import ClassTables, PairSums
from pm_mvhmm.ecm.workspace import AnyParameters, Specification, classes_of
from pm_mvhmm.emissions.distance import Factors
from pm_mvhmm.emissions.moments import Moments
from pm_mvhmm.emissions.scatter import add_up_scatter
from pm_mvhmm.model import mean
from pm_mvhmm.model.classes import steps as classes
from pm_mvhmm.model.classes.levels import LevelSums
from pm_mvhmm.model.classes.steps import ClassValues, ScaleSums, Squares, scale_of


@subroutine
def for_scales(
    spec: Specification, params: AnyParameters, found: PairSums, average: Squares
) -> ScaleSums:
    """Return those for the probabilities and the scales, with the prior on their `average`."""
    (n_states, n_cells), own, prior = params.mean.shape, classes_of(params), spec.prior
    units, squares, factors = found.totals.units.copy(), found.totals.excess.copy(), found.factors
    cells = np.zeros(len(units))
    for g in range(len(units)):
        for k in range(n_states):
            cells[g] += n_cells * found.moments.size[g * n_states + k]
        units[g] += prior.classes.each
        squares[g] = scale_of(own, g) * max(squares[g] + cells[g], 0.0)
    middle = Squares(0.0, 0.0)
    if prior.active:
        unscaled = mean.PseudoCounts(
            prior.mean.weight, classes.prior_on_means(prior.mean, own).centre
        )
        distance = -2 * mean.log_prior(params.mean, factors, unscaled)
        for k in range(n_states):
            distance -= factors.log_det[k]
        middle = Squares(float(n_states * n_cells), distance)
    return ScaleSums(units, cells, squares, prior.classes.of_log_scale, middle, average)


@subroutine
def for_levels(
    spec: Specification, params: AnyParameters, factors: Factors, moments: Moments
) -> LevelSums:
    """Return those for the levels, from the `moments` of the pairs."""
    (n_states, n_cells), n_classes = params.mean.shape, len(params.class_prob)
    own, weight = classes_of(params), np.empty((n_states, n_classes + 1))
    first = np.empty((n_states, n_classes + 1, n_cells))
    prior = classes.prior_on_means(spec.prior.mean, own)
    for k in range(n_states):
        weight[k, n_classes] = prior.weight
        for cell in range(n_cells):
            first[k, n_classes, cell] = prior.weight * (prior.centre[cell] - params.mean[k, cell])
        for g in range(n_classes):
            weight[k, g] = moments.weight[g * n_states + k] / scale_of(own, g)
            for cell in range(n_cells):
                first[k, g, cell] = moments.first[g * n_states + k, cell] / scale_of(own, g)
    return LevelSums(weight, first, factors, spec.prior.classes.of_level)


@subroutine
def by_state(moments: Moments, own: ClassValues, change: np.ndarray) -> tuple[Moments, np.ndarray]:
    """Pool the pairs' `moments`, as they would be after a (unit_class, cell) `change` of level.

    Also return the (state, cell) sums of squares before it, from which digits may have been lost.
    """
    (n_pairs, n_entries), size = moments.first.shape, moments.second.shape[1]
    n_states, n_cells = n_pairs // len(own.prob), change.shape[1]
    first, second = np.zeros((n_states, n_entries)), np.zeros((n_states, size, size))
    pooled = Moments(np.zeros(n_states), np.zeros(n_states), first, second)
    step, before = np.zeros(n_entries), np.zeros((n_states, n_cells))
    for pair in range(n_pairs):
        g, k = divmod(pair, n_states)
        factor, weight, sums = 1 / scale_of(own, g), moments.weight[pair], moments.first[pair]
        for cell in range(n_cells if len(change) else 0):
            step[cell] = change[g, cell]
        pooled.size[k] += moments.size[pair]
        pooled.weight[k] += factor * weight
        for a in range(n_entries):
            moved = sums[a] - weight * step[a]
            first[k, a] += factor * moved
            for b in range(a + 1 if size else 0):
                entry = moments.second[pair, a, b] - step[a] * sums[b] - moved * step[b]
                second[k, a, b] += factor * entry
        for a in range(n_cells if size else 0):
            before[k, a] += factor * moments.second[pair, a, a]
    return pooled, before


@subroutine
def add_large_scatter(
    spec: Specification,
    params: AnyParameters,
    found: PairSums,
    tables: ClassTables,
    extra: np.ndarray,
    other: np.ndarray,
    is_rows: bool,
    scatter: np.ndarray,
) -> None:
    """Do as `add_up_scatter` for the states, about the means at `params`."""
    means, own = expectation.means_of_pairs(spec, params), classes_of(params)
    n_pairs, n_states, size = len(means.table), len(scatter), scatter.shape[1]
    by_pair, extras = np.zeros((n_pairs, size, size)), expectation.repeated(extra, n_pairs)
    for pair in range(n_pairs if extra.size else 0):  # The classes share the prior's matrix evenly.
        for cell in range(extra.shape[2]):
            extras[pair, 0, cell] *= math.sqrt(scale_of(own, pair // n_states) / len(own.prob))
    for number in range(len(spec.blocks.records)):
        data = expectation.residuals_from(spec, found, tables, means, number)
        add_up_scatter(data, extras, expectation.repeated(other, n_pairs), is_rows, by_pair)
        extras = np.empty((n_pairs, 0, extra.shape[2]))
    for pair in range(n_pairs):
        factor = 1 / scale_of(own, pair // n_states)
        for i in range(size):
            for j in range(size):
                scatter[pair % n_states, i, j] += factor * by_pair[pair, i, j]
