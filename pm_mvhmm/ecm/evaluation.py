"""How the states of a run sit in the data: their spread, and the values that they repeat."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.kernels.spread import Spread, count_commonest, measure_spread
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


@dataclass
class Evaluation:
    """How the states of the parameters `vector` sit in the data, from an E-step there."""

    problem: Problem
    vector: np.ndarray
    probs: np.ndarray  # (state, occasion)

    @cached_property
    def spread(self) -> Spread:
        """The states' variances, beside the data's."""
        return measure_spread(self.problem.panel.cells, self.vector, self.probs)

    @cached_property
    def ties(self) -> Ties:
        """The states' ties. They cost as much as an iteration, so ask only where they matter."""
        reach = _NEAR * np.sqrt(self.spread.variance)
        ties = self._ties_within(reach)
        if not (is_hollow := ties.total < _REPEATED).any():
            return ties
        # A peak can lie between two ties, with both in its tails.
        return self._ties_within(np.where(is_hollow, np.inf, reach))

    def _ties_within(self, reach: np.ndarray) -> Ties:
        mean = vectors.view(self.problem, self.vector, len(reach)).mean
        return Ties(*count_commonest(*self.problem.ranked, self.probs, mean - reach, mean + reach))
