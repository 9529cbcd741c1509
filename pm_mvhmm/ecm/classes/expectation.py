"""The E-step with classes: the sums of every pair, block by block."""

import math
from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, lane_numbers, load, splat, store, total, where
from pm_mvhmm.compiled.linking import Array1, Array2, Indices
from pm_mvhmm.ecm import expectation
from pm_mvhmm.ecm.classes.blocks import Block, read_block
from pm_mvhmm.ecm.workspace import (
    AnyParameters,
    EigenParameters,
    Specification,
    Tables,
    chain_of,
    classes_of,
    tables_in,
)
from pm_mvhmm.emissions.distance import Factors, Indicators, Means
from pm_mvhmm.emissions.moments import Moments, WeightedResiduals
from pm_mvhmm.markov.layout import Units
from pm_mvhmm.model import chain
from pm_mvhmm.model.classes.steps import logs_of, scale_of
from pm_mvhmm.model.families import kernels as families
from pm_mvhmm.model.regression import coefficients


class ClassTables(NamedTuple):
    """What each E-step overwrites. A sampler leaves the last three empty."""

    of_pairs: Tables  # in one block, but with the chain's sums for the whole panel
    probs: Array2  # (state, occasion) smoothed, over all the classes
    likeliest: Indices  # (unit,) class
    n_units: Array1  # (unit_class,) expected, whatever their weights


class Pairs(NamedTuple):
    """The parameters at which a panel is smoothed. Only the chain's are not copies."""

    means: Means
    factors: Factors
    family: np.ndarray  # (pair, value)
    log_probs: np.ndarray  # (unit_class,)
    chain: chain.Chain


class Totals(NamedTuple):
    """The sums over the panel, but for the chain's and the moments."""

    # The log-likelihood; and the expected log-probability of the classes, and of the matrices
    # given those and the states.
    logs: np.ndarray
    units: np.ndarray  # (unit_class,) expected
    excess: np.ndarray  # (unit_class,) of the weighted distances over the observed cells
    family: np.ndarray  # (state, sum)


class PairSums(NamedTuple):
    """What the E-step finds, besides its `ClassTables`."""

    log_likelihood: float
    totals: Totals
    moments: Moments  # (pair, ...)
    factors: Factors  # of the states
    at: Pairs
    last: WeightedResiduals  # of the last block


@subroutine
def block_tables(spec: Specification, n_states: int, n_classes: int) -> Tables:
    """Return those of the pairs of one block."""
    room = np.zeros((3, n_classes * n_states, spec.blocks.length))
    return tables_in(room, spec.chain, n_states, spec.n_family_sums)


@subroutine
def expect(
    spec: Specification, params: AnyParameters, factors: Factors, tables: ClassTables
) -> PairSums:
    """Take the whole E-step at `params`."""
    at, n_classes = _pairs(spec, params, factors), len(params.class_prob)
    for g in range(len(tables.n_units)):
        tables.n_units[g] = 0.0
    family = np.zeros((len(params.mean), spec.n_family_sums))
    totals = Totals(np.zeros(2), np.zeros(n_classes), np.zeros(n_classes), family)
    data = _add_block(spec, at, tables, 0, totals)
    moments = expectation.moments_of(data, spec.with_second)
    for number in range(1, len(spec.blocks.records)):
        data = _add_block(spec, at, tables, number, totals)
        _join(moments, expectation.moments_of(data, spec.with_second))
    return PairSums(totals.logs[0], totals, moments, factors, at, data)


@subroutine
def _add_block(
    spec: Specification, at: Pairs, tables: ClassTables, number: int, totals: Totals
) -> WeightedResiduals:
    block, own = read_block(spec.blocks.records[number]), tables.of_pairs
    log_likelihood, data = _smooth(spec, at, block, own)
    totals.logs[0] += log_likelihood
    totals.logs[1] += expectation.emitted(own)
    _add_classes(block.panel.units, tables, totals.units)
    if spec.family.add_up:
        families.add_up(spec.family.add_up, at.family, data, own.distance, own.family_sums)
        for pair in range(len(at.family)):
            _add(totals.family[pair % len(totals.family)], own.family_sums[pair])
    families.write_weights(spec.family.weights, at.family, data, own.distance)
    _add_excess(data, own.distance, totals.excess)
    return data


@subroutine
def path_entropy(
    spec: Specification, params: EigenParameters, found: PairSums, tables: ClassTables
) -> float:
    """Return the entropy of the classes and the paths, given the data."""
    rest = found.log_likelihood - found.totals.logs[1]
    return expectation.less_the_chain(spec, params, rest, tables.of_pairs.chain_sums)


@subroutine
def residuals_from(
    spec: Specification, found: PairSums, tables: ClassTables, means: Means, number: int
) -> WeightedResiduals:
    """Return one block's residuals from other `means` of the pairs, with the weights as `found`."""
    block, data, own = read_block(spec.blocks.records[number]), found.last, tables.of_pairs
    if len(spec.blocks.records) > 1:
        data = _smooth(spec, found.at, block, own)[1]
        families.write_weights(spec.family.weights, found.at.family, data, own.distance)
    means = _in_block(means, block)
    return WeightedResiduals(data.cells, means, data.conditionals, data.probs, data.weights)


@subroutine
def moments_about(
    spec: Specification, found: PairSums, tables: ClassTables, means: Means
) -> Moments:
    """Take a further round of sums, about other `means` of the pairs."""
    moments = expectation.moments_of(
        residuals_from(spec, found, tables, means, 0), spec.with_second
    )
    for number in range(1, len(spec.blocks.records)):
        _join(
            moments,
            expectation.moments_of(
                residuals_from(spec, found, tables, means, number), spec.with_second
            ),
        )
    return moments


@subroutine
def means_of_pairs(spec: Specification, params: AnyParameters) -> Means:
    """Return them at `params`."""
    (n_states, n_cells), level, shared = params.mean.shape, params.class_level, spec.means
    if params.coefficients.size:
        coefficients.write_slopes(spec.regression, params.coefficients, shared)
    table = np.empty((len(params.class_prob) * n_states, n_cells, 1))
    for pair in range(len(table)):
        g, k = divmod(pair, n_states)
        for cell in range(n_cells):
            table[pair, cell, 0] = params.mean[k, cell] + (level[g, cell] if len(level) else 0.0)
    slopes, effects = repeated(shared.slopes, len(table)), repeated(shared.effects, len(table))
    return Means(table, slopes, shared.series, shared.regressors, effects, shared.indicators)


@subroutine
def repeated(by_state: np.ndarray, n_pairs: int) -> np.ndarray:
    """Give each pair the matrix of its state."""
    by_pair = np.empty((n_pairs, by_state.shape[1], by_state.shape[2]))
    for pair in range(n_pairs):
        own = by_state[pair % len(by_state)]
        for i in range(own.shape[0]):
            for j in range(own.shape[1]):
                by_pair[pair, i, j] = own[i, j]
    return by_pair


@subroutine
def _pairs(spec: Specification, params: AnyParameters, factors: Factors) -> Pairs:
    means, (n_states, n_values) = means_of_pairs(spec, params), params.family.shape
    n_pairs, n_cells, _ = means.table.shape
    whitener = repeated(factors.row_whitener, n_pairs)
    precision = repeated(factors.row_precision, n_pairs)
    log_det, values = np.empty(n_pairs), np.empty((n_pairs, n_values))
    for pair in range(n_pairs):
        scale, k = scale_of(classes_of(params), pair // n_states), pair % n_states
        log_det[pair] = factors.log_det[k] + n_cells * math.log(scale)
        for i in range(n_values):
            values[pair, i] = params.family[k, i]
        for i in range(whitener.shape[1]):
            for j in range(whitener.shape[1]):
                whitener[pair, i, j] /= math.sqrt(scale)
                precision[pair, i, j] /= scale
    of_cols = repeated(factors.col_whitener, n_pairs), repeated(factors.col_precision, n_pairs)
    own = Factors(whitener, of_cols[0], precision, of_cols[1], log_det)
    return Pairs(means, own, values, logs_of(params.class_prob), chain_of(params))


@subroutine
def _in_block(means: Means, block: Block) -> Means:
    table, slopes, series, regressors, effects, (levels, off, step) = means
    indicators = Indicators(block.levels[: len(levels)], off, step)
    return Means(table, slopes, series, block.regressors[: len(regressors)], effects, indicators)


@subroutine
def _smooth(
    spec: Specification, at: Pairs, block: Block, tables: Tables
) -> tuple[float, WeightedResiduals]:
    (cells, units, known, _), n_states = block.panel, len(at.chain.initial)
    means, table = _in_block(at.means, block), tables.log_density
    for pair in range(len(table)):  # A longer block has left its values in the padding.
        for occasion in range(cells.n_occasions, table.shape[1]):
            tables.distance[pair, occasion] = tables.probs[pair, occasion] = 0.0
            table[pair, occasion] = 0.0
    conditionals = expectation.write_densities(spec, cells, means, at.factors, at.family, tables)
    if len(spec.panel.known):
        expectation.rule_out_other_states(known, n_states, table)
    for first in range(0, len(units.lengths), WIDTH):
        in_use = lane_numbers() < len(units.lengths) - first
        for pair in range(len(table)):
            place = pair, first * units.n_times
            log_prob = where(in_use, at.log_probs[pair // n_states], 0.0)
            store(table, place, load(table, place) + log_prob)
    value = expectation.smooth_chain(spec, at.chain, units, tables)
    return value, WeightedResiduals(cells, means, conditionals, tables.probs, table)


@subroutine
def _add_classes(units: Units, tables: ClassTables, counts: np.ndarray) -> None:
    """Add a block's units to each class's weighted `counts`, and write them to the `tables`."""
    probs, whole = tables.of_pairs.probs, tables.probs
    n_states = len(probs) // len(counts)
    for unit in range(len(units.lengths)):
        place, most = (unit & -WIDTH) * units.n_times + unit % WIDTH, -1.0
        for g in range(len(counts)):
            weight = 0.0
            for pair in range(g * n_states, (g + 1) * n_states):
                weight += probs[pair, place]
            counts[g] += weight
            if len(whole):
                tables.n_units[g] += weight / units.weights[unit]
                if weight > most:
                    most, tables.likeliest[units.first + unit] = weight, g
    for k in range(len(whole)):
        for at in range(0, len(units.lengths) * units.n_times, WIDTH):
            prob = splat(0.0)
            for pair in range(k, len(probs), n_states):
                prob += load(probs, (pair, at))
            store(whole, (k, units.first * units.n_times + at), prob)


@subroutine
def _add_excess(data: WeightedResiduals, distance: np.ndarray, excess: np.ndarray) -> None:
    for pair in range(len(distance)):
        own = splat(0.0)
        for at in range(0, data.cells.n_occasions, WIDTH):
            own += load(data.weights, (pair, at)) * load(distance, (pair, at))
            own -= load(data.probs, (pair, at)) * load(data.cells.n_observed, at)
        excess[pair * len(excess) // len(distance)] += total(own)


@subroutine
def _join(moments: Moments, more: Moments) -> None:
    _add(moments.size, more.size)
    _add(moments.weight, more.weight)
    _add(moments.first.reshape(moments.first.size), more.first.reshape(more.first.size))
    _add(moments.second.reshape(moments.second.size), more.second.reshape(more.second.size))


@subroutine
def _add(to: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(to)):
        to[i] += values[i]
