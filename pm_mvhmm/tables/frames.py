"""Turn what already has typed columns into a table: a DataFrame or a Parquet file."""

import io
import re
from functools import partial

import pandas as pd
from pyarrow import parquet

from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import counted
from pm_mvhmm.tables.archives import refusing_damage, require_room
from pm_mvhmm.tables.header import Header, Sheet, find_header
from pm_mvhmm.tables.names import ColumnNames
from pm_mvhmm.tables.table import Table

PARQUET = b"PAR1"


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
    rows = [[""] * len(levels) + row for row in rows] if names.header else []
    return Table(frame.set_axis(pd.RangeIndex(len(frame), name="position")), rows)


def read_parquet(content: bytes) -> pd.DataFrame:
    """Read a Parquet file, whose compression can hide any number of records."""
    with refusing_damage(ValueError):
        shape = parquet.read_metadata(io.BytesIO(content))
        require_room(shape.num_rows * shape.num_columns, "The file", "at least")
        return pd.read_parquet(io.BytesIO(content))
