"""Fill in labels that a table writes only on the first line of their group."""

import numpy as np
import pandas as pd

from pm_mvhmm.support.messages import locate, show_some, warn
from pm_mvhmm.tables.table import ColumnRoles, blank_rows


def carry_labels_down(fields: pd.DataFrame, roles: ColumnRoles) -> pd.DataFrame:
    """Repeat each label on the lines below it, in the columns where that is the table's habit.

    A line that only names a group, and has no values, is then dropped.
    """
    columns = sorted({*roles.labels.values(), *(i for i in roles.filters if i < fields.shape[1])})
    blank = np.array([blank_rows(fields, [i]) for i in columns[:-1]])
    if not blank.any():
        return fields
    blank = np.vstack([blank, blank_rows(fields, columns[-1:])])
    rows = np.arange(len(fields))
    in_same_group = rows > 0  # as the line above, by the columns to the left
    is_title = np.zeros(len(fields), dtype=bool)
    filled, carried = fields.copy(), {}
    for k, i in enumerate(columns[:-1]):
        has_inner_label = ~blank[k + 1 :].all(axis=0)
        source = np.maximum.accumulate(np.where(blank[k] & in_same_group, 0, rows))
        continues = blank[k] & has_inner_label & ~blank[k][source]
        if _is_habit(
            fields.iloc[:, i], source[continues], ~blank[k] & has_inner_label, in_same_group
        ):
            trial = filled.copy()
            trial.isetitem(i, fields.iloc[np.where(continues, source, rows), i].array)
            # In a column of where=, a blank may be a level of its own.
            if i not in roles.filters or _tells_apart(fields, trial, columns, i, continues, roles):
                filled, carried[fields.columns[i] or i] = trial, continues
                is_title[source[continues]] |= ~has_inner_label[source[continues]]
        in_same_group &= blank[k] | _repeats(fields.iloc[:, i])
    if not carried:
        return fields
    lines = np.any(list(carried.values()), axis=0)
    warn(
        f"Labels in column {show_some(carried)} are given only on their first line. They were "
        f"carried down, first to {locate(fields, lines.argmax())} ({lines.sum():,} such in all)."
    )
    return filled[~(is_title & blank_rows(fields, roles.values))]


def _is_habit(
    column: pd.Series, sources: np.ndarray, is_written: np.ndarray, in_same_group: np.ndarray
) -> bool:
    """Tell a habit from a slip: most labels have blanks below, and none is written again."""
    is_redundant = is_written & in_same_group & _repeats(column)
    return 2 * len(np.unique(sources)) > is_written.sum() and not is_redundant.any()


def _tells_apart(
    before: pd.DataFrame,
    after: pd.DataFrame,
    columns: list[int],
    i: int,
    continues: np.ndarray,
    roles: ColumnRoles,
) -> bool:
    """Tell whether the records need column `i`, and are all different once it is filled."""
    others = [j for j in columns if j != i]
    is_needed = i in roles.labels.values() or before.iloc[:, others].duplicated().any()
    return is_needed and not after.iloc[:, columns].duplicated(keep=False)[continues].any()


def _repeats(column: pd.Series) -> np.ndarray:
    codes, _ = pd.factorize(column)
    return np.diff(codes, prepend=-2) == 0
