"""What a fit's chain, means, slopes and covariances rest on, and which biases no draw shows."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Final

import numpy as np

from pm_mvhmm.model.chain import INITIAL, TRANSITION
from pm_mvhmm.model.slopes import slope_numbers
from pm_mvhmm.model.term import ChainTerm, MeanTerm
from pm_mvhmm.results.evaluation import count_cells
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.intervals.leverage import Leverage, Sample, Support, leverage
from pm_mvhmm.results.intervals.nickell import nickell_bias
from pm_mvhmm.results.projection import Projection
from pm_mvhmm.results.resampling.scheme import PARAMETRIC, Scheme, ShockSize
from pm_mvhmm.results.shocks.process import group_sums

_MOSTLY: Final = 0.5

# Expected outcomes of one kind, for a slope on them. A prior alone may account for one.
_LEAST_OUTCOMES: Final = 1.5


class Evidence:
    """That of `fit`, under the `scheme` of its draws."""

    def __init__(self, fit: Fitted, scheme: Scheme) -> None:
        self._scheme, self._terms = scheme, fit.model.terms
        self._model, self._sample = fit.evaluate(), Sample.of(fit, scheme.cluster)

    @cached_property
    def lag_bias(self) -> str:
        """Why the lags have no honest interval, if they have none."""
        if not ((past := self._terms.past) and self._terms.exogenous):
            return ""
        root = past.largest_roots(self._model.params).max()
        if not (bias := nickell_bias(self._model, self._sample, root)):
            return ""
        return (
            "Covariates such as indicators fit each unit's level from a short series, which biases "
            f"the lags by about {bias:.1f} standard errors (Nickell's bias), and the other "
            "estimates with them. No interval would be honest. Fit without the lags, since the "
            "bootstrap allows for memory, or without those covariates."
        )

    def require_unbiased_lags(self) -> None:
        """Refuse a fit that has a `lag_bias`."""
        if self.lag_bias:
            raise ValueError(self.lag_bias)

    @cached_property
    def unseen_variance(self) -> float:
        """The factor by which the variances are too low, in a way that no resample shows.

        A cluster that is drawn twice fits its own slopes just as closely both times.
        """
        if self._scheme.kind == PARAMETRIC or not self._terms.exogenous:
            return 1.0
        n_own = sum(each.n_own * len(cells) for cells, each in self._of_cells)
        n_values = count_cells(self._model.y).sum(axis=1) @ self._sample.copies
        return n_values / max(n_values - n_own, 1)

    def of_states(self, are_alike: bool) -> Support:
        """Return that of each state's covariance, lags or family, (state,), or of all together."""
        weights = self._occasions.sum(axis=2, keepdims=True) if are_alike else self._occasions
        # These are second moments, so a shock counts by the square of its share of the variance.
        shock, n_units = self._scheme.value_shock, np.count_nonzero(weights.any(axis=(1, 2)))
        shock = shock._replace(ratio=shock.ratio**2 / n_units)
        return self._support(leverage(Projection(weights), self._sample), shock).at(..., 0)

    def of_classes(self) -> Support:
        """Return that of each class's level and scale, (unit_class,). A common shock cancels."""
        weights = self._occasions.sum(axis=2, keepdims=True) * self._model.class_probs()[:, None]
        return self._support(leverage(Projection(weights), self._sample), ShockSize()).at(..., 0)

    def of_means(self, sd: np.ndarray) -> Support:
        """Return that of the states' means, whose draws have this `sd`, both (state, row, col)."""
        support, shock = self._by_cell.at(slice(None), 0), self._scheme.value_shock
        if self._scheme.kind != PARAMETRIC and self._terms.exogenous:
            support = self._for_an_average_cluster(support)
        if not shock.ratio:
            return support
        # The shock's ratio is to the noise within units. A mean also varies with their levels.
        of_shock = np.reshape(shock.sd_of_average, sd.shape)
        whole = np.maximum(np.hypot(sd, support.unseen_sd), of_shock)
        return support._replace(of_shock=(of_shock / np.where(whole > 0, whole, 1)) ** 2)

    def of_slopes(self, term: MeanTerm) -> Support:
        """Return that of the slopes of an exogenous term, (state, regressor, row, col)."""
        exogenous = self._terms.exogenous
        first = 1 + sum(each.size for each in exogenous[: exogenous.index(term)])
        own = self._by_cell.at(slice(None), slice(first, first + term.size))
        numbers = slope_numbers(term.slope_dims, self._model.params["mean"].shape)
        # A shared slope rests on at least as much as the best of its cells.
        order = np.argsort(-own.df, axis=None, kind="stable")
        best = order[np.unique(numbers.flat[order], return_index=True)[1]]
        return own.at(*np.unravel_index(best[numbers], numbers.shape))

    @cached_property
    def _probs(self) -> np.ndarray:
        return self._model.smooth()[1] * self._sample.weights[:, None, None]

    @cached_property
    def _occasions(self) -> np.ndarray:
        """Those probabilities, or 0 where no cell is scored, (unit, time, state)."""
        return self._probs * (count_cells(self._model.y) > 0)[..., None]

    @cached_property
    def _of_cells(self) -> list[tuple[list[tuple[int, ...]], Leverage]]:
        """The cells that have the same gaps and covariates, and the leverage in their means."""
        is_missing, alike = self._model.y.isnull().to_numpy(), defaultdict(list)
        series = self._model.regressors.series(self._terms.exogenous)
        is_by_cell = any(x.shape[2:] != (1, 1) for x in series)
        for cell in np.ndindex(is_missing.shape[2:]):
            alike[cell if is_by_cell else is_missing[:, :, *cell].tobytes()].append(cell)
        given = self._model, self._probs
        return [
            (cells, leverage(Projection.of_mean(*given, cells[0]), self._sample))
            for cells in alike.values()
        ]

    @cached_property
    def _by_cell(self) -> Support:
        """That of each constant and slope in the mean, (state, 1 + column, row, col)."""
        shock = self._scheme.value_shock
        supports = [self._support(found, shock) for _, found in self._of_cells]
        return Support(*map(self._placed, zip(*supports, strict=True)))

    def _placed(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Give each cell the entry of `values` for its group in `_of_cells`, (..., row, col)."""
        placed = np.empty(values[0].shape + self._model.y.shape[2:])
        for (cells, _), own in zip(self._of_cells, values, strict=True):
            placed[..., *np.transpose(cells)] = own[..., None]
        return placed

    def _support(self, found: Leverage, shock: ShockSize) -> Support:
        if self._scheme.kind != PARAMETRIC:
            return Support.of(found, shock)
        spare = np.maximum(found.n_occasions - found.n_fitted - self._terms.reach, 0)
        seen = spare / np.maximum(found.n_occasions, 1)
        return Support(seen, np.broadcast_to(spare, found.df.shape)).in_full()

    def _for_an_average_cluster(self, own: Support) -> Support:
        """Mend the support of means that resampling hardly moves, as with unit indicators.

        They stand for the average cluster, so the spread of the clusters' effects is their error.
        """
        plain = self.of_states(are_alike=False).with_axes(2)
        # A mean that is known less well than by one matrix depends on an arbitrary slope.
        is_measured = self._placed([found.variance for _, found in self._of_cells])[:, 0] < 1
        is_absorbed = is_measured & (own.seen < _MOSTLY * plain.seen)
        if not is_absorbed.any():
            return own
        seen = np.where(plain.is_enough, plain.seen, 1)
        between = plain._replace(unseen_sd=self._spread_of_effects() / np.sqrt(seen))
        return Support(*(np.where(is_absorbed, *pair) for pair in zip(between, own, strict=True)))

    def _spread_of_effects(self) -> np.ndarray:
        """Return the standard error of the covariates' average effect, (state, row, col)."""
        params, weights = self._model.params, self._occasions.sum(axis=2)[..., None, None]
        spreads = []
        for state in range(params.n_states):
            states = np.full((1, 1), state)
            effect = sum(
                term.effect_in(params, states, self._model.regressors.of_term(term))
                for term in self._terms.exogenous
            )
            parts = (
                group_sums((weights * effect).sum(axis=1), self._sample.clusters) / weights.sum()
            )
            spreads.append(np.linalg.norm(parts, axis=0))
        return np.array(spreads)


class ChainEvidence:
    """That of `fit`, under the `scheme` of its draws. A `target` is "initial" or "transition".

    The moves have a *row* for each state that they leave, and the first state has one row.
    """

    def __init__(self, fit: Fitted, scheme: Scheme) -> None:
        self._fit, self._scheme, self._sample = fit, scheme, Sample.of(fit, scheme.cluster)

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
        model, weights = self._fit.evaluate(), self._sample.weights
        return {
            INITIAL.name: Projection.of_first_states(model, weights),
            TRANSITION.name: Projection.of_moves(model, model.smooth()[1] * weights[:, None, None]),
        }

    def _support(self, target: str, contrasts: np.ndarray | None = None) -> Support:
        found = leverage(self._projections[target], self._sample, contrasts)
        if self._scheme.kind == PARAMETRIC:  # A logit has no variance to estimate.
            return Support(np.ones(found.df.shape), np.inf).in_full()
        is_of_moves = target == TRANSITION.name
        return Support.of(found, self._scheme.move_shock if is_of_moves else ShockSize())
