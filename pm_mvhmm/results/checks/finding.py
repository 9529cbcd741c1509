"""What a check found, and the one scale on which all of them are judged."""

import math
from typing import Final, NamedTuple

import numpy as np
from scipy import special

from pm_mvhmm.results.components import chi_squared_log_tails

# In standard errors: a standard normal is this far from 0 once in 40.
_CRITICAL: Final = 2.24


class Finding(NamedTuple):
    """The result of one check."""

    statistic: float  # in standard errors, and NaN if the check does not apply
    advice: str

    @property
    def passed(self) -> bool:
        """Whether it holds nothing against the model."""
        return not self.statistic > _CRITICAL

    @classmethod
    def of(cls, statistic: float, advice: str) -> "Finding":
        """Keep the `advice` only if the check fails."""
        return cls(statistic, advice if statistic > _CRITICAL else "")

    @classmethod
    def not_applicable(cls, reason: str) -> "Finding":
        """Say why there is nothing to test."""
        return cls(math.nan, f"Does not apply: {reason}.")


def standard_errors(log_p: float) -> float:
    """Return the distance from 0 that a standard normal exceeds with this log-probability."""
    return abs(float(special.ndtri_exp(min(log_p, 0.0) - math.log(2))))


def chi_squared_log_p(value: float, df: float) -> float:
    """Return the log of the probability that a chi-squared variable exceeds `value`."""
    return float(chi_squared_log_tails(np.array(value), np.array(df))[1])
