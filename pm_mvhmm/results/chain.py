"""Summaries of the hidden chain, and the *scores* of its moves.

A move's score is its probability given the series so far, less what the chain predicted.
"""

from collections.abc import Iterator
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.model.chain import TRANSITION, occasions_read
from pm_mvhmm.model.classes.pairs import by_class
from pm_mvhmm.model.design import NO_VALUES, for_units
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.panel.marks import weights_of
from pm_mvhmm.results.evaluation import Evaluation, batches, count_cells

_SQUARINGS: Final = 1100  # 2**1100 steps outlast the smallest probability that a float can hold.


class Occupancy(NamedTuple):
    """The covariates at which a panel's units start and move, over which a chain is averaged.

    The chain at the average covariates may be nobody's, as with an indicator for each country.
    """

    first: np.ndarray  # (unit or 1, 1, column) of the units that have a scored cell
    weights: np.ndarray  # (unit or 1,) of those
    moves: np.ndarray  # (pattern, column) the distinct covariates of the moves
    shares: np.ndarray  # (pattern, state) the share of each state's moves that each one has

    @classmethod
    def of(cls, model: Evaluation) -> "Occupancy":
        """Find it in the panel of `model`."""
        is_scored, regressors = count_cells(model.y).any(axis=1), model.regressors
        first, weights = for_units(regressors.initial, is_scored), weights_of(model.y)
        of_first = weights[is_scored] if len(first) > 1 else np.ones(1)
        if not regressors.transition.size:
            return cls(first, of_first, NO_VALUES[0], np.ones((1, model.params.n_states)))
        is_made = occasions_read(TRANSITION.name, model.y)[:, 1:, 0, 0]
        by_move = np.broadcast_to(regressors.by_step, (*is_made.shape, regressors.by_step.shape[2]))
        leaving = (model.smooth()[1] * weights[:, None, None])[:, :-1][is_made]
        leaving[:, ~leaving.any(axis=0)] = 1  # A state that nobody is in takes all moves alike.
        return cls(first, of_first, *_pooled(by_move[is_made], leaving / leaving.sum(axis=0)))

    def initial(self, params: Parameters) -> np.ndarray:
        """Return the average probabilities of the first state, (state,)."""
        return np.average(params.initial_probs(self.first), 0, self.weights)

    def transition(self, params: Parameters) -> np.ndarray:
        """Return the average probabilities of the moves, (state, next_state)."""
        return self.transition_at(params, np.zeros((1, self.moves.shape[1])))[0]

    def transition_at(self, params: Parameters, shifts: np.ndarray) -> np.ndarray:
        """Do the same with each of the (point, column) `shifts` added to the covariates."""
        total = np.zeros((len(shifts), params.n_states, params.n_states))
        for some in batches(len(self.moves), total.size + shifts.size):
            probs = params.transition_probs(shifts[:, None] + self.moves[some])
            total += np.einsum("nj,pnjk->pjk", self.shares[some], probs)
        return total

    def without(self, columns: list[int]) -> "Occupancy":
        """Return the same moves, with some `columns` at their averages."""
        moves = self.moves.copy()
        moves[:, columns] = 0
        return Occupancy(self.first, self.weights, *_pooled(moves, self.shares))


def _pooled(moves: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add up the `shares` of the moves that have the same covariates."""
    patterns, of_move = np.unique(moves, axis=0, return_inverse=True)
    pooled = np.zeros((len(patterns), shares.shape[1]))
    np.add.at(pooled, of_move, shares)
    return patterns, pooled


def long_run_distribution(initial: np.ndarray, transition: np.ndarray) -> np.ndarray:
    """Return the share of all time that a chain started from `initial` spends in each state."""
    # Pausing half the time keeps those shares and ends any periodicity. Squaring subtracts nothing,
    # so unlike an eigenvector it stays accurate for reducible and nearly reducible chains.
    power = (transition + np.eye(len(transition))) / 2
    for _ in range(_SQUARINGS):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return initial @ power


def dwell_times(transition: np.ndarray) -> np.ndarray:
    """Return the expected length of a stay in each state."""
    leaving = transition.sum(axis=1, where=~np.eye(len(transition), dtype=bool))
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / leaving


def expected_moves(fitted: Evaluation) -> np.ndarray:
    """Count the (state, next_state) moves over which the likelihood reads the chain."""
    return np.sum([_expected_moves(batch) for batch in fitted.in_batches()], axis=0)


def _expected_moves(fitted: Evaluation) -> np.ndarray:
    n_states, pairs = fitted.params.n_states, fitted.pairs
    is_made = occasions_read(TRANSITION.name, fitted.y)
    log_filtered, counts = pairs.log_filter()[0], np.zeros((n_states, n_states))
    with np.errstate(divide="ignore"):
        log_gains = _log_gains(fitted, log_filtered, np.log(pairs.smooth()[1]))
    for units in batches(len(log_filtered), 4 * n_states * log_filtered[0].size):
        moves = _move_probs(log_filtered[units, :-1], fitted.chain_of(units)[1], log_gains[units])
        counts += moves[is_made[units, 1:, 0, 0]].sum(axis=0)
    return counts


def _log_gains(fitted: Evaluation, log_filtered: np.ndarray, log_probs: np.ndarray) -> np.ndarray:
    """Return the log of the pairs' later probabilities, over those that were predicted."""
    log_predicted = fitted.pairs.log_predicted(log_filtered)[:, 1:]
    return log_probs[:, 1:] - np.where(np.isfinite(log_predicted), log_predicted, 0)


def _move_probs(
    log_earlier: np.ndarray, transition: np.ndarray, log_gains: np.ndarray
) -> np.ndarray:
    """Return those of (unit, step, state, next_state) moves, from the filter and gains by pair."""
    earlier, gains = (by_class(x, transition.shape[-1]) for x in (log_earlier, log_gains))
    with np.errstate(divide="ignore"):
        logs = earlier[..., None] + np.log(transition)[:, :, None] + gains[..., None, :]
    return np.exp(logs).sum(axis=2)


def move_scores(fitted: Evaluation, log_filtered: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the (unit, step, move) scores and their variances, for batches of units.

    The moves between two different states come row by row. Two more entries add up all the moves
    to a higher state, and all those to a lower one. A variance is as if the states were seen.
    `log_filtered` is that of the `pairs` of `fitted`.
    """
    n_states, is_observed = fitted.params.n_states, count_cells(fitted.y)[:, 1:, None] > 0
    log_gains = _log_gains(fitted, log_filtered, log_filtered)
    is_up = np.triu(np.ones((n_states, n_states), bool), 1)

    def by_move(values: np.ndarray) -> list[np.ndarray]:
        """Return (..., state, next_state) `values` by move, and their sums up and down by state."""
        sums = ((values * is_in).sum(axis=-1) for is_in in (is_up, is_up.T))
        return [values[..., is_up | is_up.T], *sums]

    for units in batches(len(log_filtered), 4 * n_states * log_filtered[0].size):
        transition, log_earlier = fitted.chain_of(units)[1], log_filtered[units, :-1]
        moves = _move_probs(log_earlier, transition, log_gains[units])
        scores = by_move(moves - moves.sum(axis=3, keepdims=True) * transition)
        earlier = by_class(np.exp(log_earlier), n_states).sum(axis=2)
        origins = earlier.repeat(n_states - 1, axis=2), earlier, earlier
        variances = [w * p * (1 - p) for w, p in zip(origins, by_move(transition), strict=True)]
        yield tuple(
            np.dstack([each, up.sum(axis=2), down.sum(axis=2)]) * is_observed[units]
            for each, up, down in (scores, variances)
        )
