"""What a forecast is made from: a history, and the covariates of the steps ahead."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.model import chain
from pm_mvhmm.model.logit import part as logit
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.regression import part as regression
from pm_mvhmm.model.terms import Terms
from pm_mvhmm.panel.chain_covariates import NO_VALUES
from pm_mvhmm.panel.design import Design, Regressors, for_units
from pm_mvhmm.panel.given_covariates import future_panel
from pm_mvhmm.results import gaps
from pm_mvhmm.results.evaluation import Evaluation, count_cells


@dataclass(frozen=True)
class Outlook:
    """What some units' forecast is made from."""

    y: xr.DataArray  # their history
    design: Design  # which conditions on just the model's lags
    first: gaps.FirstMatrices | None  # None without lags
    future: Regressors  # at the steps, but for the lags
    steps: int

    @classmethod
    def of(
        cls,
        y: xr.DataArray,
        fitted: xr.DataArray,
        design: Design,
        terms: Terms,
        steps: int,
        covariates: Any,
    ) -> "Outlook":
        """Check the history `y` and the future `covariates`, for a model of the `fitted` panel."""
        if y.shape[1] < terms.lags:
            raise ValueError(
                f"A forecast needs the last {terms.lags} times, but y has {y.shape[1]}."
            )
        design.require_chain(y)
        # The chain starts where it did in the fit, but no cell is left out for other models' sake.
        y = y[:, design.lags - terms.lags :] if y.shape[1] > design.lags else y
        design = terms.narrowed(design)
        future = future_panel(y, fitted, design, steps, covariates)
        first = gaps.FirstMatrices.like(fitted, terms.lags) if terms.lags else None
        initial = design.first_states.values(future) if y.shape[1] == design.lags else NO_VALUES
        ahead = Regressors(design.covariates_of(future), (), initial, design.moves.values(future))
        gaps.warn_of_average_chain(y, design)
        return cls(y, design, first, ahead, steps)

    @classmethod
    def without_steps(cls, y: xr.DataArray, design: Design, first: gaps.FirstMatrices) -> "Outlook":
        """Return one that has only the steps that `rewound` gives it."""
        covariates = (np.zeros((1, 0, 1, 1)),) * len(design.columns)
        moves = np.zeros((1, 0, len(design.moves.columns))) if design.moves.columns else NO_VALUES
        return cls(y, design, first, Regressors(covariates, (), NO_VALUES, moves), 0)

    def of_units(self, units: np.ndarray | slice) -> "Outlook":
        """Return the same for some of the units."""
        covariates = tuple(for_units(x, units) for x in self.future.covariates)
        of_chain = (for_units(x, units) for x in self.future.of_chain)
        return replace(self, y=self.y[units], future=Regressors(covariates, (), *of_chain))

    def rewound(self, n_times: int) -> "Outlook":
        """Return the same with the last `n_times` of the history, which are blank, as steps."""
        if not n_times:
            return self
        history, blank = self.y[:, :-n_times], self.y[:, -n_times:]
        nowhere, design = np.zeros((*blank.shape[:2], 1, 1), bool), self.design
        initial = NO_VALUES
        if history.shape[1] == design.lags:
            initial = design.first_states.values(blank, nowhere)

        def joined(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
            n_units, *others = np.broadcast_shapes(
                *((len(x), *x.shape[2:]) for x in (earlier, later))
            )
            parts = ((earlier, n_times), (later, self.steps))
            return np.hstack([np.broadcast_to(x, (n_units, n, *others)) for x, n in parts])

        covariates = map(joined, design.covariates_of(blank, nowhere), self.future.covariates)
        moves = self.future.transition
        if design.moves.columns:
            moves = joined(design.moves.values(blank, nowhere), moves)
        future = Regressors(tuple(covariates), (), initial, moves)
        return replace(self, y=history, future=future, steps=n_times + self.steps)

    @cached_property
    def n_blank(self) -> np.ndarray:
        """The number of each unit's last times that it is better to forecast than to fill in."""
        n_lags, counts = self.design.lags, count_cells(self.y)
        if not n_lags:
            return np.zeros(len(counts), int)
        is_blank = np.logical_and.accumulate(counts[:, ::-1] == 0, axis=1)
        # Gaps in the first matrices can be filled only if a time follows them.
        starts_with_gap = (counts[:, :n_lags] < self.y[0, 0].size).any(axis=1)
        most = np.maximum(counts.shape[1] - n_lags - starts_with_gap, 0)
        return np.minimum(is_blank.sum(axis=1), most)

    @cached_property
    def recent(self) -> np.ndarray:
        """The last matrices, the latest first, (unit, lag, row, col)."""
        return self.y.to_numpy()[:, ::-1][:, : self.design.lags]

    @cached_property
    def has_gap(self) -> np.ndarray:
        """Whether each unit's last matrix, or one of its lags, lacks a cell."""
        window = self.y.to_numpy()[:, -1 - self.design.lags :]
        return np.isnan(window).any(axis=(1, 2, 3)) & (self.design.lags > 0)

    def next_state_probs(self, params: Parameters) -> np.ndarray:
        """Return the probabilities of the first state ahead, (unit, state)."""
        if self.y.shape[1] == self.design.lags:
            first = logit.initial_probs(params, self.future.initial)
            return np.broadcast_to(first, (len(self.y), params.n_states))
        scored, regressors = self._scored
        last = Evaluation(scored, params, regressors).smooth()[1][:, -1]
        return chain.advance(last, self.first_move(params))

    def first_move(self, params: Parameters) -> np.ndarray:
        """Return the probabilities of the move into the first step, (unit or 1, state, state)."""
        return logit.transition_probs(params, self.future.transition[:, 0])

    def later_moves(self, params: Parameters) -> Iterator[np.ndarray]:
        """Yield the same for each later step."""
        return logit.moves(params, self.future.by_step)

    def levels(self, params: Parameters, step: int) -> np.ndarray:
        """Return each state's mean at a step, but for the lags, (unit, state, row, col)."""
        shape, units = (len(self.y), self.steps, *self.y.shape[2:]), np.arange(len(self.y))
        covariates, _ = self.future.at(shape, units * self.steps + step)
        means = params["mean"] + regression.effect(params, covariates, None)
        return np.broadcast_to(means, (len(units), *params["mean"].shape))

    @cached_property
    def _scored(self) -> tuple[xr.DataArray, Regressors]:
        return self.design.apply(self.y)
