"""From free values to the classes' parameters, as the transforms of `bayes.parts.classes` go."""

import math
from typing import NamedTuple

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.linking import Array1, linked
from pm_mvhmm.ecm.workspace import Point


class Anchor(NamedTuple):
    """The average of the classes for which the states' coordinates stand."""

    prob: Array1  # (unit_class,) its weights, which are constants
    n_volumes: int  # that are distinct


@linked
def constrain(at: Point, anchor: Anchor) -> float:
    """Constrain free levels, and logs of probabilities and scales. Return the log-Jacobian."""
    prob, level, scale = at.class_prob, at.class_level, at.class_scale
    mass = log_jacobian = 0.0
    for g in range(len(prob)):
        log_jacobian += prob[g]
        mass += math.exp(prob[g])
    for g in range(len(prob)):
        prob[g] = math.exp(prob[g]) / mass
    for cell in range(level.shape[1]):
        average = anchored = 0.0
        for g in range(len(level)):
            average += prob[g] * level[g, cell]
            anchored += anchor.prob[g] * level[g, cell]
        for g in range(len(level)):
            level[g, cell] -= average
        for k in range(len(at.mean)):
            at.mean[k, cell] += average - anchored
    average = anchored = 0.0
    for g in range(len(scale)):
        average += prob[g] * scale[g]
        anchored += anchor.prob[g] * scale[g]
    for g in range(len(scale)):
        scale[g] = math.exp(scale[g] - average)
    _multiply(at.row_cov.reshape(at.row_cov.size), math.exp(average - anchored))
    return log_jacobian - len(prob) * math.log(mass) + anchor.n_volumes * (average - anchored)


@linked
def pull_back(at: Point, anchor: Anchor, of: Point) -> None:
    """Turn the gradient `of` the point that `constrain` gave into that for what it took."""
    prob, level, scale = at.class_prob, at.class_level, at.class_scale
    for cell in range(level.shape[1]):
        of_means = of_levels = 0.0
        for k in range(len(at.mean)):
            of_means += of.mean[k, cell]
        for g in range(len(level)):
            of_levels += of.class_level[g, cell]
        for g in range(len(level)):
            of.class_level[g, cell] += prob[g] * (of_means - of_levels) - anchor.prob[g] * of_means
            of.class_prob[g] += prob[g] * level[g, cell] * (of_means - of_levels)

    cov, of_cov = at.row_cov.reshape(at.row_cov.size), of.row_cov.reshape(of.row_cov.size)
    of_volumes, of_scales, log_factor = float(anchor.n_volumes), 0.0, 0.0
    for i in range(len(cov)):
        of_volumes += of_cov[i] * cov[i]
    for g in range(len(scale)):
        of_scales += of.class_scale[g]
        log_factor -= anchor.prob[g] * math.log(scale[g])
    for g in range(len(scale)):
        of.class_scale[g] += prob[g] * (of_volumes - of_scales) - anchor.prob[g] * of_volumes
        of.class_prob[g] += prob[g] * math.log(scale[g]) * (of_volumes - of_scales)
    _multiply(of_cov, math.exp(log_factor))

    mass = 0.0
    for g in range(len(prob)):
        of.class_prob[g] += 1  # the Jacobian's
        mass += of.class_prob[g]
    for g in range(len(prob)):
        of.class_prob[g] -= mass * prob[g]


@subroutine
def _multiply(values: Array1, factor: float) -> None:
    for i in range(len(values)):
        values[i] *= factor
