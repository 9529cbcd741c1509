"""The forward and backward recursions in log space, one unit at a time.

This is the definition: exact for any valid parameters, zeros included. Throughout,
`log_emission` is (time, state), `initial` is (state,), and `transition` is (step, state,
next_state), where a single step serves all times.
"""

import math

import numpy as np

from pm_mvhmm.compiled.jit import subroutine

# A derivative at a probability of zero can pass the largest float. It stops at 1e300.
_LOG_LARGEST_DERIVATIVE = math.log(1e300)


@subroutine
def log_sum_exp(terms: np.ndarray) -> float:
    """Return log Σ exp(terms)."""
    peak = -math.inf
    for i in range(len(terms)):
        if terms[i] > peak or math.isnan(terms[i]):
            peak = terms[i]
    if not math.isfinite(peak):
        return peak
    rescaled = 0.0
    for i in range(len(terms)):
        rescaled += math.exp(terms[i] - peak)
    return peak + math.log(rescaled)


@subroutine
def log_of(transition: np.ndarray) -> np.ndarray:
    """Return the logarithm of a (step, state, next_state) array."""
    result = np.empty(transition.shape)
    for step in range(transition.shape[0]):
        for j in range(transition.shape[1]):
            for k in range(transition.shape[2]):
                result[step, j, k] = math.log(transition[step, j, k])
    return result


@subroutine
def forward(
    log_emission: np.ndarray, initial: np.ndarray, log_transition: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return log p(state t | y up to t), (time, state), and log p(y at t | y before t), (time,)."""
    n_times, n_states = log_emission.shape
    log_filtered = np.empty((n_times, n_states))
    log_evidence = np.empty(n_times)
    terms, joint = np.empty(n_states), np.empty(n_states)
    for t in range(n_times):
        step = t - 1 if len(log_transition) > 1 else 0
        for k in range(n_states):
            if t == 0:
                joint[k] = math.log(initial[k]) + log_emission[t, k]
                continue
            for j in range(n_states):
                terms[j] = log_filtered[t - 1, j] + log_transition[step, j, k]
            joint[k] = log_sum_exp(terms) + log_emission[t, k]
        log_evidence[t] = log_sum_exp(joint)
        for k in range(n_states):
            impossible = joint[k] == -math.inf
            log_filtered[t, k] = joint[k] if impossible else joint[k] - log_evidence[t]
    return log_filtered, log_evidence


@subroutine
def smooth_unit(
    log_emission: np.ndarray, initial: np.ndarray, transition: np.ndarray, length: int
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Return the log-likelihood, and its derivative with respect to each of the three arrays.

    That for `log_emission` is p(state t | all y). Times from `length` on add nothing to the
    other two. An impossible series has derivatives of zero.
    """
    n_times, n_states = log_emission.shape
    log_transition = log_of(transition)
    log_filtered, log_evidence = forward(log_emission, initial, log_transition)
    log_likelihood = 0.0
    for t in range(n_times):
        log_likelihood += log_evidence[t]

    smoothed = np.zeros((n_times, n_states))
    d_initial, d_transition = np.zeros(n_states), np.zeros(transition.shape)
    log_future, ahead, terms = np.zeros(n_states), np.empty(n_states), np.empty(n_states)
    for t in range(n_times - 1 if math.isfinite(log_likelihood) else -1, -1, -1):
        step = t - 1 if len(transition) > 1 else 0
        for k in range(n_states):
            smoothed[t, k] = math.exp(log_filtered[t, k] + log_future[k])
            ahead[k] = log_emission[t, k] - log_evidence[t] + log_future[k]
            if t == 0 and length > 0:
                d_initial[k] = _saturating_exp(ahead[k])
        if t == 0:
            break
        for j in range(n_states):
            for k in range(n_states):
                terms[k] = log_transition[step, j, k] + ahead[k]
                if t < length:
                    d_transition[step, j, k] += _saturating_exp(log_filtered[t - 1, j] + ahead[k])
            log_future[j] = log_sum_exp(terms)
    return log_likelihood, smoothed, d_initial, d_transition


@subroutine
def _saturating_exp(x: float) -> float:
    return math.exp(x if x < _LOG_LARGEST_DERIVATIVE else _LOG_LARGEST_DERIVATIVE)
