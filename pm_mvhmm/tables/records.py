"""Select a table's records: drop empty rows, notes and totals, and then apply `where=`."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pm_mvhmm.panel.dims import TIME
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import AmbiguousDate, Kind, Time, read_time
from pm_mvhmm.support.messages import locate, show, show_some, suggest
from pm_mvhmm.tables.columns import (
    ColumnRoles,
    find_column,
    find_roles,
    name_of_times,
    stack_times,
    unpack_columns,
)
from pm_mvhmm.tables.table import ColumnNames, Table, as_list, distinct_fields, name_key
from pm_mvhmm.tables.values import is_missing_mark, is_number, resembles_number

_TOTAL = re.compile(r"(grand )?(tota\w*|sum(me)?|(ins)?gesamt|average|mean)\b", re.IGNORECASE)
_NOTE = re.compile(r"[*#(\[©`]|(sources?|notes?|fonte|fuente|quelle)\b|.*:( |$)", re.IGNORECASE)


def select_records(
    table: Table, names: ColumnNames, where: Mapping[str, Any]
) -> tuple[pd.DataFrame, ColumnRoles]:
    """Reduce a table to the records wanted, each of one time."""
    fields = unpack_columns(table.fields)
    roles = find_roles(list(fields.columns), names)
    records = _drop_non_records(fields, roles)
    _reject_ragged_lines(table, records, roles)
    if roles.times:
        _reject_second_header(records, roles)
        _reject_unheaded_values(records, roles)
        # A wide table has no heading for its times, so `where` may use any of these names.
        aliases = [
            time := names.roles.get(TIME, TIME),
            name_of_times(list(table.fields.columns)),
            TIME,
        ]
        used = [name for name in where if name_key(name) in {name_key(a) for a in aliases if a}]
        records, roles = stack_times(records, roles, (used or [time])[0])
    return _apply_where(records, where), roles


def _drop_non_records(fields: pd.DataFrame, roles: ColumnRoles) -> pd.DataFrame:
    """Drop what is not data. A row in doubt stays, so that a later check can point at it."""
    fields = fields[~_empty_or_header_rows(fields, roles)]
    rows = _EdgeRows(fields, roles)
    start, end = 0, len(fields)
    while start < end and rows.is_annotation(start):
        start += 1
    while end > start and rows.may_be_footnote(end - 1):
        end -= 1
    # Units with nothing observed may lie between the last number and the first footnote.
    while end < len(fields) and not rows.starts_footnotes(end):
        end += 1
    if start >= end:
        raise ValueError("The table has a header but no records.")
    return fields.iloc[start:end]


def _reject_ragged_lines(table: Table, records: pd.DataFrame, roles: ColumnRoles) -> None:
    """Refuse a record whose fields may have slid under the wrong headings."""
    width = table.fields.shape[1]
    n_unpacked = records.shape[1] - width
    n_needed = max(*roles.labels.values(), *roles.values, *roles.covariates, 0) + 1 - n_unpacked
    is_ragged = records.index.isin(list(table.ragged))
    # A split number pushes its decimals into the next field. Digits there prove nothing if that
    # field is a number too, and every line ends in a separator.
    numbers = [*(roles.values[-1:] if roles.times else roles.values), *roles.covariates]
    suspects = [max(numbers)] if is_ragged.all() else numbers
    for position in np.flatnonzero(is_ragged):
        fields = table.ragged[records.index[position]]
        if len(fields) < width:
            if len(fields) >= n_needed:
                continue
            cause = "A field is missing, or the file is cut off."
        else:
            spilled = "".join(fields[width:]).strip()
            may_be_decimals = any(fields[i + 1 - n_unpacked].isdigit() for i in suspects)
            if not spilled and not may_be_decimals:
                continue
            cause = f"A label or number that contains {table.separator!r} must be in quotes."
        raise ValueError(
            f"The header has {width} fields, but {locate(records, position)} has {len(fields)}: "
            f"{(table.separator or '').join(fields)[:200]!r}. {cause}"
        )


def _reject_unheaded_values(records: pd.DataFrame, roles: ColumnRoles) -> None:
    """Refuse numbers with no heading among the times, as under a year that spans two columns."""
    for i in range(roles.values[0] + 1, records.shape[1]):
        if re.fullmatch(r"(Unnamed: \d+)?", records.columns[i]):
            _, fields = distinct_fields(records.iloc[:, i])
            if any(is_number(plain_text(field)) for field in fields):
                raise ValueError(
                    f"The times are columns, but column {i + 1} has numbers and no heading. If "
                    "each time spans several columns, move what tells them apart into a column "
                    "of labels. If the numbers are not wanted, give them any heading."
                )


def _reject_second_header(records: pd.DataFrame, roles: ColumnRoles) -> None:
    """Refuse a second wide table below the first, as its header would be read as a record."""
    is_header = _rows_holding(records, {i: {records.columns[i]} for i in roles.labels.values()})
    if roles.labels and is_header.any():
        raise ValueError(
            f"A second table, with other times, starts at {locate(records, is_header.argmax())}. "
            "Save each on its own, and join their panels with xarray."
        )


def _empty_or_header_rows(fields: pd.DataFrame, roles: ColumnRoles) -> np.ndarray:
    """Mark empty rows, and the headers left inside files that were joined end to end."""
    used = (*roles.labels.values(), *roles.values)
    return _rows_holding(fields, {i: {"", fields.columns[i]} for i in used})


def _rows_holding(fields: pd.DataFrame, texts: dict[int, set[str]]) -> np.ndarray:
    """Mark the rows that, in each of the given columns, hold one of that column's texts."""
    marked = np.ones(len(fields), dtype=bool)
    for i, allowed in texts.items():
        codes, distinct = distinct_fields(fields.iloc[:, i][marked])
        marked[marked] = np.array([plain_text(field) in allowed for field in distinct])[codes]
    return marked


@dataclass
class _EdgeRows:
    """Tells notes and totals from records, at the top and bottom of a table. Rows count from 0."""

    fields: pd.DataFrame
    roles: ColumnRoles

    def is_annotation(self, row: int) -> bool:
        """Recognise a total, or a row with no number that lacks the labels of a record."""
        labels = self._labels(row)
        if self._has_number(row):
            return not all(labels) and any(map(_TOTAL.match, labels))
        if not labels or labels[0] in self._recurring_first_labels:
            return False
        time = self.roles.labels.get(TIME)
        return not all(labels) or (time is not None and not read_time(self._text(row, time)))

    def may_be_footnote(self, row: int) -> bool:
        """Recognise an annotation, or a row of a wide table with a new label and no number."""
        if self.is_annotation(row):
            return True
        labels = self._labels(row)
        if not self.roles.times or not labels or labels[0] in self._recurring_first_labels:
            return False
        is_marked_missing = all(text and is_missing_mark(text) for text in self._values(row))
        return not (is_marked_missing or self._has_number(row))

    def starts_footnotes(self, row: int) -> bool:
        """Among rows that may be footnotes, recognise one by its words or the gap above it."""
        is_set_apart = row > 0 and self.fields.index[row] > self.fields.index[row - 1] + 1
        return self.is_annotation(row) or is_set_apart or bool(_NOTE.match(self._labels(row)[0]))

    @cached_property
    def _recurring_first_labels(self) -> set[str]:
        """The first labels that several fully labelled rows share, and that so are not notes."""
        columns = self.roles.labels.values()
        lacks_label = np.any([_rows_holding(self.fields, {i: {""}}) for i in columns], axis=0)
        counts = self.fields.iloc[:, min(columns)][~lacks_label].value_counts()
        return set(map(plain_text, counts.index[counts > 1]))

    def _has_number(self, row: int) -> bool:
        return any(map(resembles_number, self._values(row)))

    def _labels(self, row: int) -> list[str]:
        return [self._text(row, i) for i in sorted(self.roles.labels.values())]

    def _values(self, row: int) -> list[str]:
        return [self._text(row, i) for i in self.roles.values]

    def _text(self, row: int, column: int) -> str:
        return plain_text(self.fields.iat[row, column])


def _apply_where(records: pd.DataFrame, where: Mapping[str, Any]) -> pd.DataFrame:
    """Keep the records that meet every condition."""
    if not where:
        return records
    keep = np.ones(len(records), dtype=bool)
    for name, wanted in where.items():
        column = records.iloc[:, find_column(list(records.columns), name, "where")]
        codes, fields = distinct_fields(column)
        texts = list(map(plain_text, fields))
        if callable(wanted):
            is_typed = not pd.api.types.is_string_dtype(column.dtype)
            levels = fields if is_typed else texts
            chosen = [i for i, level in enumerate(levels) if _accepts(wanted, level, name)]
        else:
            chosen = [i for level in as_list(wanted) for i in _find_level(level, texts, name)]
        matches = np.isin(codes, chosen)
        if not (keep & matches).any():
            remaining = sorted({texts[i] for i in np.unique(codes[keep])})
            raise ValueError(
                f"where= leaves no records once it comes to {name!r}, whose levels by then are "
                f"{show_some(remaining, limit=12)}."
            )
        keep &= matches
    return records[keep]


def _accepts(predicate: Callable[[Any], Any], level: Any, name: str) -> bool:
    try:
        return bool(predicate(level))
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"The function in where= for {name!r} failed on {level!r}: {error}. It is given one "
            "level at a time, and levels read from a file are text, so use int(level) for a number."
        ) from error


def _find_level(level: Any, texts: list[str], name: str) -> list[int]:
    """Match a level by its text or, failing that, by the number or time that it stands for."""
    wanted = plain_text(level)
    found = [i for i, text in enumerate(texts) if text == wanted]
    if not found and (time := read_time(wanted)) and time.kind is not Kind.NUMBERED:
        found = [i for i, text in enumerate(texts) if _is_same_time(read_time(text), time)]
    if not found:
        levels = sorted(set(texts))
        raise ValueError(
            f"where= asks for {show(level)} in column {name!r}, whose levels are "
            f"{show_some(levels, limit=12)}.{suggest(level, levels)}"
        )
    return found


def _is_same_time(time: Time | None, wanted: Time) -> bool:
    if time and isinstance(time.value, AmbiguousDate):
        return set(time.value) - {None} == {wanted.value}
    return time == wanted
