"""Covariates that a user supplies are matched by label, in whatever form they come."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal

import pm_mvhmm as mv
from tests.models import random_params, with_regression

BY_UNIT = pd.Series([30, 20, 10], index=[3, 2, 1])
GRID = pd.DataFrame([[31, 32], [21, 22], [11, 12]], ["c", "b", "a"], [1, 2])


def panel(units=(1, 2, 3)):
    """Return y = x, with other covariates that have no effect."""
    rng, occasions = np.random.default_rng(0), ("unit", "time")
    x, w = rng.normal(size=(2, 3, 12))
    values = x[..., None, None] + 1e-5 * rng.normal(size=(3, 12, 1, 1))
    coords = {"unit": list(units), "time": np.arange(2000, 2012)}
    coords |= {"x": (occasions, x), "w": (occasions, w), "z": ("unit", [0.0, 1, 5])}
    return xr.DataArray(values, coords, (*occasions, "row", "col"))


def fit(y, covariates=("x",)):
    return mv.fit(y, 1, covariates=covariates, random_seed=0)


def means(found, steps, covariates, y=None):
    return found.forecast(steps, y, covariates=covariates)["mean"][..., 0, 0].round(2)


@pytest.mark.parametrize(
    ("steps", "given", "expected"),
    [
        (3, {"x": BY_UNIT.set_axis([*"cba"])}, [[10] * 3, [20] * 3, [30] * 3]),
        (1, {"x": {"c": 30, "a": 10, "b": 20}}, [[10], [20], [30]]),
        (3, {"x": BY_UNIT}, [[10, 20, 30]] * 3),
        (2, {"x": pd.Series([7, 8])}, [[7, 8]] * 3),
        (2, {"x": GRID}, [[11, 12], [21, 22], [31, 32]]),
        (2, {"x": GRID.T}, [[11, 12], [21, 22], [31, 32]]),
        (2, GRID.stack().to_frame("x"), [[11, 12], [21, 22], [31, 32]]),
        (1, pd.DataFrame({"unit": [*"cab"], "x": [30, 10, 20]}), [[10], [20], [30]]),
        (1, {"x": BY_UNIT.rename_axis("step")}, [[10]] * 3),
    ],
)
def test_pandas_objects_are_matched_by_label(steps, given, expected):
    assert_allclose(means(fit(panel("abc")), steps, given), expected)


@pytest.mark.parametrize(
    ("units", "given", "message"),
    [
        ([1, 2, 3], BY_UNIT, "fits 'unit' and 'step'"),
        ([0, 1, 2], pd.Series([10, 20, 30]), "fits 'unit' and 'step'"),
        ("abc", BY_UNIT.set_axis([2012, 2013, 2014]), "fits no dim"),
        ("abc", BY_UNIT.set_axis([*"abd"]).rename_axis("unit"), "does not know: 'c'"),
        ("abc", BY_UNIT.set_axis([*"aab"]), "several values for 'a'"),
        ("abc", xr.DataArray(np.arange(33), dims="step"), "33 values along 'step', but 3"),
    ],
)
def test_values_that_could_mean_two_things_are_refused(units, given, message):
    with pytest.raises(ValueError, match=message):
        fit(panel(units)).forecast(3, covariates={"x": given})


def test_naming_the_index_settles_it_in_a_plot_too():
    found, given = fit(panel()), {"x": BY_UNIT.rename_axis("unit")}
    assert_allclose(means(found, 3, given)[:, 0], [10, 20, 30])
    ax = mv.plot_forecast(found, 3, unit=3, covariates=given)[0, 0]
    assert_allclose(ax.lines[-1].get_ydata(), 30, atol=0.01)
    plt.close("all")


def test_only_what_the_user_names_counts():
    y = panel()
    found, stray = fit(y, ["x", "w", "time", "z"]), xr.Dataset({"x": y["x"].isel(time=-1)})
    with pytest.raises(ValueError, match="needs values of 'w', 'time'"):
        found.forecast(2, covariates=stray)
    with pytest.raises(ValueError, match="needs values of 'time'"):
        found.forecast(2, covariates=y.isel(time=-1).coords)
    with pytest.raises(ValueError, match=r"no covariate 'W'.*Did you mean 'w'"):
        found.forecast(2, covariates=stray.assign(W=0))
    complete = xr.Dataset({"x": 1, "w": 0, "time": ("step", [2012, 2013])})
    with pytest.raises(ValueError, match="no covariate 'income'"):
        found.forecast(2, covariates=complete.assign(income=0))
    with pytest.raises(ValueError, match="other values of 'z' than y, but only as a coordinate"):
        found.forecast(2, covariates=complete.assign_coords(z=3))
    assert_allclose(means(found, 2, complete.assign_coords(z=y["z"]).set_coords("time")), 1)


def test_labelled_steps_are_ordered_beside_a_trend():
    future = xr.Dataset({"x": ("step", [2, 1]), "time": ("step", [2013, 2012])}, {"step": [2, 1]})
    assert_allclose(means(fit(panel(), ["x", "time"]), 2, future), [[1, 2]] * 3)


def test_the_fitted_panel_decides_which_covariates_need_a_future():
    y = panel("abc")
    table = y[:, -1:].to_dataframe("value").reset_index()
    found, history = fit(y, ["x", "z"]), mv.read_panel(table, covariates=["x", "z"])
    with pytest.raises(ValueError, match=r"needs values of 'x'\."):
        found.forecast(1, history)
    assert_allclose(means(found, 1, {"x": 4}, history), 4)


@pytest.mark.parametrize("argument", ["covariates", "transition_covariates"])
def test_a_panel_without_labels_has_no_trend(argument):
    y = panel()
    found = mv.fit(y, 1, **{argument: ["time"]}, random_seed=0)
    for bare in (y.values, y.drop_vars("time")):
        for call in (found.score, found.impute, lambda y: mv.sample_states(found.to_arviz(), y)):
            with pytest.raises(ValueError, match="y has no covariate 'time'"):
                call(bare)
    numbered = fit(y.values, ["time"])
    assert_allclose(numbered.score(y.values), numbered.score())


@pytest.mark.parametrize("method", ["decode", "state_probs", "residuals", "outliers", "forecast"])
def test_a_matrix_that_lacks_its_covariate_is_not_ignored_in_silence(method):
    y = panel()
    history = y.assign_coords(x=y["x"].variable.where(y["time"].variable < 2011))
    arguments = {"steps": 1, "covariates": {"x": 0}} if method == "forecast" else {}
    with pytest.warns(UserWarning, match="3 of 36 observed cells are left out"):
        getattr(fit(y), method)(y=history, **arguments)


@pytest.mark.parametrize("lag_form", ["cell", "matrix"])
def test_lags_are_read_by_label(lag_form):
    params = with_regression(random_params(), lags=2, lag_form=lag_form)
    params.coords["lag_centre"] = ("lag", "row", "col"), np.arange(12.0).reshape(2, 2, 3)
    y, swapped = mv.simulate(params, 20, 9, random_seed=0)["y"], params.sel(lag=[2, 1])
    xr.testing.assert_identical(mv.simulate(swapped, 20, 9, random_seed=0)["y"], y)
    step = {"lags": 2, "lag_form": lag_form, "tol": 0, "max_iter": 1}
    xr.testing.assert_identical(*(mv.fit(y, 2, init=p, **step).params for p in (params, swapped)))
    with pytest.raises(ValueError, match="labelled 4, but must count from 1"):
        mv.simulate(params.isel(lag=[0]).assign_coords(lag=[4]), 3, 6)


@pytest.mark.filterwarnings("ignore:The times of")
def test_a_simulations_covariates_and_start_are_matched_to_each_other():
    y = panel("abc")
    params = mv.fit(y, 1, covariates=["x", "w"], lags=1, random_seed=0).params
    given = {"x": y["x"][:, ::-1], "w": y["w"][::-1].to_pandas()}
    drawn = mv.simulate(params, 3, 12, covariates=given, start=y[[1, 2, 0], :1], random_seed=0)
    assert_array_equal([drawn["x"], drawn["w"]], [y["x"], y["w"]])
    assert_allclose(drawn["y"], y, atol=1e-3)


def with_levels(varies_by):
    table = panel("abc").to_dataframe("value").reset_index()
    codes = table.index % 5 % 3 if varies_by == "occasion" else table.index // 12
    table["level"] = pd.Categorical.from_codes(codes, ["low", "mid", "high"], ordered=True)
    return mv.read_panel(table, covariates="level")


@pytest.mark.parametrize("argument", ["covariates", "transition_covariates"])
def test_a_categorical_on_two_dims_keeps_its_reference_level(argument, tmp_path):
    dim = argument.removesuffix("s")
    mv.fit(2 * with_levels("occasion")[:, 1:], 1, **{argument: "level"}).save(tmp_path / "fit.nc")
    params = mv.fit(mv.load(tmp_path / "fit.nc").y, 1, **{argument: "level"}).params
    assert params[dim].values.tolist() == ["level=mid", "level=high"]


@pytest.mark.parametrize("varies_by", ["unit", "occasion"])
def test_results_with_a_categorical_can_be_written(varies_by, tmp_path):
    found = fit(with_levels(varies_by), ["level"])
    results = [found.forecast(1, covariates={"level": "mid"}), found.outliers(), found.impute()]
    for result in results:
        result.to_netcdf(tmp_path / "result.nc")
        xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc"), result)


def test_numbered_categories_stay_numbers_and_a_table_keeps_their_order():
    found = fit(panel().assign_coords(size=("unit", pd.Categorical([10, 2, 10], [10, 2]))))
    assert_array_equal(found.decode()["size"] == 10, [True, False, True])
    assert found.to_dataframe()["size"].cat.categories.tolist() == [10, 2]
