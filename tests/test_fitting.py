"""The arguments and warnings of `fit` and `select`."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_mvhmm as mv
from examples import simulated_italy
from pm_mvhmm import example
from pm_mvhmm.support import memory
from tests.models import random_panel, random_params

Y = random_panel(n_states=3, n_units=30)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_states": 0}, "`n_states` must be at least 1"),
        ({"n_states": 2.5}, "`n_states` must be a whole number"),
        ({"structure": "VEV-EX"}, "nearest codes are VEV-E"),
        ({"emission": "student"}, "`emission` must be one of"),
        ({"search": "quick"}, "`search` must be one of"),
        ({"prior": "flat"}, "`prior` must be None or a Prior"),
        ({"tol": -1}, "`tol`"),
        ({"tol": float("nan")}, "`tol`"),
        ({"max_iter": 0}, "`max_iter`"),
        ({"n_jobs": 0}, "`n_jobs`"),
        ({"random_seed": -1}, "`random_seed`"),
        ({"init": random_params(n_states=3)}, "`init` has 3 states"),
        ({"init": random_params(n_rows=3)}, r"for \(3, 3\) matrices"),
    ],
)
def test_a_wrong_argument_of_fit_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mv.fit(Y, **{"n_states": 2} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_states": []}, "`n_states` is empty"),
        ({"structures": "X??-EE"}, "No structure matches"),
        ({"criterion": "waic"}, "`criterion` must be one of"),
        ({"executor": 4}, "`executor` must be"),
    ],
)
def test_a_wrong_argument_of_select_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mv.select(Y, **{"n_states": 2} | options)


@pytest.mark.parametrize(
    ("n_states", "edge"), [([1, 2], "most"), ([4, 5], "fewest"), ([2, 3, 4], None), (2, None)]
)
def test_a_best_model_at_the_edge_of_the_range_is_pointed_out(n_states, edge):
    with warnings.catch_warnings(record=True, action="always") as caught:
        mv.select(Y, n_states, "VVV-VV", random_seed=0, progressbar=False)
    assert [edge in str(each.message) for each in caught] == ([True] if edge else [])
    assert all(each.filename == __file__ for each in caught)


def test_dims_may_come_in_any_order_or_as_an_array():
    panels = Y, Y.transpose("col", "time", "row", "unit"), Y.values
    first, *others = (mv.fit(y, 2, search="paper", random_seed=0) for y in panels)
    for other in others:
        xr.testing.assert_allclose(other.params, first.params)


def test_a_fit_keeps_its_own_copy_of_the_panel():
    y = Y.copy()
    fit = mv.fit(y, 1)
    y[:] = 0
    assert float(fit.score().sum()) == pytest.approx(fit.log_likelihood)


def test_a_generator_is_a_seed():
    first, second = (mv.fit(Y, 2, random_seed=np.random.default_rng(1)) for _ in range(2))
    assert first.random_seed == second.random_seed


def test_work_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 10**8)
    with pytest.raises(MemoryError, match=r"Fitting 2,000 states .* needs about [\d.]+ GB"):
        mv.fit(random_panel(n_units=1000), 2000)


def test_large_matrices_are_fitted_without_all_pairs_of_cells(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 10**8)  # Those would take twice this.
    y = np.random.default_rng(0).normal(size=(5, 4, 70, 70))
    y[0, 0] = y[1, 1, 1, 1] = np.nan
    fit = mv.fit(y, 1, "EII-II", search="paper", n_jobs=1, random_seed=0)
    assert fit.params["row_cov"][0, 0, 0] == pytest.approx(
        np.nanmean((y - np.nanmean(y, (0, 1))) ** 2)
    )


def test_the_labels_of_a_priors_mean_are_never_dropped_in_silence():
    mean = xr.DataArray(np.eye(2), {"row": ["F", "M"], "col": ["young", "old"]})
    assert mv.Prior(mean=mean) == mv.Prior(mean=mean.T)
    assert mv.Prior(mean=mean) != mv.Prior(mean=mean.assign_coords(row=["M", "F"]))
    with pytest.warns(UserWarning, match="read by position"):
        mv.Prior(mean=mean.rename(row="sex"))


def test_the_example_is_the_simulation_of_the_papers_model():
    pd.testing.assert_frame_equal(
        pd.read_csv(example.FILE), simulated_italy.simulate_table(), check_dtype=False
    )
    y, truth = mv.load_example(), simulated_italy.paper_parameters()
    assert y.shape == (98, 16, 2, 3)
    params = mv.fit(y, 7, "VEV-EE", init=truth).params
    order = np.argsort(truth["mean"].mean(["row", "col"]).values)
    np.testing.assert_allclose(params["mean"], truth["mean"][order], atol=0.2)
