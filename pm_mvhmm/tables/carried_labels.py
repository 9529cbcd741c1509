"""Fill in labels that a table writes only on the first line of their group."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pm_mvhmm.support.messages import locate, show_some, warn
from pm_mvhmm.tables.table import ColumnRoles, blank_rows, rows_lacking


def carry_labels_down(fields: pd.DataFrame, roles: ColumnRoles, end: int) -> pd.DataFrame:
    """Repeat each label on the lines below it, in the columns where that is the table's habit.

    The rows from `end` on are left alone. A line that only names a group is dropped.
    """
    columns = sorted({*roles.labels.values(), *(i for i in roles.filters if i < fields.shape[1])})
    blank = {i: blank_rows(fields, [i]) for i in columns}
    if not any(rows[:end].any() for rows in blank.values()):
        return fields
    # Groups nearly always nest from left to right. What stands on the right may be a flag.
    sources = dict(_sources(fields, blank, end))
    if sources:
        doubtful = [i for i in sources if i in roles.filters]
    else:
        from_right = {i: blank[i] for i in sorted(roles.labels.values(), reverse=True)}
        sources = dict(_sources(fields, from_right, end))
        doubtful = list(sources)
    if doubtful:
        trial = _fill(fields, sources)[:end]
        refused = [i for i in doubtful if not _forms_groups(trial, i, columns, roles)]
        sources = {i: source for i, source in sources.items() if i not in refused}
    if not sources:
        return fields

    filled, rows = _fill(fields, sources), np.arange(len(fields))
    source_rows = np.array(list(sources.values()))
    moved = source_rows != rows
    lines = moved.any(axis=0)
    warn(
        f"Labels in column {show_some(fields.columns[i] or i for i in sources)} are given only on "
        f"their first line. They were carried down, first to {locate(fields, lines.argmax())} "
        f"({lines.sum():,} such in all)."
    )
    starts_group = np.isin(rows, source_rows[moved])
    only_names_group = (
        starts_group & rows_lacking(filled, columns) & blank_rows(fields, roles.values)
    )
    return filled[~only_names_group]


def _sources(
    fields: pd.DataFrame, blank: dict[int, np.ndarray], end: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each column that has the habit, with the row from which each row takes its label.

    `blank` marks the gaps in each column of labels, from the outermost column to the innermost.
    """
    columns, rows = list(blank), np.arange(len(fields))
    in_same_group = rows > 0  # as the line above, by the outer columns
    for k, i in enumerate(columns[:-1]):
        has_inner_label = ~np.all([blank[j] for j in columns[k + 1 :]], axis=0)
        source = np.maximum.accumulate(np.where(blank[i] & in_same_group, 0, rows))
        continues = blank[i] & has_inner_label & ~blank[i][source] & (rows < end)
        is_written = ~blank[i] & has_inner_label
        codes = pd.factorize(fields.iloc[:, i])[0]
        repeats = np.diff(codes, prepend=-2) == 0
        # Unlike a slip, a habit has blanks below most labels, or below some that are written once.
        n_groups, n_written = len(np.unique(source[continues])), is_written.sum()
        is_once = len(np.unique(codes[is_written])) == n_written
        is_usual = 2 * n_groups > n_written or (is_once and n_groups >= min(2, n_written / 2))
        if n_groups and is_usual and not (is_written & in_same_group & repeats).any():
            yield i, np.where(continues, source, rows)
        in_same_group &= blank[i] | repeats


def _fill(fields: pd.DataFrame, sources: dict[int, np.ndarray]) -> pd.DataFrame:
    filled = fields.copy()
    for i, source in sources.items():
        filled.isetitem(i, fields.iloc[source, i].array)
    return filled


def _forms_groups(filled: pd.DataFrame, i: int, columns: list[int], roles: ColumnRoles) -> bool:
    """Judge a filled column whose blanks may have meant something else, such as a total."""
    records = filled[~(blank_rows(filled, roles.values) & rows_lacking(filled, columns))]
    if blank_rows(records, [i]).any() or records.iloc[:, columns].duplicated().any():
        return False
    others = [j for j in columns if j != i]
    if i in roles.labels.values() or records.iloc[:, others].duplicated().any():
        return True
    # It is not needed, but may hold the next column as regions hold provinces.
    group, names = pd.factorize(records.iloc[:, i])
    inner, inner_names = pd.factorize(records.iloc[:, columns[columns.index(i) + 1]])
    is_nested = len(set(zip(group, inner, strict=True))) == len(inner_names)
    return len(names) > 1 and is_nested and bool((np.diff(group) >= 0).all())
