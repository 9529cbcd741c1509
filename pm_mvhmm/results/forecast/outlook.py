"""What a forecast is made from: a history, and the covariates of the steps ahead."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.model import chain
from pm_mvhmm.model.design import NO_REGRESSORS, Design, Regressors
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.term import Term
from pm_mvhmm.model.term_set import Terms, names_in
from pm_mvhmm.panel.covariates import refuse_fill_codes
from pm_mvhmm.panel.given_covariates import future_panel, require_complete
from pm_mvhmm.panel.marks import AT_ENTRY, KNOWN, entries_of, informative
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.gaps.first_matrices import FirstMatrices
from pm_mvhmm.results.gaps.series import warn_of_average_chain


@dataclass(frozen=True)
class Outlook:
    """What some units' forecast is made from."""

    y: xr.DataArray  # their history
    terms: Terms  # of the model
    first: FirstMatrices | None  # None if no mean depends on the past
    future: Regressors  # at the steps, of the terms that are known there
    steps: int

    @classmethod
    def of(cls, fit: Fitted, y: xr.DataArray, steps: int, covariates: Any) -> "Outlook":
        """Check the history `y` and the future `covariates`."""
        terms = fit.model.terms
        if y.shape[1] < terms.reach:
            raise ValueError(
                f"A forecast needs the last {terms.reach} times, but y has {y.shape[1]}."
            )
        fit.design.require_chain(y)
        y = _from_the_start(y, fit) if y.shape[1] > fit.design.reach else y
        known = [*_by_step(terms), *_to_start(terms, y)]
        names = names_in(term for term in terms if term in known)
        blank = future_panel(y, fit.reference, steps, covariates, terms.names, names)
        require_complete(blank, names_in(_by_step(terms)))
        refuse_fill_codes(blank, names, fit.reference)
        future = NO_REGRESSORS
        for term in known:
            future = future.with_term(term, term.future_values(blank))
        warn_of_average_chain(y, terms)
        first = fit.first_matrices if terms.reach else None
        return cls(y, terms, first, future, steps)

    def of_units(self, units: np.ndarray | slice) -> "Outlook":
        """Return the same for some of the units."""
        return replace(self, y=self.y[units], future=self.future.of_units(units))

    def rewound(self, n_times: int) -> "Outlook":
        """Return the same with the last `n_times` of the history, which are blank, as steps."""
        if not n_times:
            return self
        history, blank = self.y[:, :-n_times], self.y[:, -n_times:]
        nowhere, future = np.zeros(blank.shape, bool), NO_REGRESSORS

        def joined(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
            n_units, *others = np.broadcast_shapes(
                *((len(x), *x.shape[2:]) for x in (earlier, later))
            )
            parts = ((earlier, n_times), (later, self.steps))
            return np.hstack([np.broadcast_to(x, (n_units, n, *others)) for x, n in parts])

        blank = blank.drop_vars(KNOWN, errors="ignore")  # So no covariate is needed there.
        for term in _to_start(self.terms, history):
            future = future.with_term(term, term.values(blank, nowhere))
        for term in _by_step(self.terms):
            values = term.values(blank, nowhere)
            if self.steps and term.target == "mean":
                values = tuple(map(joined, values, self.future.of_term(term)))
            elif self.steps:
                values = joined(values, self.future.of_term(term))
            future = future.with_term(term, values)
        return replace(self, y=history, future=future, steps=n_times + self.steps)

    @cached_property
    def n_blank(self) -> np.ndarray:
        """The number of each unit's last times that it is better to forecast than to fill in."""
        reach, counts = self.terms.reach, count_cells(self.y)
        if not reach:
            return np.zeros(len(counts), int)
        is_blank = np.logical_and.accumulate(~informative(self.y)[:, ::-1], axis=1)
        # Gaps in the first matrices can be filled only if a time follows them.
        starts_with_gap = (counts[:, :reach] < self.y[0, 0].size).any(axis=1)
        most = np.maximum(counts.shape[1] - reach - starts_with_gap, 0)
        return np.minimum(is_blank.sum(axis=1), most)

    @cached_property
    def recent(self) -> np.ndarray:
        """The last matrices, the latest first, (unit, matrix, row, col)."""
        return self.y.to_numpy()[:, ::-1][:, : self.terms.reach]

    @cached_property
    def has_gap(self) -> np.ndarray:
        """Whether each unit's last matrix, or one that it depends on, lacks a cell."""
        window = self.y.to_numpy()[:, -1 - self.terms.reach :]
        return np.isnan(window).any(axis=(1, 2, 3)) & (self.terms.reach > 0)

    def next_state_probs(self, params: Parameters) -> np.ndarray:
        """Return the probabilities of the first state ahead, (unit, state)."""
        if self.y.shape[1] == self.terms.reach:
            first = params.initial_probs(self.future.initial)
            return np.broadcast_to(first, (len(self.y), params.n_states))
        scored, regressors = self._scored
        last = Evaluation(scored, params, regressors).smooth()[1][:, -1]
        return chain.advance(last, self.first_move(params))

    def first_move(self, params: Parameters) -> np.ndarray:
        """Return the probabilities of the move into the first step, (unit or 1, state, state)."""
        return params.transition_probs(self.future.transition[:, 0])

    def later_moves(self, params: Parameters) -> Iterator[np.ndarray]:
        """Yield the same for each later step."""
        return params.moves(self.future.by_step)

    def levels(self, params: Parameters, step: int) -> np.ndarray:
        """Return each state's mean at a step, but for the past, (unit, state, row, col)."""
        shape, units = (len(self.y), self.steps, *self.y.shape[2:]), np.arange(len(self.y))
        regressors = self.future.at(shape, units * self.steps + step)
        times = np.full(len(units), self.y.shape[1] - self.terms.reach + step)
        means = params.means_at(units, times) + self.terms.effect(params, regressors)
        return np.broadcast_to(means, (len(units), *params["mean"].shape))

    @cached_property
    def _scored(self) -> tuple[xr.DataArray, Regressors]:
        return Design.of(self.terms, needs_chain=False).apply(self.y)


def _from_the_start(y: xr.DataArray, fit: Fitted) -> xr.DataArray:
    """Start each chain where it did in the fit, but leave out no cell for other models' sake."""
    later = y[:, fit.design.reach - fit.model.terms.reach :]
    if AT_ENTRY not in y.coords or later.shape == y.shape:
        return later
    is_before = np.arange(later.shape[1]) < entries_of(y, fit.design.scored_cells(y))[:, None]
    return later.copy(deep=False, data=np.where(is_before[..., None, None], np.nan, later))


def _by_step(terms: Terms) -> list[Term]:
    """List the terms that every step reads from the covariates."""
    return [*terms.exogenous, *Terms.of([terms.of_moves])]


def _to_start(terms: Terms, history: xr.DataArray) -> Terms:
    """Return any term of the first state, if the `history` is all conditioned on."""
    return Terms.of([terms.of_first_state] if history.shape[1] == terms.reach else [])
