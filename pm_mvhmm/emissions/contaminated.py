"""The contaminated normal: α N(M, Σ, Ψ) + (1 − α) N(M, ηΣ, Ψ), with α the `typical_prob`."""

import math

import numpy as np

from pm_mvhmm.compiled.elementary import exp, log
from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, Lanes, load, maximum, splat, total, where
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.priors import (
    INFLATION_INVERSE_GAMMA,
    MIN_INFLATION,
    TYPICAL_PROB_BETA,
    TYPICAL_PROB_RANGE,
)


@inlined
def _components(
    distance: Lanes, n_observed: Lanes, alpha: float, eta: float
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the log of the larger component, smaller over larger, and whether it is atypical."""
    typical = math.log(alpha) - 0.5 * distance
    atypical = math.log(1 - alpha) - 0.5 * math.log(eta) * n_observed - (0.5 / eta) * distance
    ratio = exp(maximum(where(typical < atypical, typical - atypical, atypical - typical), -300.0))
    return maximum(typical, atypical), ratio, typical < atypical


@inlined
def log_kernel(distance: Lanes, n_observed: Lanes, alpha: float, eta: float) -> Lanes:
    """Return the log-density, less the normal's constant and determinant."""
    larger, ratio, _ = _components(distance, n_observed, alpha, eta)
    return larger + log(1.0 + ratio)


@inlined
def _atypical_prob(distance: Lanes, n_observed: Lanes, alpha: float, eta: float) -> Lanes:
    _, ratio, is_atypical = _components(distance, n_observed, alpha, eta)
    return where(is_atypical, 1.0, ratio) / (1.0 + ratio)


@inlined
def weight(distance: Lanes, n_observed: Lanes, alpha: float, eta: float) -> Lanes:
    """Return the expected precision multiplier of a matrix."""
    _, ratio, is_atypical = _components(distance, n_observed, alpha, eta)
    # Only sums: 1 − (1 − 1/η) × the atypical probability loses all its digits to a large η.
    return where(is_atypical, ratio + 1 / eta, 1.0 + ratio * (1 / eta)) / (1.0 + ratio)


@subroutine
def log_prior(alpha: float, eta: float) -> float:
    """Return the log prior density, up to a constant."""
    (typical, atypical), (shape, scale) = TYPICAL_PROB_BETA, INFLATION_INVERSE_GAMMA
    of_alpha = (typical - 1) * math.log(alpha) + (atypical - 1) * math.log(1 - alpha)
    return of_alpha - (shape + 1) * math.log(eta) - scale / eta


@subroutine
def within_range(alpha: float, eta: float) -> tuple[float, float]:
    """Return the nearest α and η that a fit may have."""
    return min(max(alpha, TYPICAL_PROB_RANGE[0]), TYPICAL_PROB_RANGE[1]), max(eta, MIN_INFLATION)


@subroutine
def update(
    cells: Cells,
    distance: np.ndarray,
    probs: np.ndarray,
    alpha: float,
    eta: float,
    with_prior: bool,
) -> tuple[float, float]:
    """Take an EM step in α and η, on one state's weighted log-likelihood."""
    matrices = atypical = squares = atypical_cells = splat(0.0)
    for at in range(0, len(probs), WIDTH):
        n_observed, delta = load(cells.n_observed, at), load(distance, at)
        prob = where(n_observed, load(probs, at), 0.0)
        share = prob * _atypical_prob(delta, n_observed, alpha, eta)
        matrices += prob
        atypical += share
        squares += share * delta
        atypical_cells += share * n_observed
    (a, b), (shape, scale) = TYPICAL_PROB_BETA, INFLATION_INVERSE_GAMMA
    prior = 1.0 if with_prior else 0.0
    alpha = 1 - (total(atypical) + prior * (b - 1)) / (total(matrices) + prior * (a + b - 2))
    eta = (total(squares) + prior * 2 * scale) / (total(atypical_cells) + prior * 2 * (shape + 1))
    return within_range(alpha, eta)
