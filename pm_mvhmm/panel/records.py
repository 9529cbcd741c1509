"""Tell the records of a table from the empty rows, notes and totals around them."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pm_mvhmm.dims import TIME
from pm_mvhmm.messages import locate
from pm_mvhmm.panel.cells import cell_text, distinct_cells, is_blank
from pm_mvhmm.panel.layout import Layout
from pm_mvhmm.panel.numerals import is_missing_mark, is_number
from pm_mvhmm.panel.table import Table
from pm_mvhmm.panel.time_formats import read_time

_TOTAL = re.compile(r"(grand )?(tota\w*|sum(me)?|(ins)?gesamt|average|mean)\b", re.IGNORECASE)
# Around digits, these make a faulty value, which must be refused and not skipped as a note.
_SYMBOLS = "%<>~*$€£ "
_NOTE = re.compile(r"[*#(\[©`]|(sources?|notes?|fonte|fuente|quelle)\b|.*:( |$)", re.IGNORECASE)


def keep_records(cells: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Drop what is not data. A row in doubt stays, so that a later check can point at it."""
    cells = cells[~_are_fillers(cells, layout)]
    rows = _Rows(cells, layout)
    start, end = 0, len(cells)
    while start < end and rows.is_annotation(start):
        start += 1
    while end > start and rows.may_be_footnote(end - 1):
        end -= 1
    # Units with nothing observed may lie between the last number and the first footnote.
    while end < len(cells) and not rows.starts_footnotes(end):
        end += 1
    if start >= end:
        raise ValueError("The table has a header but no records.")
    return cells.iloc[start:end]


def reject_ragged_lines(table: Table, records: pd.DataFrame, layout: Layout) -> None:
    """Refuse a record whose fields may have slid under the wrong headings."""
    width = table.cells.shape[1]
    n_unpacked = records.shape[1] - width
    n_needed = max(*layout.labels.values(), *layout.values, 0) + 1 - n_unpacked
    for position in np.flatnonzero(records.index.isin(list(table.ragged))):
        fields = table.ragged[records.index[position]]
        if len(fields) < width:
            if len(fields) >= n_needed:
                continue
            cause = "A field is missing, or the file is cut off."
        else:
            spilled = "".join(fields[width:]).strip()
            may_be_decimals = fields[layout.values[-1] + 1 - n_unpacked].isdigit()
            if not spilled and not may_be_decimals:
                continue
            cause = f"A label or number that contains {table.separator!r} must be in quotes."
        raise ValueError(
            f"The header has {width} fields, but {locate(records, position)} has {len(fields)}: "
            f"{(table.separator or '').join(fields)[:200]!r}. {cause}"
        )


def reject_unheaded_values(records: pd.DataFrame, layout: Layout) -> None:
    """Refuse numbers with no heading among the times, as under a year that spans two columns."""
    for i in range(layout.values[0] + 1, records.shape[1]):
        if re.fullmatch(r"(Unnamed: \d+)?", records.columns[i]):
            _, cells = distinct_cells(records.iloc[:, i])
            if any(is_number(cell_text(cell)) for cell in cells):
                raise ValueError(
                    f"The times are columns, but column {i + 1} has numbers and no heading. If "
                    "each time spans several columns, move what tells them apart into a column "
                    "of labels. If the numbers are not wanted, give them any heading."
                )


def reject_second_header(records: pd.DataFrame, layout: Layout) -> None:
    """Refuse a table with other times below the first, whose header would pass for a record."""
    is_header = _rows_within(records, {i: {records.columns[i]} for i in layout.labels.values()})
    if layout.labels and is_header.any():
        raise ValueError(
            f"A second table, with other times, starts at {locate(records, is_header.argmax())}. "
            "Save each on its own, and join their panels with xarray."
        )


def _are_fillers(cells: pd.DataFrame, layout: Layout) -> np.ndarray:
    """Mark empty rows, and the headers left inside files that were joined end to end."""
    used = (*layout.labels.values(), *layout.values)
    return _rows_within(cells, {i: {"", cells.columns[i]} for i in used})


def _rows_within(cells: pd.DataFrame, texts: dict[int, set[str]]) -> np.ndarray:
    """Mark the rows that, in each of the given columns, hold one of that column's texts."""
    marked = np.ones(len(cells), dtype=bool)
    for i, allowed in texts.items():
        codes, distinct = distinct_cells(cells.iloc[:, i][marked])
        marked[marked] = np.array([cell_text(cell) in allowed for cell in distinct])[codes]
    return marked


@dataclass
class _Rows:
    """Questions about the rows at either end of a table, by position."""

    cells: pd.DataFrame
    layout: Layout

    def is_annotation(self, row: int) -> bool:
        """Recognise a total, or a row with no number that lacks the labels of a record."""
        labels = self._labels(row)
        if self._has_number(row):
            return not all(labels) and any(map(_TOTAL.match, labels))
        if not labels or labels[0] in self._usual_first_labels:
            return False
        time = self.layout.labels.get(TIME)
        return not all(labels) or (time is not None and not read_time(self._text(row, time)))

    def may_be_footnote(self, row: int) -> bool:
        """Go on past rows of a wide table that have a new label and no number."""
        if self.is_annotation(row):
            return True
        labels = self._labels(row)
        if not self.layout.times or not labels or labels[0] in self._usual_first_labels:
            return False
        is_marked_missing = all(text and is_missing_mark(text) for text in self._values(row))
        return not (is_marked_missing or self._has_number(row))

    def starts_footnotes(self, row: int) -> bool:
        """Among rows that may be footnotes, recognise one by its words or the gap above it."""
        is_set_apart = row > 0 and self.cells.index[row] > self.cells.index[row - 1] + 1
        return self.is_annotation(row) or is_set_apart or bool(_NOTE.match(self._labels(row)[0]))

    @cached_property
    def _usual_first_labels(self) -> set[str]:
        """The labels that start more than one fully labelled row."""
        columns = [self.cells.iloc[:, i] for i in sorted(self.layout.labels.values())]
        is_labelled = ~np.any([is_blank(column) for column in columns], axis=0)
        counts = columns[0][is_labelled].value_counts()
        return set(map(cell_text, counts.index[counts > 1]))

    def _has_number(self, row: int) -> bool:
        return any(is_number(text.strip(_SYMBOLS)) for text in self._values(row))

    def _labels(self, row: int) -> list[str]:
        return [self._text(row, i) for i in sorted(self.layout.labels.values())]

    def _values(self, row: int) -> list[str]:
        return [self._text(row, i) for i in self.layout.values]

    def _text(self, row: int, column: int) -> str:
        return cell_text(self.cells.iat[row, column])
