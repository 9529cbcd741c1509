"""The matrix t: a multivariate t on the observed cells, with ν degrees of freedom."""

import math

import numpy as np

from pm_mvhmm.compiled.elementary import log
from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, Lanes, load, splat, total
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.priors import NU_GAMMA, NU_RANGE

_PROBE = 1e-3  # the step in log ν of the finite differences
_MAX_HALVINGS = 6


@inlined
def log_kernel(distance: Lanes, n_observed: Lanes, nu: float) -> Lanes:
    """Return the part of the log-density that depends on the distance."""
    return -0.5 * (nu + n_observed) * log(1.0 + distance * (1 / nu))


@subroutine
def log_constant(n_observed: int, nu: float) -> float:
    """Return the rest of the log-density, but for the determinant."""
    half = n_observed / 2
    return math.lgamma(nu / 2 + half) - math.lgamma(nu / 2) - half * math.log(nu * math.pi)


@inlined
def weight(distance: Lanes, n_observed: Lanes, nu: float) -> Lanes:
    """Return the expected precision multiplier of a matrix."""
    return (nu + n_observed) / (nu + distance)


@subroutine
def log_prior(nu: float) -> float:
    """Return the log prior density, up to a constant."""
    return (NU_GAMMA[0] - 1) * math.log(nu) - NU_GAMMA[1] * nu


@subroutine
def within_range(nu: float) -> float:
    """Return the nearest ν that a fit may have."""
    return min(max(nu, NU_RANGE[0]), NU_RANGE[1])


@subroutine
def update(
    cells: Cells, distance: np.ndarray, probs: np.ndarray, nu: float, with_prior: bool
) -> float:
    """Take a safeguarded Newton step in log ν, on one state's weighted log-likelihood.

    The usual EM step needs thousands of iterations to reach a large ν.
    """
    by_size = np.zeros(len(cells.values) + 1)
    for occasion in range(cells.n_occasions):
        by_size[int(cells.n_observed[occasion])] += probs[occasion]
    data = (cells.n_observed, distance, probs, by_size, with_prior)
    here = _objective(nu, *data)
    above = _objective(nu * math.exp(_PROBE), *data)
    below = _objective(nu * math.exp(-_PROBE), *data)
    slope, curvature = (above - below) / (2 * _PROBE), (2 * here - above - below) / _PROBE**2
    step = slope / curvature if curvature > abs(slope) else math.copysign(1.0, slope)
    for _ in range(_MAX_HALVINGS):
        trial = within_range(nu * math.exp(step))
        if trial == nu or abs(step) < 1e-7:
            break
        if _objective(trial, *data) > here:
            return trial
        step /= 2
    return within_range(nu)


@subroutine
def _objective(
    nu: float,
    n_observed: np.ndarray,
    distance: np.ndarray,
    probs: np.ndarray,
    by_size: np.ndarray,
    with_prior: bool,
) -> float:
    kernels = splat(0.0)
    for at in range(0, len(probs), WIDTH):
        kernels += load(probs, at) * log_kernel(load(distance, at), load(n_observed, at), nu)
    value = total(kernels) + (log_prior(nu) if with_prior else 0.0)
    for size in range(1, len(by_size)):
        if by_size[size] > 0:
            value += by_size[size] * log_constant(size, nu)
    return value
