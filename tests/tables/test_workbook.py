import datetime as dt

import openpyxl
import pandas as pd
import pytest

from tests.tables.samples import PANEL, assert_is_panel, long_frame, read, saved, wide_frame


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
