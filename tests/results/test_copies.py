"""No result shares memory with a fit, whether or not this pandas would let a user write to it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_mvhmm as mv
from pm_mvhmm.support.versions import arviz_groups
from tests.models import random_panel, random_params
from tests.results.known import SETTINGS, estimate_at
from tests.results.test_fit import PANEL_METHODS

PARAMS = random_params()
LABELS = {
    "numbers": lambda n: np.arange(10, 10 + n),
    "range": lambda n: range(10, 10 + n),
    "text": lambda n: np.array(list("abcdefghij"[:n]), dtype=object),
    "dates": lambda n: pd.date_range("2001-01-01", periods=n),
}


def arrays_in(result):
    if isinstance(result, pd.DataFrame):
        return [column.to_numpy() for _, column in result.items()]
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name="result")
    arrays = [variable.values for variable in result.variables.values()]
    return arrays + [index.to_numpy() for index in result.indexes.values()]


def results_of(selection):
    fit = selection.best
    results = {name: getattr(fit, name)() for name in (*PANEL_METHODS, "to_dataframe")}
    results |= {"y": fit.y, "params": fit.params, "prior": fit.prior.mean, "table": selection.table}
    results |= {"forecast": fit.forecast(1), "decomposition": fit.decomposition()}
    return results | arviz_groups(selection.to_arviz()) | {"selection's y": selection.y}


def shares_memory(one, other):
    return any(np.shares_memory(a, b) for a in arrays_in(one) for b in arrays_in(other))


def panel_with(kind):
    y = random_panel(n_units=4, n_times=5, missing=0.1)
    labels = {dim: LABELS[kind](n) for dim, n in y.sizes.items()}
    return y.assign_coords(labels | {"area": ("unit", np.arange(4.0))})


@pytest.mark.parametrize("kind", LABELS)
def test_results_share_no_memory_with_each_other_or_with_the_arguments(kind):
    y = panel_with(kind)
    mean = y.mean(["unit", "time"])
    settings = replace(SETTINGS, prior=mv.Prior(mean=mean))
    selection = mv.Selection(y.copy(), [estimate_at(PARAMS)], settings, "bic")
    first, second = results_of(selection), results_of(selection)
    for name, result in first.items():
        for other in (second[name], y, mean):
            assert not shares_memory(result, other), name


@pytest.mark.parametrize("kind", LABELS)
def test_a_prior_and_a_simulation_have_labels_of_their_own(kind):
    y = panel_with(kind)
    params = mv.fit(y, 2, init=PARAMS, tol=0, max_iter=1).params
    assert not shares_memory(mv.simulate(params, 2, 2, random_seed=0), params)
    assert not shares_memory(mv.Prior(mean=y[0, 0].fillna(0)).mean, y)


def test_changing_the_panel_after_fitting_leaves_the_fit_alone():
    units = np.arange(4)
    y = panel_with("numbers").assign_coords(unit=pd.Index(units, copy=False))
    fit = mv.fit(y, 2, init=PARAMS, tol=0, max_iter=1)
    units += 100
    assert y["unit"].values.tolist() == [100, 101, 102, 103]
    assert fit.y["unit"].values.tolist() == fit.score()["unit"].values.tolist() == [0, 1, 2, 3]
