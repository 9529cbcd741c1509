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
from pm_mvhmm.tables.names import NAME_THE_ROWS, VALUE, ColumnNames, name_key, split_heading
from pm_mvhmm.tables.table import Table
from pm_mvhmm.tables.values import is_missing_mark, is_word, may_be_value, resembles_number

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
    numbers = [time.value for time in times.values() if time.kind is Kind.NUMBER]
    if any(number % 1 for number in numbers) and sorted(numbers) not in (numbers, numbers[::-1]):
        return {}  # These are a record's values.
    if dated := {i: bare[i] for i, time in times.items() if time.kind is not Kind.NUMBERED}:
        return dated
    # Headings such as wave1 and wave2 are times if their prefix recurs.
    prefixes = {i: time.value[0] for i, time in times.items()}
    counts = Counter(prefix for prefix in prefixes.values() if not prefix.startswith("Unnamed:"))
    return {i: bare[i] for i, prefix in prefixes.items() if counts[prefix] > 1}


def _find_row(rows: Mapping[int, Sequence[str]], names: ColumnNames) -> Header:
    # A number that is too large for a position can only be a heading.
    width = max(map(len, rows.values()))
    numbers = [str(n) for n in names.roles.values() if isinstance(n, int) and n >= width]
    headers = [_as_header(i, row, [*names.wanted, *numbers], names) for i, row in rows.items()]
    if not any(header.n_named for header in headers):
        return _first_full_row(headers, names)
    best = max((header for header in headers if header.n_named), key=lambda header: header.rank)
    place = headers.index(best)
    if not best.is_complete:
        return best._replace(fault=_names_in_other_rows(headers, place, names))
    for header, below in pairwise(headers[:place]):
        has_records = _has_number(below.rows) and below.n_headings >= header.n_headings - 1
        if header.n_named == best.n_named and header.is_complete and has_records:
            return best._replace(
                fault=f"The file has two tables with different headers, in rows {header.end} and "
                f"{best.end}. Save each on its own, and join their panels with xarray."
            )
    return best


def _as_header(position: int, row: Sequence[str], wanted: list[str], names: ColumnNames) -> Header:
    positions = names.label_positions
    lacking = _lacking([[cell for i, cell in enumerate(row) if i not in positions]], wanted)
    n_named = len(wanted) - len(lacking)
    # A wide table has times in place of these two headings.
    long_only = {names.roles[role] for role in (TIME, VALUE) if role in names.roles}
    may_be_wide = set(lacking) == long_only and (n_named or positions)
    is_complete = not lacking or bool(may_be_wide and time_headings(dict(enumerate(row)), names))
    return Header([row], position + 1, n_named, is_complete)


def _first_full_row(headers: Sequence[Header], names: ColumnNames) -> Header:
    """With no name to go by, pass over the titles, which head few of the columns of numbers."""
    rows = [header.rows[0] for header in headers]
    numeric = {i for row in rows for i, cell in enumerate(row) if may_be_value(cell)}
    numeric -= set(names.label_positions)
    counts = [sum(i in numeric for i, cell in enumerate(row) if cell) for row in rows]
    first = next((k for k, count in enumerate(counts) if 2 * count > max(counts)), 0)
    is_complete = headers[first].is_complete and _has_number(rows[first + 1 :])
    return headers[first]._replace(is_complete=is_complete)


def _names_in_other_rows(headers: Sequence[Header], place: int, names: ColumnNames) -> str:
    """Point to `header=` if the names that the best row lacks are in the rows next to it."""
    wanted = [name for name in names.wanted if name != VALUE]
    lacking = _lacking(headers[place].rows, wanted)
    near = [header.rows[0] for header in headers[max(place - 2, 0) : place + 3]]
    if not lacking or _lacking(near, wanted):
        return ""
    return f"{show_some(lacking)} is not in the same row as the other headings. {NAME_THE_ROWS}"


def _find_rows(rows: Mapping[int, Sequence[str]], names: ColumnNames) -> Header:
    """Find the rows that `header=` names, and the row below them if that heads the labels."""
    positions, n_rows = list(rows), len(names.header)
    cells = list(zip(*zip_longest(*rows.values(), fillvalue=""), strict=True))
    numeric = {i for row in cells for i, cell in enumerate(row) if may_be_value(cell)}
    if len(cells) <= n_rows:
        return Header(cells[:1], fault=f"No record follows a header of {counted(n_rows, 'row')}.")
    best = _best_block(cells, numeric, names)
    taken = positions[best.start : best.start + len(best.rows)]
    width, fault = max(len(rows[i]) for i in taken), ""
    if best.ends_in_record():
        fault = (
            f"header= names {counted(n_rows, 'row')}, but the last of them looks like a record: "
            f"{show_some(filter(None, best.last))}. Name fewer rows or, if that row does belong to "
            "the header, name the columns of labels by what it calls them."
        )
    is_complete = not _lacking([Header(best.rows).headings(names)], names.wanted) and not fault
    is_complete = is_complete and best.covers_values() and _has_number(cells[best.start + n_rows :])
    return Header(
        [row[:width] for row in best.rows], taken[-1] + 1, best.n_named, is_complete, fault
    )


class _Block:
    """As many rows as `header=` names, from `start` on, judged as a candidate for the header."""

    def __init__(self, cells: _Rows, start: int, numeric: set[int], names: ColumnNames) -> None:
        self.start, self.names = start, names
        *self.upper, self.last, self.below = cells[start : start + len(names.header) + 1]
        self.rows = [*self.upper, self.last]
        named = self._named(self.rows)
        # pandas and some offices head the labels in a further row, which has no values.
        if not named and (named := self._named([self.below])):
            if any(may_be_value(self.below[i]) for i in numeric):
                named = []
            else:
                self.rows.append(self.below)
        self.n_named, self.is_named_above = len(named), bool(self._named(self.upper))
        self.labels = {*named, *names.label_positions} & set(range(len(self.last)))
        others = sorted(numeric - self.labels)
        self.values = [i for i in others if i > min(self.labels, default=0)] or others

    def rank(self) -> tuple[int, bool, bool, bool]:
        """Order the blocks, by the strongest evidence first. Larger is better."""
        return self.n_named, self.covers_values(), not self.ends_in_record(), not self.goes_on()

    def covers_values(self) -> bool:
        """Unlike a title, each row heads some of the values, and the last row half or more."""
        *upper, last = ([row[i] for i in self.values] for row in (*self.upper, self.last))
        return all(map(any, upper)) and any(last) and 2 * _n_filled(last) >= len(last)

    def ends_in_record(self) -> bool:
        """Recognise a last row with values, and with labels that the call does not name."""
        known = {"", *self.names.keys, *map(name_key, self.names.header)}
        if any(name_key(self.last[i]) in known for i in self.labels):
            return False
        texts = [self.last[i] for i in self.values if self.last[i]]
        numbers = [text for text in texts if resembles_number(text) or is_missing_mark(text)]
        if not self.is_named_above:  # Then this row may head the labels, and its numbers be years.
            numbers = [text for text in numbers if not re.fullmatch(RECENT_YEAR, text)]
        return 2 * len(numbers) > len(texts)

    def goes_on(self) -> bool:
        """Recognise a further row of the header below: it varies, but it is no record."""
        texts = {self.below[i] for i in self.values} - {""}
        lacks_label = any(self.below[i] in ("", self.last[i]) for i in self.labels)
        return len(texts) > 1 and (lacks_label or all(map(is_word, texts)))

    def _named(self, rows: _Rows) -> list[int]:
        """Locate the wanted names among the cells of these rows."""
        wanted = set(map(name_key, self.names.wanted))
        keys = list(map(name_key, Header(rows).headings(self.names))) if wanted else []
        return [keys.index(key) for key in wanted.intersection(keys)]


def _best_block(cells: _Rows, numeric: set[int], names: ColumnNames) -> _Block:
    blocks, flawless = [], (len(set(map(name_key, names.wanted))), True, True, True)
    for start in range(len(cells) - len(names.header)):
        blocks.append(_Block(cells, start, numeric, names))
        if blocks[-1].rank() == flawless:  # Judging the records too would be slow in a wide table.
            break
    return max(blocks, key=_Block.rank)


def _lacking(rows: _Rows, wanted: list[str]) -> list[str]:
    present = {name_key(part) for row in rows for cell in row for part in split_heading(cell)}
    return [name for name in wanted if name_key(name) not in present]


def _has_number(rows: _Rows) -> bool:
    return any(resembles_number(cell) for row in rows for cell in row)


def _n_filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))
