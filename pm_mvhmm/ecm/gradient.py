"""The gradient of ECM's objective, from the sums of one E-step.

At the point where they were taken, the sums give the gradient of the likelihood itself, by Fisher's
identity. Each part adds its prior to them, as it does for its update.
"""

import math

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.linking import link
from pm_mvhmm.compiled.matrices import add_product, scatter_to_gradient
from pm_mvhmm.ecm import expectation, steps
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import kernels_of, link_parts
from pm_mvhmm.ecm.workspace import Kernels, Point, Specification, chain_of, tables_in
from pm_mvhmm.emissions.distance import Factors, Means, factorise
from pm_mvhmm.emissions.moments import Moments
from pm_mvhmm.emissions.scatter import add_scatter_of_moments, add_up_scatter
from pm_mvhmm.markov.stationary import add_stationary_gradient, write_stationary
from pm_mvhmm.model import chain, mean
from pm_mvhmm.model.covariance import part as covariance
from pm_mvhmm.model.families import kernels as families
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.regression import coefficients


def gradient_kernels(problem: Problem, model: Model) -> Kernels:
    """Compile all that `objective_and_gradient` calls for `model`."""
    link_parts(problem, model)
    if model.terms.of_mean:
        link(coefficients.write_gradient)
    if model.constraints.is_stationary:
        link(add_stationary_gradient)
    return kernels_of(model, with_gradient=True)


@subroutine
def objective_and_gradient(shared: Specification, kernels: Kernels, at: Point, of: Point) -> float:
    """Return the objective `at` a point, or −∞, and write its gradient to the zeros of `of`.

    For `initial` and `transition`, that is with respect to their logarithms, less any multiple of
    the probabilities. Threads may use one `shared` specification at once.
    """
    (spec, factors), n_states = prepare_point(shared, kernels, at), len(at.initial)
    room = np.zeros((3, n_states, len(spec.panel.cells.n_observed)))
    tables = tables_in(room, spec.chain, n_states, spec.n_family_sums)
    found = expectation.smooth(spec, at, factors, tables)
    objective = found.log_likelihood + steps.log_prior(spec, at, factors)
    if not math.isfinite(objective):
        return -math.inf

    write_for_chain(spec, at, tables.chain_sums, of)
    family = spec.family
    if family.gradient:
        families.add_up(family.add_up, at.family, found.data, tables.distance, tables.family_sums)
        families.write_gradient(family.gradient, at.family, tables.family_sums, of.family)
    moments = expectation.add_up(spec, at.family, found, tables)
    write_for_means(spec, at, spec.prior.mean, moments, factors, of)
    extra = mean.prior_residuals(at.mean, spec.prior.mean)
    for is_rows in (True, False):
        scatter, other = (of.row_cov, at.col_cov) if is_rows else (of.col_cov, at.row_cov)
        if moments.second.size:  # These already include `extra`.
            precision = factors.col_precision if is_rows else factors.row_precision
            add_scatter_of_moments(moments.second, precision, is_rows, scatter)
        else:
            add_up_scatter(found.data, extra, other.copy(), is_rows, scatter)
        from_scatter(spec, moments, extra, factors, is_rows, scatter)
    return objective


@subroutine
def prepare_point(
    shared: Specification, kernels: Kernels, at: Point
) -> tuple[Specification, Factors]:
    """Complete a point, and return a specification with room of its own, and the factors."""
    spec = _with_own_room(shared, kernels, at)
    if spec.rules.is_stationary:
        write_stationary(at.transition, spec.rules.transition.allowed, at.initial)
    return spec, factorise(_lower_triangles(at.row_cov), _lower_triangles(at.col_cov))


@subroutine
def _lower_triangles(cov: np.ndarray) -> np.ndarray:
    """Return a copy with zeros above the diagonal, which its whitener then has too."""
    lower = np.zeros(cov.shape)
    for k in range(len(cov)):
        for i in range(cov.shape[1]):
            for j in range(i + 1):
                lower[k, i, j] = cov[k, i, j]
    return lower


@subroutine
def _with_own_room(shared: Specification, kernels: Kernels, at: Point) -> Specification:
    """Return the `shared` specification, with new arrays for all that an E-step writes there."""
    means, (by_unit, by_time, initial, moves) = shared.means, shared.chain
    (n_states, n_cells), n_terms = at.mean.shape, means.slopes.shape[2]
    table, slopes = at.mean.reshape((n_states, n_cells, 1)), np.empty((n_states, n_cells, n_terms))
    effects = np.empty((n_states, n_cells, means.effects.shape[2]))
    return Specification(
        shared.panel,
        shared.structure,
        kernels.family,
        shared.bounds,
        shared.n_family_sums,
        shared.prior,
        shared.regression,
        Means(table, slopes, means.series, means.regressors, effects, means.indicators),
        chain.ChainData(by_unit, by_time, _with_own_weights(initial), _with_own_weights(moves)),
        shared.rules,
        kernels.chain,
        shared.blocks,
        shared.with_second,
        shared.has_data,
    )


@subroutine
def _with_own_weights(shared: chain.Distribution) -> chain.Distribution:
    regressors, is_shared, ridge, weights = shared
    return chain.Distribution(regressors, is_shared, ridge, np.empty(weights.shape))


@subroutine
def write_for_chain(spec: Specification, at: Point, sums: chain.ChainSums, of: Point) -> None:
    """Write the gradient for the first state and the moves."""
    address = spec.chain_kernels.gradient
    if address:
        chain.write_gradient_with_terms(address, spec.chain, chain_of(at), sums, chain_of(of))
    else:
        chain.add_counts(of.initial, of.transition, sums)
    chain.add_prior(of.initial, of.transition, spec.rules)
    if spec.rules.is_stationary:
        add_stationary_gradient(at.transition, at.initial, of.initial, of.transition)


@subroutine
def write_for_means(
    spec: Specification,
    at: Point,
    prior: mean.PseudoCounts,
    moments: Moments,
    factors: Factors,
    of: Point,
) -> None:
    """Add the `prior` to the `moments`, and write the gradient for the means and any slopes."""
    mean.add_prior(at.mean, moments, prior)
    for k in range(len(at.mean)):
        of_mean = of.mean[k].reshape((at.row_cov.shape[1], at.col_cov.shape[1]))
        add_product(
            1.0, factors.row_precision[k], moments.first[k], factors.col_precision[k], of_mean
        )
    if at.coefficients.size:
        coefficients.write_gradient(
            spec.regression, at.coefficients, moments, factors, of.coefficients
        )


@subroutine
def from_scatter(
    spec: Specification,
    moments: Moments,
    extra: np.ndarray,
    factors: Factors,
    is_rows: bool,
    scatter: np.ndarray,
) -> None:
    """Turn one side's `scatter`, which includes the prior's `extra` matrices, into its gradient."""
    whitener = factors.row_whitener if is_rows else factors.col_whitener
    for k in range(len(scatter)):
        count = (moments.size[k] + extra.shape[1]) * (extra.shape[2] // scatter.shape[1])
        count += covariance.add_prior(
            factors, spec.structure, spec.prior.covariance, is_rows, k, scatter[k]
        )
        scatter_to_gradient(scatter[k], whitener[k], count, -0.5)
