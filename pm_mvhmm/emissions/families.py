"""The one place that tells the emission families apart.

A family is a function of the squared Mahalanobis distance and the number of observed cells. Its
own parameters, the *tail*, are a pair of floats for each state, of which it may use fewer.
"""

import math
from typing import Final

import numpy as np

from pm_mvhmm.compiled.jit import inlined, spliced, subroutine
from pm_mvhmm.compiled.lanes import Lanes, splat
from pm_mvhmm.emissions import contaminated, student
from pm_mvhmm.emissions.cells import Cells

NORMAL: Final = 0
STUDENT: Final = 1
CONTAMINATED: Final = 2

FAMILY_CODES: Final = {"normal": NORMAL, "t": STUDENT, "contaminated": CONTAMINATED}

Tail = tuple[float, float]


@inlined
def log_kernel(family: int, distance: Lanes, n_observed: Lanes, tail: Tail) -> Lanes:
    """Return the part of the log-density that depends on the distance."""
    if family == STUDENT:
        return student.log_kernel(distance, n_observed, tail[0])
    if family == CONTAMINATED:
        return contaminated.log_kernel(distance, n_observed, tail[0], tail[1])
    return -0.5 * distance


@subroutine
def log_constant(family: int, n_observed: int, tail: Tail) -> float:
    """Return the rest of the log-density, but for the determinant."""
    if family == STUDENT:
        return student.log_constant(n_observed, tail[0])
    return -n_observed / 2 * math.log(2 * math.pi)


@inlined
def weight(family: int, distance: Lanes, n_observed: Lanes, tail: Tail) -> Lanes:
    """Return the weight of a matrix in its state's mean and scatter."""
    if family == STUDENT:
        return student.weight(distance, n_observed, tail[0])
    if family == CONTAMINATED:
        return contaminated.weight(distance, n_observed, tail[0], tail[1])
    return splat(1.0)


@subroutine
def log_prior(family: int, tail: Tail) -> float:
    """Return the log prior density of one state's tail, up to a constant."""
    if family == STUDENT:
        return student.log_prior(tail[0])
    if family == CONTAMINATED:
        return contaminated.log_prior(tail[0], tail[1])
    return 0.0


@subroutine
def within_range(family: int, tail: Tail) -> Tail:
    """Return the nearest tail that a fit may have."""
    if family == STUDENT:
        return student.within_range(tail[0]), tail[1]
    if family == CONTAMINATED:
        return contaminated.within_range(tail[0], tail[1])
    return tail


@spliced
def update(
    family: int, cells: Cells, distance: np.ndarray, probs: np.ndarray, tail: Tail, with_prior: bool
) -> Tail:
    """Return a tail that fits one state's (occasion,) distances and probabilities no worse."""
    if family == STUDENT:
        return student.update(cells, distance, probs, tail[0], with_prior), tail[1]
    if family == CONTAMINATED:
        return contaminated.update(cells, distance, probs, tail[0], tail[1], with_prior)
    return tail
