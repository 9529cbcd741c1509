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


def read_stata_series(columns, labels=None, dates=None, **options):
    """Save one unit's columns, whose times and values count from 0 unless given, and read them."""
    counts = range(len(next(iter(columns.values()))))
    frame = pd.DataFrame({"year": counts, "rate": counts} | columns)
    content = stata(frame, value_labels=labels, convert_dates=dates)
    return read(content, unit=None, row=None, col=None, **options)[0, :, 0, 0]


def test_a_label_that_no_record_uses_leaves_a_covariate_numeric():
    y = read_stata_series({"age": [30, 31, 35]}, {"age": {99: "Refused"}}, covariates="age")
    assert (y.age.dtype, y.age.values.tolist()) == (np.float64, [30, 31, 35])


@pytest.mark.parametrize("code", [99, -1])
def test_a_labelled_code_among_a_covariates_numbers_is_refused_or_missing(code):
    arguments = {"age": [0, code, 35]}, {"age": {code: "Refused"}}
    with pytest.raises(ValueError, match=r"'age'.*position 1.*na_values=\['Refused'\]"):
        read_stata_series(*arguments, covariates="age")
    for missing in ("Refused", code):
        y = read_stata_series(*arguments, covariates="age", na_values=[missing])
        np.testing.assert_array_equal(y.age, [0, np.nan, 35])


def test_a_scale_that_is_labelled_at_its_ends_is_a_numeric_covariate():
    with pytest.warns(UserWarning, match="5 has the label 'Agree'.*read as a number"):
        y = read_stata_series(
            {"x": [1, 2, 3, 4, 5]}, {"x": {1: "Disagree", 5: "Agree"}}, covariates="x"
        )
    assert y.x.values.tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("missing", ["Refused", -9])
def test_a_covariate_whose_values_all_have_labels_is_categorical(missing):
    labels = {"x": {-9: "Refused", 1: "low", 2: "high"}}
    x = read_stata_series({"x": [2, -9, 1]}, labels, covariates="x", na_values=missing).x
    assert (list(x.dtype.categories), list(x.data.codes)) == (["low", "high"], [1, -1, 0])


@pytest.mark.parametrize("missing", ["Refused", "code"])
@pytest.mark.parametrize("code", [-9, 99])
@pytest.mark.parametrize("scale", [{}, {1: "low", 2: "high"}])
@pytest.mark.parametrize("layout", ["long", "wide", "variables"])
def test_a_value_is_missing_by_its_label_or_its_code(layout, scale, code, missing):
    columns, options = {
        "long": ({"year": [1, 2, 3], "rate": [1, code, 2]}, {}),
        "variables": ({"year": [1, 2, 3], "rate": [1, code, 2]}, {"value": ["rate"]}),
        "wide": ({"rate1": [1, code], "rate2": [2, 2], "rate3": [code, 1]}, {}),
    }[layout]
    frame = pd.DataFrame(columns).assign(province=lambda f: f.index if layout == "wide" else 0)
    values = [name for name in frame if name.startswith("rate")]
    content = stata(frame, value_labels=dict.fromkeys(values, scale | {code: "Refused"}))
    options |= {"row": None, "col": None}
    y = read(content, na_values=[code if missing == "code" else missing], **options)
    np.testing.assert_array_equal(
        y.values.ravel(), frame[values].replace(code, np.nan).values.ravel()
    )
    with pytest.raises(ValueError, match=r"na_values=\['(Refused|low|high)'\]"):
        read(content, **options)


@pytest.mark.parametrize("codes", [[-2, -1, 0, 1, 2], range(1, 10), [-1, 1], [1, 2, 5]], ids=str)
def test_a_scale_may_have_negative_codes_or_gaps(codes):
    labels = {"rate": {code: f"level {code}" for code in codes}}
    assert read_stata_series({"rate": codes}, labels).values.tolist() == list(codes)


@pytest.mark.parametrize(
    "times",
    [
        ["Wave 1", "Wave 2", "Wave 3", "Wave 4", "Wave 5", "Wave 6"],
        ["Baseline", "Spring", "Summer", "4", "Winter", "Exit"],
        ["Baseline", "2", "3", "4", "5", "Exit"],
    ],
    ids=lambda times: times[1],
)
def test_a_skipped_wave_is_a_missing_occasion(times):
    waves = [1, 2, 3, 5, 6]
    labels = {"year": {n: times[n - 1] for n in waves if not times[n - 1].isdigit()} | {99: "?"}}
    with pytest.warns(UserWarning, match="4'.*missing occasion"):
        y = read_stata_series({"year": [*waves, 99]}, labels, where={"year": lambda x: x != "?"})
    assert list(y.time) == times
    np.testing.assert_array_equal(y, [0, 1, 2, np.nan, 3, 4])


def test_labels_that_are_times_count_before_their_codes():
    y = read_stata_series({"year": [1, 2, 5]}, {"year": {1: "2001", 2: "2002", 5: "2003"}})
    assert list(y.time) == [2001, 2002, 2003]


def test_statas_weeks_are_52_a_year():
    years = [pd.date_range(str(year), periods=52, freq="7D") for year in (2019, 2020, 2021)]
    weeks = years[0].append(years[1:])
    y = read_stata_series({"year": weeks}, dates={"year": "tw"})
    assert list(y.get_index("time")) == list(weeks)
    with pytest.warns(UserWarning, match="'2020-12-23'.*missing occasion"):
        y = read_stata_series({"year": weeks.delete(103)}, dates={"year": "tw"})
    assert list(y.get_index("time")) == list(weeks)
    np.testing.assert_array_equal(y[102:105], [102, np.nan, 103])


def test_statas_half_years():
    dates = pd.to_datetime(["2001-07-01", "2002-01-01", "2003-01-01", "2003-07-01"])
    with pytest.warns(UserWarning, match="'2002-S2'.*missing occasion"):
        y = read_stata_series({"year": dates}, dates={"year": "th"})
    assert list(y.time) == ["2001-S2", "2002-S1", "2002-S2", "2003-S1", "2003-S2"]


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        ("ty", [1990, 1995]),
        ("th", ["1990-S1", "1995-S2"]),
        ("tq", ["1990Q1", "1995Q3"]),
        ("tm", ["1990-01", "1995-07"]),
    ],
)
def test_a_missing_time_does_not_change_a_covariates_kind(form, expected):
    dates = pd.to_datetime(["1990-01-01", None, "1995-07-01"])
    x = read_stata_series({"x": dates}, dates={"x": form}, covariates="x").x
    assert x.isnull().values.tolist() == [False, True, False]
    assert x.values[::2].tolist() == expected


@pytest.mark.parametrize("version", [114, 117])
def test_an_old_stata_file_takes_an_encoding(version):
    stored = "Plzeň".encode("cp1250").decode("latin-1")
    content = stata(long_frame().replace("Forlì", stored), version=version)
    y = read(content, encoding="cp1250")
    np.testing.assert_array_equal(y.sel(unit="Plzeň"), PANEL.sel(unit="Forlì"))


@pytest.mark.parametrize("version", [114, 117])
@pytest.mark.parametrize(
    ("name", "encoding"), [("Přeštice", "cp1250"), ("Zürich", "mac_roman"), ("Plzeň", "utf-8")]
)
def test_an_old_stata_file_that_is_not_latin_1_is_refused(name, encoding, version):
    stored = name.encode(encoding).decode("latin-1")
    content = stata(long_frame().replace("Forlì", stored), version=version)
    with pytest.raises(ValueError, match=r"in column '\w+', is not Latin-1.*encoding="):
        read(content)
    assert name in read(content, encoding=encoding).unit
