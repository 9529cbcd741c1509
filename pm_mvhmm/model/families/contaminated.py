"""The contaminated normal: α N(M, Σ, Ψ) + (1 − α) N(M, ηΣ, Ψ), with α the `typical_prob`."""

import math
from typing import Any

import numpy as np

from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, Lanes, exp, load, log, maximum, splat, total, where
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.model.declarations import Constraint
from pm_mvhmm.model.families.family import Family, FamilyParameter, Mixture, Update
from pm_mvhmm.model.families.normal import NormalLaw, log_constant

_Values = tuple[float, float]  # α and η

_BETA = (10.0, 2.0)  # the prior on α
_INVERSE_GAMMA = (2.0, 15.0)  # the shape and scale of the prior on η

# The bounds are those of the R package MatrixHMM, closed at the ends.
_MARGIN = 1e-9
TYPICAL_PROB = FamilyParameter(
    "typical_prob",
    Constraint("above 0 and at most 1", lambda alpha: (alpha > 0) & (alpha <= 1)),
    bounds=(0.5, 1 - _MARGIN),
    start=0.9,
    prior=("Beta", *_BETA),
    prior_centre=0.8,
    interior=(0.55, 0.99),
    is_nearly_normal=lambda alpha: alpha > 0.999,
    nearest_normal=1 - _MARGIN,
)
INFLATION = FamilyParameter(
    "inflation",
    Constraint("at least 1", lambda eta: eta >= 1),
    bounds=(1 + _MARGIN, math.inf),
    start=4.0,
    prior=("InverseGamma", *_INVERSE_GAMMA),
    prior_centre=15.0,
    interior=(1.5, math.inf),
    is_nearly_normal=lambda eta: eta < 1.1,
    nearest_normal=1 + _MARGIN,
)


def mixture(alpha: Any, eta: Any) -> Mixture:
    """Return the two components."""
    return Mixture(NormalLaw(), (alpha, 1 - alpha), (1.0, eta))


@inlined
def _read(values: np.ndarray) -> _Values:
    return values[0], values[1]


@inlined
def _components(distance: Lanes, n_observed: Lanes, values: _Values) -> tuple[Lanes, Lanes, Lanes]:
    """Return the log of the larger component, smaller over larger, and whether it is atypical."""
    alpha, eta = values
    typical = math.log(alpha) - 0.5 * distance
    atypical = math.log(1 - alpha) - 0.5 * math.log(eta) * n_observed - (0.5 / eta) * distance
    ratio = exp(maximum(where(typical < atypical, typical - atypical, atypical - typical), -300.0))
    return maximum(typical, atypical), ratio, typical < atypical


@inlined
def log_kernel(distance: Lanes, n_observed: Lanes, values: _Values) -> Lanes:
    """Return the log-density, less the normal's constant and determinant."""
    larger, ratio, _ = _components(distance, n_observed, values)
    return larger + log(1.0 + ratio)


@inlined
def weight(distance: Lanes, n_observed: Lanes, values: _Values) -> Lanes:
    """Return the expected precision multiplier of a matrix."""
    _, ratio, is_atypical = _components(distance, n_observed, values)
    # The textbook form, 1 − (1 − 1/η) × the atypical probability, cancels when η is large.
    return where(is_atypical, ratio + 1 / values[1], 1.0 + ratio * (1 / values[1])) / (1.0 + ratio)


@subroutine
def _log_prior(values: np.ndarray) -> float:
    """Return the log prior density, up to a constant."""
    (alpha, eta), (typical, atypical), (shape, scale) = _read(values), _BETA, _INVERSE_GAMMA
    of_alpha = (typical - 1) * math.log(alpha) + (atypical - 1) * math.log(1 - alpha)
    return of_alpha - (shape + 1) * math.log(eta) - scale / eta


@subroutine
def _add_up(
    cells: Cells, distance: np.ndarray, probs: np.ndarray, values: np.ndarray, sums: np.ndarray
) -> None:
    """Count the matrices, the atypical ones, their sum of squares, and their cells."""
    own, matrices = _read(values), splat(0.0)
    atypical = squares = atypical_cells = splat(0.0)
    for at in range(0, len(probs), WIDTH):
        n_observed, delta = load(cells.n_observed, at), load(distance, at)
        prob = where(n_observed, load(probs, at), 0.0)
        _, ratio, is_atypical = _components(delta, n_observed, own)
        share = prob * (where(is_atypical, 1.0, ratio) / (1.0 + ratio))
        matrices += prob
        atypical += share
        squares += share * delta
        atypical_cells += share * n_observed
    sums[0] += total(matrices)
    sums[1] += total(atypical)
    sums[2] += total(squares)
    sums[3] += total(atypical_cells)


@subroutine
def _step(
    values: np.ndarray, sums: np.ndarray, with_prior: bool, length: float, trial: np.ndarray
) -> bool:
    """Take an EM step in α and η."""
    matrices, atypical, squares, atypical_cells = _with_prior(sums, 1.0 if with_prior else 0.0)
    trial[0], trial[1] = 1 - atypical / matrices, squares / atypical_cells
    return True


@subroutine
def _gradient(values: np.ndarray, sums: np.ndarray, gradient: np.ndarray) -> None:
    alpha, eta = _read(values)
    matrices, atypical, squares, atypical_cells = _with_prior(sums, 1.0)
    gradient[0] = (matrices - atypical) / alpha - atypical / (1 - alpha)
    gradient[1] = (squares / eta - atypical_cells) / (2 * eta)


@subroutine
def _with_prior(sums: np.ndarray, prior: float) -> tuple[float, float, float, float]:
    """Return the four sums, and `prior` times what the prior is worth."""
    (a, b), (shape, scale) = _BETA, _INVERSE_GAMMA
    return (
        sums[0] + prior * (a + b - 2),
        sums[1] + prior * (b - 1),
        sums[2] + prior * 2 * scale,
        sums[3] + prior * 2 * (shape + 1),
    )


_PARAMETERS = (TYPICAL_PROB, INFLATION)
_UPDATE = Update(lambda n_cells: 4, _add_up, _step, _log_prior, _gradient)
FAMILY = Family(
    "contaminated", _PARAMETERS, mixture, _read, log_kernel, log_constant, weight, _UPDATE
)
