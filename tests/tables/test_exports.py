"""Made-up files in the forms that statistical offices export."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pm_mvhmm.tables import read_panel

FOLDER = Path(__file__).parents[1] / "data" / "tables"


def read(name, **options):
    return read_panel(FOLDER / name, **{"unit": None, "row": None, "col": None} | options)


def test_months_under_a_merged_heading_are_not_read_as_january():
    with pytest.raises(ValueError, match=r"'Monate' spans three columns.*'März'.*header="):
        read(
            "months_under_merged_heading.xlsx",
            unit="Land",
            time="Jahr",
            col="Alter",
            value="Monate",
        )


def test_months_under_a_merged_heading_are_read_as_the_error_says():
    options = {"header": ["what", "month"], "unit": "Land", "col": "Alter", "value": "Monate"}
    with pytest.warns(UserWarning, match="No record has the time '2020-04'|not evenly"):
        y = read("months_under_merged_heading.xlsx", time=["Jahr", "month"], **options)
    assert y.sel(unit="Süd", time="2021-03").item() == 43
    y = read("months_under_merged_heading.xlsx", time="Jahr", row="month", **options)
    assert_array_equal(y.sel(unit="Nord", time=2020, row=["Januar", "März"], col="0-65"), [11, 13])
    assert y.shape == (2, 2, 3, 1)


def test_variables_as_columns():
    options = {"value": ["theft", "fraud"], "covariates": ["jobless"]}
    y = read("variables_as_columns.csv", unit="state", time="year", **options)
    assert (y.shape, y.jobless.dims) == ((2, 2, 1, 2), ("unit", "time"))
    assert_array_equal(y.sel(unit="A", time=2001), [[10.5, 2.1]])


def test_year_and_week():
    y = read("year_and_week.csv", unit="country", time=["Year", "Week"], value="rate")
    assert list(y.get_index("time")) == list(pd.period_range("2019-12-16", periods=4, freq="W"))
    assert_array_equal(y.values.ravel(), [0.5, 0.6, 0.7, 0.8])


def test_two_header_rows():
    y = read("two_header_rows.csv", header=["land", "sex"], unit="land", row="sex", time=0, col=1)
    y = y.sel(unit=["Nord", "Süd"], row=["männlich", "weiblich"], col=["unter 1 Jahr", "1-Jährige"])
    assert list(y.time.dt.year) == [2020, 2021]
    as_written = y.transpose("time", "col", "unit", "row").values.reshape(4, 4)
    assert_array_equal(as_written, np.add.outer([10, 20, 30, 40], [1, 2, 3, 4]))


def test_year_over_sex_with_intervals():
    options = {"header": ["year", "sex"], "unit": "Country", "time": "year", "row": "sex"}
    with pytest.warns(UserWarning, match=r"\(8 in all\).*intervals dropped"):
        y = read("year_over_sex_intervals.csv", **options)
    assert y.shape == (2, 2, 2, 1)
    assert y.sel(unit="Aland", time=2016, row="Male").item() == 3.1
    assert_array_equal(y.values.ravel(), [7, 3, 7.1, 3.1, 8, 4, 8.1, 4.1])


def test_value_with_interval():
    with pytest.warns(UserWarning, match="intervals dropped"):
        y = read("value_with_interval.csv", unit="country", time="year")
    assert_array_equal(y.values.ravel(), [61.0, 61.5])


def test_label_only_on_first_line():
    with pytest.warns(UserWarning, match="'Characteristic'.*carried down"):
        y = read("label_only_on_first_line.csv", row="Characteristic", col="Type")
    assert y.shape == (1, 2, 2, 2)
    assert_array_equal(y.sel(time="2018-05").squeeze(), [[1010.5, 1009.5], [5.5, 5.4]])


def test_an_empty_time_column():
    options = {"unit": "geo", "row": "c_resid", "col": "nace", "value": "OBS_VALUE"}
    with pytest.raises(ValueError, match=r"'Time' is empty\. Did you mean time='TIME_PERIOD'"):
        read("sdmx_empty_time_column.csv", **options)
    y = read("sdmx_empty_time_column.csv", time="TIME_PERIOD", **options)
    assert_array_equal(y.values.ravel(), [10, 11])


@pytest.mark.parametrize("time", ["time", None])
def test_a_zip_with_metadata(time):
    y = read("table_with_metadata.zip", unit="Country Code", time=time)
    assert y.shape == (2, 2, 1, 1)
    assert_array_equal(y.sel(unit="AAA").squeeze(), [1.5, 2.5])


def test_stata():
    y = read("panel.dta", unit="state", time="year", value="theft")
    assert y.shape == (2, 2, 1, 1)
    assert_array_equal(y.sel(unit="A").squeeze(), [10.5, 11.5])
