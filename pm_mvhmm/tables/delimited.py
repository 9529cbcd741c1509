"""Decode delimited text, and split it into a table."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.tables.header import MAX_TITLE_ROWS, Header, Sheet, find_header
from pm_mvhmm.tables.names import ColumnNames
from pm_mvhmm.tables.table import Table
from pm_mvhmm.tables.values import resembles_number

_SEPARATORS = ",;\t|"
_SPACES = " "
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[ ,;]*\n', re.IGNORECASE)
_QUOTED = r'"[^"]*(?:""[^"]*)*"'
_BYTES_PER_CHARACTER = 4
_BYTES_PER_FIELD = 24
NAME_THE_ENCODING = (
    "Pass the file's encoding, such as encoding='cp1252' for Western Europe. Others are 'cp1250' "
    "(Central Europe), 'cp1251' (Cyrillic), 'cp1253' (Greek), 'cp1254' (Turkish), 'gb18030' "
    "(Chinese), 'cp932' (Japanese), 'cp949' (Korean), 'utf-16-le' and 'utf-32'."
)

_Row = tuple[str, ...]


def decode(content: bytes, encoding: str | None) -> str:
    """Decode a file, which by default is UTF-8, or UTF-16 with its byte-order mark."""
    has_mark = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = encoding or ("utf-16" if has_mark else "utf-8")
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not known. {NAME_THE_ENCODING}") from None
    except UnicodeDecodeError as error:
        line = len((content[: error.start].decode(encoding) + ".").splitlines())
        nearby = content[max(error.start - 20, 0) : error.end + 20]
        raise ValueError(
            f"The file is not valid {encoding} on line {line}, near {nearby!r}. "
            f"{NAME_THE_ENCODING} If it is not text, read it with pandas and pass the DataFrame."
        ) from None
    # A wider encoding can decode without an error, but leaves zeros between its characters.
    start = text[:2000].rstrip("\x00")
    if 10 * start.count("\x00") > len(start):
        raise ValueError(
            f"The file is not {encoding} text: from line 1 on it is full of zero bytes, as in "
            f"{content[:40]!r}. {NAME_THE_ENCODING}"
        )
    return text


def open_delimited(text: str, names: ColumnNames, sep: str | None) -> Sheet:
    """Find the header in `text`, and its separator unless `sep` gives it."""
    text = text.lstrip("\ufeff").rstrip("\x1a\x00\r\n")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise ValueError("The file is empty.")
    head = [line + "\n" for line in text.split("\n", MAX_TITLE_ROWS)[:MAX_TITLE_ROWS]]
    separator = _choose_separator(head, names) if sep is None else _check_separator(sep)
    ends, rows = zip(*_split(head, separator), strict=True)
    header = find_header(rows, names)
    if len(header.rows) == 1 and _has_row_numbers(header.rows[0], rows[header.end :]):
        header = header._replace(rows=[["", *header.rows[0]]])
    n_above = ends[header.end - 1]
    body = text[sum(map(len, head[:n_above])) :]
    return Sheet("", header, partial(_read_body, body, n_above, separator, header, names))


def _read_body(
    body: str, n_above: int, separator: str, header: Header, names: ColumnNames
) -> Table:
    """Read the records with Arrow, which unlike pandas reports lines of another length."""
    headings = header.headings(names)
    width, n_lines = len(headings), body.count("\n") + 1
    require_memory(
        _BYTES_PER_CHARACTER * len(body) + _BYTES_PER_FIELD * width * n_lines,
        "Reading this file",
        "Save the columns that you need as Parquet.",
    )
    try:
        columns, skipped = _parse(_without_padding(body, separator), separator, width)
    except pa.ArrowInvalid as error:
        records = _split(body.splitlines(keepends=True), separator, n_above)
        ends = np.array([n_above, *(end for end, _ in records)])
        raise ValueError(
            f"The file cannot be read as delimited text: {error}. Its longest record starts on "
            f"line {ends[np.diff(ends).argmax()] + 1}: look there for an open quotation mark."
        ) from error

    is_whole = np.ones(len(columns) + len(skipped), dtype=bool)
    is_whole[list(skipped)] = False
    lengths = np.ones(len(is_whole), dtype=np.int64)  # in lines
    if len(lengths) < n_lines:
        lengths[is_whole] += sum(pc.count_substring(c, "\n").to_numpy() for c in columns.columns)
        lengths[~is_whole] = [text.count("\n") + 1 for text in skipped.values()]
    starts = np.cumsum(lengths) - lengths
    is_long = lengths > 1
    _reject_open_quotes(body, starts[is_long], lengths[is_long], n_above, separator, width)

    lines = pd.Index(starts + n_above + 1, name="line")
    fields = columns.to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow"))
    fields.index = lines[is_whole]
    rows = (next(_split([text], separator))[1] for text in skipped.values())
    ragged = dict(zip(lines[~is_whole], rows, strict=True))
    if ragged:
        padded = [(*row, *[""] * width)[:width] for row in ragged.values()]
        extra = pd.DataFrame(padded, list(ragged), fields.columns).astype(fields.dtypes)
        fields = pd.concat([fields, extra]).reindex(lines)
    return Table(fields.set_axis(headings, axis="columns"), header.rows, separator, ragged)


def _without_padding(body: str, separator: str) -> str:
    """Remove the spaces that Arrow would take for empty fields, or that hide a quotation mark."""
    if separator == _SPACES:
        body = re.sub(r"(?m)^[^\S\n]+|(?<=\S)[^\S\n]+$", "", body)
        return re.sub(rf"(?<![^ \n])({_QUOTED})|(?<= ) +", r"\1", body)
    if ' "' not in body:
        return body
    return re.sub(rf"(?<![^{re.escape(separator)}\n]) *({_QUOTED})", r"\1", body)


def _parse(body: str, separator: str, width: int) -> tuple[pa.Table, dict[int, str]]:
    """Return the records that have `width` fields, as text, and the others by their position."""
    skipped = {}

    def skip(row: arrow_csv.InvalidRow) -> str:
        skipped[row.number - 1] = row.text
        return "skip"

    keys = list(map(str, range(width)))
    columns = arrow_csv.read_csv(
        pa.BufferReader(body.encode() or b"\n"),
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


def _split(lines: list[str], separator: str, n_above: int = 0) -> Iterator[tuple[int, _Row]]:
    """Yield each record with the number of its last line."""
    trimmed = (line.strip() + "\n" for line in lines) if separator == _SPACES else lines
    reader = csv.reader(trimmed, delimiter=separator, skipinitialspace=True)
    last_line = n_above
    try:
        for row in reader:
            last_line = n_above + reader.line_num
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
    rows = {mark: [row for _, row in _split(lines, mark)] for mark in _SEPARATORS + _SPACES}
    used = [mark for mark in _SEPARATORS if max(map(len, rows[mark])) > 1]
    headers = {mark: find_header(rows[mark], names) for mark in used}
    named = [mark for mark in used if headers[mark].n_named]
    if named:
        return max(named, key=lambda mark: headers[mark].rank)
    # Spaces are a last resort, since they would also turn a title into a header.
    spaced = find_header(rows[_SPACES], names)
    if not used or (spaced.n_named and spaced.is_complete):
        return _SPACES

    def n_numbers(mark: str) -> int:
        return sum(resembles_number(field.strip()) for row in rows[mark] for field in row)

    return max(reversed(used), key=n_numbers)  # In a tie, a comma is the decimal mark.


def _reject_open_quotes(
    body: str, starts: np.ndarray, lengths: np.ndarray, n_above: int, separator: str, width: int
) -> None:
    """Refuse a quoted field that has swallowed whole records. `starts` counts lines from 0."""
    lines = body.split("\n") if len(starts) else []
    for start, end in zip(starts, starts + lengths, strict=True):
        if sum(line.count(separator) >= width - 1 for line in lines[start:end]) > 1:
            raise ValueError(
                f"A quotation mark on line {n_above + start + 1} is not closed on that line, and "
                f"takes in the records down to line {n_above + end}: {lines[start].strip()!r}."
            )


def _has_row_numbers(header: Sequence[str], rows: Sequence[_Row]) -> bool:
    """Recognise R's `write.table`, which numbers the records and gives that field no heading."""
    rows = [row for row in rows if row]
    is_numbered = all(len(row) == len(header) + 1 and row[0].isdigit() and row[-1] for row in rows)
    are_distinct = len({row[0] for row in rows}) == len(rows)
    return len(rows) > 1 and is_numbered and are_distinct
