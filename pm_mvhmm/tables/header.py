"""Find the header among the first rows of a file, below any titles."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple

from pm_mvhmm.panel.dims import TIME
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import RECENT_YEAR, Kind, read_time
from pm_mvhmm.support.messages import counted, show_some
from pm_mvhmm.tables.names import VALUE, ColumnNames, name_key, split_heading
from pm_mvhmm.tables.table import Table
from pm_mvhmm.tables.values import is_missing_mark, resembles_number

#: How far down a file the header is looked for.
MAX_TITLE_ROWS = 200

_Rows = Sequence[Sequence[str]]


class Header(NamedTuple):
    """The rows that are most like the header wanted.

    Attributes
    ----------
    rows : list of list of str
        Their cells.
    end : int
        The position of the first row below them.
    n_named : int
        How many of the names wanted they have.
    is_complete : bool
        Whether they have all that the call needs.
    fault : str
        Why the table cannot be read from here on, if it cannot.
    """

    rows: _Rows = ()
    end: int = 0
    n_named: int = 0
    is_complete: bool = False
    fault: str = ""

    @property
    def n_headings(self) -> int:
        """The number of cells that are filled."""
        return sum(map(_n_filled, self.rows))

    @property
    def rank(self) -> tuple[bool, int, int]:
        """The key by which separators and sheets are compared. Larger is better."""
        return self.is_complete, self.n_named, self.n_headings

    def headings(self, names: ColumnNames) -> list[str]:
        """Give each column one heading: a cell that the call names, or else all its cells."""
        if self.fault:
            raise ValueError(self.fault)
        if not names.header:
            return list(self.rows[0])
        keys, headings = names.keys, []
        for cells in zip(*self.rows, strict=True):
            joined = " ".join(dict.fromkeys(filter(None, cells)))
            parts = [part for cell in (joined, *cells) for part in split_heading(cell)]
            headings.append(next((part for part in parts if name_key(part) in keys), joined))
        return headings


class Sheet(NamedTuple):
    """One of the tables in a source: its name, its header, and a function that reads it all."""

    name: str
    header: Header
    read: Callable[[], Table]


def find_header(rows: Sequence[Sequence[Any]], names: ColumnNames) -> Header:
    """Pick the first row, or the first rows, with most of what the call names."""
    texts = {i: list(map(plain_text, row)) for i, row in enumerate(rows[:MAX_TITLE_ROWS])}
    filled = {i: row for i, row in texts.items() if any(row)}
    if not filled:
        return Header()
    return _find_rows(filled, names) if names.header else _find_row(filled, names)


def time_headings(headings: Mapping[int, str], names: ColumnNames) -> dict[int, str]:
    """Pick the headings that are times, without what R, Stata and the World Bank add to them."""
    value = re.escape(str(names.roles.get(VALUE, "")))
    decoration = re.compile(rf"^(X|{value}[ _.]?)(?=\d)| \[YR\w+\]$", re.IGNORECASE)
    bare = {i: decoration.sub("", heading) for i, heading in headings.items()}
    times = {i: time for i, text in bare.items() if (time := read_time(text))}
    if dated := {i: bare[i] for i, time in times.items() if time.kind is not Kind.NUMBERED}:
        return dated
    # Headings such as wave1 and wave2 are times if their prefix recurs.
    prefixes = {i: time.value[0] for i, time in times.items()}
    counts = Counter(prefix for prefix in prefixes.values() if not prefix.startswith("Unnamed:"))
    return {i: bare[i] for i, prefix in prefixes.items() if counts[prefix] > 1}


def _find_row(rows: Mapping[int, Sequence[str]], names: ColumnNames) -> Header:
    headers = [_as_header(i, row, names) for i, row in rows.items()]
    if not (most := max(header.n_named for header in headers)):
        return _first_full_row(headers, names)
    best = max(headers, key=lambda header: header.rank)
    for header, below in pairwise(headers[: headers.index(best) + 1]):
        if header.n_named == most and header.is_complete and _are_records(below, header, best):
            return best._replace(
                fault=f"The file has two tables with different headers, in rows {header.end} and "
                f"{best.end}. Save each on its own, and join their panels with xarray."
            )
    return best


def _are_records(below: Header, header: Header, best: Header) -> bool:
    has_numbers = any(map(resembles_number, below.rows[0]))
    return below is not best and has_numbers and below.n_headings >= header.n_headings - 1


def _first_full_row(headers: Sequence[Header], names: ColumnNames) -> Header:
    """With no name to go by, pass over the titles, which head few of the columns of values."""
    labels = _label_positions(names)
    counts = [sum(bool(c) for i, c in enumerate(h.rows[0]) if i not in labels) for h in headers]
    first = next((i for i, count in enumerate(counts) if 2 * count > max(counts)), 0)
    has_records = any(any(map(resembles_number, h.rows[0])) for h in headers[first + 1 :])
    return headers[first]._replace(is_complete=headers[first].is_complete and has_records)


def _as_header(position: int, row: Sequence[str], names: ColumnNames) -> Header:
    present = {name_key(part) for heading in row for part in split_heading(heading)}
    lacking = [name for name in names.wanted if name_key(name) not in present]
    n_named = len(names.wanted) - len(lacking)
    # A wide table has times in place of these two headings.
    long_only = {names.roles[role] for role in (TIME, VALUE) if role in names.roles}
    may_be_wide = set(lacking) == long_only and (n_named or _label_positions(names))
    is_complete = not lacking or bool(may_be_wide and time_headings(dict(enumerate(row)), names))
    return Header([row], position + 1, n_named, is_complete)


def _find_rows(rows: Mapping[int, Sequence[str]], names: ColumnNames) -> Header:
    """Find the rows that `header=` names, and the row below them if that heads the labels."""
    positions, n_rows = list(rows), len(names.header)
    cells = list(zip(*zip_longest(*rows.values(), fillvalue=""), strict=True))
    width = max(map(_n_filled, cells))
    ranked = []
    for start in range(len(cells) - n_rows):
        block, below = cells[start : start + n_rows], cells[start + n_rows]
        heads_labels = _named_columns([below], names) and not _named_columns(block, names)
        named = _named_columns([below] if heads_labels else block, names)
        labels = {*named.values(), *_label_positions(names)} & set(range(len(below)))
        others = [i for i in range(len(below)) if i not in labels]
        others = [i for i in others if i > min(labels, default=0)] or others
        *upper, last, beneath = ([row[i] for i in others] for row in (*block, below))
        if heads_labels and any(map(resembles_number, beneath)):
            continue
        spans = all(map(any, upper)) and 2 * _n_filled(last) >= max(width - len(labels), 1)
        is_record = _is_record([block[-1][i] for i in labels], last, names)
        goes_on = len({*beneath} - {""}) > 1 and (
            heads_labels or any(below[i] in ("", block[-1][i]) for i in labels)
        )
        taken = positions[start : start + n_rows + bool(heads_labels)]
        length = max(len(rows[i]) for i in taken)
        header = Header(
            [row[:length] for row in cells[start : start + len(taken)]],
            taken[-1] + 1,
            len(named),
            len(named) == len(set(map(name_key, names.wanted))) and spans and not is_record,
            _too_many_rows(block[-1], n_rows) if is_record else "",
        )
        ranked.append(((len(named), spans, not is_record, not goes_on), header))
    nothing = Header(cells[:1], fault=f"No record follows a header of {counted(n_rows, 'row')}.")
    return max(ranked, key=lambda pair: pair[0], default=(0, nothing))[1]


def _named_columns(rows: _Rows, names: ColumnNames) -> dict[str, int]:
    """Locate the wanted names among the cells of these rows."""
    wanted = set(map(name_key, names.wanted))
    keys = list(map(name_key, Header(rows).headings(names))) if wanted else []
    return {key: keys.index(key) for key in wanted.intersection(keys)}


def _is_record(labels: Sequence[str], values: Sequence[str], names: ColumnNames) -> bool:
    """Recognise a row with labels that the call does not name, and numbers that are not years."""
    known = {"", *names.keys, *map(name_key, names.header)}
    if any(name_key(label) in known for label in labels):
        return False
    texts = [text for text in values if not is_missing_mark(text)]
    numbers = [t for t in texts if resembles_number(t) and not re.fullmatch(RECENT_YEAR, t)]
    return 2 * len(numbers) > len(texts)


def _too_many_rows(last: Sequence[str], n_rows: int) -> str:
    return (
        f"header= names {counted(n_rows, 'row')}, but the last of them looks like a record: "
        f"{show_some(filter(None, last))}. Name fewer rows or, if that row does belong to the "
        "header, name the columns of labels by what it calls them."
    )


def _label_positions(names: ColumnNames) -> list[int]:
    return [name for role, name in names.roles.items() if isinstance(name, int) and role != VALUE]


def _n_filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))
