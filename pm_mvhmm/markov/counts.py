"""Forward-backward for units that share one chain: the expected counts that ECM needs."""

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, lane_numbers, load, store, total, where
from pm_mvhmm.markov.classes import smooth_units
from pm_mvhmm.markov.layout import Units
from pm_mvhmm.markov.scaled import Block, gather_units


@subroutine
def _chain_in_lanes(initial: np.ndarray, transition: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repeat one chain in every lane, as a `Block` takes it."""
    n_states = len(initial)
    by_state, by_move = np.empty((n_states, WIDTH)), np.empty((n_states, n_states, WIDTH))
    for j in range(n_states):
        store(by_state, (j, 0), initial[j])
        for k in range(n_states):
            store(by_move, (j, k, 0), transition[j, k])
    return by_state, by_move


@subroutine
def expected_counts(
    log_emission: np.ndarray,
    units: Units,
    initial: np.ndarray,
    transition: np.ndarray,
    smoothed: np.ndarray,
    counts: tuple[np.ndarray, np.ndarray],
) -> float:
    """Return the log-likelihood, and write the expected `counts` of first states and of moves.

    `log_emission` and `smoothed`, which is overwritten, are (state or pair, occasion) tables.
    """
    n_units, n_times, n_states = len(units.lengths), units.n_times, len(initial)
    lane_initial, lane_transition = _chain_in_lanes(initial, transition)
    lengths, weights, log_likelihood = np.zeros(WIDTH), np.zeros(WIDTH), 0.0
    initial_counts, transition_counts = counts
    for j in range(0 if units.first else n_states):
        initial_counts[j] = 0.0
        for k in range(n_states):
            transition_counts[j, k] = 0.0
    for first in range(0, n_units, WIDTH):
        start, width = first * n_times, gather_units(units, first, lengths, weights)
        block = Block(start, width, n_times, lengths, weights, lane_initial, lane_transition, 0)
        by_unit, d_initial, d_transition = smooth_units(log_emission, block, smoothed)
        in_use = lane_numbers() < width
        log_likelihood += total(where(in_use, load(by_unit, 0), 0.0))
        for j in range(n_states):
            initial_counts[j] += total(where(in_use, initial[j] * load(d_initial, (j, 0)), 0.0))
            for k in range(n_states):
                moves = transition[j, k] * load(d_transition, (j, k, 0))
                transition_counts[j, k] += total(where(in_use, moves, 0.0))
    return log_likelihood
