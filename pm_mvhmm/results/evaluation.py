"""A model evaluated on a panel. Every result about the panel is read from this."""

from collections.abc import Iterator
from functools import cached_property
from typing import Final

import numpy as np
import xarray as xr

from pm_mvhmm import markov
from pm_mvhmm.model import chain, mean
from pm_mvhmm.model.density import Densities, densities
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.regression.part import effect
from pm_mvhmm.panel.design import NO_REGRESSORS, Regressors
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import name_place

_BATCH_FLOATS: Final = 2**20


def batches(n_items: int, floats_each: int, budget: int = _BATCH_FLOATS) -> Iterator[slice]:
    """Split `n_items` so that working arrays of `floats_each` an item stay within `budget`."""
    size = max(1, budget // floats_each)
    return (slice(first, first + size) for first in range(0, n_items, size))


def count_cells(y: xr.DataArray) -> np.ndarray:
    """Return the number of observed cells, (unit, time)."""
    return np.asarray(np.count_nonzero(~np.isnan(y.to_numpy()), axis=(2, 3)))


class Evaluation:
    """The parameters of a fit, or of one posterior draw, applied to the panel `y`.

    With `regressors`, `y` holds the scored cells. The keywords replace a parameter by values that
    vary, with the axes given below.

    Attributes
    ----------
    initial : ndarray of shape (unit or 1, state)
    transition : ndarray of shape (unit or 1, step or 1, state, next_state)
    mean : ndarray of shape (unit or 1, time or 1, state, row, col)
        Without the regressors' terms, which `mean_at` adds.
    """

    def __init__(
        self,
        y: xr.DataArray,
        params: Parameters,
        regressors: Regressors = NO_REGRESSORS,
        /,
        **varying: np.ndarray,
    ) -> None:
        self.y, self.params, self.regressors = y, params, regressors
        arrays = chain.on_panel(params) | mean.on_panel(params) | varying
        self.initial, self.transition, self.mean = (
            np.array(arrays[name], float, order="C") for name in ("initial", "transition", "mean")
        )

    def mean_at(self, occasions: np.ndarray) -> np.ndarray:
        """Return (occasion or 1, state, row, col) means. Occasions count unit by unit."""
        if any(self.regressors):
            return self.mean[0] + effect(self.params, *self.regressors.at(self.y.shape, occasions))
        if self.mean.shape[:2] == (1, 1):
            return self.mean[0]
        by_occasion = np.broadcast_to(self.mean, (*self.y.shape[:2], *self.mean.shape[2:]))
        return by_occasion[np.divmod(occasions, self.y.shape[1])]

    def densities(self, wanted: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, Densities]]:
        """Yield batches of occasions and their densities: all, or those of a (unit, time) mask."""
        values = self.y.to_numpy()
        occasions = np.arange(values[..., 0, 0].size) if wanted is None else np.flatnonzero(wanted)
        n_terms = 1 + sum(map(len, self.regressors))
        for batch in batches(len(occasions), n_terms * self.params["mean"].size):
            at = occasions[batch]
            matrices = values[np.divmod(at, values.shape[1])]
            yield at, densities(matrices, self.mean_at(at), self.params)

    @cached_property
    def log_emission(self) -> np.ndarray:
        """The table of log p(observed cells | state), (unit, time, state)."""
        shape = (*self.y.shape[:2], self.params.n_states)
        require_memory(3 * 8 * np.prod(shape, dtype=float), "Finding the states of this panel")
        table = np.empty(shape)
        for occasions, found in self.densities():
            table.reshape(-1, shape[2])[occasions] = found.log_density
        if not np.isfinite(table).all():
            unit, time, state = np.argwhere(~np.isfinite(table))[0]
            raise ValueError(
                f"The density at {name_place(self.y, (unit, time))} cannot be computed in state "
                f"{state}: the values are far beyond the scale of the fitted data, or the state's "
                "covariance is singular."
            )
        return table

    def smooth(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihood, (unit,), and p(state t | all y), (unit, time, state)."""
        table = self.log_emission
        log_likelihood, smoothed = np.empty(len(table)), np.empty(table.shape)
        for units in batches(len(table), table[0].size + self.transition[0].size):
            results = markov.forward_backward(table[units], *self._chain_of(units))
            log_likelihood[units], smoothed[units] = results[:2]
        return log_likelihood, smoothed

    def log_filter(self) -> tuple[np.ndarray, np.ndarray]:
        """Return log p(state t | y up to t), and log p(y at t | y before t), (unit, time)."""
        return markov.log_filter(self.log_emission, self.initial, self.transition)

    def log_predicted(self, log_filtered: np.ndarray) -> np.ndarray:
        """Return log p(state t | y before t), (unit, time, state), from the filter's result."""
        with np.errstate(divide="ignore"):
            log_initial, log_transition = np.log(self.initial), np.log(self.transition)
        predicted = np.full(log_filtered.shape, -np.inf)
        predicted[:, 0], later = log_initial, predicted[:, 1:]
        for k in range(self.params.n_states):
            np.logaddexp(later, log_filtered[:, :-1, k, None] + log_transition[:, :, k], out=later)
        return predicted

    def state_probs(self, kind: str) -> np.ndarray:
        """Return the smoothed, filtered or predicted probabilities, (unit, time, state)."""
        if kind == "smoothed":
            return self.smooth()[1]
        logs = self.log_filter()[0]
        return np.exp(logs if kind == "filtered" else self.log_predicted(logs))

    def sample_paths(self, rng: np.random.Generator) -> np.ndarray:
        """Draw each unit's path given its series, (unit, time)."""
        uniforms = rng.random(self.y.shape[:2])
        return markov.sample_paths(self.log_emission, self.initial, self.transition, uniforms)

    def best_paths(self) -> np.ndarray:
        """Return each unit's Viterbi path, (unit, time).

        The path is chosen up to the unit's last observation and then continued, or else padding a
        short series with NaN would move its last states towards those that tend to persist.
        """
        table, (n_units, n_times) = self.log_emission, self.y.shape[:2]
        lengths = n_times - (count_cells(self.y) > 0)[:, ::-1].argmax(axis=1)
        paths = np.empty((n_units, n_times), dtype=np.int64)
        for length in np.unique(lengths):
            units = np.flatnonzero(lengths == length)
            initial, transition = self._chain_of(units)
            paths[units, :length] = markov.viterbi(
                table[units, :length].copy(), initial, transition
            )
            if length < n_times:
                steps = transition[:, length - 1 :] if transition.shape[1] > 1 else transition
                first = steps[np.arange(len(steps)), 0, paths[units, length - 1]]
                onward = steps[:, 1:].copy() if steps.shape[1] > 1 else steps.copy()
                paths[units, length:] = markov.viterbi(table[units, length:].copy(), first, onward)
        return paths

    def _chain_of(self, units: slice | np.ndarray) -> list[np.ndarray]:
        return [x[units] if len(x) > 1 else x for x in (self.initial, self.transition)]
