"""The matrix normal."""

import math

from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.lanes import Lanes, splat
from pm_mvhmm.model.families.family import Family, Mixture, Values


@inlined
def log_kernel(distance: Lanes, n_observed: Lanes, values: Values) -> Lanes:
    """Return the part of the log-density that depends on the distance."""
    return -0.5 * distance


@subroutine
def log_constant(n_observed: int, values: Values) -> float:
    """Return the rest of the log-density, but for the determinant."""
    return -n_observed / 2 * math.log(2 * math.pi)


@inlined
def weight(distance: Lanes, n_observed: Lanes, values: Values) -> Lanes:
    """Return 1: every matrix counts the same."""
    return splat(1.0)


FAMILY = Family("normal", (), Mixture, log_kernel, log_constant, weight)
