import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from pm_mvhmm.panel.checks import align_matrices, as_fittable_panel, as_panel
from tests.tables.samples import PANEL, assert_is_panel, long_frame

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS, COLS = PANEL.get_index("row"), PANEL.get_index("col")


def test_dims_come_in_any_order():
    assert_is_panel(as_panel(PANEL.transpose("col", "time", "row", "unit").astype("float32")))


@pytest.mark.parametrize(
    "y", [PANEL.values, PANEL.values.tolist(), xr.DataArray(PANEL.values, dims=PANEL.dims)]
)
def test_unlabelled_axes_are_numbered_from_zero(y):
    panel = as_panel(y)
    assert_is_panel(panel, PANEL.assign_coords({d: range(n) for d, n in PANEL.sizes.items()}))


def test_relabelling_one_panel_does_not_relabel_the_next():
    as_panel(PANEL.values)["row"] = ["a", "b"]
    assert list(as_panel(PANEL.values).row) == [0, 1]


def test_masked_entries_and_none_are_missing():
    integers = np.arange(8).reshape(2, 2, 2, 1)
    masked = np.ma.masked_equal(integers, 3)
    for y in (masked, list(masked), np.where(integers == 3, None, integers)):
        assert_array_equal(as_panel(y), np.where(integers == 3, np.nan, integers))


def test_the_axis_order_of_r_is_pointed_out():
    y = np.zeros((2, 3, 98, 16))
    with pytest.warns(UserWarning, match=r"\(unit, time, row, col\).*R's order") as caught:
        as_panel(y)
    assert caught[0].filename == __file__
    assert as_panel(y.transpose(2, 3, 0, 1)).shape == (98, 16, 2, 3)
    assert as_panel(xr.DataArray(y, dims=PANEL.dims)).shape == y.shape


def test_times_out_of_order_are_pointed_out_and_sorted():
    backwards = PANEL.isel(time=[2, 1, 0])
    with pytest.warns(UserWarning, match="chronological order"):
        assert_is_panel(as_panel(backwards), PANEL)


@pytest.mark.parametrize("infinity", [np.inf, -np.inf])
def test_an_infinity_is_located(infinity):
    y = PANEL.copy()
    y[1, 2, 0, 1] = infinity
    with pytest.raises(ValueError, match="unit 'NA', time 2003, row 'F', col '15-24'"):
        as_panel(y)


@pytest.mark.parametrize(
    ("y", "error", "message"),
    [
        (PANEL.to_dataset(), TypeError, "'rate'"),
        (long_frame(), TypeError, "read_panel"),
        ("rates.csv", TypeError, "read_panel"),
        (PANEL.values[0], ValueError, "four axes"),
        (None, ValueError, "four axes"),
        ([PANEL.values[0], PANEL.values[1, :2]], ValueError, "Pad shorter series"),
        (PANEL.rename(time="year"), ValueError, "'year': 'time'"),
        (PANEL.isel(col=0), ValueError, "expand_dims"),
        (PANEL.expand_dims("draw"), ValueError, "one level of 'draw'"),
        (PANEL[:0], ValueError, "'unit' dimension has length 0"),
        (PANEL.isel(unit=[1, 1]), ValueError, "'NA' recurs"),
        (PANEL.astype(str), TypeError, "text"),
        (PANEL.astype(str).astype(object), TypeError, "'0.5' at position"),
        (PANEL * 1j, TypeError, "complex"),
    ],
    ids=range(14),
)
def test_what_is_not_a_panel_is_refused_with_a_remedy(y, error, message):
    with pytest.raises(error, match=message):
        as_panel(y)


def test_new_data_are_aligned_by_label():
    assert_is_panel(align_matrices(PANEL.isel(row=[1, 0], col=[1, 0]).T, ROWS, COLS))


def test_new_data_without_labels_are_aligned_by_position():
    assert_is_panel(align_matrices(PANEL.drop_vars(["row", "col"]), ROWS, COLS))
    aligned = align_matrices(PANEL.values, pd.Index([1, 0]), COLS)
    assert_array_equal(aligned, PANEL)
    assert list(aligned.row) == [1, 0]


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (PANEL.assign_coords(col=["5-14", "15-25"]), "not know: '15-25'.*Did you mean '15-24'"),
        (PANEL.sel(row=["F"]), "lacks the row labels 'M'"),
        (PANEL.values[..., :1], "2×2 matrices"),
    ],
)
def test_new_data_for_other_matrices_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        align_matrices(y, ROWS, COLS)


def test_a_cell_must_be_observed_at_least_once():
    y = PANEL.copy()
    y[1:, :, 1, 0] = np.nan
    as_fittable_panel(y)
    with pytest.raises(ValueError, match=r"\(row 'M', col '5-14'\)"):
        as_fittable_panel(y[1:])
    with pytest.raises(ValueError, match="Every value"):
        as_fittable_panel(y * np.nan)


@pytest.mark.parametrize(
    ("times", "skipped"),
    [
        (np.arange(2000, 2008, dtype="int32"), "2003"),
        (2000 + np.arange(8) / 4, "2000.75"),
        (list(map(str, range(2000, 2008))), "2003"),
        (pd.period_range("2003Q1", periods=8, freq="Q"), "2003Q4"),
        (pd.date_range("2003-01-31", periods=8, freq="ME"), "2003-04-30"),
        (pd.bdate_range("2003-01-02", periods=8), "2003-01-07"),
        (pd.date_range("2003-03-28", periods=8, tz="Europe/Rome"), "2003-03-31"),
        (pd.date_range("2003-03-30", periods=8, freq="h", tz="Europe/Rome"), "2003-03-30 02:00"),
    ],
)
def test_a_skipped_time_gets_a_warning_and_a_whole_series_none(times, skipped, recwarn):
    y = xr.DataArray(np.zeros((1, 8, 1, 1)), {"time": times}, PANEL.dims)
    as_panel(y)
    assert not recwarn
    with pytest.warns(UserWarning, match=f"has the time '{skipped}"):
        assert as_panel(y.drop_isel(time=3)).isnull().values.nonzero()[1].tolist() == [3]


def test_numbers_that_were_sorted_as_text_are_put_in_order():
    y = xr.DataArray(np.zeros((1, 3, 1, 1)), {"time": ["10", "8", "9"]}, PANEL.dims)
    with pytest.warns(UserWarning, match="chronological order"):
        assert as_panel(y)["time"].values.tolist() == [8, 9, 10]
