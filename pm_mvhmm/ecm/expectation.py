"""The E-step: each state's probabilities, and the sums over the panel that the M-step reads.

Every sum adds up over blocks of units. The probabilities come first, and apart, since they give the
likelihood, which decides whether the sums are wanted at all.
"""

import math
from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, store, total, where
from pm_mvhmm.ecm.degeneracy.collapse import checked_factors
from pm_mvhmm.ecm.workspace import AnyParameters, EigenParameters, Specification, Tables, chain_of
from pm_mvhmm.emissions.distance import Factors
from pm_mvhmm.emissions.missing import measure
from pm_mvhmm.emissions.moments import (
    Moments,
    WeightedResiduals,
    add_conditional_moments,
    weighted_moments,
)
from pm_mvhmm.markov.counts import expected_counts
from pm_mvhmm.model import chain, regression
from pm_mvhmm.model.families import kernels as families
from pm_mvhmm.model.families.kernels import CompiledFamily


class Smoothed(NamedTuple):
    """What `smooth` finds, besides its `Tables`."""

    log_likelihood: float
    data: WeightedResiduals  # Its weights will take the place of the log-densities.
    factors: Factors


class Sums(NamedTuple):
    """All that the M-step knows of a panel. Those of two sets of units add up to those of both."""

    log_likelihood: float
    chain: chain.ChainSums
    family: np.ndarray  # (state, sum)
    moments: Moments  # of the residuals and the regressors, with what missing cells hide


@subroutine
def smooth(
    spec: Specification, params: AnyParameters, factors: Factors, tables: Tables
) -> Smoothed:
    """Write the `tables` at `params`, and the chain's expected outcomes."""
    (cells, units, known, _), log_density, probs = spec.panel, tables.log_density, tables.probs
    if params.coefficients.size:
        regression.write_slopes(spec.regression, params.coefficients, spec.means)
    measured = measure(cells, spec.means, factors, tables.distance)
    families.write_log_densities(spec.family.log_densities, params.family, measured, log_density)
    _rule_out_other_states(known, log_density)
    sums, address = tables.chain_sums, spec.chain_kernels.smooth
    if address:
        log_likelihood = chain.smooth_with_terms(
            address, spec.chain, chain_of(params), log_density, units, probs, sums
        )
    else:
        counts = sums.initial.outcomes[0, 0], sums.transition.outcomes[0]
        log_likelihood = expected_counts(
            log_density, units, params.initial, params.transition, probs, counts
        )
    data = WeightedResiduals(cells, spec.means, measured.conditionals, probs, log_density)
    return Smoothed(log_likelihood, data, factors)


@subroutine
def _rule_out_other_states(known: np.ndarray, log_density: np.ndarray) -> None:
    for k in range(len(log_density)):
        for at in range(0, len(known), WIDTH):
            state = load(known, at)
            if_known = where(state - k, -math.inf, load(log_density, (k, at)))
            store(log_density, (k, at), where(state < 0, load(log_density, (k, at)), if_known))


@subroutine
def add_up(family: CompiledFamily, values: np.ndarray, found: Smoothed, tables: Tables) -> Sums:
    """Sum the moments, weighted at the family's `values`, and return them with the other sums."""
    data = found.data
    families.write_weights(family.weights, values, data, tables.distance)
    moments = weighted_moments(data, True)
    if moments.second.size and len(data.cells.missing.cell):
        add_conditional_moments(data, moments.second)
    return Sums(found.log_likelihood, tables.chain_sums, tables.family_sums, moments)


@kernel
def expect(spec: Specification, params: EigenParameters, tables: Tables) -> Sums:
    """Take the whole E-step at `params`. ECM's loop takes the same steps, one at a time."""
    factors, _ = checked_factors(params.covariance, spec.panel.least_variance)
    found = smooth(spec, params, factors, tables)
    if spec.chain_kernels.add_up:
        chain.add_up_terms(
            spec.chain_kernels.add_up, spec.chain, chain_of(params), True, tables.chain_sums
        )
    if spec.family.add_up:
        families.add_up(
            spec.family.add_up, params.family, found.data, tables.distance, tables.family_sums
        )
    return add_up(spec.family, params.family, found, tables)


@subroutine
def path_entropy(
    spec: Specification, params: EigenParameters, found: Smoothed, tables: Tables
) -> float:
    """Return the entropy of the paths given the data: log p(y) − E log p(y, paths)."""
    (of_initial, of_moves), entropy, emitted = tables.chain_sums, found.log_likelihood, splat(0.0)
    address = spec.chain_kernels.add_up
    if address:
        chain.add_up_terms(address, spec.chain, chain_of(params), False, tables.chain_sums)
        entropy -= of_initial.log_prob[0]
    for k in range(len(params.initial)):
        if address:
            entropy -= of_moves.log_prob[k]
        else:
            entropy -= chain.x_log_y(of_initial.outcomes[0, 0, k], params.initial[k])
            for j in range(len(params.initial)):
                entropy -= chain.x_log_y(of_moves.outcomes[0, k, j], params.transition[k, j])
        for at in range(0, tables.probs.shape[1], WIDTH):
            prob = load(tables.probs, (k, at))
            emitted += where(prob, prob * load(tables.log_density, (k, at)), 0.0)
    entropy -= total(emitted)
    return entropy if entropy > 0 else 0.0  # Certain paths leave only rounding error.
