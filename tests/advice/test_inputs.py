"""The advice on tables, arrays and labels gives the panel that was meant."""

import io

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pm_mvhmm as mv
from pm_mvhmm.panel.checks import as_panel
from tests.advice.following import warned
from tests.models import random_panel, random_params
from tests.tables.samples import zipped

NAN = np.nan


def read(source, **options):
    source = source.encode() if isinstance(source, str) else source
    source = io.BytesIO(source) if isinstance(source, bytes) else source
    return mv.read_panel(source, **{"row": None, "col": None} | options)


RECORDS = "unit,time,value\nA,1,1\nA,2,2\nB,1,3\nB,2,4\n"
WIDE = "unit,2001,2002\nPrince Edward Island,1,2\nQuebec,3,4\n"
THREE_DIGITS = "unit\ttime\tvalue\nA\t1\t1.234\nA\t2\t5.678\n"
OLD = "unit,time,value\nForlì,1,5\nForlì,2,6\n".encode("cp1252")
ZIP = zipped(**{"new.csv": RECORDS, "old.csv": OLD})

# A table, its warning, the table and the options that follow the advice, and the values then.
TABLES = {
    "a record that was taken for a total": (
        RECORDS + "Total,,5\n",
        "taken for a total.*fill in all of its labels",
        RECORDS + "Total,2,5\n",
        {},
        [1, 2, 3, 4, NAN, 5],
    ),
    "a unit that was taken for a note": (
        WIDE + "Regions that are not elsewhere classified,,\n",
        "taken for a note.*write NA for one of its values",
        WIDE + "Regions that are not elsewhere classified,NA,\n",
        {},
        [1, 2, 3, 4, NAN, NAN],
    ),
    "a decimal point": (
        THREE_DIGITS,
        "decimal='.'",
        THREE_DIGITS,
        {"decimal": "."},
        [1.234, 5.678],
    ),
    "thousands": (THREE_DIGITS, "decimal=','", THREE_DIGITS, {"decimal": ","}, [1234, 5678]),
    "a column without a heading": (
        "unit,time,value,\nA,1,1,2\nA,2,3,4\n",
        "no heading of their own.*give each column one",
        "unit,time,men,women\nA,1,1,2\nA,2,3,4\n",
        {"value": ["men", "women"]},
        [1, 2, 3, 4],
    ),
    "the readable file of a zip": (ZIP, "Name the file", ZIP, {"sheet": "new.csv"}, [1, 2, 3, 4]),
}


@pytest.mark.parametrize(
    ("table", "advice", "mended", "options", "values"), TABLES.values(), ids=TABLES
)
def test_a_table_is_read_in_silence_after_the_advice(table, advice, mended, options, values):
    with warned(advice):
        read(table)
    assert_array_equal(read(mended, **options).values.ravel(), values)


def test_the_unreadable_file_of_a_zip_says_how_to_read_it_once_it_is_named():
    with warned(r"left out: 'old\.csv'.*not valid utf-8.*sheet='old\.csv'"):
        read(ZIP)
    with pytest.raises(ValueError, match="encoding='cp1252'"):
        read(ZIP, sheet="old.csv")
    assert read(ZIP, sheet="old.csv", encoding="cp1252")["unit"].values.tolist() == ["Forlì"]


def test_the_right_columns_fill_an_almost_empty_panel():
    y = random_panel(n_units=3, n_times=3)
    frame = y.to_dataframe("value").reset_index().assign(id=range(y.size), code=range(y.size))
    with warned("almost empty.*the wrong one.*row='id' has 54"):
        mv.read_panel(frame, row="id", col="code")
    assert_array_equal(mv.read_panel(frame, row="row", col="col"), y)


def by_time(x):
    return pd.DataFrame({"unit": "A", "time": range(len(x)), "value": 1.0, "x": x})


def test_words_that_mean_missing_leave_a_numeric_covariate():
    table = by_time(["refused", "absent", "unsure", "4"]).to_csv(index=False)
    with warned("mostly words.*pass them as na_values"):
        read(table, covariates="x")
    y = read(table, covariates="x", na_values=["refused", "absent", "unsure"])
    assert_array_equal(y["x"], [NAN, NAN, NAN, 4])


def test_na_among_levels_is_declared_missing_or_a_level():
    frame = by_time(["EU", "NA"])
    with warned(r"has 'NA'.*na_values=\['NA'\].*a DataFrame with a Categorical"):
        read(frame, covariates="x")
    assert read(frame, covariates="x", na_values=["NA"])["x"].isnull().values.tolist() == [0, 1]
    assert read(frame.astype({"x": "category"}), covariates="x")["x"].values.tolist() == [
        "EU",
        "NA",
    ]


def test_a_labelled_code_of_stata_is_declared_missing():
    file = io.BytesIO()
    by_time([1, 2, 3, 4]).to_stata(file, write_index=False, value_labels={"x": {4: "Refused"}})
    with warned(r"4 has the label 'Refused'.*na_values=\['Refused'\]"):
        read(file.getvalue(), covariates="x")
    y = read(file.getvalue(), covariates="x", na_values=["Refused"])
    assert_array_equal(y["x"], [1, 2, 3, NAN])


@pytest.mark.parametrize(
    ("table", "notice"),
    [
        ("unit,time,value\nA,1,1 b\nA,2,2 p\n", "carry flags"),
        ("unit,time,value\nA,1,1 [0-2]\nA,2,2 [1-3]\n", "intervals dropped"),
        ("unit,time,value\nNorth,1,1\nnorth,2,2\nNORTH,3,3\n", "typed in two ways.*Likewise"),
        ("unit,time,value\nA,1,1\n,2,2\nB,1,3\n,2,4\n", "carried down"),
        ("unit,time,value\nA,1,1\nA,2,2\nA,4,3\n", "missing occasion"),
    ],
)
def test_a_notice_without_advice_is_as_short(table, notice):
    with warned(notice):
        assert read(table).values.ravel()[:2].tolist() == [1, 2]


def test_uneven_times_are_reindexed():
    times = [2000, 2001, 2003, 2006, 2010]
    with warned(r"not evenly spaced.*y\.reindex\(time=\.\.\.\)"):
        y = read(by_time(times).assign(time=times))
    even = as_panel(y.reindex(time=range(2000, 2011)))
    assert even.dropna("time")["time"].values.tolist() == times
    assert even.sizes["time"] == 11


def test_an_array_is_transposed_or_its_dims_are_named():
    y = random_panel(n_units=98, n_times=16)
    from_r = y.to_numpy().transpose(2, 3, 0, 1)
    with warned(r"R's order.*y\.transpose\(2, 3, 0, 1\).*a DataArray with named dims"):
        as_panel(from_r)
    assert_array_equal(as_panel(from_r.transpose(2, 3, 0, 1)), y)
    assert_array_equal(as_panel(xr.DataArray(from_r, dims=y.dims)), from_r)


def test_a_models_coords_are_put_in_the_order_of_the_panel():
    y = random_panel(n_units=3, n_times=4).assign_coords(unit=["a", "b", "c"])
    coords = dict(y.indexes)
    with (
        pm.Model(coords=coords | {"unit": ["c", "b", "a"]}),
        warned("the same labels, in one order"),
    ):
        mv.MatrixNormalHMM("y", **random_params(), observed=y, dims=y.dims)
    with pm.Model(coords=coords) as model:
        observed = mv.MatrixNormalHMM("y", **random_params(), observed=y, dims=y.dims)
    assert_array_equal(model.rvs_to_values[observed].data, y.sel(unit=list(model.coords["unit"])))
