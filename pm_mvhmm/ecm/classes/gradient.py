"""The gradient of ECM's objective for a model with classes, as in `ecm.gradient`."""

import math

import numpy as np

from pm_mvhmm.compiled.linking import linked
from pm_mvhmm.ecm import gradient
from pm_mvhmm.ecm.classes import expectation, steps, sums
from pm_mvhmm.ecm.classes.expectation import ClassTables
from pm_mvhmm.ecm.workspace import Kernels, Point, Specification, classes_of
from pm_mvhmm.emissions.scatter import add_scatter_of_moments
from pm_mvhmm.model import mean
from pm_mvhmm.model.classes import levels
from pm_mvhmm.model.classes import steps as classes
from pm_mvhmm.model.classes.steps import Squares
from pm_mvhmm.model.families import kernels as families


@linked
def objective_and_gradient(shared: Specification, kernels: Kernels, at: Point, of: Point) -> float:
    """Do as `gradient.objective_and_gradient`. That for the scales is for their logarithms too."""
    (spec, factors), own = gradient.prepare_point(shared, kernels, at), classes_of(at)
    of_pairs = expectation.block_tables(spec, len(at.initial), len(own.prob))
    tables = ClassTables(of_pairs, np.empty((0, 0)), np.empty(0, np.int64), np.empty(0))
    found = expectation.expect(spec, at, factors, tables)
    objective = found.log_likelihood + steps.log_prior(spec, at, factors)
    if not math.isfinite(objective):
        return -math.inf

    gradient.write_for_chain(spec, at, of_pairs.chain_sums, of)
    if spec.family.gradient:
        families.write_gradient(spec.family.gradient, at.family, found.totals.family, of.family)
    of_scales = sums.for_scales(spec, at, found, Squares(0.0, 0.0))
    of_logs = classes.scale_gradient(of_scales, own.prob, classes.logs_of(own.scale))[0]
    for g in range(len(own.prob)):
        of.class_prob[g] = of_scales.units[g]
    for g in range(len(own.scale)):
        of.class_scale[g] = of_logs[g]
    if len(own.level):
        of_levels = levels.gradient(sums.for_levels(spec, at, factors, found.moments), own.level)
        for g in range(len(own.level)):
            for cell in range(own.level.shape[1]):
                of.class_level[g, cell] = of_levels[g, cell]

    moments = sums.by_state(found.moments, own, own.level[:0])[0]
    prior = classes.prior_on_means(spec.prior.mean, own)
    gradient.write_for_means(spec, at, prior, moments, factors, of)
    extra = mean.prior_residuals(at.mean, prior)
    for is_rows in (True, False):
        scatter, other = (of.row_cov, at.col_cov) if is_rows else (of.col_cov, at.row_cov)
        if moments.second.size:
            precision = factors.col_precision if is_rows else factors.row_precision
            add_scatter_of_moments(moments.second, precision, is_rows, scatter)
        else:
            sums.add_large_scatter(spec, at, found, tables, extra, other, is_rows, scatter)
        gradient.from_scatter(spec, moments, extra, factors, is_rows, scatter)
    return objective
