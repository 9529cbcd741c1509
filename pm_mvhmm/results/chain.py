"""Summaries of the hidden chain."""

from collections.abc import Iterable
from typing import Any, Final

import numpy as np
import xarray as xr

from pm_mvhmm.model.logit.part import transition_probs
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.panel.dims import NEXT_STATE, STATE, TIME, UNIT
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.labelling import labelled, labelled_array
from pm_mvhmm.support.memory import require_memory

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


def moves_by_occasion(model: Evaluation) -> xr.DataArray:
    """Return the probabilities of the move into each time, (unit, time, state, next_state)."""
    y, n_states = model.y, model.params.n_states
    shape = (*y.shape[:2], n_states, n_states)
    remedy = "Ask for fewer units or times."
    require_memory(4 * 8 * np.prod(shape, dtype=float), "A matrix for every occasion", remedy)
    probs = np.broadcast_to(transition_probs(model.params, model.regressors.transition), shape)
    dims, states = (UNIT, TIME, STATE, NEXT_STATE), np.arange(n_states)
    return labelled_array(y, "transition_probs", dims, probs.copy(), next_state=states)


def count_switches(model: Evaluation) -> xr.Dataset:
    """Count the changes of state into each time, among units observed then and just before."""
    counted = _observed_steps(model.y)
    variables = {
        "decoded": _switches_in(model.best_paths(), counted),
        "expected": _switch_probs(model).sum(axis=0, where=counted),
        "n_units": counted.sum(axis=0),
    }
    return labelled(model.y[:, 1:], {name: ((TIME,), array) for name, array in variables.items()})


def draw_switches(model: Evaluation, draws: Iterable[Parameters], random_seed: Any) -> np.ndarray:
    """Count those changes in paths drawn given the panel of `model`, (draw, time − 1)."""
    rng, counted = np.random.default_rng(random_seed), _observed_steps(model.y)
    paths = (Evaluation(model.y, draw, model.regressors).sample_paths(rng) for draw in draws)
    return np.array([_switches_in(each, counted) for each in paths])


def _observed_steps(y: xr.DataArray) -> np.ndarray:
    """Mark the steps with an observed cell at both ends, (unit, time − 1)."""
    observed = count_cells(y) > 0
    return observed[:, 1:] & observed[:, :-1]


def _switches_in(paths: np.ndarray, counted: np.ndarray) -> np.ndarray:
    return (counted & (np.diff(paths) != 0)).sum(axis=0)


def _switch_probs(model: Evaluation) -> np.ndarray:
    """Return p(state t differs from state t − 1 | all y), (unit, time − 1)."""
    filtered = model.log_filter()[0]
    predicted, staying = model.log_predicted(filtered)[:, 1:], filtered[:, :-1]
    for units, (_, transition) in model.chains():
        with np.errstate(divide="ignore"):
            staying[units] += np.log(transition.diagonal(axis1=2, axis2=3))
    np.subtract(staying, predicted, out=staying, where=np.isfinite(predicted))
    del predicted  # These tables can be as large as the panel.
    minus_arrived = np.expm1(staying, out=staying)  # −p(another state before | this state now)
    return -np.vecdot(model.smooth()[1][:, 1:], minus_arrived)
