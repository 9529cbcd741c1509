"""What each step of an iteration does for a chain with covariates. Only those fits compile it.

The probabilities and the expected moves exist for one block of units at a time.
"""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, lane_numbers, load, splat, store, total, where
from pm_mvhmm.compiled.linking import Array1, Array2, Array3, Indices, linked
from pm_mvhmm.markov.layout import table_length
from pm_mvhmm.markov.scaled import Block, block_lengths, smooth_block
from pm_mvhmm.model.chain import PseudoCounts
from pm_mvhmm.model.logit import update as logit
from pm_mvhmm.model.logit.update import Logit


class Logits(NamedTuple):
    """A run's two logits. The first state's patterns are the units.

    The moves' patterns follow the order of `markov.layout`, from the second time on. Where they
    do not vary by unit there is one block of them, and where not by time, one time.
    """

    active: bool
    by_unit: bool
    by_time: bool
    initial: Logit
    transition: Logit


class Chain(NamedTuple):
    """The chain's parameters."""

    initial: Array1
    transition: Array2
    initial_slope: Array2
    transition_slope: Array3


@linked
def expect(
    logits: Logits, chain: Chain, emission: Array2, lengths: Indices, n_times: int, probs: Array2
) -> float:
    """Do as `markov.counts.expected_counts`, but leave the counts in the logits' sums."""
    (first_states, moves), n_states = _coefficients(chain), len(emission)
    n_steps, widest = n_times - 1 if logits.by_time else 1, min(WIDTH, len(lengths))
    initial, by_lane = np.empty((1, n_states, WIDTH)), np.empty(WIDTH)
    transition = np.zeros((n_states, n_states, table_length(n_steps * widest)))
    initial_sums, transition_sums = _cleared(logits.initial), _cleared(logits.transition)
    log_likelihood = 0.0
    for first in range(0, len(lengths), WIDTH):
        start, width = first * n_times, block_lengths(lengths, first, by_lane)
        step_width = width if logits.by_unit else widest
        pattern, count = first * n_steps * logits.by_unit, n_steps * step_width
        _write_probs(logits.initial, first_states, first, width, initial)
        if logits.by_unit or first == 0:
            _write_probs(logits.transition, moves, pattern, count, transition)
        stride = step_width * logits.by_time
        block = Block(start, width, n_times, by_lane, initial[0], transition, stride)
        by_unit, d_initial, d_transition = smooth_block(emission, block, probs)
        log_likelihood += total(where(lane_numbers() < width, load(by_unit, 0), 0.0))
        d_first = d_initial.reshape(initial.shape)
        _add_outcomes(logits.initial, initial_sums, first, width, initial, d_first)
        _add_outcomes(logits.transition, transition_sums, pattern, count, transition, d_transition)
    _write_sums(logits.initial, initial_sums)
    _write_sums(logits.transition, transition_sums)
    return log_likelihood


@linked
def update(logits: Logits, chain: Chain, prior: PseudoCounts) -> None:
    """Update the chain from the sums that `expect` left."""
    probs, slopes = _as_one_row(chain)
    logit.update(logits.initial, probs, slopes, PseudoCounts(prior.each, 0.0))
    logit.update(logits.transition, chain.transition, chain.transition_slope, prior)


@linked
def log_prior(logits: Logits, chain: Chain) -> float:
    """Return the log prior density of the slopes, up to a constant."""
    first_states, moves = _coefficients(chain)
    of_moves = logit.log_prior(logits.transition, moves, 0, len(moves))
    return logit.log_prior(logits.initial, first_states, 0, 1) + of_moves


@linked
def expected_log_prob(logits: Logits, chain: Chain) -> float:
    """Return E log p(paths), from the sums that `expect` left."""
    first_states, moves = _coefficients(chain)
    of_moves = logit.expected_log_prob(logits.transition, moves, 0, len(moves))
    return logit.expected_log_prob(logits.initial, first_states, 0, 1) + of_moves


LINKED = (expect, update, log_prior, expected_log_prob)


@subroutine
def _as_one_row(chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    n_columns, n_states = chain.initial_slope.shape
    return chain.initial.reshape(1, n_states), chain.initial_slope.reshape(n_columns, 1, n_states)


@subroutine
def _coefficients(chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    first_states = logit.coefficients_of(*_as_one_row(chain))
    return first_states, logit.coefficients_of(chain.transition, chain.transition_slope)


@subroutine
def _cleared(own: Logit) -> np.ndarray:
    """Set the weights to 0, and return sums for each lane to add to."""
    for j in range(len(own.weights)):
        for at in range(0, own.weights.shape[1], WIDTH):
            store(own.weights, (j, at), 0.0)
    return np.zeros((*own.sums.shape, WIDTH))


@subroutine
def _write_probs(
    own: Logit, coefficients: np.ndarray, pattern: int, count: int, probs: np.ndarray
) -> None:
    for j in range(len(probs)):
        for at in range(0, count, WIDTH):
            logit.write_probs(own, coefficients, j, pattern + at, probs, at)


@subroutine
def _add_outcomes(
    own: Logit, sums: np.ndarray, pattern: int, count: int, probs: np.ndarray, gradient: np.ndarray
) -> None:
    """Add the expected outcomes of `count` patterns: each probability times its derivative."""
    for j in range(len(probs)):
        for at in range(0, count, WIDTH):
            weight = splat(0.0)
            for k in range(probs.shape[1]):
                outcomes = load(probs, (j, k, at)) * load(gradient, (j, k, at))
                weight += outcomes
                for a in range(len(sums)):
                    added = outcomes * load(own.covariates, (a, pattern + at))
                    store(sums, (a, j, k, 0), load(sums, (a, j, k, 0)) + added)
            store(own.weights, (j, pattern + at), load(own.weights, (j, pattern + at)) + weight)


@subroutine
def _write_sums(own: Logit, by_lane: np.ndarray) -> None:
    for a in range(by_lane.shape[0]):
        for j in range(by_lane.shape[1]):
            for k in range(by_lane.shape[2]):
                own.sums[a, j, k] = total(load(by_lane, (a, j, k, 0)))
