"""Labels that are written only on the first line of their group."""

import numpy as np
import pandas as pd
import pytest

from tests.tables.samples import (
    PANEL,
    SAVERS,
    as_text,
    assert_is_panel,
    long_frame,
    read,
    wide_frame,
)


def written_once(frame, columns):
    frame = frame.astype(object)
    repeated = {name: frame.duplicated(list(frame.loc[:, :name])) for name in columns}
    for name in columns:
        frame.loc[repeated[name], name] = ""
    return [list(frame), *frame.to_numpy().tolist()]


@pytest.mark.parametrize("way", SAVERS)
@pytest.mark.parametrize(
    ("frame", "columns"),
    [
        (long_frame, ["province"]),
        (long_frame, ["province", "year", "sex"]),
        (long_frame, ["year"]),
        (wide_frame, ["province", "sex"]),
    ],
)
def test_labels_are_carried_down_aloud(frame, columns, way):
    with pytest.warns(UserWarning, match=f"{columns[0]!r}.*carried down"):
        assert_is_panel(read(SAVERS[way](written_once(frame(), columns))))


def test_groups_may_nest_from_the_right():
    rows = [row[::-1] for row in written_once(long_frame(), ["province", "year"])]
    with pytest.warns(UserWarning, match="carried down"):
        assert_is_panel(read(as_text(rows)))


def test_a_frame_with_gaps_for_merged_cells():
    header, *rows = written_once(long_frame(), ["province", "year"])
    with pytest.warns(UserWarning, match="carried down"):
        assert_is_panel(read(pd.DataFrame(rows, columns=header).replace("", None)))


def test_a_label_on_a_line_of_its_own():
    text = "province,sex,2001\nA,,\n,F,1\n,Total,2\nB,,\n,F,3\n,Total,4\nSource: none\n"
    with pytest.warns(UserWarning, match="carried down"):
        y = read(text, col=None)
    assert (list(y.row), y.values.ravel().tolist()) == (["F", "Total"], [1, 2, 3, 4])


@pytest.mark.parametrize("unit", ["province", None])
def test_where_keeps_the_whole_group(unit):
    text = as_text(written_once(long_frame(), ["province"]))
    with pytest.warns(UserWarning, match="carried down"):
        y = read(text, unit=unit, where={"province": "NA"})
    assert_is_panel(y.assign_coords(unit=["NA"]), PANEL.sel(unit=["NA"]))


@pytest.mark.parametrize("last", [",Total,6", ",Source: made up,", ""])
def test_closing_rows_do_not_join_the_last_group_however_short_it_is(last):
    with pytest.warns(UserWarning, match="carried down|line 5 were taken for a total"):
        y = read(f"province,sex,2001\nA,F,1\n,M,2\nB,F,3\n{last}", col=None)
    np.testing.assert_array_equal(y.squeeze(), [[1, 2], [3, np.nan]])


def test_where_keeps_every_province_of_a_region():
    text = "region,province,2001\nNorth,A,1\n,B,2\nSouth,C,3\n,D,4\n"
    with pytest.warns(UserWarning, match="carried down"):
        y = read(text, row=None, col=None, where={"region": "South"})
    assert list(y.unit) == ["C", "D"]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("province,year,rate\nA,2001,1\nA,2002,2\n,2003,3\n", 4),
        ("province,year,rate\nA,2001,1\nB,2001,2\nA,2002,3\n,2003,4\n", 5),
        ("province,year,rate\nA,2001,1\n,2002,2\nB,2001,3\nC,2001,4\n", 3),
        ("province,year,rate\n,2001,1\nA,2002,2\n", 2),
    ],
)
def test_a_label_that_is_merely_missing_is_not_made_up(text, line):
    with pytest.raises(ValueError, match=f"no label at line {line}"):
        read(text, row=None, col=None)


@pytest.mark.parametrize(
    "text",
    [
        "mark,province,year,rate\nx,A,2001,1\n,B,2001,9\nx,A,2002,2\n,B,2002,9\n",
        "mark,province,year,rate\nx,A,2001,1\n,A,2003,9\ny,A,2004,9\n,A,2005,9\nx,A,2002,2\n",
        "province,year,mark,rate\nA,2001,x,1\nA,2003,,9\nA,2004,y,9\nA,2005,,9\nA,2002,x,2\n,,,\n",
        "mark,province,year,rate\nx,A,2001,1\n,A,2001,9\nx,A,2002,2\n,A,2002,9\n",
    ],
)
@pytest.mark.parametrize("way", ["commas", "workbook"])
def test_a_blank_in_a_column_of_marks_stays_blank(text, way):
    source = SAVERS[way]([line.split(",") for line in text.splitlines()])
    assert read(source, row=None, col=None, where={"mark": "x"}).values.ravel().tolist() == [1, 2]
