"""Open a path, a file object or a DataFrame as a table. The format is told from its content."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple, Protocol, TypeAlias

import pandas as pd

from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import show, show_some, suggest, warn
from pm_mvhmm.tables import archives, frames, stata
from pm_mvhmm.tables.delimited import decode, open_delimited
from pm_mvhmm.tables.header import Sheet
from pm_mvhmm.tables.names import ColumnNames, NotInTableError
from pm_mvhmm.tables.table import Table
from pm_mvhmm.tables.workbook import OFFICE_PARTS, open_workbook


class OtherFrame(Protocol):
    """A frame of polars or Arrow."""

    def to_pandas(self) -> pd.DataFrame:
        """Convert it."""


Source: TypeAlias = (
    str | os.PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame | pd.Series | OtherFrame
)

_LEGACY_OFFICE = b"\xd0\xcf\x11\xe0"
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".dta", ".parquet", ".gz", ".zip")


class FileOptions(NamedTuple):
    """The arguments of `read_panel` that describe a file."""

    sep: str | None
    encoding: str | None
    sheet: str | int | None
    na_values: list[Any]


def open_table(source: Any, names: ColumnNames, options: FileOptions) -> Table:
    """Read the table in `source` whose header has the given names."""
    if hasattr(source, "collect_schema"):  # polars, perhaps lazy
        source = source.lazy().collect()
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "to_pandas"):
        source = source.to_pandas()
    if isinstance(source, pd.DataFrame | pd.Series):
        return frames.from_frame(pd.DataFrame(source), names)
    sheets = _open_sheets(_read_content(source), names, options)
    if options.sheet is not None and sheets[0].name:
        sheets = _find_sheet(sheets, options.sheet)
    complete = [sheet.name for sheet in sheets if sheet.header.is_complete]
    if len(complete) > 1:
        raise ValueError(
            f"Several sheets or files have these columns: {show_some(complete)}. "
            f"Choose one, as in sheet={complete[0]!r}."
        )
    best = max(sheets, key=lambda sheet: sheet.header.rank)
    if not best.header.rows:
        raise ValueError(f"Sheet {best.name!r} is empty." if best.name else "The file is empty.")
    return best.read()


def _read_content(source: Any) -> bytes | str:
    if isinstance(source, str) and ("\n" in source or re.match(r"\w{2,}://", source)):
        raise ValueError(
            f"{source[:60]!r} is not the path of a file. Download an address first, and wrap the "
            "text of a table in io.StringIO."
        )
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        require_memory(2 * path.stat().st_size, "Reading this file")
        return path.read_bytes()
    if not hasattr(source, "read"):
        raise TypeError(
            "source must be a path, an open file, or a DataFrame of pandas or polars, "
            f"not {type(source).__name__}."
        )
    try:
        return source.read()
    except UnicodeDecodeError as error:
        raise ValueError(
            f"The file was opened as {error.encoding} text, which it is not. "
            "Pass its path, or open it with mode 'rb'."
        ) from error


def _open_sheets(
    content: bytes | str, names: ColumnNames, options: FileOptions, in_zip: bool = False
) -> list[Sheet]:
    """List the tables that a file holds. Only those of a workbook or a zip have names."""
    if isinstance(content, bytes):
        content = archives.decompress(content)
        if content.startswith(archives.ZIP):
            return _open_zip(content, names, options, in_zip)
        if content.startswith(frames.PARQUET):
            return [frames.open_frame(frames.read_parquet(content), names)]
        if stata.SIGNATURE.match(content):
            return [stata.open_stata(content, names, options.na_values, options.encoding)]
        if content.startswith(_LEGACY_OFFICE):
            raise ValueError(
                "The file is an old .xls workbook, or has a password. Save it as .xlsx or CSV."
            )
        content = decode(content, options.encoding)
    if options.sheet is not None and not in_zip:
        raise ValueError(f"sheet={options.sheet!r} is for workbooks and zips, but this is text.")
    return [open_delimited(content, names, options.sep)]


def _open_zip(content: bytes, names: ColumnNames, options: FileOptions, inner: bool) -> list[Sheet]:
    """Open a workbook, or else each file of a zip that is a table."""
    archive, members = archives.open_zip(content)
    if OFFICE_PARTS.intersection(members):
        return open_workbook(content, archive, names)
    if inner or "mimetype" in members:
        raise ValueError("The file is an .ods workbook or a zip in a zip. Save it as .xlsx or CSV.")
    sheets, faults = [], {}
    chosen = [member for member in members if member == options.sheet]
    for member in chosen or members:
        try:
            found = _open_sheets(archives.extract(archive, member), names, options, in_zip=True)
        except ValueError as error:
            faults[member] = str(error)
        else:
            sheets += [s._replace(name=f"{member}/{s.name}" if s.name else member) for s in found]
    # Documents and pictures are expected, but a file that is named like a table may be the one.
    unread = [name for name in faults if name.lower().endswith(_TABLE_SUFFIXES)]
    is_found = any(s.header.is_complete or (s.header.n_named and not unread) for s in sheets)
    if not sheets or (faults and not is_found):
        others = f" Its other files are {show_some(s.name for s in sheets)}." if sheets else ""
        errors = "".join(f"\n  {name}: {error}" for name, error in faults.items())
        raise ValueError(f"The zip has no readable table with these columns.{others}{errors}")
    if unread:
        cause = faults[unread[0]].split(". ")[0].removesuffix(".")
        warn(
            f"These files of the zip could not be read, and were left out: {show_some(unread)}. "
            f"For {unread[0]!r}: {cause}. Name the file that you want, as in sheet={unread[0]!r}, "
            "and any error will say how to read it."
        )
    return sheets


def _find_sheet(sheets: Sequence[Sheet], wanted: str | int) -> list[Sheet]:
    if isinstance(wanted, int) and 0 <= wanted < len(sheets):
        return [sheets[wanted]]
    # In a zip, a name is a path: any folders, the file, and the sheet if the file is a workbook.
    if found := [sheet for sheet in sheets if f"/{wanted}/" in f"/{sheet.name}/"]:
        return found
    titles = [sheet.name for sheet in sheets]
    raise NotInTableError(
        f"The file has no sheet {show(wanted)}. Its sheets, counted from 0, are "
        f"{show_some(titles, limit=20)}.{suggest(wanted, titles)}",
        "sheet",
    )
