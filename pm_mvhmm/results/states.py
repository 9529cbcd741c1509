"""What a panel says about its hidden states, at given parameters."""

from collections.abc import Iterator
from typing import Final

import numpy as np
import xarray as xr

from pm_mvhmm import markov
from pm_mvhmm.emissions import log_densities
from pm_mvhmm.memory import require_memory
from pm_mvhmm.messages import name_place
from pm_mvhmm.parameters import ParameterArrays
from pm_mvhmm.results.filtering import log_filter

_BATCH_FLOATS: Final = 2**20


def batches(n_items: int, floats_each: int, budget: int = _BATCH_FLOATS) -> Iterator[slice]:
    """Split `n_items` so that working arrays of `floats_each` an item stay within `budget`."""
    size = max(1, budget // floats_each)
    return (slice(first, first + size) for first in range(0, n_items, size))


def count_cells(y: xr.DataArray) -> np.ndarray:
    """Return the number of observed cells, (unit, time)."""
    return np.asarray(np.count_nonzero(~np.isnan(y.to_numpy()), axis=(2, 3)))


def emission_table(y: xr.DataArray, params: ParameterArrays) -> np.ndarray:
    """Return log p(observed cells | state), (unit, time, state)."""
    values, shape = y.to_numpy(), (*y.shape[:2], params.n_states)
    require_memory(3 * 8 * np.prod(shape, dtype=float), "Finding the states of this panel")
    table = np.empty(shape)
    for units in batches(len(values), values[0].size):
        table[units] = log_densities(values[units], params)
    if not np.isfinite(table).all():
        unit, time, state = np.argwhere(~np.isfinite(table))[0]
        raise ValueError(
            f"The density at {name_place(y, (unit, time))} cannot be computed in state {state}: "
            "the values are far beyond the scale of the fitted data, or the state's covariance "
            "is singular."
        )
    return table


def smooth(table: np.ndarray, params: ParameterArrays) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihood, (unit,), and p(state t | all y), (unit, time, state)."""
    log_likelihood, smoothed = np.empty(len(table)), np.empty(table.shape)
    for units in batches(len(table), table[0].size + params.transition.size):
        log_likelihood[units], smoothed[units], _, _ = markov.forward_backward(
            table[units], *params.chain()
        )
    return log_likelihood, smoothed


def smoothed_probs(y: xr.DataArray, params: ParameterArrays) -> np.ndarray:
    """Return p(state t | all y), (unit, time, state)."""
    return smooth(emission_table(y, params), params)[1]


def filtered_probs(y: xr.DataArray, params: ParameterArrays) -> np.ndarray:
    """Return p(state t | y up to t), (unit, time, state)."""
    return np.exp(log_filter(emission_table(y, params), params).filtered)


def predicted_probs(y: xr.DataArray, params: ParameterArrays) -> np.ndarray:
    """Return p(state t | y before t), (unit, time, state)."""
    probs = filtered_probs(y, params)
    probs[:, 1:] = probs[:, :-1] @ params.transition
    probs[:, 0] = params.initial
    return probs


STATE_PROBS: Final = {
    "smoothed": smoothed_probs,
    "filtered": filtered_probs,
    "predicted": predicted_probs,
}


def best_paths(y: xr.DataArray, params: ParameterArrays) -> np.ndarray:
    """Return each unit's Viterbi path, (unit, time).

    The path is chosen up to the unit's last observation and then continued, or else padding a
    short series with NaN would pull its last states towards those that tend to persist.
    """
    table, (initial, transition) = emission_table(y, params), params.chain()
    n_times = table.shape[1]
    lengths = n_times - (count_cells(y) > 0)[:, ::-1].argmax(axis=1)
    paths = np.empty(table.shape[:2], dtype=np.int64)
    for length in np.unique(lengths):
        units = np.flatnonzero(lengths == length)
        seen = np.ascontiguousarray(table[units, :length])
        paths[units, :length] = markov.viterbi(seen, initial, transition)
        if length < n_times:
            unseen = np.ascontiguousarray(table[units, length:])
            first = transition[0, 0][paths[units, length - 1]]
            paths[units, length:] = markov.viterbi(unseen, first, transition)
    return paths
