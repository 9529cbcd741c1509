"""Read the tables of an xlsx workbook."""

import io
import math
import re
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import pandas as pd

from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.tables.archives import refusing_damage
from pm_mvhmm.tables.header import MAX_TITLE_ROWS, Header, Sheet, find_header
from pm_mvhmm.tables.names import ColumnNames
from pm_mvhmm.tables.table import Table

_BYTES_PER_CELL = 250

_Computed = Callable[[], dict[str, Any]]


def open_workbook(content: bytes, names: ColumnNames) -> list[Sheet]:
    """Find the header of each sheet."""
    written = _load(content, computed=False)
    computed = cache(partial(_load, content, computed=True))  # Only a formula needs it.

    def read(title: str, header: Header) -> Table:
        headings, body = header.headings(names), _rows_of(written[title], computed)[header.end :]
        at = pd.RangeIndex(len(body), name=f"sheet {title!r}, row") + header.end + 1
        spans = [
            s for s in written[title].merged_cells.ranges if s.min_row <= header.end <= s.max_row
        ]
        merged = frozenset(i for span in spans for i in range(span.min_col, span.max_col))
        return Table(pd.DataFrame(body, at, headings, dtype=object), header.rows, merged=merged)

    sheets = []
    for title, cells in written.items():
        header = find_header(_rows_of(cells, computed, MAX_TITLE_ROWS), names)
        sheets.append(Sheet(title, header, partial(read, title, header)))
    return sheets


def _load(content: bytes, *, computed: bool) -> dict[str, Any]:
    """Load the worksheets, with either their formulas or those formulas' saved results."""
    import openpyxl

    with refusing_damage(KeyError, SyntaxError, TypeError, ValueError), warnings.catch_warnings():
        # These are about styles and extensions, which hold no data.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        workbook = openpyxl.load_workbook(io.BytesIO(content), data_only=computed)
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
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # A code shown as 001.
    return value
