"""Turn what already has typed columns into a table: a DataFrame, Parquet or a Stata file."""

import io
import re
import struct
from functools import partial

import pandas as pd
from pyarrow import parquet

from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import counted
from pm_mvhmm.tables.archives import refusing_damage, require_room
from pm_mvhmm.tables.header import Header, Sheet, find_header
from pm_mvhmm.tables.names import VALUE, ColumnNames, name_key
from pm_mvhmm.tables.table import Table

PARQUET = b"PAR1"
#: Stata 13 began to write a tag. Before that came a version, a byte order and a 1.
STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01")

_STATA_EPOCH = "1960-01-01"


def open_frame(frame: pd.DataFrame, names: ColumnNames) -> Sheet:
    """Offer the frame that a file holds, as one of several that a zip might have."""
    return Sheet("", find_header([list(frame), [0]], names), partial(from_frame, frame, names))


def from_frame(frame: pd.DataFrame, names: ColumnNames) -> Table:
    """Flatten a DataFrame: named index levels become columns, and headings become text."""
    n_levels = frame.columns.nlevels
    rows = [list(map(plain_text, frame.columns.get_level_values(i))) for i in range(n_levels)]
    if not names.header:
        headings = ["_".join(filter(None, cells)) for cells in zip(*rows, strict=True)]
    elif len(names.header) == n_levels:
        # This is what pandas puts in a header's empty cells.
        rows = [[re.sub(r"^Unnamed: \d+(_level_\d+)?$", "", cell) for cell in row] for row in rows]
        headings = Header(rows).headings(names)
    else:
        raise ValueError(
            f"header= names {counted(len(names.header), 'row')}, but the columns have "
            f"{counted(n_levels, 'level')}. Pass the file itself, or columns that are a MultiIndex."
        )
    frame = frame.set_axis(headings, axis="columns")
    levels = [name for name in frame.index.names if plain_text(name) not in ("", *headings)]
    if levels:
        frame = frame.reset_index(levels).rename(columns=plain_text)
    rows = [[""] * len(levels) + row for row in rows if names.header]
    return Table(frame.set_axis(pd.RangeIndex(len(frame), name="position")), rows)


def read_parquet(content: bytes) -> pd.DataFrame:
    """Read a Parquet file, whose compression can hide any number of records."""
    with refusing_damage(ValueError):
        shape = parquet.read_metadata(io.BytesIO(content))
        require_room(shape.num_rows * shape.num_columns, "The file", "at least")
        return pd.read_parquet(io.BytesIO(content))


def read_stata(content: bytes, names: ColumnNames) -> pd.DataFrame:
    """Read a Stata file, with the value labels and dates of the columns that the call names.

    The others stay codes, since pandas refuses a column in which two codes share a label.
    """
    with refusing_damage(ValueError, IndexError, struct.error):
        frame = pd.read_stata(io.BytesIO(content), convert_dates=False, convert_categoricals=False)
    positions = [*names.roles.values(), *names.filters]
    value_keys = set(map(name_key, [names.roles.get(VALUE), *names.variables]))
    for i, name in enumerate(frame):
        if name_key(name) in names.keys or i in positions:
            column = _read_stata_column(content, name)
            # Values that all have labels are a scale. If only some do, those may mean missing.
            is_scale = name_key(name) in value_keys and pd.api.types.is_string_dtype(
                column.dropna().astype(object)
            )
            if column.dtype.kind == "M":
                frame[name] = _stata_times(column, frame[name])
            elif not is_scale:
                frame[name] = column
    return frame


def _read_stata_column(content: bytes, name: str) -> pd.Series:
    try:
        return pd.read_stata(io.BytesIO(content), columns=[name])[name]
    except (IndexError, ValueError, struct.error) as error:
        cause = str(error).partition(".")[0].strip()  # The rest is advice on pandas' arguments.
        raise ValueError(
            f"The value labels or dates of {name!r} are faulty or cut off: {cause}. "
            "For its codes, pass pandas.read_stata(path, convert_categoricals=False)."
        ) from error


def _stata_times(dates: pd.Series, counts: pd.Series) -> pd.Series:
    """Give back the years, quarters or months that pandas turned into their first days."""
    if (dates.dt.year == counts).all():
        return counts
    for frequency in "QM":
        periods = dates.dt.to_period(frequency)
        if (periods.array.asi8 - pd.Period(_STATA_EPOCH, frequency).ordinal == counts).all():
            return periods
    return dates
