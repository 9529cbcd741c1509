"""Split delimited text into a table."""

import csv
import re
from collections.abc import Iterator, Sequence

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.tables.table import (
    MAX_TITLE_ROWS,
    ColumnNames,
    Header,
    Table,
    find_header,
    frame_below,
)

_SEPARATORS = ",;\t|"
_SPACES = " "
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[ ,;]*\n', re.IGNORECASE)
_BYTES_PER_REGULAR_CHARACTER = 8
_BYTES_PER_CHARACTER = 20  # Each short field becomes an object of its own.

_Row = tuple[str, ...]


def read_delimited(text: str, names: ColumnNames, sep: str | None) -> Table:
    """Read the table in `text`, finding its separator unless `sep` gives it.

    `pandas.read_csv` would pad short lines and lose count of the lines, and errors need both.
    """
    text = text.lstrip("\ufeff").rstrip("\x1a\x00\r\n")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise ValueError("The file is empty.")
    head = _lines(text, MAX_TITLE_ROWS)
    separator = _choose_separator(head, names) if sep is None else _check_separator(sep)
    return _read_regular(text, head, separator, names) or _read_irregular(text, separator, names)


def _read_regular(text: str, head: list[str], separator: str, names: ColumnNames) -> Table | None:
    """Read quickly with Arrow, or return None if the file must be read line by line."""
    ends, rows = zip(*_split(head, separator), strict=True)
    position = find_header(rows, names).position
    header, n_above = rows[position], ends[position]
    body = text[sum(map(len, head[:n_above])) :]
    # Arrow does not take a quotation mark after a space as the start of a field.
    if n_above > position + 1 or not header or separator == _SPACES or ' "' in body:
        return None
    _require_room(_BYTES_PER_REGULAR_CHARACTER * len(body))
    try:
        columns, skipped = _parse_with_arrow(body, separator, len(header))
    except ValueError:
        return None
    lines = pd.RangeIndex(body.count("\n") + 1, name="line") + n_above + 1
    if len(columns) + len(skipped) != len(lines) or len(skipped) >= len(columns):
        return None
    ragged = {n_above + n: next(_split([line], separator))[1] for n, line in skipped.items()}
    fields = columns.to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow"))
    fields.index = lines.drop(list(ragged))
    if ragged:
        padded = [_pad(row, len(header)) for row in ragged.values()]
        extra = pd.DataFrame(padded, list(ragged), fields.columns).astype(fields.dtypes)
        fields = pd.concat([fields, extra]).reindex(lines)
    return Table(fields.set_axis(list(map(plain_text, header)), axis="columns"), separator, ragged)


def _parse_with_arrow(body: str, separator: str, width: int) -> tuple[pa.Table, dict[int, str]]:
    """Return the records that have `width` fields, as text, and the others by their number."""
    skipped = {}

    def skip(row: arrow_csv.InvalidRow) -> str:
        skipped[row.number] = row.text
        return "skip"

    keys = list(map(str, range(width)))
    columns = arrow_csv.read_csv(
        pa.BufferReader(body.encode()),
        arrow_csv.ReadOptions(column_names=keys, use_threads=False),
        arrow_csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=skip,
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.large_string())),
    )
    return columns, skipped


def _read_irregular(text: str, separator: str, names: ColumnNames) -> Table:
    """Read line by line, noting the lines that have too few or too many fields."""
    _require_room(_BYTES_PER_CHARACTER * len(text))
    lines = _lines(text)
    ends, rows = zip(*_split(lines, separator), strict=True)
    starts = [1, *(end + 1 for end in ends[:-1])]

    below = find_header(rows, names).position + 1
    header = rows[below - 1]
    if len(rows) < len(lines):
        _reject_open_quotes(lines, starts, ends, separator, len(header))
    body = {start: row for start, row in zip(starts[below:], rows[below:], strict=True) if row}
    if _has_row_numbers(header, list(body.values())):
        header = ("", *header)
    width = len(header)
    ragged = {at: row for at, row in body.items() if len(row) != width}
    body |= {at: _pad(row, width) for at, row in ragged.items()}
    fields = frame_below(header, list(body.values()), pd.Index(list(body), name="line"))
    return Table(fields, separator, ragged)


def _pad(row: _Row, width: int) -> _Row:
    return (*row, *[""] * width)[:width]


def _require_room(n_bytes: int) -> None:
    require_memory(n_bytes, "Reading this file", "Save the columns that you need as Parquet.")


def _lines(text: str, limit: int = -1) -> list[str]:
    lines = text.split("\n", limit)
    return [line + "\n" for line in (lines if limit < 0 else lines[:limit])]


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, _Row]]:
    """Yield each record with the number of its last line."""
    trimmed = (line.strip() + "\n" for line in lines) if separator == _SPACES else lines
    reader = csv.reader(trimmed, delimiter=separator, skipinitialspace=True)
    last_line = 0
    try:
        for row in reader:
            last_line = reader.line_num
            yield last_line, tuple(row)
    except csv.Error as error:
        raise ValueError(
            f"The record that starts on line {last_line + 1} cannot be read ({error}). "
            "Look there for a quotation mark that is never closed."
        ) from error


def _check_separator(sep: str) -> str:
    separator = {r"\t": "\t", r"\s+": _SPACES}.get(sep, sep)
    if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
        raise ValueError(f"sep must be one character, such as ';' or '\\t', not {sep!r}.")
    return separator


def _choose_separator(lines: list[str], names: ColumnNames) -> str:
    if hint := _EXCEL_HINT.fullmatch(lines[0]):
        return hint[1]

    def header_with(separator: str) -> Header:
        return find_header([row for _, row in _split(lines, separator)], names)

    headers = {separator: header_with(separator) for separator in _SEPARATORS}
    best = max(headers, key=lambda separator: headers[separator].rank)
    # Spaces are a last resort, since they would also turn a title into a header.
    if headers[best].n_matches == 0 and (
        headers[best].n_headings <= 1 or header_with(_SPACES).n_matches == len(names.wanted)
    ):
        return _SPACES
    return best


def _reject_open_quotes(
    lines: list[str], starts: Sequence[int], ends: Sequence[int], separator: str, width: int
) -> None:
    """Refuse a quoted field that has swallowed whole records."""
    for start, end in zip(starts, ends, strict=True):
        if end > start and sum(s.count(separator) >= width - 1 for s in lines[start - 1 : end]) > 1:
            raise ValueError(
                f"A quotation mark on line {start} is not closed on that line, and takes in the "
                f"records down to line {end}: {lines[start - 1].strip()!r}."
            )


def _has_row_numbers(header: _Row, rows: list[_Row]) -> bool:
    """Recognise R's `write.table`, which numbers the records and gives that field no heading."""
    is_numbered = all(len(row) == len(header) + 1 and row[0].isdigit() and row[-1] for row in rows)
    return is_numbered and len({row[0] for row in rows}) == len(rows) > 1
