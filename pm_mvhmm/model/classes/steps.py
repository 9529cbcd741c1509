"""The classes' updates, prior and gradients, from the sums of an E-step.

The prior on the states' means is about the *middle* class, whose level and log scale are the plain
averages of the classes'. About the weighted averages, it would draw the classes' probabilities
towards the least scale. Levels and log scales have normal priors about the middle, too.
"""

import math
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.linking import Array1, Array2
from pm_mvhmm.compiled.matrices import dot
from pm_mvhmm.model import mean
from pm_mvhmm.model.chain import x_log_y

_MAX_HALVINGS: Final = 30


class PseudoCounts(NamedTuple):
    """The prior on the classes. For maximum likelihood it is all zeros."""

    each: float  # added to each class's count of units
    of_level: Array1  # (cell,) a precision
    of_log_scale: float  # likewise


class ClassValues(NamedTuple):
    """The classes' parameters in a run of ECM. An effect that they lack is empty."""

    prob: Array1  # (unit_class,)
    level: Array2  # (unit_class, cell)
    scale: Array1  # (unit_class,)


class Squares(NamedTuple):
    """Some normal cells, whose variances a scale s multiplies: −½ (`cells` log s + `total` / s)."""

    cells: float
    total: float


class ScaleSums(NamedTuple):
    """All that bears on the probabilities and the scales, if the states stay as they are."""

    units: np.ndarray  # (unit_class,) with the prior's
    cells: np.ndarray  # (unit_class,) as in `Squares`
    squares: np.ndarray
    precision: float  # of the prior on a log scale
    middle: Squares  # of the prior on the means
    average: Squares  # of the prior on the volumes, which take over the scales' weighted average


@subroutine
def scale_of(classes: ClassValues, g: int) -> float:
    """Return that of class g."""
    return classes.scale[g] if len(classes.scale) else 1.0


@subroutine
def average_of(values: np.ndarray) -> float:
    """Return the plain average of some numbers, or 0 of none."""
    average = 0.0
    for g in range(len(values)):
        average += values[g] / len(values)
    return average


@subroutine
def logs_of(values: np.ndarray) -> np.ndarray:
    """Return the logarithms of some numbers."""
    logs = np.empty(len(values))
    for g in range(len(values)):
        logs[g] = math.log(values[g])
    return logs


@subroutine
def middle_level(level: np.ndarray) -> np.ndarray:
    """Return the plain average of (unit_class, cell) `level`, or zeros if it is empty."""
    middle = np.zeros(level.shape[1])
    for g in range(len(level)):
        for cell in range(len(middle)):
            middle[cell] += level[g, cell] / len(level)
    return middle


@subroutine
def prior_on_means(prior: mean.PseudoCounts, classes: ClassValues) -> mean.PseudoCounts:
    """Return what the `prior` says of the states' own means, given the `classes`."""
    centre = middle_level(classes.level)
    for cell in range(len(centre)):
        centre[cell] = prior.centre[cell] - centre[cell]
    return mean.PseudoCounts(prior.weight * math.exp(-average_of(logs_of(classes.scale))), centre)


@subroutine
def log_prior(classes: ClassValues, prior: PseudoCounts, n_states: int) -> float:
    """Return the log prior density but for a constant, with the scales' part in the means'."""
    logs, level = logs_of(classes.scale), middle_level(classes.level)
    middle = average_of(logs)
    value = -n_states * len(level) * middle / 2
    for g in range(len(classes.prob)):
        value += x_log_y(prior.each, classes.prob[g])
    for g in range(len(logs)):
        value -= prior.of_log_scale * (logs[g] - middle) ** 2 / 2
    for g in range(len(classes.level)):
        for cell in range(len(level)):
            value -= prior.of_level[cell] * (classes.level[g, cell] - level[cell]) ** 2 / 2
    return value


@subroutine
def centre(classes: ClassValues, means: np.ndarray, volume: np.ndarray) -> None:
    """Normalise the probabilities, and give the effects' weighted averages to the states."""
    (prob, level, scale), mass, log_scale = classes, 0.0, 0.0
    for g in range(len(prob)):
        mass += prob[g]
    for g in range(len(prob)):
        prob[g] /= mass
    for g in range(len(scale)):
        log_scale += prob[g] * math.log(scale[g])
    for g in range(len(scale)):
        scale[g] *= math.exp(-log_scale)
    for k in range(len(volume)):
        volume[k] *= math.exp(log_scale)
    for cell in range(level.shape[1]):
        average = 0.0
        for g in range(len(level)):
            average += prob[g] * level[g, cell]
        for g in range(len(level)):
            level[g, cell] -= average
        for k in range(len(means)):
            means[k, cell] += average


@subroutine
def scale_gradient(sums: ScaleSums, prob: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Return that for the log scales, and then that of their `average` for the probabilities."""
    middle, average = average_of(logs), dot(logs, prob)
    of_middle, of_average = _slope(sums.middle, middle), _slope(sums.average, average)
    gradient = np.empty((2, len(logs)))
    for g in range(len(logs)):
        gradient[0, g] = _slope(Squares(sums.cells[g], sums.squares[g]), logs[g])
        gradient[0, g] += of_middle / len(logs) + of_average * prob[g]
        gradient[0, g] -= sums.precision * (logs[g] - middle)
        gradient[1, g] = of_average * (logs[g] - average)
    return gradient


@subroutine
def update_scales(classes: ClassValues, sums: ScaleSums, has_prior: bool) -> None:
    """Update the probabilities and any scales. They then need to be centred.

    The steps are exact without a prior. With one they lead uphill, and are halved until they gain.
    """
    prob, logs, n_units = classes.prob, logs_of(classes.scale), 0.0
    for g in range(len(prob)):
        n_units += sums.units[g]
    target, steps = np.empty(len(prob)), np.empty(len(logs))
    gradient = scale_gradient(sums, prob, logs)
    for g in range(len(prob)):
        target[g] = sums.units[g] / n_units
    for g in range(len(logs)):
        squares = sums.squares[g] / classes.scale[g]
        of_prior = 2 * gradient[0, g] - (squares - sums.cells[g]) if has_prior else 0.0
        stiffness = 2 * sums.precision  # It keeps the step of an empty class finite.
        steps[g] = math.log(_ratio(squares + stiffness, sums.cells[g] + stiffness, of_prior))
        if has_prior and prob[g] > 0:
            target[g] = prob[g] * _ratio(sums.units[g] / prob[g], n_units, gradient[1, g])

    before, new_prob, new_logs = _objective(sums, prob, logs), prob.copy(), logs.copy()
    for n_halvings in range(_MAX_HALVINGS):
        length, mass = 0.5**n_halvings, 0.0
        for g in range(len(prob)):
            new_prob[g] = (1 - length) * prob[g] + length * target[g]
            mass += new_prob[g]
        for g in range(len(prob)):
            new_prob[g] /= mass
        for g in range(len(logs)):
            new_logs[g] = logs[g] + length * steps[g]
        if not has_prior or _objective(sums, new_prob, new_logs) >= before:
            for g in range(len(prob)):
                prob[g] = new_prob[g]
            for g in range(len(logs)):
                classes.scale[g] = math.exp(new_logs[g])
            return


@subroutine
def _ratio(above: float, below: float, extra: float) -> float:
    """Return a ratio that exceeds 1 just where ``above - below + extra`` exceeds 0."""
    return (above + extra) / below if extra > 0 else above / (below - extra)


@subroutine
def _objective(sums: ScaleSums, prob: np.ndarray, logs: np.ndarray) -> float:
    middle = average_of(logs)
    value = _value(sums.middle, middle) + _value(sums.average, dot(logs, prob))
    for g in range(len(prob)):
        value += x_log_y(sums.units[g], prob[g])
    for g in range(len(logs)):
        value += _value(Squares(sums.cells[g], sums.squares[g]), logs[g])
        value -= sums.precision * (logs[g] - middle) ** 2 / 2
    return value


@subroutine
def _value(squares: Squares, log_scale: float) -> float:
    return -(squares.cells * log_scale + squares.total * math.exp(-log_scale)) / 2


@subroutine
def _slope(squares: Squares, log_scale: float) -> float:
    return (squares.total * math.exp(-log_scale) - squares.cells) / 2
