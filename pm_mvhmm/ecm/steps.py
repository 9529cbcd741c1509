"""The conditional maximisations of one iteration, and the prior. Each part reads only sums.

One round of sums serves most models. Three things ask the E-step for a further round: a Newton
step, which is checked for a gain; a mean that moved so far that its moments lost their digits; and
the scatter of large matrices.
"""

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.ecm import expectation
from pm_mvhmm.ecm.expectation import Smoothed
from pm_mvhmm.ecm.workspace import AnyParameters, EigenParameters, Specification, Tables, chain_of
from pm_mvhmm.emissions.distance import Factors
from pm_mvhmm.emissions.scatter import add_scatter_of_moments, add_up_scatter
from pm_mvhmm.model import chain, mean, regression
from pm_mvhmm.model.covariance import eigen
from pm_mvhmm.model.covariance import part as covariance
from pm_mvhmm.model.covariance.update import update_side
from pm_mvhmm.model.families import kernels as families

_MAX_ROUNDS = 3


@subroutine
def maximise(
    spec: Specification, found: Smoothed, tables: Tables, params: EigenParameters
) -> np.ndarray:
    """Update `params`, at which the panel was smoothed. Return each state's number of matrices."""
    data, prior, slopes = found.data, spec.prior, params.coefficients
    if spec.chain_kernels.update:
        chain.update_with_terms(
            spec.chain_kernels.update, spec.chain, chain_of(params), spec.rules, tables.chain_sums
        )
    else:
        chain.update(params.initial, params.transition, tables.chain_sums, spec.rules)

    # The family goes before the moments, whose weights then follow its new values.
    family, values, distance = spec.family, params.family, tables.distance
    if family.update:
        families.add_up(family.add_up, values, data, distance, tables.family_sums)
        families.update(family.update, values, data, distance, tables.family_sums, prior.active)
    families.restore_constraints(values, spec.bounds)

    n_rounds = 0
    while True:
        moments = expectation.add_up(family, values, found, tables).moments
        n_rounds += 1
        is_accurate = mean.update(params.mean, moments, prior.mean)
        if slopes.size:
            is_accurate &= regression.update(
                spec.regression, params.mean, slopes, moments, found.factors
            )
        if is_accurate or n_rounds == _MAX_ROUNDS:
            break
        if slopes.size:
            regression.write_slopes(spec.regression, slopes, spec.means)

    cov, extra = params.covariance, mean.prior_residuals(params.mean, prior.mean)
    rows, cols = (cov.row_shape, cov.row_axes), (cov.col_shape, cov.col_axes)
    n_cells = np.empty(len(cov.volume))
    for k in range(len(n_cells)):
        n_cells[k] = (moments.size[k] + extra.shape[1]) * extra.shape[2]
    for is_rows in (True, False):  # Σ given Ψ, and then Ψ given Σ
        (_, axes), (other_shape, other_axes) = (rows, cols) if is_rows else (cols, rows)
        scatter = np.zeros(axes.shape)
        if moments.second.size:  # These already include `extra`.
            precision = eigen.compose(other_shape, other_axes, True)
            add_scatter_of_moments(moments.second, precision, is_rows, scatter)
        else:
            other = eigen.compose(other_shape, other_axes, False)
            add_up_scatter(data, extra, other, is_rows, scatter)
        update_side(cov, spec.structure, is_rows, scatter, n_cells, prior.covariance)
    return moments.size


@subroutine
def log_prior(spec: Specification, params: AnyParameters, factors: Factors) -> float:
    """Return what MAP adds to the log-likelihood."""
    value = (
        chain.log_prior(params.initial, params.transition, spec.rules)
        + mean.log_prior(params.mean, factors, spec.prior.mean)
        + covariance.log_prior(factors, spec.structure, spec.prior.covariance)
    )
    if spec.family.log_prior:
        value += families.log_prior(spec.family.log_prior, params.family)
    if params.coefficients.size:
        value += regression.log_prior(spec.regression, params.coefficients)
    if spec.chain_kernels.log_prior:
        value += chain.log_prior_of_terms(
            spec.chain_kernels.log_prior, spec.chain, chain_of(params)
        )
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
