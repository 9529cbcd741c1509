"""Whole paths of states: the most probable one, and random ones."""

import math

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.markov.logspace import forward, log_of, log_sum_exp
from pm_mvhmm.markov.smoothing import of_unit


@kernel
def viterbi(log_emission: np.ndarray, initial: np.ndarray, transition: np.ndarray) -> np.ndarray:
    """Return the path that maximises p(path | all y), (unit, time)."""
    n_units, n_times, n_states = log_emission.shape
    paths = np.empty((n_units, n_times), np.int64)
    best, came_from = np.empty((n_times, n_states)), np.zeros((n_times, n_states), np.int64)
    terms = np.empty(n_states)
    for unit in range(n_units):
        log_transition = log_of(of_unit(transition, unit))
        for k in range(n_states):
            best[0, k] = math.log(of_unit(initial, unit)[k]) + log_emission[unit, 0, k]
        for t in range(1, n_times):
            step = t - 1 if len(log_transition) > 1 else 0
            for k in range(n_states):
                for j in range(n_states):
                    terms[j] = best[t - 1, j] + log_transition[step, j, k]
                came_from[t, k] = _argmax(terms)
                best[t, k] = terms[came_from[t, k]] + log_emission[unit, t, k]
        state = _argmax(best[n_times - 1])
        for t in range(n_times - 1, -1, -1):
            paths[unit, t] = state
            state = came_from[t, state]
    return paths


@kernel
def sample_paths(
    log_emission: np.ndarray, initial: np.ndarray, transition: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """Draw from p(path | all y), (unit, time), by forward filtering and backward sampling.

    `uniforms`, (unit, time), holds the random numbers, from [0, 1).
    """
    n_units, n_times, n_states = log_emission.shape
    paths = np.empty((n_units, n_times), np.int64)
    terms = np.empty(n_states)
    for unit in range(n_units):
        log_transition = log_of(of_unit(transition, unit))
        log_filtered, _ = forward(log_emission[unit], of_unit(initial, unit), log_transition)
        for t in range(n_times - 1, -1, -1):
            step = t if len(log_transition) > 1 else 0
            for j in range(n_states):
                terms[j] = log_filtered[t, j]
                if t < n_times - 1:
                    terms[j] += log_transition[step, j, paths[unit, t + 1]]
            paths[unit, t] = pick(terms, uniforms[unit, t])
    return paths


@subroutine
def _argmax(values: np.ndarray) -> int:
    winner = 0
    for i in range(len(values)):
        if values[i] > values[winner]:
            winner = i
    return winner


@subroutine
def pick(log_weights: np.ndarray, uniform: float) -> int:
    """Return the position that a uniform number falls on, among some weights."""
    log_total = log_sum_exp(log_weights)
    for i in range(len(log_weights)):
        uniform -= math.exp(log_weights[i] - log_total)
        if uniform < 0:
            return i
    return _argmax(log_weights)  # Rounding left the weights a hair short of 1.
