import datetime as dt
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

from tests.tables.samples import (
    PANEL,
    as_workbook,
    assert_is_panel,
    long_frame,
    read,
    saved,
    wide_frame,
    zipped,
)


def workbook(**frames):
    book = openpyxl.Workbook()
    book.active.append(["Notes on these made-up rates"])
    for title, frame in frames.items():
        sheet = book.create_sheet(title)
        for row in [["Rates"], [], list(frame), *frame.to_numpy().tolist(), [], ["Source: none"]]:
            sheet.append(row)
    return book


@pytest.mark.parametrize("frame", [long_frame, wide_frame])
def test_the_table_is_found_among_sheets_titles_and_notes(frame):
    assert_is_panel(read(saved(workbook(data=frame()))))


def test_one_of_several_sheets_must_be_chosen():
    content = saved(workbook(old=long_frame().assign(rate=0), new=long_frame()))
    with pytest.raises(ValueError, match="sheet='old'"):
        read(content)
    with pytest.raises(ValueError, match="Did you mean 'new'"):
        read(content, sheet="news")
    assert_is_panel(read(content, sheet="new"))
    assert_is_panel(read(content, sheet=2))


def test_merged_labels_and_numbers_stored_as_text():
    book = workbook(data=long_frame())
    book["data"].merge_cells("A4:A15")
    book["data"]["E4"] = "0,5"
    assert_is_panel(read(saved(book)))


def test_codes_keep_the_zeros_that_they_are_shown_with():
    book = workbook(data=long_frame().assign(province=[1] * 12 + [2] * 12 + [10] * 12))
    for cell in book["data"]["A"]:
        cell.number_format = "000"
    assert_is_panel(read(saved(book)), PANEL.assign_coords(unit=["001", "002", "010"]))


def test_date_cells_are_times():
    frame = long_frame()
    frame["year"] = [dt.date(year, 2, 1) for year in frame["year"]]
    dates = pd.to_datetime(["2001-02-01", "2002-02-01", "2003-02-01"]).as_unit("us")
    assert_is_panel(read(saved(workbook(data=frame))), PANEL.assign_coords(time=dates))


@pytest.mark.parametrize("cell", ["=1+1", "#DIV/0!", dt.date(2003, 5, 1)])
def test_a_cell_that_holds_no_number_is_located(cell):
    book = workbook(data=long_frame())
    book["data"]["E7"] = cell
    with pytest.raises(ValueError, match=r"sheet 'data', row 7\) is not a number"):
        read(saved(book))


def test_a_heading_that_is_a_number_picks_its_sheet():
    frames = {str(year): long_frame().rename(columns={"rate": year}) for year in (2020, 2021)}
    assert_is_panel(read(saved(workbook(**frames)), value=2021))


def marked(text, mark, position="superscript"):
    return CellRichText(text, TextBlock(InlineFont(vertAlign=position), mark))


def read_rows(rows, merged=(), **options):
    return read(as_workbook(rows, merged), **{"row": None, "col": None} | options)


@pytest.mark.parametrize(
    "cell",
    [marked("987", mark) for mark in ("2", "1)", "a", "P", "1,2")]
    + [marked("987", "2", "subscript")],
    ids=str,
)
def test_a_small_mark_is_no_digit(cell):
    with pytest.warns(UserWarning, match="carry flags"):
        y = read_rows([["province", "x", 2001, 2002], ["A", cell, cell, 5]], covariates="x")
    assert (y.values.ravel().tolist(), y.x.item()) == ([987, 5], 987)


def test_a_small_mark_is_no_part_of_a_time():
    wide = [["province", 2001, marked("2002", "1")], ["A", 1, 2]]
    long = [["province", "year", "rate"], ["A", 2001, 1], ["A", marked("2002", "1"), 2]]
    for rows in (wide, long):
        assert list(read_rows(rows).time) == [2001, 2002]


def test_a_small_mark_does_not_split_a_unit():
    rows = [["province", "year", "rate"], [marked("North", "1"), 2001, 1], ["North", 2002, 2]]
    with pytest.warns(UserWarning, match="read as 'North'"):
        assert read_rows(rows).sel(unit="North").values.ravel().tolist() == [1, 2]


def test_other_fonts_within_a_cell_change_nothing():
    bold = CellRichText("98", TextBlock(InlineFont(b=True), "7"))
    rows = [["province", "year", marked("m", "2")], [marked("CO", "2", "subscript"), 2001, bold]]
    y = read_rows([*rows, [marked("1", "st"), 2001, 5]], value="m2")
    assert (list(y.unit), y.values.ravel().tolist()) == (["1st", "CO2"], [5, 987])


LONG = [["province", "year", "rate", "x", "w"], *(["A", 2001 + i, 7, 8, 9] for i in range(3))]
WIDE = [["province", 2001, 2002], ["A", 7, 8], ["B", 9, 10], ["C", 11, 12]]


@pytest.mark.parametrize(
    ("rows", "cells", "options"),
    [
        (LONG, "C2:C4", {}),
        (LONG, "C2:D2", {"value": ["rate", "x"]}),
        (LONG, "D2:E2", {"covariates": ["x", "w"]}),
        (LONG, "C2:D2", {"value": "x"}),
        (WIDE, "B2:C2", {}),
        (WIDE, "C2:C3", {}),
        (WIDE, "B2:C3", {"header": "year"}),
    ],
)
def test_a_value_merged_over_several_places_is_refused(rows, cells, options):
    with pytest.raises(ValueError, match=rf"row 2\) is merged over the cells {cells}"):
        read_rows(rows, [cells], **options)


def test_merged_cells_that_leave_no_doubt():
    assert read_rows(LONG, ["A2:A4", "D2:D4"], covariates="x").x.item() == 8
    assert read_rows(LONG, ["C2:D2"]).values.ravel().tolist() == [7, 7, 7]
    assert read_rows(WIDE, ["B2:C2"], where={"province": "B"}).values.ravel().tolist() == [9, 10]
    y = read_rows([WIDE[0], ["A", "..", ""], WIDE[2]], ["B2:C2"])
    np.testing.assert_array_equal(y.values.ravel(), [np.nan, np.nan, 9, 10])


@pytest.mark.parametrize(
    ("escaped", "plain"),
    [
        ("North_x000D_", "North"),
        ("North_x000d_\nEast", "North\nEast"),
        ("North_x0020_East", "North East"),
        ("_x0009_Forl_x00EC_", "Forlì"),
    ],
)
def test_escaped_characters(escaped, plain):
    rows = [["province", "year", "rate_x000D_", "x"], [escaped, "2001_x000D_", "1_x000D_", escaped]]
    y = read_rows([*rows, [plain, 2002, 2, plain]], covariates="x")
    assert (list(y.unit), y.values.ravel().tolist(), y.x.item()) == (
        [plain],
        [1, 2],
        " ".join(plain.split()),
    )


def rewritten(old, new):
    """Save the long table with a text replaced in all the workbook's parts, and in their names."""
    archive = zipfile.ZipFile(io.BytesIO(saved(workbook(data=long_frame()))))
    parts = {name: archive.read(name).decode() for name in archive.namelist()}
    return zipped(**{name.replace(old, new): xml.replace(old, new) for name, xml in parts.items()})


@pytest.mark.parametrize("pack", [bytes, lambda book: zipped(book=book)])
def test_a_workbooks_main_part_may_have_any_name(pack):
    assert_is_panel(read(pack(rewritten("workbook.xml", "workbook2.xml"))))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "schemas.openxmlformats.org/spreadsheetml/2006/main",
            "purl.oclc.org/ooxml/spreadsheetml/main",
            "Strict Open XML.*Save it as",
        ),
        ("workbook.xml", "workbook.bin", r"\.xlsb workbook.*Save its table"),
    ],
)
def test_other_kinds_of_workbook_are_named(old, new, message):
    with pytest.raises(ValueError, match=message):
        read(rewritten(old, new))
