"""Tables with one column for each variable."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pm_mvhmm.tables import read_panel
from tests.tables.samples import PANEL, assert_is_panel, long_frame, read, saved
from tests.tables.test_workbook import workbook

AGES = ["15-24", "5-14"]
HEADER = "province;year;a;b\n"


def spread(column):
    index = [name for name in ("province", "year", "sex", "age") if name != column]
    return long_frame().pivot(index=index, columns=column, values="rate").reset_index()


def read_two(text, **options):
    return read(text, **{"row": "row", "col": "col", "value": ["a", "b"]} | options)


@pytest.mark.parametrize(
    "save",
    [
        lambda frame: frame.sample(frac=1, random_state=0),
        lambda frame: "Rates\n\n" + frame.to_csv(index=False) + "\nSource: none\n",
        lambda frame: frame.to_csv(index=False, sep=";", decimal=","),
        lambda frame: frame.to_csv(index=False, sep=" "),
        lambda frame: frame.to_parquet(),
        lambda frame: saved(workbook(other=frame.drop(columns="5-14"), data=frame)),
    ],
)
@pytest.mark.parametrize("col", [None, "col"])
def test_the_names_label_col_in_the_order_given(save, col):
    assert_is_panel(read(save(spread("age")), col=col, value=AGES), PANEL.sel(col=AGES))


def test_the_names_label_row_if_col_is_taken():
    frame = spread("sex").rename(columns={"province": "unit", "year": "time", "age": "col"})
    assert_is_panel(read_panel(frame, value=("M", "F")), PANEL.sel(row=["M", "F"]))
    turned = PANEL.rename(row="col", col="row").transpose(*PANEL.dims)
    assert_is_panel(read_panel(frame, row="col", value=["F", "M"]), turned)


def test_a_list_of_one_name_labels_col():
    y = read(spread("age"), col=None, value=["5-14"], where={"sex": "M"})
    assert_is_panel(y, PANEL.sel(row=["M"], col=["5-14"]))


def test_a_dict_places_each_column():
    places = {"c": ("y", 2), "a": ("x", 1), "b": ("y", 1)}
    y = read_two("province,year,a,b,c\nA,1,1,2,3\nA,2,4,:,6\n", value=places)
    expected = [[[[3, 2], [np.nan, 1]], [[6, np.nan], [np.nan, 4]]]]
    coords = {"unit": ["A"], "time": [1, 2], "row": ["y", "x"], "col": [2, 1]}
    assert_is_panel(y, xr.DataArray(expected, coords))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"value": ["rate", "x"]}, ValueError, "both are taken, by row='sex' and col='age'"),
        ({"value": {"rate": (0, 0)}, "col": None}, ValueError, "cannot go with row='sex'"),
        ({"value": {"rate": (0, 1), "x": [0, 1]}}, ValueError, r"'rate' and 'x' at \(0, 1\)"),
        ({"value": {"rate": "ab"}}, TypeError, "'rate' a .row, col. pair"),
        ({"value": {"rate": ("a", None)}}, TypeError, "'rate' a .row, col. pair"),
        ({"value": ["x", "rates"]}, ValueError, "Did you mean 'rate'"),
        ({"value": ["rate", "Rate"]}, ValueError, "'rate' is given twice"),
        ({"value": ["rate", "year"]}, ValueError, "'year' is given as both time= and value="),
        ({"value": ["rate"], "col": "ages"}, ValueError, "Did you mean 'age'"),
        ({"value": []}, ValueError, "empty"),
        ({"value": {"rate", "x"}}, TypeError, "not a set"),
        ({"value": [["rate"]]}, TypeError, "names of columns"),
    ],
)
def test_variables_that_cannot_be_placed_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        read(long_frame().assign(x=1), **options)


def test_each_column_is_parsed_as_a_single_one():
    with pytest.warns(UserWarning, match="of column 'b' carry flags: 'p' on 1"):
        y = read_two(HEADER + "A;1;1,5;2.5 p\nA;2;..;-99\n", na_values=-99)
    np.testing.assert_array_equal(y[0, :, 0], [[1.5, 2.5], [np.nan, np.nan]])
    with pytest.raises(ValueError, match=r"'x' \(line 3, column 'b'\) is not a number"):
        read_two(HEADER + "A;1;1;2\nA;2;3;x\n")


def test_a_column_in_doubt_takes_the_decimal_mark_of_the_others():
    assert read_two(HEADER + "A;1;1.234;2,5\n").values.ravel().tolist() == [1234, 2.5]
    assert read_two(HEADER + "A;1;1.234;2.5\n").values.ravel().tolist() == [1.234, 2.5]
    with pytest.raises(ValueError, match=r"'1.234' \(line 2, column 'a'\) has either"):
        read_two(HEADER + "A;1;1.234;2\n")


def test_stored_numbers_keep_their_own_types():
    frame = pd.DataFrame({"province": "A", "year": [1, 2], "b": pd.array([1, None])})
    y = read_two(frame.assign(a=np.float32([-9.9, 2])), na_values=-9.9)
    np.testing.assert_array_equal(y[0, :, 0], [[np.nan, 1], [2, np.nan]])


def test_a_split_number_is_told_from_a_separator_that_ends_every_line():
    assert read_two("province,year,a,b\nA,1,1,2,\nA,2,3,4,\n").sum() == 10
    with pytest.raises(ValueError, match="line 3 has 5"):
        read_two("province,year,a,b\nA,1,1,2\nA,2,3,4,\n")
