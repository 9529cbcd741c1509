"""A model evaluated on a panel. Every result about the panel is read from this."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Final

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pm_mvhmm import markov
from pm_mvhmm.model.chain import INITIAL, LEAST_PROBABILITY, TRANSITION, held_until
from pm_mvhmm.model.classes.pairs import by_class, pairs_of
from pm_mvhmm.model.classes.part import CLASS_PROB
from pm_mvhmm.model.density import Densities, densities
from pm_mvhmm.model.design import NO_REGRESSORS, Regressors, for_units
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.panel import marks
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


def seen_moves(y: xr.DataArray) -> np.ndarray:
    """Mark the moves between each unit's first and last observed times, (unit, time − 1)."""
    is_observed = count_cells(y) > 0
    has_begun = np.logical_or.accumulate(is_observed, axis=1)
    goes_on = np.logical_or.accumulate(is_observed[:, ::-1], axis=1)[:, ::-1]
    return has_begun[:, :-1] & goes_on[:, 1:]


class Evaluation:
    """The parameters of a fit, or of one posterior draw, applied to the panel `y`.

    With `regressors`, `y` holds the scored cells, and `panel` all that was observed. Probabilities
    and paths of states have any classes summed out. Densities belong to its `pairs`.
    """

    def __init__(
        self,
        y: xr.DataArray,
        params: Parameters,
        regressors: Regressors = NO_REGRESSORS,
        panel: xr.DataArray | None = None,
    ) -> None:
        self.y, self.params, self.regressors = y, params, regressors
        self.panel = y if panel is None else panel

    def at(self, params: Parameters) -> "Evaluation":
        """Return that of other parameters on the same panel."""
        return Evaluation(self.y, params, self.regressors, self.panel)

    @property
    def pairs(self) -> "Evaluation":
        """The same with a state for each pair of a class and a state; without classes, itself."""
        return self._pairs if self.params.model.classes else self

    @cached_property
    def _pairs(self) -> "Evaluation":
        return self.at(pairs_of(self.params))

    def in_batches(self) -> Iterator["Evaluation"]:
        """Yield the same for batches of units, whose `pairs` need little room."""
        n_pairs = self.params.n_states * self.params.model.classes.size
        for units in batches(len(self.y), self.y.shape[1] * n_pairs):
            params, regressors = self.params.of_units(units), self.regressors.of_units(units)
            is_all = units.stop - units.start >= len(self.y)
            yield self if is_all else Evaluation(self.y[units], params, regressors)

    def _from_pairs(self, compute: Callable[["Evaluation"], Any]) -> list[np.ndarray]:
        """Join the (unit, ...) arrays that `compute` gives for the `pairs` of batches of units."""
        found = [compute(batch.pairs) for batch in self.in_batches()]
        return [np.concatenate(each) for each in zip(*found, strict=True)]

    def _by_class(self, table: np.ndarray) -> np.ndarray:
        return by_class(table, self.params.unpaired.n_states)

    @cached_property
    def known(self) -> np.ndarray | None:
        """The (unit, time) states that the panel tells, if it tells any."""
        return marks.known_of(self.y)

    @cached_property
    def _entries(self) -> np.ndarray:
        return marks.entries_of(self.y)

    def with_known(self, logs: np.ndarray) -> np.ndarray:
        """Put −∞ in a (unit, time, state) table, wherever another state is known."""
        if self.known is None:
            return logs
        is_open = marks.agrees_with(self.known, self.params.unpaired.n_states)
        return np.where(is_open[..., None, :], self._by_class(logs), -np.inf).reshape(logs.shape)

    def cell_counts(self) -> dict[str, np.ndarray]:
        """Return the (unit, time) `n_observed`, and `n_scored` if regressors may make that less."""
        counts = {"n_observed": count_cells(self.panel[:, -self.y.shape[1] :])}
        if self.params.terms.of_mean or self.panel.shape != self.y.shape:
            counts["n_scored"] = count_cells(self.y)
        return counts

    def chain_of(self, units: slice | np.ndarray = slice(None)) -> list[np.ndarray]:
        """Return `initial` and `transition` for some units, as `markov` takes them."""
        initial, transition = self._chain_of_states(units)
        by_name = {INITIAL.name: initial, TRANSITION.name: transition}
        return [np.array(self.params.paired(*each), float, order="C") for each in by_name.items()]

    def _chain_of_states(self, units: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        params, regressors = self.params.unpaired.of_units(units), self.regressors
        initial = params.initial_probs(for_units(regressors.initial, units))
        transition = params.transition_probs(for_units(regressors.by_step, units))
        if self.known is not None:
            # ECM rounds smaller ones to 0, which a known state of another panel might contradict.
            initial = np.maximum(initial, LEAST_PROBABILITY)
            transition = np.maximum(transition, LEAST_PROBABILITY * params.model.allowed)
        if self._entries.any():
            steps = np.arange(self.y.shape[1] - 1)
            transition = held_until(self._entries[units], transition, steps)
        return initial, transition

    def chains(self) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """Yield batches of units with their chains, which are too large to hold for all at once."""
        n_states = self.params.n_states
        n_steps = self.params.varying.get("transition", self.regressors.by_step).shape[1]
        n_steps = self.y.shape[1] if self._entries.any() else n_steps
        for units in batches(len(self.y), n_states * (self.y.shape[1] + n_steps * n_states)):
            yield units, self.chain_of(units)

    def mean_at(self, occasions: np.ndarray) -> np.ndarray:
        """Return (occasion or 1, state, row, col) means. Occasions count unit by unit."""
        means = self.params.means_at(*np.divmod(occasions, self.y.shape[1]))
        if not (terms := self.params.terms).of_mean:
            return means
        return means + terms.effect(self.params, self.regressors.at(self.y.shape, occasions))

    def densities(self, wanted: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, Densities]]:
        """Yield batches of occasions and their densities: all, or those of a (unit, time) mask."""
        assert not self.params.model.classes
        values = self.y.to_numpy()
        occasions = np.arange(values[..., 0, 0].size) if wanted is None else np.flatnonzero(wanted)
        n_terms = 1 + self.regressors.n_series
        for batch in batches(len(occasions), n_terms * self.params["mean"].size):
            at = occasions[batch]
            matrices = values[np.divmod(at, values.shape[1])]
            yield at, densities(matrices, self.mean_at(at), self.params)

    @cached_property
    def log_emission(self) -> np.ndarray:
        """The table of log p(observed cells and any known state | state), (unit, time, state)."""
        shape = (*self.y.shape[:2], self.params.n_states)
        require_memory(3 * 8 * np.prod(shape, dtype=float), "Finding the states of this panel")
        table = np.empty(shape)
        for occasions, found in self.densities():
            table.reshape(-1, shape[2])[occasions] = found.log_density
        if not np.isfinite(table).all():
            unit, time, state = np.argwhere(~np.isfinite(table))[0]
            raise ValueError(
                f"The density at {name_place(self.y, (unit, time))} cannot be computed in state "
                f"{state % self.params.unpaired.n_states}: the values are far beyond the scale of "
                "the fitted data, or the state's covariance is singular."
            )
        return self.with_known(table)

    def weighted_scores(self) -> np.ndarray:
        """Return each unit's term in the likelihood that is maximised, (unit,)."""
        return marks.weights_of(self.y) * self.smooth()[0]

    def smooth(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihood, (unit,), and p(state t | all y), (unit, time, state)."""
        if self.params.model.classes:
            log_likelihood, smoothed = self._from_pairs(self._smooth_over_classes)
            return log_likelihood, smoothed
        table = self.log_emission
        log_likelihood, smoothed = np.empty(len(table)), np.empty(table.shape)
        for units, chain in self.chains():
            results = markov.forward_backward(table[units], *chain)
            log_likelihood[units], smoothed[units] = results[:2]
        return log_likelihood, smoothed

    def _smooth_over_classes(self, pairs: "Evaluation") -> tuple[np.ndarray, np.ndarray]:
        log_likelihood, smoothed = pairs.smooth()
        return log_likelihood, self._by_class(smoothed).sum(axis=2)

    def class_probs(self) -> np.ndarray:
        """Return p(class | all y), (unit, unit_class)."""
        (at_first,) = self._from_pairs(lambda each: [each.smooth()[1][:, 0].copy()])
        return self._by_class(at_first).sum(axis=2)

    def _filter_over_classes(self, pairs: "Evaluation") -> tuple[np.ndarray, np.ndarray]:
        log_filtered, log_evidence = pairs.log_filter()
        return logsumexp(self._by_class(log_filtered), axis=2), log_evidence

    def log_filter(self) -> tuple[np.ndarray, np.ndarray]:
        """Return log p(state t | y up to t), and log p(y at t | y before t), (unit, time)."""
        if self.params.model.classes:
            log_filtered, log_evidence = self._from_pairs(self._filter_over_classes)
            return log_filtered, log_evidence
        table = self.log_emission
        log_filtered, log_evidence = np.empty(table.shape), np.empty(table.shape[:2])
        for units, chain in self.chains():
            log_filtered[units], log_evidence[units] = markov.log_filter(table[units], *chain)
        return log_filtered, log_evidence

    def log_predicted(self, log_filtered: np.ndarray) -> np.ndarray:
        """Return log p(state t | y before t), (unit, time, state), from the filter's result."""
        predicted = np.full(log_filtered.shape, -np.inf)
        for units, chain in self.chains():
            with np.errstate(divide="ignore"):
                predicted[units, 0], log_transition = map(np.log, chain)
            earlier, later = log_filtered[units, :-1], predicted[units, 1:]
            for k in range(self.params.n_states):
                np.logaddexp(later, earlier[..., k, None] + log_transition[:, :, k], out=later)
        return predicted

    def state_probs(self, kind: str) -> np.ndarray:
        """Return the smoothed, filtered or predicted probabilities, (unit, time, state)."""
        if kind == "smoothed":
            return self.smooth()[1]
        logs = self.log_filter()[0]
        return np.exp(logs if kind == "filtered" else self.log_predicted(logs))

    def sample_paths(self, rng: np.random.Generator) -> np.ndarray:
        """Draw each unit's path given its series, (unit, time)."""
        if self.params.model.classes:
            return self._from_pairs(lambda each: [each.sample_paths(rng)])[0] % self.params.n_states
        uniforms = rng.random(self.y.shape[:2])
        paths = (
            markov.sample_paths(self.log_emission[units], initial, transition, uniforms[units])
            for units, (initial, transition) in self.chains()
        )
        return np.concatenate(list(paths))

    def best_paths(self) -> np.ndarray:
        """Return each unit's most probable path, (unit, time).

        The path is chosen up to the unit's last observation and then continued, or else padding a
        short series with NaN would move its last states towards those that tend to persist.
        """
        if self.params.model.classes:
            return self._from_pairs(lambda each: [each.best_paths()])[0]
        table, states = self.log_emission, self.at(self.params.unpaired)
        if states.params.model.classes:
            table = self._by_class(table).copy()
            with np.errstate(divide="ignore"):
                table[:, 0] += np.log(states.params[CLASS_PROB.name])[:, None]
        lengths = self.y.shape[1] - marks.informative(self.y)[:, ::-1].argmax(axis=1)
        return np.concatenate([_best_paths(table[u], c, lengths[u]) for u, c in states.chains()])


def _best_paths(table: np.ndarray, chain: list[np.ndarray], lengths: np.ndarray) -> np.ndarray:
    paths = np.empty(table.shape[:2], dtype=np.int64)
    best = markov.viterbi if table.ndim == 3 else markov.best_shared_paths
    for length in np.unique(lengths):
        units = np.flatnonzero(lengths == length)
        initial, transition = (for_units(values, units) for values in chain)
        paths[units, :length] = best(table[units, :length].copy(), initial, transition)
        if length < table.shape[1]:
            steps = transition[:, length - 1 :] if transition.shape[1] > 1 else transition
            first = steps[np.arange(len(steps)), 0, paths[units, length - 1]]
            onward = steps[:, 1:].copy() if steps.shape[1] > 1 else steps.copy()
            paths[units, length:] = best(table[units, length:].copy(), first, onward)
    return paths
