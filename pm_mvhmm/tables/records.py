"""Select a table's records: drop empty rows, notes and totals, and then apply `where=`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pm_mvhmm.panel.dims import TIME
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import RECENT_YEAR, read_time
from pm_mvhmm.support.messages import locate, show_some, warn
from pm_mvhmm.tables.carried_labels import carry_labels_down
from pm_mvhmm.tables.columns import find_roles, unpack_columns
from pm_mvhmm.tables.left_out import check_columns_left_out
from pm_mvhmm.tables.names import TIME_PARTS, ColumnNames, name_key
from pm_mvhmm.tables.spellings import join_spellings
from pm_mvhmm.tables.table import ColumnRoles, Table, blank_rows, rows_holding, rows_lacking
from pm_mvhmm.tables.values import is_missing_mark, may_be_value, resembles_number
from pm_mvhmm.tables.where import apply_where
from pm_mvhmm.tables.wide import stack

_TOTAL = re.compile(
    r"(grand )?(tota(a?l[eist]?|les|len|is|ux)|sum(me)?|(ins)?gesamt|average|mean)\b", re.IGNORECASE
)
_NOTE = re.compile(r"[*#(\[©`]|___|(sources?|notes?|fonte|fuente|quelle)\b|.*:( |$)", re.IGNORECASE)
_SHORT_LABEL = 10  # characters
_SHORT_NAME = 3  # words
_CURE = "If it is a label, write NA for one of its values."


def select_records(
    table: Table, names: ColumnNames, where: Mapping[Any, Any]
) -> tuple[pd.DataFrame, ColumnRoles]:
    """Reduce a table to the records wanted, each of one time."""
    unpacked = table if names.header else replace(table, fields=unpack_columns(table.fields))
    roles = find_roles(unpacked, names, list(table.fields.columns))
    _reject_empty_values(unpacked.fields, roles)
    fields = unpacked.fields[~_empty_or_header_rows(unpacked, roles)]
    fields = _without_captions(fields, roles, names)
    fields = carry_labels_down(fields, roles, _EdgeRows(fields, roles).start_of_closing_rows())
    _reject_empty_columns(fields, roles)
    lines, doubtful = _without_unmarked_notes(_drop_annotations(fields, roles), roles)
    _reject_ragged_lines(table, lines, roles)
    check_columns_left_out(unpacked, lines, roles, names)
    records, record_roles = lines, roles
    if roles.levels:
        _reject_second_header(lines, roles)
        records, record_roles = stack(lines, roles, names.levels if names.header else {TIME: TIME})
    records = apply_where(join_spellings(records, record_roles), where, record_roles.filters)
    if table.merged_below or len(doubtful):
        chosen = lines[lines.index.isin(records.index.get_level_values(0))]
        _reject_merged_values(table, chosen, roles)
        _reject_doubtful_notes(chosen[chosen.index.isin(doubtful)], roles)
    return records, record_roles


def _without_captions(fields: pd.DataFrame, roles: ColumnRoles, names: ColumnNames) -> pd.DataFrame:
    """Drop any row of units, and a first row that only heads the columns given by position."""
    if not roles.labels:
        return fields
    is_caption = blank_rows(fields, roles.labels.values())
    rows = fields.iloc[is_caption, roles.values].to_numpy()
    is_caption[is_caption] = [not any(may_be_value(plain_text(x)) for x in row) for row in rows]
    if roles.levels and names.label_positions and len(fields) > 1:
        labels = [fields.iloc[:, i] for i in roles.labels.values()]
        is_unique = all(plain_text(c.iloc[0]) and (c == c.iloc[0]).sum() == 1 for c in labels)
        is_caption[0] |= is_unique and blank_rows(fields[:1], roles.values)[0]
    return fields[~is_caption] if is_caption.any() else fields


def _reject_empty_values(fields: pd.DataFrame, roles: ColumnRoles) -> None:
    """Refuse a table that has lines, but nothing in any column of values."""
    for rows in (fields[:100], fields):  # The first few nearly always settle it.
        if not blank_rows(rows, roles.values).all():
            return
    filled = [i for i in range(fields.shape[1]) if not blank_rows(fields, [i]).all()]
    if filled:
        empty = [i for i in (*roles.labels.values(), *roles.values) if i not in filled]
        raise ValueError(
            f"There are no records, as these columns are empty: "
            f"{show_some(fields.columns[i] or i for i in sorted(empty))}. The columns that are "
            f"filled are {show_some((fields.columns[i] or i for i in filled), limit=20)}."
        )


def _reject_empty_columns(fields: pd.DataFrame, roles: ColumnRoles) -> None:
    """Refuse a column of labels that has none, as where an export has both codes and names."""
    sample = fields.iloc[:: len(fields) // 100 + 1]
    sample = sample[~blank_rows(sample, roles.values)]
    for role, i in roles.labels.items():
        if len(sample) and blank_rows(sample, [i]).all():
            if not blank_rows(fields, [i])[~blank_rows(fields, roles.values)].all():
                continue
            heading = fields.columns[i]
            filled = [h for j, h in enumerate(fields) if h and not blank_rows(sample, [j]).any()]
            alike = [h for h in filled if name_key(heading or role) in name_key(h)]
            remedy = f"Did you mean {role}={alike[0]!r}?" if alike else f"Name another in {role}=."
            raise ValueError(
                f"Column {heading or i!r} is empty. {remedy} The columns that are filled are "
                f"{show_some(filled, limit=20)}."
            )


def _drop_annotations(fields: pd.DataFrame, roles: ColumnRoles) -> pd.DataFrame:
    """Drop what is not data. A row in doubt stays, so that a later check can point at it."""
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
    dropped = [*range(start), *range(end, len(fields))]
    totals = [row for row in dropped if rows.has_number(row)]
    if totals:
        places = " and ".join(locate(fields, row) for row in totals)
        warn(
            f"The numbers at {places} were taken for a total, and left out. If they are a "
            "record's, fill in all of its labels."
        )
    return fields.iloc[start:end]


def _reject_merged_values(table: Table, lines: pd.DataFrame, roles: ColumnRoles) -> None:
    """Refuse a number that is merged over several places, since it may be their sum, or one's.

    A covariate that is merged down holds for each of its lines, as a label does.
    """
    numeric = {*roles.values, *roles.covariates}
    for cells in table.merged_below:
        first, *further = cells.columns
        is_merged_down = first in roles.values and len(cells.rows) > 1
        is_merged_across = first not in roles.labels.values() and not numeric.isdisjoint(further)
        if not (is_merged_down or is_merged_across) or not lines.index.isin(cells.rows).any():
            continue
        text = plain_text(table.fields.loc[cells.rows[0]].iloc[first])
        if resembles_number(text):
            raise ValueError(
                f"The value {text!r} ({lines.index.name} {cells.rows[0]}) is merged over the cells "
                f"{cells.name}, so it is not clear which of them it belongs to. Unmerge them, and "
                "give each its own value or leave it empty."
            )


def _reject_ragged_lines(table: Table, records: pd.DataFrame, roles: ColumnRoles) -> None:
    """Refuse a record whose fields may have slid under the wrong headings."""
    width = table.fields.shape[1]
    n_unpacked = records.shape[1] - width
    n_needed = max(*roles.labels.values(), *roles.values, *roles.covariates, 0) + 1 - n_unpacked
    is_ragged = records.index.isin(list(table.ragged))
    # A split number pushes its decimals into the next field. Digits there prove nothing if that
    # field is a number too, and every line ends in a separator.
    values = roles.values[-1:] if roles.levels else roles.values
    numbers = [*values, *roles.covariates]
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


def _reject_second_header(records: pd.DataFrame, roles: ColumnRoles) -> None:
    """Refuse a second wide table below the first, as its header would be read as a record."""
    is_header = rows_holding(records, {i: {records.columns[i]} for i in roles.labels.values()})
    if roles.labels and is_header.any():
        raise ValueError(
            f"A second table, headed anew, starts at {locate(records, is_header.argmax())}. "
            "Save each on its own, and join their panels with xarray."
        )


def _empty_or_header_rows(table: Table, roles: ColumnRoles) -> np.ndarray:
    """Mark empty rows, and the headers left inside files that were joined end to end."""
    texts = {i: {"", table.fields.columns[i]} for i in (*roles.labels.values(), *roles.values)}
    if len(table.header_rows) > 1:
        texts = {i: {*texts[i], *(row[i] for row in table.header_rows)} for i in texts}
    return rows_holding(table.fields, texts)


@dataclass
class _EdgeRows:
    """Tells notes and totals from records, at the top and bottom of a table. Rows count from 0."""

    fields: pd.DataFrame
    roles: ColumnRoles

    def is_annotation(self, row: int) -> bool:
        """Recognise a total, or a row with no number that lacks the labels of a record."""
        labels = self._labels(row)
        if self.has_number(row):
            if all(labels):
                return False
            words = labels if any(labels) else map(plain_text, self.fields.iloc[row])
            return any(map(_TOTAL.match, words)) and not self._is_record(row)
        if not labels or labels[0] in self._recurring_first_labels:
            return False
        if not all(labels):
            return True
        time = self.roles.labels.get(TIME)
        return time is not None and not read_time(self._text(row, time))

    def start_of_closing_rows(self) -> int:
        """Find the totals and notes at the end, whose labels no row above them has."""
        end = len(self.fields)
        while end and self.is_annotation(end - 1):
            own = {i: {text} for i, text in self._given_labels(end - 1).items()}
            if own and end > 1 and rows_holding(self.fields[: end - 1], own).any():
                break
            end -= 1
        return end

    def may_be_footnote(self, row: int) -> bool:
        """Recognise an annotation, or a row of a wide table with a new label and no number."""
        if self.is_annotation(row):
            return True
        labels = self._labels(row)
        if not self.roles.levels or not labels or labels[0] in self._recurring_first_labels:
            return False
        is_marked_missing = all(text and is_missing_mark(text) for text in self._values(row))
        return not (is_marked_missing or self.has_number(row))

    def starts_footnotes(self, row: int) -> bool:
        """Among rows that may be footnotes, recognise one by its words or the gap above it."""
        is_set_apart = row > 0 and self.fields.index[row] > self.fields.index[row - 1] + 1
        return self.is_annotation(row) or is_set_apart or bool(_NOTE.match(self._labels(row)[0]))

    @cached_property
    def _recurring_first_labels(self) -> set[str]:
        """The first labels that several fully labelled rows share, and that so are not notes."""
        columns = self.roles.labels.values()
        is_labelled = ~rows_lacking(self.fields, columns)
        counts = self.fields.iloc[:, min(columns)][is_labelled].value_counts()
        return set(map(plain_text, counts.index[counts > 1]))

    def _is_record(self, row: int) -> bool:
        """Recognise a row that only lacks a label, where ``Total`` is a level like any other."""
        texts = self._given_labels(row)
        totals = {i: {text} for i, text in texts.items() if _TOTAL.match(text)}
        if not totals or len(totals) == len(texts):
            return False
        labelled = self.fields[~rows_lacking(self.fields, self.roles.labels.values())]
        return bool(rows_holding(labelled, totals).any())

    def has_number(self, row: int) -> bool:
        """Tell whether any of the row's values is a number."""
        return any(map(resembles_number, self._values(row)))

    def _labels(self, row: int) -> list[str]:
        return [self._text(row, i) for i in sorted(self.roles.labels.values())]

    def _given_labels(self, row: int) -> dict[int, str]:
        texts = {i: self._text(row, i) for i in self.roles.labels.values()}
        return {i: text for i, text in texts.items() if text}

    def _values(self, row: int) -> list[str]:
        return [self._text(row, i) for i in self.roles.values]

    def _text(self, row: int, column: int) -> str:
        return plain_text(self.fields.iat[row, column])


def _without_unmarked_notes(
    fields: pd.DataFrame, roles: ColumnRoles
) -> tuple[pd.DataFrame, pd.Index]:
    """Drop the lines at either edge that read like sentences. Also return those left in doubt.

    A note and a unit with nothing observed both have only labels, so all that can be judged is
    whether a line reads like the others.
    """
    labels = sorted(i for role, i in roles.labels.items() if role not in TIME_PARTS)
    others = [i for i in range(fields.shape[1]) if i not in roles.labels.values()]
    if not labels or not blank_rows(fields.iloc[[0, -1]], others).any():
        return fields, pd.Index([])
    is_alone = ~fields.iloc[:, labels[0]].duplicated(keep=False).to_numpy()
    is_bare = is_alone & blank_rows(fields, others)
    at_edge = np.logical_and.accumulate(is_bare) | np.logical_and.accumulate(is_bare[::-1])[::-1]
    if not at_edge.any() or at_edge.all():
        return fields, pd.Index([])

    is_note, is_odd = np.zeros((2, len(fields)), dtype=bool)
    rows = np.flatnonzero(at_edge)
    for i in labels:
        usual = list(map(plain_text, fields.iloc[~at_edge, i].unique()))
        texts = list(map(plain_text, fields.iloc[rows, i]))
        is_note[rows] |= _read_like_notes(texts, usual)
        is_odd[rows] |= _stand_out(texts, usual)
    if is_note.any():
        warn(
            f"{_quote(fields, int(is_note.argmax()), roles)} has no values, so it was taken for a "
            f"note and left out ({is_note.sum():,} such in all). {_CURE}"
        )
    return fields[~is_note], fields.index[is_odd & ~is_note]


def _reject_doubtful_notes(lines: pd.DataFrame, roles: ColumnRoles) -> None:
    """Refuse the first of any `lines` that may each be a note or a label."""
    if len(lines):
        raise ValueError(
            f"{_quote(lines, 0, roles)} has no values, and is unlike the other labels. If it is a "
            f"note, delete it or leave it out with where=. {_CURE}"
        )


def _read_like_notes(texts: list[str], usual: list[str]) -> np.ndarray:
    """Mark the texts that are prose, and have more words than any usual label that is."""
    most_words = max((len(text.split()) for text in usual if _is_prose(text)), default=1)
    return np.array([_is_prose(text) and len(text.split()) > most_words for text in texts])


def _stand_out(texts: list[str], usual: list[str]) -> np.ndarray:
    """Mark the texts that have more words or years than any usual label, or are far longer."""

    def sizes(text: str) -> tuple[int, int, int]:
        return len(text.split()), len(re.findall(RECENT_YEAR, text)), len(text)

    words, years, length = np.max(list(map(sizes, usual)), axis=0)
    limits = (max(words, _SHORT_NAME), years, max(3 * length, _SHORT_LABEL))
    return (np.array(list(map(sizes, texts))) > limits).any(axis=1)


def _is_prose(text: str) -> bool:
    """Tell a sentence from a name: it has lower-case words longer than "of" and "and"."""
    return any(word.islower() for word in re.findall(r"\b[^\W\d]{4,}", text))


def _quote(fields: pd.DataFrame, row: int, roles: ColumnRoles) -> str:
    text = ", ".join(plain_text(fields.iat[row, i]) for i in sorted(roles.labels.values()))
    return f"{text!r} ({locate(fields, row)})"
