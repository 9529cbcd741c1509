"""Headers that hold labels, and numbers that a header's shape could hide."""

import io
import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.tables.samples import (
    PANEL,
    SAVERS,
    as_text,
    as_workbook,
    assert_is_panel,
    long_frame,
    read,
    wide_frame,
)

HEADER = ["year", "sex"]
SPREAD = long_frame().pivot(index=["province", "age"], columns=HEADER, values="rate")
YEARS, SEXES = (list(SPREAD.columns.get_level_values(name)) for name in HEADER)
MERGED = [year if sex == "F" else "" for year, sex in SPREAD.columns]
BODY = SPREAD.reset_index().to_numpy().tolist()
STUBS, BLANKS = ["province", "age"], ["", ""]
POSITIONS = {"unit": 0, "col": 1}

FORMS = {
    "repeated": ([STUBS + YEARS, BLANKS + SEXES, *BODY], {}),
    "merged": ([STUBS + MERGED, BLANKS + SEXES, *BODY], {}),
    "named in the last row": ([BLANKS + MERGED, STUBS + SEXES, *BODY], {}),
    "named in both rows": ([STUBS + MERGED, STUBS + SEXES, *BODY], {}),
    "named below": ([["", "year", *YEARS], ["", "sex", *SEXES], STUBS + [""] * 6, *BODY], {}),
    "unheaded": ([BLANKS + MERGED, BLANKS + SEXES, *BODY], POSITIONS),
    "headed, by position": ([STUBS + MERGED, BLANKS + SEXES, *BODY], POSITIONS),
    "years last": ([BLANKS + SEXES, STUBS + YEARS, *BODY], {"header": HEADER[::-1], **POSITIONS}),
    "a row of units": ([STUBS + YEARS, BLANKS + SEXES, BLANKS + ["%"] * 6, *BODY], {}),
    "a title above the values": ([[*BLANKS, "Rate"], BLANKS + YEARS, STUBS + SEXES, *BODY], {}),
    "three rows": (
        [[*STUBS, "Rate"], BLANKS + MERGED, BLANKS + SEXES, *BODY],
        {"header": ["what", *HEADER]},
    ),
    "on every page": (
        [*(top := [STUBS + MERGED, BLANKS + SEXES]), *BODY[:3], *top, *BODY[3:]],
        {},
    ),
    "other columns": (
        [["No.", *STUBS, "Code", *MERGED], ["run", *BLANKS, "ISO", *SEXES]]
        + [[n, *row[:2], "IT", *row[2:]] for n, row in enumerate(BODY)],
        {},
    ),
    "remarks": (
        [[*STUBS, *MERGED, ""], [*BLANKS, *SEXES, "Remarks"], *([*row, "checked"] for row in BODY)],
        {},
    ),
    "labels on the right": (
        [MERGED + STUBS, SEXES + BLANKS, *(row[2:] + row[:2] for row in BODY)],
        {},
    ),
    "a gap between years": (
        [[*row[:4], "", *row[4:]] for row in [STUBS + MERGED, BLANKS + SEXES, *BODY]],
        {},
    ),
}


@pytest.mark.parametrize("way", SAVERS)
@pytest.mark.parametrize("form", FORMS)
def test_a_header_of_several_rows(form, way):
    rows, options = FORMS[form]
    assert_is_panel(read(SAVERS[way](rows), **{"header": HEADER} | options))


@pytest.mark.parametrize("header", list(itertools.permutations(["year", "sex", "province"], 2)))
@pytest.mark.parametrize("save", ["to_csv", "to_excel", "copy"])
def test_what_pandas_makes_of_any_two_dims(header, save):
    index = [name for name in ("province", "year", "sex", "age") if name not in header]
    frame, buffer = long_frame().pivot(index=index, columns=header, values="rate"), io.BytesIO()
    if save != "copy":
        getattr(frame, save)(buffer)
    assert_is_panel(read(buffer.getvalue() or frame, header=header))


def test_cells_merged_both_ways_in_a_workbook():
    content = as_workbook(
        FORMS["merged"][0], ["A1:A2", "B1:B2", "C1:D1", "E1:F1", "G1:H1", "A3:A4"]
    )
    assert_is_panel(read(content, header=HEADER))


def test_a_header_of_one_row_labels_any_dim():
    frame = long_frame().pivot(index=["province", "year", "age"], columns="sex", values="rate")
    assert_is_panel(read(frame.to_csv(), header="sex"))


def test_where_takes_rows_of_the_header_positions_and_dims():
    where = {"Year": [2002, 2003], 1: "5-14", "unit": lambda name: name != "NA"}
    y = read(as_text(FORMS["unheaded"][0]), header=HEADER, where=where, **POSITIONS)
    assert_is_panel(y, PANEL.sel(time=[2002, 2003], col=["5-14"]).drop_sel(unit="NA"))


def test_a_position_is_not_taken_for_a_label_in_the_header():
    text = ",,0,1\nA,2001,5,6\nA,2002,7,8\n"
    y = read(text, header="age", unit=0, time=1, row=None)
    assert (list(y.col), y.values.ravel().tolist()) == (["0", "1"], [5, 6, 7, 8])


def test_a_covariate_beside_the_header():
    rows = [[*STUBS, "size", *MERGED], [*BLANKS, "", *SEXES]]
    rows += [[*row[:2], len(row[0]), *row[2:]] for row in BODY]
    y = read(as_text(rows), header=HEADER, covariates="size")
    assert y.coords["size"].values.tolist() == [5, 2, 16]
    assert_is_panel(y.drop_vars("size"))


def test_value_picks_the_columns_under_one_heading():
    text = "province,year,Count,,Rate,\n,,F,M,F,M\nA,2001,10,20,1,2\n"
    y = read(text, header=["what", "sex"], col=None)
    assert y.values.ravel().tolist() == [1, 2]


@pytest.mark.parametrize("way", SAVERS)
def test_an_unheaded_first_column_is_named_by_position(way):
    rows = [["", "", "", 2001, 2002, 2003], *wide_frame().to_numpy().tolist()]
    assert_is_panel(read(SAVERS[way](rows), unit=0, row=1, col=2))


def test_a_number_is_a_heading_before_it_is_a_position():
    frame = long_frame().set_axis([4, 3, 2, 1, 0], axis="columns")
    for source in (frame, frame.to_csv(index=False)):
        assert_is_panel(read(source, unit=4, time=3, row=2, col=1, value=0))


@pytest.mark.parametrize(
    ("form", "options", "error", "message"),
    [
        ("repeated", {"header": None, "row": None}, ValueError, r"(?s)on one line.*header="),
        ("merged", {"header": None, "row": None}, ValueError, "column 4 has numbers.*header="),
        ("unheaded", {"header": None}, ValueError, "by its position.*header="),
        ("repeated", {"header": "year", "row": None}, ValueError, r"(?s)on one line.*header="),
        ("repeated", {"header": [*HEADER, "x"]}, ValueError, "looks like a record: 'Forlì'"),
        ("unheaded", {"header": [*HEADER, "x"], **POSITIONS}, ValueError, "looks like a record"),
        ("repeated", {"header": [0, 1]}, TypeError, "a name for each row"),
        ("repeated", {"header": 2}, TypeError, "a name for each row"),
        ("repeated", {"header": ["sex", "Sex"]}, ValueError, "name of its own"),
        ("repeated", {"col": "sex"}, ValueError, "only one dim"),
        ("repeated", {"time": None}, ValueError, "Name the times"),
        ("repeated", {"value": ["F", "M"]}, ValueError, "as col="),
        ("repeated", {"unit": "provence"}, ValueError, "Did you mean 'province'"),
        ("unheaded", {"unit": 0, "col": 2}, ValueError, r"Position 2 .* holds values"),
        ("repeated", {"unit": 40}, ValueError, "no column 40"),
    ],
)
def test_a_call_that_does_not_fit_the_header_is_refused(form, options, error, message):
    with pytest.raises(error, match=message):
        read(as_text(FORMS[form][0]), **{"header": HEADER} | options)


def test_a_frame_needs_a_level_for_each_row():
    with pytest.raises(ValueError, match="2 rows, but the columns have 1 level"):
        read(wide_frame(), header=HEADER)


def test_a_table_without_a_header_does_not_lose_its_first_record():
    with pytest.raises(ValueError, match="no header"):
        read(long_frame().to_csv(header=False), unit=1, time=2, row=3, col=4, value=5)


SPANS = {
    "words below": [["rate", "", ""], ["Jan", "Feb", "Mar"]],
    "numbers below": [["rate", "", ""], [1, 2, 3]],
    "centred": [["", "rate", ""], ["Jan", "Feb", "Mar"]],
    "on the right": [["", "", "rate"], ["Jan", "Feb", "Mar"]],
}


@pytest.mark.parametrize("way", [*SAVERS, "pandas"])
@pytest.mark.parametrize("span", SPANS)
@pytest.mark.parametrize(
    "options", [{}, {"value": ["rate", "size"]}, {"value": "size", "covariates": "rate"}]
)
def test_a_heading_over_several_columns_is_not_read_as_one(span, way, options):
    top, second = SPANS[span]
    rows = [["province", "year", *top, "size"], ["", "", *second, ""]]
    rows += [["A", 2001, 1.5, 2.5, 3.5, 7], ["A", 2002, 4.5, 5.5, 6.5, 8]]
    source = SAVERS[way](rows) if way in SAVERS else pd.read_csv(io.StringIO(as_text(rows)))
    with pytest.raises(ValueError, match=r"'rate' spans three columns.*header="):
        read(source, row=None, col=None, **options)


def test_a_heading_that_pandas_numbered_is_not_read_as_one():
    frame = pd.read_csv(io.StringIO("province,year,rate,rate\n,,F,M\nA,2001,1,2\n"))
    with pytest.raises(ValueError, match="spans two columns"):
        read(frame, row=None, col=None)


@pytest.mark.parametrize(
    "source",
    [
        "province,year,rate,,\n,,Jan,Feb,Mar\nA,2001,1,2E,3E\n",
        "province,year,rate,,\n,,Jan,Feb,Mar\nA,2001,1,-,-\n",
        "province,year,rate,,,size\n,,F,M,,\nA,2001,1,2,3,4\n",
        as_workbook([["province", "year", "rate"], ["A", 2001, 1, 2, 3]], ["C1:E1"]),
        as_workbook(
            [["province", "year", "rate"], ["", "", 1, 2, 3], ["A", 2001, 4, 5, 6]],
            ["A1:A2", "B1:B2", "C1:E1"],
        ),
        pl.read_csv(b"province,year,rate,,\n,,Jan,Feb,Mar\nA,2001,1,2,3\n"),
    ],
    ids=range(6),
)
def test_other_signs_of_a_heading_over_several_columns(source):
    with pytest.raises(ValueError, match=r"'rate' spans three columns.*header="):
        read(source, row=None, col=None)


def test_a_heading_above_the_others_points_to_header():
    with pytest.raises(ValueError, match=r"'rate' is not in the same row.*header="):
        read(",,rate,\nprovince,year,F,M\nA,2001,1,2\n", row=None, col=None)


@pytest.mark.parametrize("options", [{}, {"time": "time"}, {"header": "year"}])
def test_columns_of_flags_do_not_make_a_record_the_header(options):
    text = "TIME,2001,,2002,\nGEO,,,,\nA,1,,2,\nB,3,e,4,p\n____\n"
    y = read(text, unit=0, row=None, col=None, **options)
    assert (list(y.unit), y.values.ravel().tolist()) == (["A", "B"], [1, 2, 3, 4])


def test_a_title_with_commas_is_not_the_header():
    text = "Rates by sex, 2001, per cent, final\nYear,Age,F,M\n2001,0,1,2\n2002,0,3,4\n"
    assert list(read(text, header="sex", unit=None, time=0, col=1).row) == ["F", "M"]


def test_a_row_of_units_may_stand_between_records():
    y = read("province,2001\n,Persons\nA,1\n,Per cent\nB,2\n", row=None, col=None)
    assert y.values.ravel().tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "header", "message"),
    [
        ("province,2001,2002\nA,1,12 est.\n", "year", "'12 est.' .* is not a number"),
        ("province,2001,2002\nA,2000,2010\nB,3,4\n", ["year", "x"], "looks like a record"),
        ("province,2001,2002\nA,..,..\nB,3,4\n", ["year", "x"], "looks like a record"),
    ],
)
def test_odd_values_are_not_taken_for_something_else(text, header, message):
    with pytest.raises(ValueError, match=message):
        read(text, header=header, row=None, col=None)


def test_a_position_picks_one_column_under_a_heading():
    y = read("province,year,rate,\n,,F,M\nA,2001,1,2\n", row=None, col=None, value=3)
    assert y.item() == 2


def test_the_column_after_a_merged_heading_is_read():
    y = read("province,year,x,,rate\n,,F,M,all\nA,2001,8,9,1\n", row=None, col=None)
    assert y.item() == 1


def test_flags_under_the_same_heading_are_not_values():
    y = read("province,year,rate,\n,,value,flag\nA,2001,1.5,p\n", row=None, col=None)
    assert y.item() == 1.5


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("province,year,rate,\nA,2001,1,9\nA,2002,2,9\n", {}, "column 4 have no heading"),
        ("province,2001,2002,2002 total\nA,1,2,9\n", {}, "'2002 total' were left out"),
        ("province,rate2001,rate2002,size2003\nA,1,2,9\n", {}, "'size2003' were left out"),
        ("province,2001,later,2002\nA,1,9,2\n", {}, "'later' were left out"),
        ("province,2001,2002,Feb\nA,1,2,9E\n", {}, "'Feb' were left out"),
        ("province,year,rate,rate.1\nA,2001,1,9\nA,2002,2,9\n", {}, "column 4 have no heading"),
        ("note,province,year,rate,\n,A,2001,1,9\n,A,2002,2,9\n", {}, "column 5 have no heading"),
        (
            "province,2000,sex,2001,2002\nA,9,F,1,2\n",
            {"header": "year", "row": "sex"},
            "'2000' were left out",
        ),
        (
            "province,2001,2002,All\n,F,F,\nA,1,2,9\n",
            {"header": HEADER, "row": "sex"},
            "'All' were left out",
        ),
        (
            "province,2001,2002,All\n,Value,Value,\nA,1,2,9\n",
            {"header": ["year", "kind"], "value": "value"},
            "'All' were left out",
        ),
    ],
)
def test_numbers_that_are_left_out_are_named(text, options, message):
    with pytest.warns(UserWarning, match=message):
        y = read(text, **{"row": None, "col": None} | options)
    np.testing.assert_array_equal(y.squeeze(), [1, 2])


@pytest.mark.parametrize(
    "text",
    [
        "province,2001,2002\nA,1,2\n\nprovince,2001,2002,2003\nB,3,4,5\n",
        "province,year,rate\nA,2001,1\nprovince,year,rate,note\nB,2001,2,x\n",
    ],
)
def test_a_table_above_a_wider_one_is_not_taken_for_a_title(text):
    with pytest.raises(ValueError, match="two tables"):
        read(text, row=None, col=None)


def test_a_record_with_a_name_in_it_is_not_the_header():
    text = "code,2001,2002,2003\nABW,1.5,2.5,3.5\nCOL,4.5,3.5,6.5\nZWE,7.5,8.5,9.5\n"
    with pytest.raises(ValueError, match="no column"):
        read(text, unit=None, row=None, col="col")


@pytest.mark.parametrize(
    ("times", "odd"),
    [
        (["Apr 2001", "May 2001"], "Juni 2001"),
        (["2001", "2002"], "FY2003"),
        (["2001", "2002"], "2003 est."),
        (["2001", "2002"], "2003 (1)"),
    ],
)
def test_a_time_whose_heading_cannot_be_read_is_not_left_out(times, odd):
    text = as_text([["province", *times, odd], ["A", 1, 2, 9]])
    with pytest.raises(ValueError, match=r"among the times.*header=.*where=") as error:
        read(text, row=None, col=None)
    assert repr(odd) in str(error.value)
    y = read(text, row=None, col=None, header="year", where={"year": times})
    assert y.values.ravel().tolist() == [1, 2]
