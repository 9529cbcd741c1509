"""Summaries of the hidden chain."""

from collections.abc import Iterable
from typing import Any, Final

import numpy as np
import xarray as xr

from pm_mvhmm import markov
from pm_mvhmm.dims import TIME
from pm_mvhmm.parameters import ParameterArrays
from pm_mvhmm.results.filtering import log_filter, log_predicted
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.results.states import batches, best_paths, count_cells, emission_table, smooth

_SQUARINGS: Final = 1100  # 2**1100 steps outlast the smallest probability that a float can hold.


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


def count_switches(y: xr.DataArray, params: ParameterArrays) -> xr.Dataset:
    """Count the changes of state into each time, among units observed then and just before."""
    counted = _observed_steps(y)
    table, expected = emission_table(y, params), np.zeros(counted.shape[1])
    for units in batches(len(table), table[0].size):
        expected += _switch_probs(table[units], params).sum(axis=0, where=counted[units])
    variables = {
        "decoded": _switches_in(best_paths(y, params), counted),
        "expected": expected,
        "n_units": counted.sum(axis=0),
    }
    return labelled(y[:, 1:], {name: ((TIME,), array) for name, array in variables.items()})


def draw_switches(
    y: xr.DataArray, draws: Iterable[ParameterArrays], random_seed: Any
) -> np.ndarray:
    """Count those changes in paths drawn given `y`, (draw, time − 1)."""
    rng, counted, counts = np.random.default_rng(random_seed), _observed_steps(y), []
    for draw in draws:
        paths = markov.sample_paths(emission_table(y, draw), *draw.chain(), rng.random(y.shape[:2]))
        counts.append(_switches_in(paths, counted))
    return np.array(counts)


def _observed_steps(y: xr.DataArray) -> np.ndarray:
    """Mark the steps with an observed cell at both ends, (unit, time − 1)."""
    observed = count_cells(y) > 0
    return observed[:, 1:] & observed[:, :-1]


def _switches_in(paths: np.ndarray, counted: np.ndarray) -> np.ndarray:
    return (counted & (np.diff(paths) != 0)).sum(axis=0)


def _switch_probs(table: np.ndarray, params: ParameterArrays) -> np.ndarray:
    """Return p(state t differs from state t − 1 | all y), (unit, time − 1)."""
    filtered = log_filter(table, params).filtered
    predicted = log_predicted(filtered, params)[:, 1:]
    with np.errstate(divide="ignore"):
        staying = filtered[:, :-1] + np.log(params.transition.diagonal())
    came_from_elsewhere = -np.expm1(staying - np.where(np.isfinite(predicted), predicted, 0))
    return (smooth(table, params)[1][:, 1:] * came_from_elsewhere).sum(axis=2)
