"""How many units change state at each time."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.panel.dims import TIME
from pm_mvhmm.panel.marks import WEIGHT, weights_of
from pm_mvhmm.results.averages import average, average_of
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.labelling import labelled


def count_switches(model: Evaluation, draws: Sequence[Parameters] = ()) -> xr.Dataset:
    """Count the changes of state into each time, among units observed then and just before.

    With a posterior's `draws`, the path is decoded at their mean, and they share the expectation.
    """
    counted, draws = _observed_steps(model.y), draws or [model.params]
    centre = model.at(average_of(draws))
    variables = {
        "decoded": _switches_in(centre.best_paths(), counted),
        "expected": (average(_switch_probs, model, draws) * counted).sum(axis=0, where=counted > 0),
        "n_units": counted.sum(axis=0),
    }
    return labelled(model.y[:, 1:], {name: ((TIME,), array) for name, array in variables.items()})


def draw_switches(model: Evaluation, draws: Iterable[Parameters], random_seed: Any) -> np.ndarray:
    """Count those changes in paths drawn given the panel of `model`, (draw, time − 1)."""
    rng, counted = np.random.default_rng(random_seed), _observed_steps(model.y)
    paths = (model.at(draw).sample_paths(rng) for draw in draws)
    return np.array([_switches_in(each, counted) for each in paths])


def _observed_steps(y: xr.DataArray) -> np.ndarray:
    """Return what each step counts for, (unit, time − 1): 0 unless both ends have a cell."""
    observed = count_cells(y) > 0
    counted = observed[:, 1:] & observed[:, :-1]
    return counted * weights_of(y)[:, None] if WEIGHT in y.coords else counted


def _switches_in(paths: np.ndarray, counted: np.ndarray) -> np.ndarray:
    return (counted * (np.diff(paths) != 0)).sum(axis=0)


def _switch_probs(model: Evaluation) -> np.ndarray:
    """Return p(state t differs from state t − 1 | all y), (unit, time − 1)."""
    model = model.pairs  # A unit changes its pair just when it changes its state.
    filtered = model.log_filter()[0]
    predicted, staying = model.log_predicted(filtered)[:, 1:], filtered[:, :-1]
    for units, (_, transition) in model.chains():
        with np.errstate(divide="ignore"):
            staying[units] += np.log(transition.diagonal(axis1=2, axis2=3))
    np.subtract(staying, predicted, out=staying, where=np.isfinite(predicted))
    del predicted  # These tables can be as large as the panel.
    minus_arrived = np.expm1(staying, out=staying)  # −p(another state before | this state now)
    return -np.vecdot(model.smooth()[1][:, 1:], minus_arrived)
