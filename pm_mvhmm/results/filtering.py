"""The forward recursion's own results, kept as logarithms so that nothing underflows."""

from typing import NamedTuple

import numpy as np

from pm_mvhmm import markov
from pm_mvhmm.parameters import ParameterArrays


class LogFilter(NamedTuple):
    """What is known of each unit, time by time."""

    filtered: np.ndarray  # (unit, time, state) log p(state t | y up to t)
    evidence: np.ndarray  # (unit, time) log p(y at t | y before t)


def log_filter(table: np.ndarray, params: ParameterArrays) -> LogFilter:
    """Filter a (unit, time, state) table of log-densities."""
    return LogFilter(*markov.log_filter(table, *params.chain()))


def log_predicted(log_filtered: np.ndarray, params: ParameterArrays) -> np.ndarray:
    """Return log p(state t | y before t), (unit, time, state)."""
    with np.errstate(divide="ignore"):
        log_initial, log_transition = np.log(params.initial), np.log(params.transition)
    predicted = np.empty(log_filtered.shape)
    predicted[:, 0] = log_initial
    predicted[:, 1:] = log_filtered[:, :-1, :1] + log_transition[0]
    for k in range(1, params.n_states):
        arrivals = log_filtered[:, :-1, k, None] + log_transition[k]
        predicted[:, 1:] = np.logaddexp(predicted[:, 1:], arrivals)
    return predicted
