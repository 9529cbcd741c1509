"""The repeated values that states sit on."""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.ecm.kernels.spread import count_commonest
from pm_mvhmm.ecm.problem import Problem

# Only values this near a state's mean count. Without the tails, a heavy-tailed state shows what its
# typical component, or its peak, sits on.
_NEAR = 4.0  # standard deviations
_MOST = 0.75  # of those values
_FEW = 0.05
_REPEATED = 1.5  # matrices


class Ties(NamedTuple):
    """The two commonest values near each state's mean, in each cell."""

    values: np.ndarray  # (state, cell, 2) the commoner first
    counts: np.ndarray  # (state, cell, 2) the state's matrices that have each
    total: np.ndarray  # (state, cell) its matrices that have any value that near

    @property
    def on_two(self) -> np.ndarray:
        """Whether most of the state has one of the two, (state, cell)."""
        return (self.counts[..., 0] >= _REPEATED) & (self.counts.sum(axis=-1) >= _MOST * self.total)

    @property
    def on_one(self) -> np.ndarray:
        """Whether most of the state has the first, and the second is rare, (state, cell).

        Where the second is common too, as in counts or rounded data, they measure a variance.
        """
        first, second = self.counts[..., 0], self.counts[..., 1]
        is_alone = second < np.maximum(_FEW * self.total, _REPEATED)
        return (first >= np.maximum(_MOST * self.total, _REPEATED)) & is_alone


def find_ties(problem: Problem, mean: np.ndarray, variance: np.ndarray, probs: np.ndarray) -> Ties:
    """Find the ties of states with this (state, cell) `mean` and `variance`, given `probs`."""
    reach = _NEAR * np.sqrt(variance)

    def count() -> Ties:
        return Ties(*count_commonest(*problem.ranked, probs, mean - reach, mean + reach))

    ties = count()
    if not (is_hollow := ties.total < _REPEATED).any():
        return ties
    reach[is_hollow] = np.inf  # A peak can lie between two ties, with both in its tails.
    return count()
