"""Open a path, a file object or a DataFrame as a table. The format is told from its content."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd

from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import show_some
from pm_mvhmm.tables.delimited import read_delimited
from pm_mvhmm.tables.table import ColumnNames, Table
from pm_mvhmm.tables.text_encoding import decode_text
from pm_mvhmm.tables.workbook import read_workbook

Source: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame | pd.Series

_ZIP = b"PK\x03\x04"
_PARQUET = b"PAR1"
_LEGACY_OFFICE = b"\xd0\xcf\x11\xe0"
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
_DAMAGE = (EOFError, OSError, ValueError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


def open_table(
    source: Source,
    names: ColumnNames,
    *,
    sep: str | None,
    encoding: str | None,
    sheet: str | int | None,
) -> Table:
    """Read the table in `source` whose header has the given names."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return _from_frame(pd.DataFrame(source))
    content = _read_content(source)
    if isinstance(content, bytes):
        content = _decompress(content)
        if content.startswith(_ZIP):
            return read_workbook(content, names, sheet)
        if content.startswith(_PARQUET):
            return _from_frame(_read_parquet(content))
        if content.startswith(_LEGACY_OFFICE):
            raise ValueError(
                "The file is an old .xls workbook, or has a password. Save it as .xlsx or CSV."
            )
        content = decode_text(content, encoding)
    if sheet is not None:
        raise ValueError(f"sheet={sheet!r} is for workbooks, but this file is text.")
    return read_delimited(content, names, sep)


def _read_content(source: Any) -> bytes | str:
    if isinstance(source, str) and ("\n" in source or re.match(r"\w{2,}://", source)):
        raise ValueError(
            f"{source[:60]!r} is not the path of a file. Download an address first, and wrap the "
            "text of a table in io.StringIO."
        )
    if isinstance(source, str | os.PathLike):
        return Path(source).expanduser().read_bytes()
    if not hasattr(source, "read"):
        raise TypeError(
            "source must be a path, an open file or a pandas DataFrame, "
            f"not {type(source).__name__}."
        )
    try:
        return source.read()
    except UnicodeDecodeError as error:
        raise ValueError(
            f"The file was opened as {error.encoding} text, which it is not. "
            "Pass its path, or open it with mode 'rb'."
        ) from error


def _decompress(content: bytes) -> bytes:
    try:
        for magic, decompress in _DECOMPRESSORS.items():
            if re.match(magic, content):
                return decompress(content)
        if not content.startswith(_ZIP):
            return content
        archive = zipfile.ZipFile(io.BytesIO(content))
        members = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
        if "xl/workbook.xml" in members:
            return content
        if len(members) == 1:
            return archive.read(members[0])
    except _DAMAGE as error:
        raise ValueError(f"The file is damaged or cut off: {error}.") from error
    raise ValueError(
        f"The file is neither an xlsx workbook nor a zip of one table: it holds "
        f"{show_some(members)}. Extract the table, or save it as .xlsx or CSV."
    )


def _read_parquet(content: bytes) -> pd.DataFrame:
    try:
        return pd.read_parquet(io.BytesIO(content))
    except _DAMAGE as error:
        raise ValueError(f"The Parquet file is damaged or cut off: {error}") from error


def _from_frame(frame: pd.DataFrame) -> Table:
    """Flatten a DataFrame: named index levels become columns, and headings become text."""
    headings = [
        "_".join(filter(None, map(plain_text, name)))
        if isinstance(name, tuple)
        else plain_text(name)
        for name in frame.columns
    ]
    frame = frame.set_axis(headings, axis="columns")
    levels = [name for name in frame.index.names if plain_text(name) not in ("", *headings)]
    if levels:
        frame = frame.reset_index(levels).rename(columns=plain_text)
    return Table(frame.set_axis(pd.RangeIndex(len(frame), name="position")))
