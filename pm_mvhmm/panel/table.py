"""A table as a source gave it, and how to find its header among the rows of a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from pm_mvhmm.panel.cells import cell_text, fold
from pm_mvhmm.panel.layout import ColumnNames, split_heading
from pm_mvhmm.panel.time_formats import read_time

#: How far down a file the header is looked for.
MAX_TITLE_ROWS = 200


@dataclass(frozen=True)
class Table:
    """The cells below a header, not yet interpreted.

    Attributes
    ----------
    cells : DataFrame
        Its index says where each record came from, and is named for what it counts.
    separator : str or None
        What divided the fields, if the source was text.
    ragged : dict
        The fields of each line that has more or fewer of them than the header.
    """

    cells: pd.DataFrame
    separator: str | None = None
    ragged: Mapping[int, Sequence[str]] = field(default_factory=dict)


class Header(NamedTuple):
    """The row that is most like the header wanted."""

    position: int
    n_matches: int
    n_headings: int

    @property
    def rank(self) -> tuple[int, int]:
        """What makes one candidate better than another."""
        return self.n_matches, self.n_headings


def find_header(rows: Sequence[Sequence[Any]], names: ColumnNames) -> Header:
    """Pick the first row with most of the wanted names and, among those, most headings."""
    candidates = [_as_header(i, row, names) for i, row in enumerate(rows[:MAX_TITLE_ROWS])]
    return max(candidates, key=lambda header: header.rank, default=Header(0, 0, 0))


def frame_below(header: Sequence[Any], rows: Sequence[Sequence[Any]], at: pd.Index) -> pd.DataFrame:
    """Put rows as long as the header under it, leaving each cell as it is."""
    return pd.DataFrame(rows, index=at, columns=list(map(cell_text, header)), dtype=object)


def _as_header(position: int, row: Sequence[Any], names: ColumnNames) -> Header:
    headings = [text for text in map(cell_text, row) if text]
    present = {fold(part) for heading in headings for part in split_heading(heading)}
    found = {role for role, name in names.items() if fold(name) in present}
    if found and found.isdisjoint({"time", "value"}) and any(map(read_time, headings)):
        found |= {"time", "value"} & names.keys()  # Times as columns stand for both.
    return Header(position, len(found), len(headings))
