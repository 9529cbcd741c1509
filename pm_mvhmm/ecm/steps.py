"""The conditional maximisations of one iteration, and the prior. Each part reads only sums.

One round of sums serves most models. Three things ask the E-step for a further round: a Newton
step, which is checked for a gain; a mean that moved so far that its moments lost their digits; and
the slopes and the scatter of large matrices.
"""

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.linking import Array2, linked
from pm_mvhmm.ecm import expectation
from pm_mvhmm.ecm.degeneracy import collapse
from pm_mvhmm.ecm.expectation import Smoothed
from pm_mvhmm.ecm.workspace import AnyParameters, EigenParameters, Specification, Tables, chain_of
from pm_mvhmm.emissions.distance import Factors
from pm_mvhmm.emissions.moments import Moments, WeightedResiduals
from pm_mvhmm.emissions.scatter import add_scatter_of_moments, add_up_scatter
from pm_mvhmm.model import chain, mean
from pm_mvhmm.model.covariance import eigen
from pm_mvhmm.model.covariance import part as covariance
from pm_mvhmm.model.covariance.update import update_side
from pm_mvhmm.model.families import kernels as families
from pm_mvhmm.model.regression import coefficients, many
from pm_mvhmm.model.regression import update as regression

MAX_ROUNDS = 3


@subroutine
def maximise(
    spec: Specification, found: Smoothed, tables: Tables, params: EigenParameters
) -> np.ndarray:
    """Update `params`, at which the panel was smoothed. Return each state's number of matrices."""
    data, prior = found.data, spec.prior
    update_chain(spec, params, tables.chain_sums)

    # The family goes before the moments, whose weights then follow its new values.
    family, values, distance, sums = spec.family, params.family, tables.distance, tables.family_sums
    if family.update:
        families.add_up(family.add_up, values, data, distance, sums)
        families.update(family.update, values, data, distance, sums, prior.active, True)
    families.restore_constraints(values, spec.bounds)

    n_rounds = 0
    while True:
        moments = expectation.add_up(spec, values, found, tables)
        n_rounds += 1
        if update_means(spec, params, prior.mean, moments, found.factors) or n_rounds == MAX_ROUNDS:
            break
        if params.coefficients.size:
            coefficients.write_slopes(spec.regression, params.coefficients, spec.means)

    if params.coefficients.size and not spec.with_second:
        slopes, weight = params.coefficients, prior.mean.weight
        many.update_from_data(
            spec.regression, params.mean, slopes, data, moments, weight, found.factors
        )
        coefficients.write_slopes(spec.regression, slopes, spec.means)
    update_covariances(spec, params, moments, data)
    return moments.size


@subroutine
def update_covariances(
    spec: Specification, params: EigenParameters, moments: Moments, data: WeightedResiduals
) -> None:
    """Update them from the second `moments` about the new means, or without any, the `data`."""
    cov, extra = params.covariance, mean.prior_residuals(params.mean, spec.prior.mean)
    n_cells = count_cells(moments, extra)
    for is_rows in (True, False):  # Σ given Ψ, and then Ψ given Σ
        scatter, shape, axes = room_for_side(cov, is_rows)
        if moments.second.size:  # These already include `extra`.
            add_scatter_of_moments(
                moments.second, eigen.compose(shape, axes, True), is_rows, scatter
            )
        else:
            add_up_scatter(data, extra, eigen.compose(shape, axes, False), is_rows, scatter)
        update_side(cov, spec.structure, is_rows, scatter, n_cells, spec.prior.covariance)


@subroutine
def update_chain(spec: Specification, params: EigenParameters, sums: chain.ChainSums) -> None:
    """Update the first state and the moves."""
    if spec.chain_kernels.update:
        address = spec.chain_kernels.update
        chain.update_with_terms(
            address, spec.chain, chain_of(params), spec.rules, sums, spec.has_data
        )
    else:
        chain.update(params.initial, params.transition, sums, spec.rules)


@subroutine
def update_means(
    spec: Specification,
    params: EigenParameters,
    prior: mean.PseudoCounts,
    moments: Moments,
    factors: Factors,
) -> bool:
    """Update the means and any slopes. Return whether the `moments` about them are accurate."""
    is_accurate, slopes = mean.update(params.mean, moments, prior), params.coefficients
    if slopes.size and moments.second.size:
        is_accurate &= regression.update(spec.regression, params.mean, slopes, moments, factors)
    return is_accurate


@subroutine
def count_cells(moments: Moments, extra: np.ndarray) -> np.ndarray:
    """Return each state's expected number of cells, with those of the prior's `extra` matrices."""
    n_cells = np.empty(len(extra))
    for k in range(len(n_cells)):
        n_cells[k] = (moments.size[k] + extra.shape[1]) * extra.shape[2]
    return n_cells


@subroutine
def room_for_side(cov: eigen.Eigen, is_rows: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a scatter of 0 for one side, and the other side's shapes and axes."""
    if is_rows:
        return np.zeros(cov.row_axes.shape), cov.col_shape, cov.col_axes
    return np.zeros(cov.col_axes.shape), cov.row_shape, cov.row_axes


@subroutine
def checked_factors(spec: Specification, params: EigenParameters) -> tuple[Factors, bool]:
    """Factor the covariances, and say whether all of them are sound."""
    return collapse.checked_factors(params.covariance, spec.panel.least_variance)


@subroutine
def log_prior(spec: Specification, params: AnyParameters, factors: Factors) -> float:
    """Return what MAP adds to the log-likelihood."""
    return log_prior_with(spec, spec.prior.mean, params, factors)


@subroutine
def log_prior_with(
    spec: Specification, of_means: mean.PseudoCounts, params: AnyParameters, factors: Factors
) -> float:
    """Return the same, with another prior on the means."""
    return sum_of_log_priors(
        spec, of_means, chain_of(params), params.mean, params.family, params.coefficients, factors
    )


@linked
def sum_of_log_priors(
    spec: Specification,
    of_means: mean.PseudoCounts,
    own: chain.Chain,
    means: Array2,
    values: Array2,
    slopes: Array2,
    factors: Factors,
) -> float:
    """Add up those of the chain, the means, the family's `values`, any `slopes` and the rest."""
    value = (
        chain.log_prior(own.initial, own.transition, spec.rules)
        + mean.log_prior(means, factors, of_means)
        + covariance.log_prior(factors, spec.structure, spec.prior.covariance)
    )
    if spec.family.log_prior:
        value += families.log_prior(spec.family.log_prior, values)
    if slopes.size:
        value += coefficients.log_prior(spec.regression, slopes)
    if spec.chain_kernels.log_prior:
        value += chain.log_prior_of_terms(spec.chain_kernels.log_prior, spec.chain, own)
    return value


@subroutine
def restore_constraints(spec: Specification, params: EigenParameters) -> None:
    """Make `params` valid again after a step with momentum."""
    restore_chain(spec, params)
    eigen.restore_constraints(params.covariance.row_shape, params.covariance.row_axes)
    eigen.restore_constraints(params.covariance.col_shape, params.covariance.col_axes)
    families.restore_constraints(params.family, spec.bounds)


@subroutine
def restore_chain(spec: Specification, params: EigenParameters) -> None:
    """Do that for the chain alone."""
    # A move that is all but impossible at the average regressors may be likely at others.
    least = 0.0 if spec.chain_kernels.update else chain.LEAST_PROBABILITY
    chain.restore_constraints(params.initial, params.transition, spec.rules, least)


@subroutine
def unchecked(spec: Specification, params: EigenParameters) -> np.ndarray:
    """Return the family's values if it has a step, for a loop that must check that itself."""
    return params.family[: len(params.family) if spec.family.update else 0]
