"""Read a table from an xlsx workbook."""

import io
import re
import warnings
from typing import Any

import pandas as pd

from pm_mvhmm.support.messages import show, show_some, suggest
from pm_mvhmm.tables.table import ColumnNames, Table, find_header, frame_below


def read_workbook(content: bytes, names: ColumnNames, sheet: str | int | None) -> Table:
    """Read the given sheet, or else the only one whose header has the wanted names."""
    sheets = _load(content, computed=False)
    titles = list(sheets) if sheet is None else [_find_sheet(list(sheets), sheet)]
    has_formulas = any(cell.data_type == "f" for t in titles for row in sheets[t] for cell in row)
    computed = _load(content, computed=True) if has_formulas else sheets
    rows = {title: _rows_of(sheets[title], computed[title]) for title in titles}

    headers = {title: find_header(rows[title], names) for title in titles}
    complete = [title for title in titles if headers[title].n_matches == len(names.wanted)]
    if len(complete) > 1:
        raise ValueError(
            f"Several sheets have these columns: {show_some(complete)}. "
            f"Choose one, as in sheet={complete[0]!r}."
        )
    title = max(titles, key=lambda title: headers[title].rank)
    if not headers[title].n_headings:
        raise ValueError(f"Sheet {title!r} is empty.")
    header, *body = rows[title][headers[title].position :]
    first = headers[title].position + 2
    at = pd.RangeIndex(first, first + len(body), name=f"sheet {title!r}, row")
    return Table(frame_below(header, body, at))


def _load(content: bytes, *, computed: bool) -> dict[str, Any]:
    """Load the worksheets, with either their formulas or those formulas' saved results."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            # These are about styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            workbook = openpyxl.load_workbook(io.BytesIO(content), data_only=computed)
    except (KeyError, OSError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"The workbook is damaged: {error}") from error
    return {worksheet.title: worksheet for worksheet in workbook.worksheets}


def _find_sheet(titles: list[str], sheet: str | int) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return titles[sheet]
    if str(sheet) in titles:
        return str(sheet)
    raise ValueError(
        f"The workbook has no sheet {show(sheet)}. Its sheets, counted from 0, are "
        f"{show_some(titles, limit=20)}.{suggest(sheet, titles)}"
    )


def _rows_of(written: Any, computed: Any) -> list[list[Any]]:
    rows = [
        [_value_of(*cells) for cells in zip(*both, strict=True)]
        for both in zip(written.iter_rows(), computed.iter_rows(), strict=True)
    ]
    # A label merged down several rows belongs to each of them.
    for merged in written.merged_cells.ranges:
        top, column = merged.min_row - 1, merged.min_col - 1
        for row in rows[top + 1 : merged.max_row]:
            row[column] = rows[top][column]
    return rows


def _value_of(written: Any, computed: Any) -> Any:
    value = computed.value
    if value is None and written.data_type == "f" and computed.data_type == "n":
        return f"{written.value} (a formula with no saved result)"
    if type(value) is int and re.fullmatch("00+", written.number_format):
        return str(value).zfill(len(written.number_format))  # A code shown as 001.
    return value
