"""The E-step: each state's probabilities, and the sums over the panel that the M-step reads.

Every sum adds up over blocks of units. The probabilities come first, and apart, since they give the
likelihood, which decides whether the sums are wanted at all.
"""

import math
from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, store, total, where
from pm_mvhmm.ecm.workspace import AnyParameters, EigenParameters, Specification, Tables, chain_of
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.emissions.distance import Factors, Means
from pm_mvhmm.emissions.indicators import with_indicators
from pm_mvhmm.emissions.missing import Conditionals, measure
from pm_mvhmm.emissions.moments import (
    Moments,
    WeightedResiduals,
    add_conditional_moments,
    weighted_moments,
)
from pm_mvhmm.markov.counts import expected_counts
from pm_mvhmm.markov.layout import Units
from pm_mvhmm.model import chain
from pm_mvhmm.model.families import kernels as families
from pm_mvhmm.model.regression import coefficients


class Smoothed(NamedTuple):
    """What `smooth` finds, besides its `Tables`."""

    log_likelihood: float
    data: WeightedResiduals  # Its weights will take the place of the log-densities.
    factors: Factors


@subroutine
def smooth(
    spec: Specification, params: AnyParameters, factors: Factors, tables: Tables
) -> Smoothed:
    """Write the `tables` at `params`, and the chain's expected outcomes."""
    cells, units, known, _ = spec.panel
    if params.coefficients.size:
        coefficients.write_slopes(spec.regression, params.coefficients, spec.means)
    conditionals = write_densities(spec, cells, spec.means, factors, params.family, tables)
    rule_out_other_states(known, len(params.initial), tables.log_density)
    log_likelihood = smooth_chain(spec, chain_of(params), units, tables)
    data = WeightedResiduals(cells, spec.means, conditionals, tables.probs, tables.log_density)
    return Smoothed(log_likelihood, data, factors)


@subroutine
def write_densities(
    spec: Specification,
    cells: Cells,
    means: Means,
    factors: Factors,
    values: np.ndarray,
    tables: Tables,
) -> Conditionals:
    """Write the distances and the log-densities of `cells`, at the family's `values`."""
    measured = measure(cells, means, factors, tables.distance)
    families.write_log_densities(spec.family.log_densities, values, measured, tables.log_density)
    return measured.conditionals


@subroutine
def rule_out_other_states(known: np.ndarray, n_states: int, log_density: np.ndarray) -> None:
    """Put −∞ in a (state or pair, occasion) table, wherever another state is `known`."""
    for row in range(len(log_density)):
        for at in range(0, len(known), WIDTH):
            state, own = load(known, at), load(log_density, (row, at))
            if_known = where(state - row % n_states, -math.inf, own)
            store(log_density, (row, at), where(state < 0, own, if_known))


@subroutine
def smooth_chain(spec: Specification, own: chain.Chain, units: Units, tables: Tables) -> float:
    """Write the probabilities and the chain's expected outcomes. Return the log-likelihood."""
    table, sums, address = tables.log_density, tables.chain_sums, spec.chain_kernels.smooth
    if address:
        return chain.smooth_with_terms(address, spec.chain, own, table, units, tables.probs, sums)
    counts = sums.initial.outcomes[0, 0], sums.transition.outcomes[0]
    return expected_counts(table, units, own.initial, own.transition, tables.probs, counts)


@subroutine
def add_up(spec: Specification, values: np.ndarray, found: Smoothed, tables: Tables) -> Moments:
    """Sum the moments, weighted at the family's `values`."""
    families.write_weights(spec.family.weights, values, found.data, tables.distance)
    return moments_of(found.data, spec.with_second)


@subroutine
def moments_of(data: WeightedResiduals, with_second: bool) -> Moments:
    """Return those of `data`, with what its missing cells hide."""
    moments = weighted_moments(data, with_second)
    if moments.second.size and len(data.cells.missing.cell):
        add_conditional_moments(data, moments.second)
    return with_indicators(data, moments) if len(data.means.indicators.levels) else moments


@kernel
def add_up_chain(spec: Specification, params: EigenParameters, sums: chain.ChainSums) -> None:
    """Complete the `sums` of a chain with terms, which was last smoothed at `params`."""
    chain.add_up_terms(spec.chain_kernels.add_up, spec.chain, chain_of(params), True, sums)


@subroutine
def path_entropy(
    spec: Specification, params: EigenParameters, found: Smoothed, tables: Tables
) -> float:
    """Return the entropy of the paths given the data: log p(y) − E log p(y, paths)."""
    return less_the_chain(spec, params, found.log_likelihood - emitted(tables), tables.chain_sums)


@subroutine
def emitted(tables: Tables) -> float:
    """Return the expected sum of the log-densities, before the weights take their place."""
    expected = splat(0.0)
    for k in range(len(tables.probs)):
        for at in range(0, tables.probs.shape[1], WIDTH):
            prob = load(tables.probs, (k, at))
            expected += where(prob, prob * load(tables.log_density, (k, at)), 0.0)
    return total(expected)


@subroutine
def less_the_chain(
    spec: Specification, params: EigenParameters, entropy: float, sums: chain.ChainSums
) -> float:
    """Complete an `entropy`, by taking off the expected log-probability of the paths."""
    (of_initial, of_moves), address = sums, spec.chain_kernels.add_up
    if address:
        chain.add_up_terms(address, spec.chain, chain_of(params), False, sums)
        entropy -= of_initial.log_prob[0]
    for k in range(len(params.initial)):
        if address:
            entropy -= of_moves.log_prob[k]
        else:
            entropy -= chain.x_log_y(of_initial.outcomes[0, 0, k], params.initial[k])
            for j in range(len(params.initial)):
                entropy -= chain.x_log_y(of_moves.outcomes[0, k, j], params.transition[k, j])
    return entropy if entropy > 0 else 0.0  # Certain paths leave only rounding error.
