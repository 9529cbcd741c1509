"""What the estimates of a chain rest on: how many clusters, chances to move, and moves."""

from functools import cached_property
from typing import Any, Final

import numpy as np

from pm_mvhmm.model.chain import INITIAL, TRANSITION
from pm_mvhmm.model.term import ChainTerm
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.intervals.leverage import leverage
from pm_mvhmm.results.intervals.support import Support
from pm_mvhmm.results.projection import Projection
from pm_mvhmm.results.resampling.scheme import PARAMETRIC, Scheme, ShockSize, clusters_of

# Expected outcomes of one kind, for a slope on them. A prior alone may account for one.
_LEAST_OUTCOMES: Final = 1.5


class ChainEvidence:
    """That of `fit`, under the `scheme` of its draws. A `target` is "initial" or "transition".

    The moves have a *row* for each state that they leave, and the first state has one row.
    """

    def __init__(self, fit: Fitted, scheme: Scheme) -> None:
        self._fit, self._scheme = fit, scheme

    def of_probabilities(self, target: str) -> tuple[Support, np.ndarray]:
        """Return that of each row at the average covariates, and its chances, both (row, 1)."""
        chances = self._projections[target].weights.sum(axis=(0, 1))
        return self._support(target).at(slice(None), slice(1)), chances[:, None]

    def of_average_moves(self, is_chosen: Any = True) -> tuple[Support, np.ndarray]:
        """Do the same for the average over the moves, or those of a (unit or 1, step or 1) mask."""
        projection = self._projections[TRANSITION.name]
        weights = projection.weights * np.expand_dims(is_chosen, -1)
        support = self._support(TRANSITION.name, projection.averages(weights)[:, None])
        return support, weights.sum(axis=(0, 1))[:, None]

    def of_slopes(self, term: ChainTerm) -> Support:
        """Return that of the slopes, in their shape. An outcome that never occurs gives none."""
        support, chances = self._support(term.target), self.of_probabilities(term.target)[1]
        support = Support(*(each.T[1:, :, None] for each in support))
        counts = chances * self._fit.average_chain[term.target]
        # A slope is against its row's own state. A shared one rests on all ways into or out of two.
        is_own = np.eye(*counts.shape) == 1
        by_row = np.minimum(counts, counts[is_own][:, None])
        by_state = counts.sum(axis=0)
        if term.target == TRANSITION.name:
            by_state = by_state + counts.sum(axis=1) - 2 * counts[is_own]
        is_shared = np.reshape(term.is_shared, (-1, 1, 1))
        outcomes = np.where(is_shared, np.minimum(by_state, by_state[0]), by_row)
        support = support._replace(df=np.where(outcomes < _LEAST_OUTCOMES, 0, support.df))
        shape = self._fit.params[term.slope.name].shape
        return Support(*(each.reshape(shape) for each in support.in_full()))

    @cached_property
    def _projections(self) -> dict[str, Projection]:
        model = self._fit.evaluate()
        return {
            INITIAL.name: Projection.of_first_states(model),
            TRANSITION.name: Projection.of_moves(model, model.smooth()[1]),
        }

    def _support(self, target: str, contrasts: np.ndarray | None = None) -> Support:
        clusters = clusters_of(self._fit.y, self._scheme.cluster)
        found = leverage(self._projections[target], clusters, contrasts)
        if self._scheme.kind == PARAMETRIC:  # A logit has no variance to estimate.
            return Support(np.ones(found.df.shape), np.inf).in_full()
        is_of_moves = target == TRANSITION.name
        return Support.of(found, self._scheme.move_shock if is_of_moves else ShockSize())
