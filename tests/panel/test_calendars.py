"""A table and a DataArray agree on which times are regular, whatever the time of day."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import pm_mvhmm as mv
from pm_mvhmm.panel.checks import as_panel
from tests.models import random_panel, random_params
from tests.results.known import fit_at

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# The daily ones cross the spring's change of clocks in America, Europe and Australia.
CALENDARS = {
    "working days": pd.bdate_range("2024-02-05", periods=60),
    "days": pd.date_range("2024-03-01", periods=60),
    "weeks": pd.date_range("2024-01-05", periods=30, freq="W-FRI"),
    "month starts": pd.date_range("2023-01-01", periods=30, freq="MS"),
    "month ends": pd.date_range("2023-01-31", periods=30, freq="ME"),
    "first working days": pd.date_range("2023-01-01", periods=30, freq="BMS"),
    "last working days": pd.date_range("2023-01-01", periods=30, freq="BME"),
    "third Fridays": pd.date_range("2023-01-01", periods=30, freq="WOM-3FRI"),
    "last Fridays": pd.date_range(
        "2023-01-01", periods=30, freq=pd.offsets.LastWeekOfMonth(weekday=4)
    ),
    "quarter ends": pd.date_range("2020-03-31", periods=12, freq="QE"),
    "years": pd.date_range("2001-07-01", periods=12, freq="YS-JUL"),
}
CLOCKS = [
    ("16:00:00", None),
    ("23:59:59", None),
    ("16:00:00", "America/New_York"),
    ("19:00:00", "America/New_York"),
    ("00:30:00", "Europe/Rome"),
    ("10:00:00", "Australia/Sydney"),
]
UNEVEN = [2000, 2001, 2003, 2006, 2010, 2011, 2013, 2016, 2019, 2021]
GAP = r"not evenly spaced \(compare 2000 to 2001 with 2006 to 2010\).*y.reindex"


def stamped(dates, clock, zone):
    return (dates + pd.Timedelta(clock)).tz_localize(zone)


def from_table(times):
    frame = pd.DataFrame({"time": times, "value": np.arange(len(times))})
    return mv.read_panel(frame[::-1], unit=None, row=None, col=None)


def from_array(times):
    values = np.zeros((1, len(times), 1, 1))
    return as_panel(xr.DataArray(values, {"time": times}, ("unit", "time", "row", "col")))


@pytest.mark.parametrize(("clock", "zone"), CLOCKS)
@pytest.mark.parametrize("calendar", CALENDARS)
def test_a_time_of_day_does_not_change_the_calendar(calendar, clock, zone):
    times = stamped(CALENDARS[calendar], clock, zone)
    y = from_table(times)
    assert_array_equal(y.values.ravel(), range(len(times)))
    assert_array_equal(y["time"], times if zone is None else times.tz_convert(None))
    as_panel(y)
    from_array(times)

    with pytest.warns(UserWarning, match="missing occasion") as caught:
        filled = from_table(times.delete(3))
    assert len(caught) == 1
    assert np.flatnonzero(filled.isnull()).tolist() == [3]
    # An offset from UTC does not say when the clocks change.
    assert abs(filled.get_index("time") - y.get_index("time")).max() <= pd.Timedelta("1h")
    with pytest.warns(UserWarning, match="missing occasion"):
        assert from_array(times.delete(3)).get_index("time").equals(filled.get_index("time"))


WORKING_DAYS = CALENDARS["working days"]
MONTHS = pd.period_range("2003-01", periods=30, freq="M")
REGULAR = {
    "closing times in UTC": stamped(WORKING_DAYS, "16:00:00", "America/New_York").tz_convert(None),
    "midnights in UTC": stamped(WORKING_DAYS, "00:00:00", "Europe/London").tz_convert(None),
    "another zone's days": WORKING_DAYS.tz_localize("UTC").tz_convert("America/New_York"),
    "working days as periods": WORKING_DAYS.to_period("D"),
    "working days as objects": pd.Index(WORKING_DAYS.date),
    "hours": pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Rome"),
    "minutes": pd.date_range("2024-10-26 23:50", periods=30, freq="min"),
    "periods": MONTHS,
    "text": MONTHS.strftime("%b %Y"),
    "months as numbers": MONTHS.strftime("%Y%m").astype(int),
    "months as digits": MONTHS.strftime("%Y%m"),
    "months as fractions": (2003 + pd.Index(range(30)) / 12).round(3),
    "dates as numbers": WORKING_DAYS.strftime("%Y%m%d").astype(int),
    "quarters as numbers": pd.Index([2003.3, 2003.4, 2004.1, 2004.2, 2004.3]),
    "halves as numbers": pd.Index([20031, 20032, 20041, 20042, 20051]),
}


@pytest.mark.parametrize("name", REGULAR)
def test_a_regular_calendar_is_taken_in_silence(name):
    times = REGULAR[name]
    assert from_table(times).sizes["time"] == from_array(times).sizes["time"] == len(times)


STEPS = [0, 1, 3, 7, 12]


@pytest.mark.parametrize(
    "times",
    [
        pd.Index(UNEVEN),
        pd.Index(UNEVEN, dtype=object),
        pd.Index(UNEVEN, dtype="Int64"),
        pd.Index([0.1, 0.25, 0.77]),
        MONTHS[STEPS],
        REGULAR["months as numbers"][STEPS],
        CALENDARS["third Fridays"][STEPS],
        REGULAR["hours"][STEPS],
        REGULAR["working days as objects"][STEPS],
        stamped(CALENDARS["month ends"][STEPS], "16:00:00", "Asia/Tokyo"),
        pd.to_timedelta(STEPS, unit="D"),
    ],
    ids=range(11),
)
def test_uneven_times_get_the_warning_that_a_table_gets(times):
    messages = []
    for make in (from_table, from_array):
        with pytest.warns(UserWarning, match="not evenly spaced") as caught:
            make(times)
        messages += [str(warning.message) for warning in caught]
    assert len(messages) == 2
    assert messages[0] == messages[1]


PARAMS = random_params()
QUICK = {"search": "paper", "n_jobs": 1, "random_seed": 0}
CALLS = {
    "fit": lambda _, y: mv.fit(y, 1, **QUICK),
    "select": lambda _, y: mv.select(y, 1, "EII-II", progressbar=False, **QUICK),
    "score": lambda fit, y: fit.score(y),
    "forecast": lambda fit, y: fit.forecast(1, y),
    "build_model": lambda _, y: mv.build_model(y, 1, "EII-II"),
    "states": lambda _, y: mv.posterior_state_probs(PARAMS.expand_dims(chain=1, draw=1), y),
    "plot_forecast": lambda fit, y: mv.plot_forecast(fit, 1, y, ax=Figure().subplots()),
    "plot_residuals": lambda fit, y: mv.plot_residuals(fit, y, ax=Figure().subplots()),
}


@pytest.mark.parametrize("name", CALLS)
def test_each_call_warns_of_uneven_times_once(name):
    fit, y = fit_at(PARAMS, random_panel()), random_panel().assign_coords(time=UNEVEN)
    for _ in range(2):
        with pytest.warns(UserWarning, match=GAP) as caught:
            CALLS[name](fit, y)
        assert [each.filename for each in caught if each.category is UserWarning] == [__file__]


def test_a_panel_is_not_warned_of_again_until_it_has_a_new_gap(tmp_path):
    frame = random_panel().assign_coords(time=UNEVEN).to_dataframe("value")
    with pytest.warns(UserWarning, match=GAP):
        y = mv.read_panel(frame)
    y = np.log(y.where(y > -5) + 10)
    fit = mv.fit(y[:5, 1:8], 1, **QUICK)
    fit.score(y)
    fit.save(tmp_path / "fit.nc")
    mv.plot_residuals(mv.load(tmp_path / "fit.nc"), ax=Figure().subplots())
    y.to_netcdf(tmp_path / "y.nc", engine="h5netcdf")
    for changed in (y.drop_isel(time=3), y.assign_coords(time=y["time"] ** 2)):
        with pytest.warns(UserWarning, match="not evenly spaced"):
            fit.score(changed)
    with pytest.warns(UserWarning, match="chronological order|not evenly spaced"):
        fit.score(y[:, ::-1])
