"""The steps of one iteration. Each calls the parts of the model in turn."""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, total, where
from pm_mvhmm.ecm import logit_steps
from pm_mvhmm.ecm.workspace import EigenParameters, PackedPanel, PackedPrior, Tables
from pm_mvhmm.emissions.distance import Factors, Means
from pm_mvhmm.emissions.missing import Conditionals, measure
from pm_mvhmm.emissions.moments import WeightedResiduals, weighted_moments
from pm_mvhmm.markov.counts import expected_counts
from pm_mvhmm.model import chain, mean
from pm_mvhmm.model.covariance import eigen
from pm_mvhmm.model.covariance import part as covariance
from pm_mvhmm.model.covariance.structures import Structure
from pm_mvhmm.model.covariance.update import update_covariances
from pm_mvhmm.model.families import kernels as families
from pm_mvhmm.model.families.kernels import CompiledFamily
from pm_mvhmm.model.regression import update as regression

_MAX_PASSES = 3


class Specification(NamedTuple):
    """What a run fits, as the kernels take it."""

    panel: PackedPanel
    structure: Structure
    family: CompiledFamily
    prior: PackedPrior
    regression: regression.Regression
    means: Means  # Its table is a view of the run's own constant means.
    logits: logit_steps.Logits


class Expectations(NamedTuple):
    """What an E-step finds, besides its `Tables`."""

    log_likelihood: float
    counts: chain.Counts
    conditionals: Conditionals
    factors: Factors


@subroutine
def expect(
    spec: Specification, params: EigenParameters, factors: Factors, tables: Tables
) -> Expectations:
    """Take the E-step at `params`, overwriting `tables`."""
    (cells, lengths, n_times, _), (distance, log_density, probs) = spec.panel, tables
    if params.coefficients.size:
        regression.write_slopes(spec.regression, params.coefficients, spec.means)
    measured = measure(cells, spec.means, factors, distance)
    families.write_log_densities(spec.family.log_densities, params.family, measured, log_density)
    if spec.logits.active:
        log_likelihood = logit_steps.expect(
            spec.logits, _chain(params), log_density, lengths, n_times, probs
        )
        initial_counts = spec.logits.initial.sums[0, 0]
        transition_counts = spec.logits.transition.sums[0]
    else:
        log_likelihood, initial_counts, transition_counts = expected_counts(
            log_density, lengths, n_times, params.initial, params.transition, probs
        )
    counts = initial_counts, transition_counts
    return Expectations(log_likelihood, counts, measured.conditionals, factors)


@subroutine
def maximise(
    spec: Specification, found: Expectations, tables: Tables, params: EigenParameters
) -> np.ndarray:
    """Update `params`, at which the E-step was taken. Return each state's number of matrices."""
    # The weights reuse the log-density table, which the M-step does not need.
    panel, structure, family, prior, model, means, logits = spec
    (distance, weights, probs), slopes, passes = tables, params.coefficients, 0
    data = WeightedResiduals(panel.cells, means, found.conditionals, probs, weights)
    if logits.active:
        logit_steps.update(logits, _chain(params), prior.chain)
    else:
        chain.update(params.initial, params.transition, found.counts, prior.chain)
    families.update(family.update, params.family, data, distance, prior.active)
    while True:  # Once, unless a mean moved so far that its moments must be summed again.
        moments, passes = weighted_moments(data, True), passes + 1
        accurate = mean.update(params.mean, moments, prior.mean)
        if slopes.size:
            accurate &= regression.update(model, params.mean, slopes, moments, found.factors)
        if accurate or passes == _MAX_PASSES:
            break
        if slopes.size:
            regression.write_slopes(model, slopes, means)
    extra = mean.prior_residuals(params.mean, prior.mean)
    update_covariances(params.covariance, structure, data, moments, extra, prior.covariance)
    return moments.size


@subroutine
def log_prior(spec: Specification, params: EigenParameters, factors: Factors) -> float:
    """Return what MAP adds to the log-likelihood."""
    slopes = params.coefficients
    return (
        chain.log_prior(params.initial, params.transition, spec.prior.chain)
        + mean.log_prior(params.mean, factors, spec.prior.mean)
        + covariance.log_prior(params.covariance, spec.structure, spec.prior.covariance)
        + families.log_prior(spec.family.log_prior, params.family)
        + (regression.log_prior(spec.regression, slopes) if slopes.size else 0.0)
        + (logit_steps.log_prior(spec.logits, _chain(params)) if spec.logits.active else 0.0)
    )


@subroutine
def restore_constraints(spec: Specification, params: EigenParameters) -> None:
    """Make `params` valid again after a step with momentum."""
    # A move that is all but impossible at the average covariates may be likely at others.
    least = 0.0 if spec.logits.active else chain.LEAST_PROBABILITY
    chain.restore_constraints(params.initial, params.transition, least)
    eigen.restore_constraints(params.covariance.row_shape, params.covariance.row_axes)
    eigen.restore_constraints(params.covariance.col_shape, params.covariance.col_axes)
    families.restore_constraints(params.family, spec.family.bounds)


@subroutine
def path_entropy(
    logits: logit_steps.Logits, params: EigenParameters, found: Expectations, tables: Tables
) -> float:
    """Return the entropy of the paths given the data: log p(y) − E log p(y, paths)."""
    (initial_counts, transition_counts), emitted = found.counts, splat(0.0)
    entropy = found.log_likelihood
    if logits.active:
        entropy -= logit_steps.expected_log_prob(logits, _chain(params))
    else:
        for k in range(len(params.initial)):
            entropy -= chain.x_log_y(initial_counts[k], params.initial[k])
            for j in range(len(params.initial)):
                entropy -= chain.x_log_y(transition_counts[k, j], params.transition[k, j])
    for k in range(len(params.initial)):
        for at in range(0, tables.probs.shape[1], WIDTH):
            prob = load(tables.probs, (k, at))
            emitted += where(prob, prob * load(tables.log_density, (k, at)), 0.0)
    entropy -= total(emitted)
    return entropy if entropy > 0 else 0.0  # Certain paths leave only rounding error.


@subroutine
def _chain(params: EigenParameters) -> logit_steps.Chain:
    return logit_steps.Chain(
        params.initial, params.transition, params.initial_slope, params.transition_slope
    )
