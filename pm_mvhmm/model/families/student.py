"""The matrix t: a multivariate t on the observed cells, with ν degrees of freedom."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, Lanes, load, log, splat, total
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.model.declarations import Constraint
from pm_mvhmm.model.families.family import (
    NUMPY,
    SMALLEST_ACCURATE,
    Family,
    FamilyParameter,
    Law,
    Mixture,
    Update,
)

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

_LEAST_STEP = 1e-7
# The sums are the kernel and its first two derivatives in log ν, and then the counts by size.
_FIRST_COUNT = 3
_LEAST_FOR_SERIES = 20.0  # From here on, the series of ψ and ψ′ are exact to rounding.


@dataclass(frozen=True)
class StudentLaw(Law):
    """Normal cells that share a random precision, which is gamma with a mean of 1."""

    nu: Any

    def log_kernel(self, distance: Any, n_cells: Any, ops: Any = NUMPY) -> Any:
        """Return the part of the log-density that depends on the distance."""
        return -(self.nu + n_cells) / 2 * ops.log1p(distance / self.nu)

    def log_constant(self, n_cells: Any, ops: Any = NUMPY) -> Any:
        """Return the rest."""
        of_gammas = ops.gammaln((self.nu + n_cells) / 2) - ops.gammaln(self.nu / 2)
        return of_gammas - n_cells / 2 * ops.log(self.nu * math.pi)

    def given(self, distance: np.ndarray, n_cells: np.ndarray) -> tuple[Any, Self]:
        """Return a new scale, and a t with more degrees of freedom."""
        return (self.nu + distance) / (self.nu + n_cells), type(self)(self.nu + n_cells)

    @property
    def variance(self) -> np.ndarray:
        """That of one cell: infinite up to ν = 2."""
        return np.divide(
            self.nu, self.nu - 2, out=np.full(self.nu.shape, np.inf), where=self.nu > 2
        )

    def cdf(self, z: np.ndarray) -> np.ndarray:
        """Return the distribution function of one cell."""
        return special.stdtr(self.nu, z)

    def quantile(self, level: Any) -> np.ndarray:
        """Invert `cdf`."""
        return special.stdtrit(self.nu, level)

    def log_tail(self, z: np.ndarray) -> np.ndarray:
        """Return log P(Z > z)."""
        tail = self.cdf(-z)
        log_tail = np.log(np.maximum(tail, SMALLEST_ACCURATE))
        if (far := tail < SMALLEST_ACCURATE).any():  # Mills's ratio takes over.
            z, nu = z[far], np.broadcast_to(self.nu, far.shape)[far]
            log_density = -(nu + 1) / 2 * np.log1p(z**2 / nu) - special.betaln(nu / 2, 0.5)
            log_tail[far] = log_density - np.log(nu) / 2 + np.log(1 / z + z / nu)
        return log_tail

    def distance_tail(self, distance: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
        """Return the probability of a greater distance, whose average over the cells is F."""
        return special.fdtrc(n_cells, self.nu, distance / n_cells)

    @property
    def precision(self) -> tuple[Any, ...]:
        """The gamma distribution, with its shape and rate."""
        return "Gamma", self.nu / 2, self.nu / 2

    def draw_precisions(self, shape: tuple[int, ...], rng: np.random.Generator) -> Any:
        """Draw from `precision`."""
        return rng.chisquare(self.nu, shape) / self.nu

    def precision_nodes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the trapezoid rule in its logarithm, stretched far towards an outlier's."""
        half, steps = self.nu[..., None] / 2, np.linspace(-1.8, 0.9, count)
        logs = 4 * np.sinh(steps) / np.sqrt(half)
        nodes = np.exp(logs)
        log_weights = half * (logs - nodes + 1) + np.log(np.cosh(steps))
        return nodes, log_weights - np.log(np.exp(log_weights).sum(axis=-1, keepdims=True))


@inlined
def read(values: np.ndarray) -> float:
    """Return ν."""
    return values[0]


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
    """Return the expected precision of a matrix."""
    return (nu + n_observed) / (nu + distance)


@subroutine
def _log_prior(values: np.ndarray) -> float:
    return _log_gamma_density(values[0])


@subroutine
def _log_gamma_density(nu: float) -> float:
    return (_SHAPE - 1) * math.log(nu) - _RATE * nu


@subroutine
def _add_up(
    cells: Cells, distance: np.ndarray, probs: np.ndarray, values: np.ndarray, sums: np.ndarray
) -> None:
    nu, kernels = values[0], splat(0.0)
    slopes = curvatures = splat(0.0)
    for at in range(0, len(probs), WIDTH):
        delta, prob = load(distance, at), load(probs, at)
        half, share = 0.5 * (nu + load(cells.n_observed, at)), delta / (nu + delta)
        logs = log(1.0 + delta * (1 / nu))
        kernels -= prob * (half * logs)
        slopes += prob * (half * share - (nu / 2) * logs)
        curvatures += prob * (nu * share - (nu / 2) * logs - half * share * (1.0 - share))
    sums[0] += total(kernels)
    sums[1] += total(slopes)
    sums[2] += total(curvatures)
    for occasion in range(cells.n_occasions):
        size = int(cells.n_observed[occasion])
        if size > 0:
            sums[_FIRST_COUNT + size - 1] += probs[occasion]


@subroutine
def _sum_of_kernels(cells: Cells, distance: np.ndarray, probs: np.ndarray, nu: float) -> float:
    kernels = splat(0.0)
    for at in range(0, len(probs), WIDTH):
        kernels += load(probs, at) * log_kernel(load(distance, at), load(cells.n_observed, at), nu)
    return total(kernels)


@subroutine
def _objective(nu: float, of_kernels: float, sums: np.ndarray, with_prior: bool) -> float:
    """Return one state's weighted log-likelihood, given its sum of kernels at `nu`."""
    value = of_kernels + (_log_gamma_density(nu) if with_prior else 0.0)
    for size in range(1, len(sums) - _FIRST_COUNT + 1):
        count = sums[_FIRST_COUNT + size - 1]
        if count > 0:
            value += count * log_constant(size, nu)
    return value


@subroutine
def _derivatives(nu: float, sums: np.ndarray, with_prior: bool) -> tuple[float, float]:
    """Return the first two derivatives of `_objective` in log ν."""
    first, second, (digamma, trigamma) = sums[1], sums[2], _polygammas(nu / 2)
    if with_prior:
        first, second = first + _SHAPE - 1 - _RATE * nu, second - _RATE * nu
    for size in range(1, len(sums) - _FIRST_COUNT + 1):
        count = sums[_FIRST_COUNT + size - 1]
        if count > 0:
            own_digamma, own_trigamma = _polygammas((nu + size) / 2)
            of_gammas = nu / 2 * (own_digamma - digamma)
            first += count * (of_gammas - size / 2)
            second += count * (of_gammas + nu * nu / 4 * (own_trigamma - trigamma))
    return first, second


@subroutine
def _polygammas(x: float) -> tuple[float, float]:
    """Return ψ(x) and ψ′(x), the first two derivatives of log Γ."""
    digamma = trigamma = 0.0
    while x < _LEAST_FOR_SERIES:
        digamma, trigamma, x = digamma - 1 / x, trigamma + 1 / (x * x), x + 1
    s = 1 / (x * x)
    digamma += math.log(x) - 0.5 / x - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240)))
    trigamma += (1 + 0.5 / x + s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s / 30)))) / x
    return digamma, trigamma


@subroutine
def _gradient(values: np.ndarray, sums: np.ndarray, gradient: np.ndarray) -> None:
    gradient[0] = _derivatives(values[0], sums, True)[0] / values[0]


@subroutine
def _step(
    values: np.ndarray, sums: np.ndarray, with_prior: bool, length: float, trial: np.ndarray
) -> bool:
    """Take a Newton step in log ν. The usual EM step needs thousands to reach a large ν."""
    nu, (slope, second) = values[0], _derivatives(values[0], sums, with_prior)
    step = length * (slope / -second if -second > abs(slope) else math.copysign(1.0, slope))
    trial[0] = min(max(nu * math.exp(step), _LOWER), _UPPER)
    return trial[0] != nu and abs(step) >= _LEAST_STEP


@subroutine
def _gains(
    cells: Cells,
    distance: np.ndarray,
    probs: np.ndarray,
    values: np.ndarray,
    trial: np.ndarray,
    sums: np.ndarray,
    with_prior: bool,
) -> bool:
    of_kernels = _sum_of_kernels(cells, distance, probs, trial[0])
    before = _objective(values[0], sums[0], sums, with_prior)
    return _objective(trial[0], of_kernels, sums, with_prior) > before


_UPDATE = Update(
    lambda n_cells: _FIRST_COUNT + n_cells, _add_up, _step, _log_prior, _gradient, _gains
)
FAMILY = Family(
    "t", (NU,), lambda nu: Mixture(StudentLaw(nu)), read, log_kernel, log_constant, weight, _UPDATE
)
