"""The moments and quantiles of many mixtures of one cell.

Without regressors, the mixtures differ only in their weights. A posterior forecast has tens of
thousands of components, too many to evaluate for each unit at each step of a root search. So the
search is shared: an interval is halved until a Chebyshev polynomial matches a mixture's
distribution function on it, and that polynomial is then solved. The components are evaluated once
an interval, whatever the number of mixtures.
"""

from collections.abc import Callable
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pm_mvhmm.model.families.family import Law
from pm_mvhmm.results.evaluation import batches

_DEGREE: Final = 16  # even, so that the middle of an interval is a node
_NODES: Final = np.sin(np.linspace(-1, 1, _DEGREE + 1) * np.pi / 2)  # A cosine would miss 0.
_TO_COEFFICIENTS: Final = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TOLERANCE: Final = 1e-9  # as a share of the smaller tail's probability
_ROUNDING: Final = 1e-14
_FARTHEST: Final = 1e290  # The quantiles of a t with ν near 0 can overflow.
_MAX_STEPS: Final = 60  # Bisection alone would need no more.


class Scalars(NamedTuple):
    """Distributions of one cell. Each array is (component,)."""

    centre: np.ndarray  # or (mixture, component), where each mixture has its own
    scale: np.ndarray
    law: Law


def mixture_moments(weights: np.ndarray, parts: Scalars) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation of mixtures with (mixture, component) `weights`."""
    mean, centres = np.vecdot(weights, parts.centre), np.broadcast_to(parts.centre, weights.shape)
    variances = parts.scale**2 * parts.law.variance
    heavy = np.isinf(variances)
    variance = weights @ np.where(heavy, 0, variances)
    variance[weights[:, heavy].any(axis=1)] = np.inf
    for rows in batches(len(weights), len(variances)):
        offsets = centres[rows] - mean[rows, None]
        variance[rows] += np.einsum("mc,mc,mc->m", weights[rows], offsets, offsets)
    return mean, np.sqrt(variance)


def separate_quantiles(weights: np.ndarray, parts: Scalars, levels: np.ndarray) -> np.ndarray:
    """Do as `mixture_quantiles`, for mixtures with a few components and centres of their own."""

    def excess(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = (x[..., None] - parts.centre) / parts.scale
        density = np.vecdot(weights, parts.law.density(z) / parts.scale)
        return np.vecdot(weights, parts.law.cdf(z)) - levels[:, None], density

    ends = parts.centre + parts.scale * parts.law.quantile(levels[:, None, None])
    return _newton(excess, ends.min(axis=2), ends.max(axis=2), _tolerance(levels[:, None]))


def _tolerance(levels: np.ndarray) -> np.ndarray:
    return np.maximum(_TOLERANCE * np.minimum(levels, 1 - levels), _ROUNDING)


def mixture_quantiles(weights: np.ndarray, parts: Scalars, levels: np.ndarray) -> np.ndarray:
    """Return the quantiles, (level, mixture), of mixtures with (mixture, component) `weights`."""
    quantiles = np.empty(len(levels) * len(weights))
    intervals = [(*_bounds(parts, levels), np.arange(quantiles.size))] if len(levels) else []
    while intervals:
        low, high, targets = intervals.pop()
        middle, half = (low + high) / 2, (high - low) / 2
        if not low < middle < high:
            quantiles[targets] = middle
            continue
        level, mixture = levels[targets // len(weights)], targets % len(weights)
        # Subtracting first keeps the nodes exact where the data are far from zero.
        z = (middle - parts.centre + half * _NODES[:, None]) / parts.scale
        excess = _mix(parts.law.cdf(z), weights, mixture) - level
        tolerance = _tolerance(level)
        matched = abs(_TO_COEFFICIENTS[-3:] @ excess).max(axis=0) <= tolerance
        roots = _solve(excess[:, matched], tolerance[matched])
        quantiles[targets[matched]] = middle + half * roots
        is_lower = excess[_DEGREE // 2] >= 0
        for ends, inside in (((low, middle), is_lower), ((middle, high), ~is_lower)):
            if (remaining := targets[inside & ~matched]).size:
                intervals.append((*ends, remaining))
    return quantiles.reshape(len(levels), len(weights))


def _bounds(parts: Scalars, levels: np.ndarray) -> tuple[float, float]:
    """Bound the quantiles of any mixture by the least and the greatest of its components'."""
    low = parts.centre + parts.scale * parts.law.quantile(levels.min())
    high = parts.centre + parts.scale * parts.law.quantile(levels.max())
    return max(low.min(), -_FARTHEST), min(high.max(), _FARTHEST)


def _mix(cdf: np.ndarray, weights: np.ndarray, mixtures: np.ndarray) -> np.ndarray:
    """Mix (node, component) values into (node, mixture), without copying most of `weights`."""
    if 3 * len(mixtures) < len(weights):
        return cdf @ weights[mixtures].T
    return (cdf @ weights.T)[:, mixtures]


def _solve(excess: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Find where rising polynomials, given at the nodes as (node, target), cross zero."""
    coefficients = _TO_COEFFICIENTS @ excess
    slopes = chebyshev.chebder(coefficients)
    above = np.clip((excess < 0).sum(axis=0), 1, _DEGREE)

    def polynomials(x: np.ndarray) -> list[np.ndarray]:
        return [chebyshev.chebval(x, each, tensor=False) for each in (coefficients, slopes)]

    return _newton(polynomials, _NODES[above - 1], _NODES[above], tolerance)


def _newton(
    rising: Callable[[np.ndarray], Any], low: np.ndarray, high: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    """Find the roots between `low` and `high` of functions that give their values and slopes."""
    x = (low + high) / 2
    for _ in range(_MAX_STEPS):
        value, slope = rising(x)
        if (found := abs(value) <= tolerance).all():
            break
        low, high = np.where(value < 0, x, low), np.where(value < 0, high, x)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            newton = x - value / slope
        step = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        x = np.where(found, x, step)
    return x
