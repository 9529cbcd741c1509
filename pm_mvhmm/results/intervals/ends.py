"""The ends of an interval, from an estimate and its refits.

The refits scatter about their median as the estimate does about the truth. So their quantiles are
moved to the estimate, less any bias, and widened for what the resamples cannot show.
"""

from collections.abc import Callable
from typing import Any, Final, NamedTuple

import numpy as np
from scipy import special

from pm_mvhmm.results.intervals.leverage import Support

_NEARLY_ALL: Final = 0.9  # of the variance. With more seen, the draws' own spread is the error.
_RARE: Final = 10.0  # expected times that an outcome occurs, or fails to


class Interval(NamedTuple):
    """Arrays of one shape. All but the estimate are NaN where there is no honest interval."""

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Scale(NamedTuple):
    """One on which an estimate's error is nearly symmetric, and its interval may be stretched."""

    forward: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]


LINEAR: Final = Scale(np.asarray, np.asarray)
LOGARITHM: Final = Scale(np.log, np.exp)
PROBABILITY: Final = Scale(
    lambda p: np.arcsin(np.sqrt(np.clip(p, 0, 1))), lambda x: np.sin(np.clip(x, 0, np.pi / 2)) ** 2
)
CORRELATION: Final = Scale(
    lambda r: np.arcsin(np.clip(r, -1, 1)), lambda x: np.sin(np.clip(x, -np.pi / 2, np.pi / 2))
)


def tails_of(level: float) -> list[float]:
    """Return the probabilities below the two ends of a central interval."""
    return [(1 - level) / 2, (1 + level) / 2]


def plain_interval(values: np.ndarray, level: float) -> Interval:
    """Return the draws' own quantiles. `values` are the estimate and then the draws."""
    lower, upper = np.quantile(values[1:], tails_of(level), axis=0)
    return Interval(values[0], sd_of(values[1:]), lower, upper)


def refitted_interval(
    values: np.ndarray,
    level: float,
    support: Support,
    scale: Scale = LINEAR,
    shift: Any = 0.0,
    is_symmetric: bool = False,
) -> Interval:
    """Do the same for refits. `shift` corrects the estimate's bias, on that `scale`."""
    estimate, refits, tails = scale.forward(values[0]), scale.forward(values[1:]), tails_of(level)
    # The default method's quantiles are too near the centre when the draws are few.
    quantiles = np.quantile(refits, tails, axis=0, method="normal_unbiased")
    below, above = abs(quantiles - np.median(refits, axis=0))
    if is_symmetric:
        below = above = (below + above) / 2
    seen = np.where(support.is_enough, support.seen, np.nan)
    normal, student = special.ndtri(tails[1]), special.stdtrit(support.combined_df, tails[1])
    below, above = (
        student * np.hypot(reach / normal / np.sqrt(seen), support.unseen_sd)
        for reach in (below, above)
    )
    lower, upper = scale.back(estimate + shift - below), scale.back(estimate + shift + above)
    # Too few draws to reach the tails cannot measure a bias either.
    is_clear = (len(refits) * tails[0] >= 1) & (shift != 0)
    lower = np.where(is_clear, lower, np.minimum(lower, values[0]))
    upper = np.where(is_clear, upper, np.maximum(upper, values[0]))
    se = sd_of(values[1:]) / np.sqrt(np.where(seen > _NEARLY_ALL, 1, seen))
    return Interval(values[0], np.hypot(se, support.unseen_sd), lower, upper)


def bias_of(values: np.ndarray, scale: Scale = LINEAR) -> np.ndarray:
    """Return how far the refits lie from the estimate, as that does from the truth."""
    return scale.forward(values[1:]).mean(axis=0) - scale.forward(values[0])


def with_rare_outcomes(interval: Interval, level: float, chances: np.ndarray) -> Interval:
    """Widen the intervals of probabilities to the binomial ones, where an outcome is rare.

    One that never occurs does not occur in any resample either. `chances` counts its trials.
    """
    counts, tail = [interval.estimate * chances, (1 - interval.estimate) * chances], (1 - level) / 2
    is_rare = np.minimum(*counts) < _RARE
    most, most_of_others = (_most_likely(count, chances, tail) for count in counts)
    lower = np.where(is_rare, np.minimum(interval.lower, 1 - most_of_others), interval.lower)
    upper = np.where(is_rare, np.maximum(interval.upper, most), interval.upper)
    mean = (counts[0] + 0.5) / (chances + 1)
    binomial_se = np.sqrt(mean * (1 - mean) / (chances + 2))
    se = np.where(np.minimum(*counts) < 1, np.maximum(interval.se, binomial_se), interval.se)
    is_unknown = np.broadcast_to(chances < 1, se.shape)
    return Interval(
        interval.estimate, se, np.where(is_unknown, 0, lower), np.where(is_unknown, 1, upper)
    )


def _most_likely(count: np.ndarray, chances: np.ndarray, tail: float) -> np.ndarray:
    """Return the upper end of Jeffreys' interval, which is 1 if the outcome all but always occurs.

    It is at least 3 over the `chances` at a level of 95%, as by the rule of three.
    """
    others = np.maximum(chances - count, 0)
    jeffreys = special.betaincinv(np.maximum(count, 0) + 0.5, others + 0.5, 1 - tail)
    if_never = 1 - (2 * tail) ** (1 / np.maximum(chances, 1))
    return np.where(others < 1, 1, np.maximum(jeffreys, if_never))


def sd_of(draws: np.ndarray) -> np.ndarray:
    """Return the standard deviation of (draw, ...) `draws`."""
    # Scaled first, since the square of a variance can overflow.
    size = abs(draws).max(axis=0, initial=np.finfo(float).tiny)
    return size * (draws / size).std(axis=0, ddof=min(1, len(draws) - 1))
