"""A small made-up panel, and ways to write it down."""

import csv
import io
import zipfile

import numpy as np
import openpyxl
import xarray as xr

from pm_mvhmm.tables import read_panel

NAMES = {"unit": "province", "time": "year", "row": "sex", "col": "age", "value": "rate"}
PANEL = xr.DataArray(
    np.arange(36).reshape(3, 3, 2, 2) * 1.25 + 0.5,
    {
        "unit": ["Forlì", "NA", "Reggio, Calabria"],
        "time": [2001, 2002, 2003],
        "row": ["F", "M"],
        "col": ["5-14", "15-24"],
    },
    name="rate",
)


def long_frame():
    return PANEL.to_series().reset_index().rename(columns=NAMES)


def wide_frame():
    frame = long_frame().pivot(index=["province", "sex", "age"], columns="year", values="rate")
    return frame.reset_index()


def long_text(**options):
    return long_frame().to_csv(index=False, lineterminator="\n", **options)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def saved(book):
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def as_text(rows, sep=",", decimal="."):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=sep).writerows(
        [str(cell).replace(".", decimal) if type(cell) is float else cell for cell in row]
        for row in rows
    )
    return buffer.getvalue()


def as_workbook(rows, merged=()):
    book = openpyxl.Workbook()
    book.active.append(["Notes on these made-up numbers"])
    sheet = book.create_sheet("data")
    for row in rows:
        sheet.append([None if cell == "" else cell for cell in row])
    for cells in merged:
        sheet.merge_cells(cells)
    return saved(book)


def _with_notes(rows):
    return [
        ["Rates; by sex, made up"],
        ["Updated", "2004-05-06"],
        [],
        *rows,
        [],
        ["Source: x"],
    ]


#: Ways to save a list of rows, each of which must give the same panel.
SAVERS = {
    "commas": as_text,
    "semicolons": lambda rows: as_text(rows, ";", ","),
    "tabs in UTF-16": lambda rows: as_text(rows, "\t").encode("utf-16"),
    "quoted decimal commas": lambda rows: as_text(rows, ",", ","),
    "titles and notes": lambda rows: as_text(_with_notes(rows), ";", ","),
    "empty rows": lambda rows: as_text([each for row in rows for each in (row, [""] * len(row))]),
    "workbook": as_workbook,
    "workbook with notes": lambda rows: as_workbook(_with_notes(rows)),
    "zip": lambda rows: zipped(readme="Made up, 2004\n", table=as_text(rows)),
}


def read(source, **options):
    """Read the text or bytes of a file, a path or a DataFrame, with the columns of `NAMES`."""
    if isinstance(source, str):
        source = source.encode()
    return read_panel(
        io.BytesIO(source) if isinstance(source, bytes) else source, **NAMES | options
    )


def read_series(times, values=None, sep="\t", **options):
    """Read one unit's series of single values, which by default count the records from 0."""
    records = zip(times, values or range(len(times)), strict=True)
    text = "".join(f"{time}{sep}{value}\n" for time, value in [("year", "rate"), *records])
    return read(text, unit=None, row=None, col=None, **options)[0, :, 0, 0]


def assert_is_panel(y, expected=PANEL):
    xr.testing.assert_equal(y, expected)
    assert y.dtype == np.float64
