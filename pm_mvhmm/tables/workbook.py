"""Read the tables of an xlsx workbook."""

import io
import math
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import pandas as pd

from pm_mvhmm.panel.time_formats import SUBSCRIPTS, SUPERSCRIPTS
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.tables.archives import refusing_damage, require_room
from pm_mvhmm.tables.header import MAX_TITLE_ROWS, Header, Sheet, find_header
from pm_mvhmm.tables.names import ColumnNames
from pm_mvhmm.tables.table import MergedCells, Table

#: A zip that has one of these is a document of Office, whatever its other parts are called.
OFFICE_PARTS = {"[Content_Types].xml", "xl/workbook.xml"}

_STRICT = b"http://purl.oclc.org/ooxml/spreadsheetml/main"
_BYTES_PER_CELL = 250
_SMALL_LETTERS = {
    position: str.maketrans(unicodedata.normalize("NFKC", letters), letters)
    for position, letters in (("superscript", SUPERSCRIPTS), ("subscript", SUBSCRIPTS))
}

_Computed = Callable[[], dict[str, Any]]


def open_workbook(content: bytes, archive: zipfile.ZipFile, names: ColumnNames) -> list[Sheet]:
    """Find the header of each sheet. `archive` is the content, opened as a zip."""
    require_room(sum(info.file_size for info in archive.infolist()), "The workbook")
    _require_xlsx(archive)
    written = _load(content, computed=False)
    if not written:
        raise ValueError("The workbook has no sheet of cells.")
    computed = cache(partial(_load, content, computed=True))  # Only a formula needs it.

    def read(title: str, header: Header) -> Table:
        headings = header.headings(names)
        body = _rows_of(written[title], computed)[header.end :]
        at = pd.RangeIndex(len(body), name=f"sheet {title!r}, row") + header.end + 1
        ranges = written[title].merged_cells.ranges
        spans = [s for s in ranges if s.min_row <= header.end <= s.max_row]
        merged = frozenset(i for span in spans for i in range(span.min_col, span.max_col))
        merged_below = [
            MergedCells(s.coord, range(s.min_row, s.max_row + 1), range(s.min_col - 1, s.max_col))
            for s in sorted(ranges, key=lambda s: (s.min_row, s.min_col))
            if s.min_row > header.end
        ]
        fields = pd.DataFrame(body, at, headings, dtype=object)
        return Table(fields, header.rows, merged=merged, merged_below=merged_below)

    sheets = []
    for title, cells in written.items():
        header = find_header(_rows_of(cells, computed, MAX_TITLE_ROWS), names)
        sheets.append(Sheet(title, header, partial(read, title, header)))
    return sheets


def _require_xlsx(archive: zipfile.ZipFile) -> None:
    """Refuse the documents that openpyxl would call damaged, or find empty."""
    starts = {}
    with refusing_damage():
        for name in archive.namelist():
            with archive.open(name) as part:
                starts[name] = part.read(2000)
    if any(_STRICT in start for start in starts.values()):
        raise ValueError(
            "The workbook is saved as Strict Open XML, which cannot be read. Save it as an "
            "ordinary Excel Workbook (.xlsx), or as CSV."
        )
    if "xl/workbook.bin" in starts or any(name.startswith(("word/", "ppt/")) for name in starts):
        raise ValueError(
            "The file is an .xlsb workbook, or a document of Word or PowerPoint. Save its table as "
            ".xlsx or CSV."
        )


def _load(content: bytes, *, computed: bool) -> dict[str, Any]:
    """Load the worksheets, with either their formulas or those formulas' saved results."""
    import openpyxl

    with refusing_damage(KeyError, SyntaxError, TypeError, ValueError), warnings.catch_warnings():
        # These are about styles and extensions, which hold no data.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        workbook = openpyxl.load_workbook(io.BytesIO(content), data_only=computed, rich_text=True)
    return {worksheet.title: worksheet for worksheet in workbook.worksheets}


def _rows_of(sheet: Any, computed: _Computed, limit: float = math.inf) -> list[list[Any]]:
    n_rows, n_columns = min(sheet.max_row, limit), sheet.max_column
    require_memory(
        _BYTES_PER_CELL * n_rows * n_columns,
        f"Sheet {sheet.title!r}, of {n_rows:,} rows and {n_columns:,} columns,",
        "Delete any stray cell far from the table, or save it as CSV.",
    )
    rows = [[_value_of(cell, computed) for cell in row] for row in sheet.iter_rows(1, n_rows)]
    # A label merged down several rows belongs to each of them.
    for merged in sheet.merged_cells.ranges:
        top, column = merged.min_row - 1, merged.min_col - 1
        for row in rows[top + 1 : merged.max_row]:
            row[column] = rows[top][column]
    return rows


def _value_of(cell: Any, computed: _Computed) -> Any:
    value = cell.value
    if cell.data_type == "f":
        result = computed()[cell.parent.title][cell.coordinate]
        if result.value is None and result.data_type == "n":
            return f"{value} (a formula with no saved result)"
        value = result.value
    if isinstance(value, str | list):
        return _text_of(value)
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # A code shown as 001.
    return value


def _text_of(value: str | list[Any]) -> str:
    """Write a cell's text, which is a list of runs if parts of it have fonts of their own."""
    from openpyxl.utils.escape import unescape

    text = ""
    runs = [value] if isinstance(value, str) else value
    for run in runs:
        text += run if isinstance(run, str) else _as_shown(run.text, run.font.vertAlign, text)
    return unescape(text).replace("\r\n", "\n")


def _as_shown(run: str, position: str | None, before: str) -> str:
    """Keep a footnote's mark small, so that 987 with a raised 2 does not become 9872."""
    is_ordinal = run.strip() in ("st", "nd", "rd", "th")
    is_formula = position == "subscript" and before[-1:].isalpha()  # such as CO2
    if position not in _SMALL_LETTERS or is_ordinal or is_formula:
        return run
    return run.lower().translate(_SMALL_LETTERS[position])
