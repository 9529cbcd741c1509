"""Filtering and smoothing for a batch of units, each perhaps with a chain of its own."""

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH
from pm_mvhmm.markov.layout import table_length
from pm_mvhmm.markov.logspace import forward, log_of
from pm_mvhmm.markov.scaled import Block, smooth_block


@subroutine
def of_unit(parameter: np.ndarray, unit: int) -> np.ndarray:
    """Return a unit's own entry of `parameter`, or the single one that all units share."""
    return parameter[unit if len(parameter) > 1 else 0]


@kernel
def log_filter(
    log_emission: np.ndarray, initial: np.ndarray, transition: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what is known of each unit, time by time.

    Returns
    -------
    log_filtered : (unit, time, state)
        log p(state t | y up to t).
    log_evidence : (unit, time)
        log p(y at t | y before t).
    """
    # Always in log space: the scaled sweep vouches only for what matters given the whole series.
    n_units, n_times, n_states = log_emission.shape
    log_filtered, log_evidence = np.empty(log_emission.shape), np.empty((n_units, n_times))
    for unit in range(n_units):
        log_transition = log_of(of_unit(transition, unit))
        filtered, evidence = forward(log_emission[unit], of_unit(initial, unit), log_transition)
        for t in range(n_times):
            log_evidence[unit, t] = evidence[t]
            for k in range(n_states):
                log_filtered[unit, t, k] = filtered[t, k]
    return log_filtered, log_evidence


@kernel
def forward_backward(
    log_emission: np.ndarray, initial: np.ndarray, transition: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each unit's log-likelihood, and its derivatives with respect to the arguments.

    Returns
    -------
    log_likelihood : (unit,)
    smoothed : (unit, time, state)
        p(state t | all y), which is the derivative with respect to `log_emission`.
    d_initial : (unit, state)
    d_transition : (unit, step, state, next_state)
    """
    n_units, n_times, n_states = log_emission.shape
    n_steps = transition.shape[1]
    log_likelihood, smoothed = np.empty(n_units), np.empty(log_emission.shape)
    d_initial = np.empty((n_units, n_states))
    d_transition = np.empty((n_units, n_steps, n_states, n_states))
    for first in range(0, n_units, WIDTH):
        table, block = _gather_block(log_emission, initial, transition, first)
        probs = np.zeros(table.shape)
        by_lane, by_initial, by_transition = smooth_block(table, block, probs)
        for lane in range(block.width):
            unit = first + lane
            log_likelihood[unit] = by_lane[lane]
            for j in range(n_states):
                d_initial[unit, j] = by_initial[j, lane]
                for t in range(n_times):
                    smoothed[unit, t, j] = probs[j, t * block.width + lane]
                for step in range(n_steps):
                    place = step * block.stride + lane
                    for k in range(n_states):
                        d_transition[unit, step, j, k] = by_transition[j, k, place]
    return log_likelihood, smoothed, d_initial, d_transition


@subroutine
def _gather_block(
    log_emission: np.ndarray, initial: np.ndarray, transition: np.ndarray, first: int
) -> tuple[np.ndarray, Block]:
    """Lay out the units from `first` on as a table and a block."""
    n_units, n_times, n_states = log_emission.shape
    n_steps = transition.shape[1]
    width = WIDTH if first + WIDTH < n_units else n_units - first
    table = np.zeros((n_states, table_length(n_times * width)))
    lengths, lane_initial = np.zeros(WIDTH), np.zeros((n_states, WIDTH))
    weights = np.zeros(WIDTH)
    stride = width if n_steps > 1 else 0
    lane_transition = np.zeros((n_states, n_states, table_length(n_steps * stride)))
    for lane in range(width):
        unit = first + lane
        own_initial, own_transition = of_unit(initial, unit), of_unit(transition, unit)
        lengths[lane], weights[lane] = n_times, 1.0
        for j in range(n_states):
            lane_initial[j, lane] = own_initial[j]
            for t in range(n_times):
                table[j, t * width + lane] = log_emission[unit, t, j]
            for step in range(n_steps):
                for k in range(n_states):
                    lane_transition[j, k, step * stride + lane] = own_transition[step, j, k]
    return table, Block(0, width, n_times, lengths, weights, lane_initial, lane_transition, stride)
