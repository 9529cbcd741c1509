"""The matrix t: a multivariate t on the observed cells, with ν degrees of freedom."""

import math

import numpy as np

from pm_mvhmm.compiled.elementary import log
from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, Lanes, load, splat, total
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.model.declarations import Constraint
from pm_mvhmm.model.families.family import Family, FamilyParameter, Mixture, Values

_LOWER, _UPPER = 2.01, 100.0  # as in the R package MatrixHMM
_SHAPE, _RATE = 2.0, 0.1  # of the gamma prior

NU = FamilyParameter(
    "nu",
    Constraint("above 0", lambda nu: nu > 0),
    bounds=(_LOWER, _UPPER),
    start=10.0,  # heavy enough to matter, and light enough to be given up
    prior=("Gamma", _SHAPE, _RATE),
    prior_centre=20.0,
    interior=(_LOWER + 0.5, _UPPER / 2),
    is_nearly_normal=lambda nu: nu > 30,
    nearest_normal=_UPPER,
)

_PROBE = 1e-3  # the step in log ν of the finite differences
_MAX_HALVINGS = 6


@inlined
def log_kernel(distance: Lanes, n_observed: Lanes, values: Values) -> Lanes:
    """Return the part of the log-density that depends on the distance."""
    nu = values[0]
    return -0.5 * (nu + n_observed) * log(1.0 + distance * (1 / nu))


@subroutine
def log_constant(n_observed: int, values: Values) -> float:
    """Return the rest of the log-density, but for the determinant."""
    nu, half = values[0], n_observed / 2
    return math.lgamma(nu / 2 + half) - math.lgamma(nu / 2) - half * math.log(nu * math.pi)


@inlined
def weight(distance: Lanes, n_observed: Lanes, values: Values) -> Lanes:
    """Return the expected precision multiplier of a matrix."""
    return (values[0] + n_observed) / (values[0] + distance)


@subroutine
def log_prior(values: Values) -> float:
    """Return the log prior density, up to a constant."""
    return (_SHAPE - 1) * math.log(values[0]) - _RATE * values[0]


@subroutine
def update(
    cells: Cells, distance: np.ndarray, probs: np.ndarray, values: Values, with_prior: bool
) -> Values:
    """Take a safeguarded Newton step in log ν, on one state's weighted log-likelihood.

    The usual EM step needs thousands of iterations to reach a large ν.
    """
    nu = values[0]
    by_size = np.zeros(len(cells.values) + 1)
    for occasion in range(cells.n_occasions):
        by_size[int(cells.n_observed[occasion])] += probs[occasion]
    data = (cells.n_observed, distance, probs, by_size, with_prior)
    here = _objective(nu, data)
    above = _objective(nu * math.exp(_PROBE), data)
    below = _objective(nu * math.exp(-_PROBE), data)
    slope, curvature = (above - below) / (2 * _PROBE), (2 * here - above - below) / _PROBE**2
    step = slope / curvature if curvature > abs(slope) else math.copysign(1.0, slope)
    for _ in range(_MAX_HALVINGS):
        trial = min(max(nu * math.exp(step), _LOWER), _UPPER)
        if trial == nu or abs(step) < 1e-7:
            break
        if _objective(trial, data) > here:
            return trial, 1.0
        step /= 2
    return values


@subroutine
def _objective(
    nu: float, data: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, bool]
) -> float:
    n_observed, distance, probs, by_size, with_prior = data
    kernels, values = splat(0.0), (nu, 1.0)
    for at in range(0, len(probs), WIDTH):
        kernels += load(probs, at) * log_kernel(load(distance, at), load(n_observed, at), values)
    value = total(kernels) + (log_prior(values) if with_prior else 0.0)
    for size in range(1, len(by_size)):
        if by_size[size] > 0:
            value += by_size[size] * log_constant(size, values)
    return value


FAMILY = Family(
    "t", (NU,), lambda nu: Mixture(nu=nu), log_kernel, log_constant, weight, update, log_prior
)
