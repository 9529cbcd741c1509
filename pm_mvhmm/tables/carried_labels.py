"""Fill in labels that a table writes only on the first line of their group."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pm_mvhmm.support.messages import locate, show_some, warn
from pm_mvhmm.tables.table import ColumnRoles, blank_rows


def carry_labels_down(fields: pd.DataFrame, roles: ColumnRoles) -> pd.DataFrame:
    """Repeat each label on the lines below it, in the columns where that is the table's habit.

    A line that only names a group, and has no values, is then dropped.
    """
    columns = sorted({*roles.labels.values(), *(i for i in roles.filters if i < fields.shape[1])})
    blank = {i: blank_rows(fields, [i]) for i in columns}
    if not any(rows.any() for rows in blank.values()):
        return fields
    # Groups nearly always nest from left to right.
    sources = dict(_sources(fields, blank)) or dict(_sources(fields, dict(reversed(blank.items()))))
    filled = _fill(fields, sources)
    doubtful = [i for i in sources if i in roles.filters]
    if doubtful and not _tells_records_apart(fields, filled, columns, doubtful, roles):
        sources = {i: source for i, source in sources.items() if i not in doubtful}
        filled = _fill(fields, sources)
    if not sources:
        return fields

    rows = np.arange(len(fields))
    moved = np.array(list(sources.values())) != rows
    lines = moved.any(axis=0)
    warn(
        f"Labels in column {show_some(fields.columns[i] or i for i in sources)} are given only on "
        f"their first line. They were carried down, first to {locate(fields, lines.argmax())} "
        f"({lines.sum():,} such in all)."
    )
    starts_group = np.isin(rows, np.array(list(sources.values()))[moved])
    lacks_label = np.any([blank_rows(filled, [i]) for i in columns], axis=0)
    return filled[~(starts_group & lacks_label & blank_rows(fields, roles.values))]


def _sources(
    fields: pd.DataFrame, blank: dict[int, np.ndarray]
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each column that has the habit, with the row from which each row takes its label.

    `blank` marks the gaps in each column of labels, from the outermost column to the innermost.
    """
    columns, rows = list(blank), np.arange(len(fields))
    in_same_group = rows > 0  # as the line above, by the outer columns
    for k, i in enumerate(columns[:-1]):
        has_inner_label = ~np.all([blank[j] for j in columns[k + 1 :]], axis=0)
        source = np.maximum.accumulate(np.where(blank[i] & in_same_group, 0, rows))
        continues = blank[i] & has_inner_label & ~blank[i][source]
        is_written = ~blank[i] & has_inner_label
        repeats = np.diff(pd.factorize(fields.iloc[:, i])[0], prepend=-2) == 0
        # A habit is no slip: most labels have blanks below them, and none is written again.
        is_usual = 2 * len(np.unique(source[continues])) > is_written.sum()
        if is_usual and not (is_written & in_same_group & repeats).any():
            yield i, np.where(continues, source, rows)
        in_same_group &= blank[i] | repeats


def _fill(fields: pd.DataFrame, sources: dict[int, np.ndarray]) -> pd.DataFrame:
    filled = fields.copy()
    for i, source in sources.items():
        filled.isetitem(i, fields.iloc[source, i].array)
    return filled


def _tells_records_apart(
    fields: pd.DataFrame,
    filled: pd.DataFrame,
    columns: list[int],
    doubtful: list[int],
    roles: ColumnRoles,
) -> bool:
    """Judge columns of `where=`, in which a blank may be a level of its own.

    They are filled only if that leaves no gap and no repeated record. A column with a single
    label is more likely a mark on some records, unless it labels a dim.
    """
    records = filled[~blank_rows(fields, roles.values)]
    has_gaps = any(blank_rows(records, [i]).any() for i in doubtful)
    is_mark = all(records.iloc[:, i].nunique() == 1 for i in doubtful)
    is_needed = not is_mark or not set(doubtful).isdisjoint(roles.labels.values())
    return is_needed and not has_gaps and not records.iloc[:, columns].duplicated().any()
