"""What `to_arviz` returns can be written to netCDF, whatever the labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pm_mvhmm.results import Selection
from tests.models import random_panel, random_params
from tests.results.files.test_storage import LABELS
from tests.results.known import SETTINGS, estimate_at, failure, fit_at

pytestmark = pytest.mark.filterwarnings("ignore:The times of y:UserWarning")

Y, PARAMS = random_panel(n_units=3, n_times=3, missing=0.1), random_params()


def written(result, folder):
    path = str(folder / "idata.nc")
    result.to_arviz().to_netcdf(path, engine="h5netcdf")
    with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=True) as tree:
        return tree.load()


@pytest.mark.parametrize("kind", [kind for kind in LABELS if kind != "old dates"])
def test_any_labels_are_written_and_still_match_the_fit(kind, tmp_path):
    y = Y.assign_coords(dict.fromkeys(["unit", "time", "col"], LABELS[kind]))
    selection = Selection(y, [estimate_at(PARAMS), failure(9, "EII-II", "x")], SETTINGS, "bic")
    fit = selection.best
    for result in (fit, selection):
        tree = written(result, tmp_path)
        assert_array_equal(tree["observed_data"]["y"], Y)
        assert tree["log_likelihood"].indexes["unit"].is_unique
        shuffled = tree["posterior"].to_dataset().isel(col=[2, 0, 1])
        assert_allclose(fit.forecast(1, posterior=shuffled)["sd"], fit.forecast(1)["sd"])


def test_numbers_dates_and_text_stay_and_periods_become_text(tmp_path):
    dates, quarters = LABELS["dates"], pd.period_range("2003Q4", periods=3, freq="Q")
    y = Y.assign_coords(unit=[5, 7, 6], time=quarters, row=["Forlì", "NA"], col=dates)
    observed = written(fit_at(PARAMS, y), tmp_path)["observed_data"]["y"]
    xr.testing.assert_equal(observed, y.assign_coords(time=["2003Q4", "2004Q1", "2004Q2"]))


def test_dates_beyond_nanoseconds_are_written(tmp_path):
    path, dates = str(tmp_path / "idata.nc"), LABELS["old dates"]
    fit_at(PARAMS, Y.assign_coords(unit=dates)).to_arviz().to_netcdf(path, engine="h5netcdf")
    coder = xr.coders.CFDatetimeCoder(time_unit="s")
    with xr.open_dataset(path, group="observed_data", decode_times=coder) as observed:
        assert_array_equal(observed["unit"], dates)


def test_stacked_labels_other_coordinates_and_their_attributes_are_written(tmp_path):
    attrs = {"logit": True, "source": {"table": None}, "units": "‰"}
    y = Y.assign_coords({"km/h": ("unit", [1.5, 2, 3])})
    y = y.assign_coords(
        country=("unit", ["IT", "IT", "FR"]),
        number=("unit", [1, 2, 1]),
        region=("unit", pd.Categorical(["north", "south", "north"])),
        quarter=("time", pd.period_range("2004Q1", periods=3, freq="Q")),
        weight=(("unit", "time"), np.eye(3), attrs),
        note=(("unit", "time"), np.where(np.eye(3), "a", None)),
        vintage=pd.Period("2020-05"),
    ).set_index(unit=["country", "number"])
    observed = written(fit_at(PARAMS, y), tmp_path)["observed_data"]
    assert observed["unit"].values.tolist() == ["('IT', 1)", "('IT', 2)", "('FR', 1)"]
    assert observed["number"].values.tolist() == [1, 2, 1]
    assert observed["region"].values.tolist() == ["north", "south", "north"]
    assert observed["quarter"].values.tolist() == ["2004Q1", "2004Q2", "2004Q3"]
    assert (observed["vintage"].item(), observed["km_h"][0].item()) == ("2020-05", 1.5)
    assert observed["weight"].attrs == {"logit": "true", "source": '{"table": null}', "units": "‰"}
