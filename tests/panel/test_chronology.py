"""An array's times get what a table's do: their order, and a missing occasion for any skipped."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pm_mvhmm as mv
from pm_mvhmm.panel.chronology import mark_checked
from tests.models import two_states

MONTHS = pd.period_range("2010-01", periods=12, freq="M")
YEARS = np.arange(2000, 2012)
LABELS = {
    "names of months": MONTHS.strftime("%b %Y"),
    "waves": [f"wave {n}" for n in range(1, 13)],
    "digits": [str(n) for n in range(1, 13)],
    "years": YEARS,
    "periods": MONTHS,
    "dates": MONTHS.to_timestamp(),
    "dates as text": MONTHS.to_timestamp(how="end").strftime("%d/%m/%Y"),
    "months as numbers": (MONTHS + 6).strftime("%Y%m").astype(int),
    "weeks as numbers": [*range(201745, 201753), *range(201801, 201805)],
    "categories": pd.CategoricalIndex([*"lkjihgfedcba"], [*"lkjihgfedcba"], ordered=True),
}
CHANGES = {
    "alphabetical": lambda y: y.isel(time=np.argsort(list(map(str, y.get_index("time"))))),
    "newest first": lambda y: y.isel(time=slice(None, None, -1)),
    "one skipped": lambda y: y.drop_isel(time=4),
}
Y = two_states(apart=0, memory=0.88, n_units=10)


def fit(y, **options):
    return mv.fit(y, 1, "EII-II", lags=1, search="paper", random_seed=0, **options)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_the_chain_runs_in_the_order_of_time(labels, change):
    expected = Y.where(Y["time"] != 4) if change == "one skipped" else Y
    y = CHANGES[change](Y.assign_coords(time=labels, x=("time", np.arange(12.0))))
    found = fit(y)
    assert_array_equal(found.y, expected)
    assert_array_equal(found.y["x"], expected["time"].where(expected.notnull()[0, :, 0, 0]))
    assert_allclose(found.params["lag_slope"].mean(), 0.88, atol=0.05)
    assert_allclose(found.score(y), found.score())


def test_the_labels_are_the_readers_and_the_change_is_announced():
    y = Y.assign_coords(time=LABELS["names of months"]).drop_isel(time=4).sortby("time")
    with pytest.warns(UserWarning, match="chronological order|has the time '2010-05'") as caught:
        found = fit(y, covariates=None).y
    assert {"The times of y", "No record has "} <= {str(w.message)[:14] for w in caught}
    assert found.get_index("time").equals(MONTHS)


@pytest.mark.parametrize("labels", [*LABELS.values(), [f"{c} term" for c in "zyxwvutsrqpo"]])
def test_times_that_are_in_order_keep_their_labels(labels):
    y = Y.assign_coords(time=labels)
    with warnings.catch_warnings(action="error"):
        xr.testing.assert_identical(fit(y).y, y)


def test_a_saved_fit_keeps_its_order_until_it_is_fitted_again(tmp_path):
    y = Y.assign_coords(time=LABELS["names of months"]).sortby("time")
    fit(mark_checked(y)).save(tmp_path / "fit.nc")  # As earlier releases fitted it.
    loaded = mv.load(tmp_path / "fit.nc")
    assert_allclose(loaded.score(loaded.y).sum(), loaded.log_likelihood)
    with pytest.warns(UserWarning, match="chronological order"):
        assert_array_equal(fit(loaded.y).y, Y)


@pytest.mark.parametrize("parts", [[1, 2, 3, 4], ["Jan", "Apr", "Jul", "Oct"], [1, 14, 27, 40]])
def test_pairs_of_a_year_and_its_part_are_ordered(parts):
    pairs = pd.MultiIndex.from_product([YEARS[:3], parts], names=["year", "part"])
    y = Y.drop_vars("time").assign_coords(xr.Coordinates.from_pandas_multiindex(pairs, "time"))
    with pytest.warns(UserWarning, match="chronological order"):
        assert_array_equal(fit(y[:, ::-1]).y, Y)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["after", "before", "during"], "cannot be read as times, and are in alphabetical order"),
        (["baseline", "wave 1", "wave 2"], "'baseline' .position 0. cannot be read as a time"),
        (["2003", "2003Q2", "2004"], "The times mix"),
        (["01/02/2003", "01/03/2003", "01/04/2003"], "Day and month cannot be told apart"),
        (["2003-01", "Jan 2003", "2003-02"], "'2003-01', 'Jan 2003' of y repeat a time"),
        ([2003, np.nan, 2005], "position 1 of y has no label"),
        (["2010", "2011", "prov. 2012"], r"start 'prov. ' \('prov. 2012'\). Label them"),
        ([98, 99, 0, 1], "look like years of two digits"),
        ([10, 11, 12, 1, 2], "start again from 1"),
        (["Feb", "Jan", "Dec"], "run backwards"),
    ],
)
def test_times_without_a_sure_order_are_refused(labels, message):
    y = Y[:, : len(labels)].assign_coords(time=labels)
    with pytest.raises(ValueError, match=message):
        fit(y)
    assert fit(y.drop_vars("time")).status == "converged"


@pytest.mark.filterwarnings("ignore:The times of y")
def test_the_distribution_orders_its_data_or_refuses_them():
    y = two_states(n_units=3).assign_coords(time=YEARS)
    known = mv.fit(y, 2, "EII-II", random_seed=0)
    with pm.Model() as model:
        observed = mv.MatrixNormalHMM("y", **known.params, observed=y[:, ::-1])
        assert_array_equal(model.rvs_to_values[observed].data, y)
        with pytest.raises(ValueError, match="times of `observed` are out of order"):
            mv.MatrixNormalHMM("z", **known.params, observed=y[:, ::-1], dims=y.dims)
