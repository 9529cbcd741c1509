"""The conditional maximisations of an iteration with classes, and its prior."""

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.ecm import steps
from pm_mvhmm.ecm.classes import expectation, sums
from pm_mvhmm.ecm.classes.expectation import ClassTables, PairSums
from pm_mvhmm.ecm.degeneracy import collapse
from pm_mvhmm.ecm.workspace import AnyParameters, EigenParameters, Specification, classes_of
from pm_mvhmm.emissions.distance import Factors
from pm_mvhmm.emissions.moments import Moments
from pm_mvhmm.emissions.scatter import add_scatter_of_moments
from pm_mvhmm.model import mean
from pm_mvhmm.model.classes import levels
from pm_mvhmm.model.classes import steps as classes
from pm_mvhmm.model.classes.steps import Squares
from pm_mvhmm.model.covariance import eigen
from pm_mvhmm.model.covariance.structures import VARYING
from pm_mvhmm.model.covariance.update import update_side
from pm_mvhmm.model.families import kernels as families


@subroutine
def maximise(
    spec: Specification, found: PairSums, tables: ClassTables, params: EigenParameters
) -> np.ndarray:
    """Update `params`, at which the panel was smoothed. Return each state's number of matrices."""
    own, cov = classes_of(params), params.covariance
    of_scales = sums.for_scales(spec, params, found, _on_volumes(spec, params))
    classes.update_scales(own, of_scales, spec.prior.active)
    classes.centre(own, params.mean, cov.volume)

    factors, of_pairs, n_rounds = checked_factors(spec, params)[0], found.moments, 0
    while True:
        moments, is_accurate = _update_means(spec, params, factors, of_pairs)
        n_rounds += 1
        if is_accurate or n_rounds == steps.MAX_ROUNDS:
            break
        means = expectation.means_of_pairs(spec, params)
        of_pairs = expectation.moments_about(spec, found, tables, means)

    extra = mean.prior_residuals(params.mean, classes.prior_on_means(spec.prior.mean, own))
    n_cells = steps.count_cells(moments, extra)
    for is_rows in (True, False):
        scatter, shape, axes = steps.room_for_side(cov, is_rows)
        if moments.second.size:
            add_scatter_of_moments(
                moments.second, eigen.compose(shape, axes, True), is_rows, scatter
            )
        else:
            other = eigen.compose(shape, axes, False)
            sums.add_large_scatter(spec, params, found, tables, extra, other, is_rows, scatter)
        update_side(cov, spec.structure, is_rows, scatter, n_cells, spec.prior.covariance)

    # These come last, since a further round of sums smooths the panel at the old chain.
    steps.update_chain(spec, params, tables.of_pairs.chain_sums)
    if spec.family.update:  # To check its step would take another E-step, so the next one does.
        data, distance = found.last, tables.of_pairs.distance
        families.update(
            spec.family.update,
            params.family,
            data,
            distance,
            found.totals.family,
            spec.prior.active,
            False,
        )
    families.restore_constraints(params.family, spec.bounds)
    classes.centre(own, params.mean, cov.volume)
    return moments.size


@subroutine
def _on_volumes(spec: Specification, params: EigenParameters) -> Squares:
    prior, volume = spec.prior.covariance, params.covariance.volume
    cells = squares = 0.0
    for k in range(len(volume) if spec.structure.volume == VARYING else 1):
        cells += prior.volume_cells
        squares += prior.volume_squares / volume[k]
    return Squares(cells, squares)


@subroutine
def _update_means(
    spec: Specification, params: EigenParameters, factors: Factors, of_pairs: Moments
) -> tuple[Moments, bool]:
    """Update the levels, the means and any slopes. Return the states' moments, and if accurate."""
    own, level = classes_of(params), params.class_level
    change = level
    if len(level):
        change = levels.best_change(sums.for_levels(spec, params, factors, of_pairs), level)
    for g in range(len(level)):
        for cell in range(level.shape[1]):
            level[g, cell] += change[g, cell]
    moments, before = sums.by_state(of_pairs, own, change)
    prior = classes.prior_on_means(spec.prior.mean, own)
    is_accurate = steps.update_means(spec, params, prior, moments, factors)
    for k in range(len(before) if moments.second.size else 0):
        for cell in range(before.shape[1]):
            is_accurate &= (
                before[k, cell] <= mean.LARGEST_CANCELLATION * moments.second[k, cell, cell]
            )
    return moments, is_accurate


@subroutine
def checked_factors(spec: Specification, params: EigenParameters) -> tuple[Factors, bool]:
    """Factor the states' covariances, and say whether they and the scales are sound."""
    factors, sound = steps.checked_factors(spec, params)
    for g in range(len(params.class_scale)):
        sound &= params.class_scale[g] > collapse.LEAST_VARIANCE_RATIO
    return factors, sound


@subroutine
def log_prior(spec: Specification, params: AnyParameters, factors: Factors) -> float:
    """Return what MAP adds to the log-likelihood."""
    own = classes_of(params)
    value = steps.log_prior_with(
        spec, classes.prior_on_means(spec.prior.mean, own), params, factors
    )
    return value + classes.log_prior(own, spec.prior.classes, len(params.mean))


@subroutine
def restore_constraints(spec: Specification, params: EigenParameters) -> None:
    """Make `params` valid again after a step with momentum."""
    steps.restore_constraints(spec, params)
    classes.centre(classes_of(params), params.mean, params.covariance.volume)


restore_chain, unchecked = steps.restore_chain, steps.unchecked
