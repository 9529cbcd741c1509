"""What an estimate's standard error rests on: how many clusters, and how many times."""

from typing import Any, Final, NamedTuple

import numpy as np

from pm_mvhmm.results.intervals.leverage import Leverage
from pm_mvhmm.results.resampling.scheme import ShockSize

_LEAST_DF: Final = 0.7  # Two clusters of much the same size have just under 1.


class Support(NamedTuple):
    """That of some estimates. Each field broadcasts against them."""

    seen: Any  # the share of an estimate's variance that the draws show
    df: Any  # of the part that comes from the clusters
    of_shock: Any = 0.0  # the share that comes from a common shock instead
    shock_df: Any = 1.0
    unseen_sd: Any = 0.0  # a further part of the standard error, where that is known

    @classmethod
    def of(cls, found: Leverage, shock: ShockSize) -> "Support":
        """Return that of some coefficients, under resampling."""
        ratio = found.by_time * shock.ratio
        return cls(found.seen, found.df, ratio / (1 + ratio), shock.df).in_full()

    @property
    def is_enough(self) -> np.ndarray:
        """Whether there is a standard error at all."""
        return np.asarray(self.df >= _LEAST_DF)

    @property
    def combined_df(self) -> np.ndarray:
        """Satterthwaite's degrees of freedom for the two parts, or NaN if there are too few."""
        of_clusters = (1 - self.of_shock) ** 2 / np.where(self.is_enough, self.df, np.nan)
        with np.errstate(divide="ignore"):  # A known variance has infinitely many.
            return 1 / (of_clusters + self.of_shock**2 / self.shock_df)

    def in_full(self) -> "Support":
        """Give all the fields one shape."""
        return Support(*np.broadcast_arrays(*self))

    def at(self, *index: Any) -> "Support":
        """Index each field."""
        return Support(*(each[index] for each in self.in_full()))

    def with_axes(self, count: int) -> "Support":
        """Add last axes of length 1, to broadcast against estimates that have more."""
        return self.at(..., *[None] * count)
