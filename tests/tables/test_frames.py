"""Stata's files, and frames that are not from pandas."""

import datetime as dt
import gzip
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tests.tables.samples import PANEL, assert_is_panel, long_frame, read, wide_frame, zipped


def stata(frame, **options):
    buffer = io.BytesIO()
    frame.to_stata(buffer, write_index=False, **options)
    return buffer.getvalue()


@pytest.mark.parametrize("version", [114, 117, 118, 119])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda dta: zipped(notes="x", data=dta)])
def test_any_version_of_stata(version, pack):
    assert_is_panel(read(pack(stata(long_frame(), version=version))))


def test_statas_wide_form():
    frame = wide_frame().rename(columns=lambda name: name if type(name) is str else f"rate{name}")
    assert_is_panel(read(stata(frame)))


def test_value_labels_are_the_labels_in_the_order_of_their_codes():
    frame = long_frame().assign(sex=lambda frame: np.where(frame["sex"] == "M", 1, 2))
    labels = {"sex": {1: "M", 2: "F"}, "unused": {1: "same", 2: "same"}}
    content = stata(frame.assign(unused=frame["sex"]), value_labels=labels)
    assert_is_panel(read(content), PANEL.sel(row=["M", "F"]))
    with pytest.raises(ValueError, match="unused are not unique"):
        read(content, row="unused")


@pytest.mark.parametrize(
    ("form", "times"),
    [
        ("ty", pd.Index([2001, 2002, 2003])),
        ("tq", pd.period_range("2001Q1", periods=3, freq="Q")),
        ("tm", pd.period_range("2001-01", periods=3, freq="M")),
        ("td", pd.date_range("2001-01-01", periods=3)),
    ],
)
def test_statas_times_keep_their_kind(form, times):
    frame = long_frame()
    starts = pd.PeriodIndex(times.astype(str), freq="D").to_timestamp()
    dates = starts[frame["year"].to_numpy() - 2001]
    y = read(stata(frame.assign(year=dates), convert_dates={"year": form}))
    assert list(y.get_index("time")) == list(times)


def test_a_label_on_a_value_is_not_read_as_its_code():
    content = stata(long_frame().assign(rate=[1, 2, -9] * 12), value_labels={"rate": {-9: "no"}})
    with pytest.raises(ValueError, match=r"na_values=\['no'\]"):
        read(content)
    np.testing.assert_array_equal(read(content, na_values="no").values.ravel()[:3], [1, 2, np.nan])


def test_values_that_all_have_labels_keep_their_codes():
    labels = {"rate": {1: "low", 2: "high"}}
    y = read(stata(long_frame().assign(rate=[1, 2] * 18), value_labels=labels))
    assert y.values.ravel().tolist() == [1, 2] * 18


def test_value_labels_that_are_cut_off():
    content = stata(long_frame().assign(rate=1), value_labels={"rate": {1: "low"}}, version=118)
    with pytest.raises(ValueError, match="cut off"):
        read(content[:-45])


@pytest.mark.parametrize("version", [114, 118])
@pytest.mark.parametrize("share", [0.02, 0.3, 0.9])
def test_a_stata_file_that_is_cut_off(version, share):
    content = stata(long_frame(), version=version)
    with pytest.raises(ValueError, match="cut off"):
        read(content[: int(share * len(content))])


@pytest.mark.parametrize("convert", [pl.from_pandas, lambda f: pl.from_pandas(f).lazy(), pa.table])
def test_polars_and_arrow(convert):
    assert_is_panel(read(convert(long_frame())))


def test_the_types_of_polars():
    frame = pl.from_pandas(long_frame()).with_columns(
        pl.col("province").cast(pl.Categorical),
        pl.col("sex").cast(pl.Enum(["M", "F"])),
        year=pl.date("year", 6, 30),
        rate=pl.when(pl.col("rate") > 1).then("rate").cast(pl.Decimal(9, 2)),
    )
    y = read(frame)
    assert list(y.get_index("time").date) == [dt.date(year, 6, 30) for year in (2001, 2002, 2003)]
    assert_is_panel(y.assign_coords(time=PANEL.time), PANEL.where(PANEL > 1).sel(row=["M", "F"]))
