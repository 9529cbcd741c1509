"""Tables whose header holds labels, such as a column for each year, or for each year and sex."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import show_some
from pm_mvhmm.tables.header import time_headings
from pm_mvhmm.tables.names import TIME_PARTS, VALUE, ColumnNames
from pm_mvhmm.tables.table import ColumnRoles, Table, any_field
from pm_mvhmm.tables.values import is_word, may_be_value


def columns_under_header(
    table: Table, names: ColumnNames, labels: Collection[int], taken: Collection[int]
) -> tuple[list[int], dict[str, list[str]]]:
    """Find the columns of values, and the label that each row of the header gives to each.

    The columns in `labels` hold the records' labels, and those in `taken` have other uses.
    """
    free = [i for i in range(table.fields.shape[1]) if i not in (*labels, *taken)]
    rows = table.header_rows[: len(names.header)]
    paths = _spread_headings(rows, free)
    counts = Counter(cell for path in paths.values() for cell in enumerate(path) if cell[1])
    # Values follow the labels, unless nothing does.
    last_label = max(labels, default=-1)
    if last_label >= max(free, default=0):
        last_label = -1

    def holds_values(i: int) -> bool:
        column, path = table.fields.iloc[:, i], paths[i]
        shares_label = any(counts[cell] > 1 for cell in enumerate(path))
        if any_field(column, may_be_value):
            return shares_label or (all(path) and i > last_label)
        is_missing = not any_field(column, is_word)
        return is_missing and all(path) and (shares_label or i > last_label)

    for i in labels:
        cells = [row[i] for row in rows]
        is_headed_alike = all(cells) and any(cell in counts for cell in enumerate(cells))
        if is_headed_alike and any_field(table.fields.iloc[:, i], may_be_value):
            raise ValueError(
                f"Position {i} ({show_some(cells)}) holds values, like those beside it, so it "
                "cannot give labels. Positions count from 0."
            )
    values = list(filter(holds_values, free))
    values = [i for i in values if names.picks(paths[i])] or values
    if not values:
        raise ValueError(
            f"No column has a label in each row of header={names.header}. Those rows were taken "
            f"to be {' and '.join(f'({show_some(row)})' for row in table.header_rows)}."
        )
    levels = {name: [paths[i][k] for i in values] for k, name in enumerate(names.header)}
    if time := names.levels.get(TIME_PARTS[0]):
        bare = time_headings(dict(enumerate(levels[time])), names)
        levels[time] = [bare.get(i, label) for i, label in enumerate(levels[time])]
    return values, levels


def _spread_headings(rows: Sequence[Sequence[str]], columns: list[int]) -> dict[int, list[str]]:
    """Give each column its labels, from the top. A heading spans the empty cells to its right."""
    paths, previous = {}, [""] * len(rows)
    for i in columns:
        path = [row[i] for row in rows]
        first_own = next((k for k, cell in enumerate(path) if cell), len(path) - 1)
        paths[i] = previous[:first_own] + path[first_own:]
        if any(path):
            previous = paths[i] if path[-1] else [""] * len(rows)
    return paths


def stack(
    fields: pd.DataFrame, roles: ColumnRoles, level_roles: dict[str, str]
) -> tuple[pd.DataFrame, ColumnRoles]:
    """Reshape a wide table into one record for each value.

    Each row of the header becomes a column, and `level_roles` says which of them label dims.
    """
    n_records, width = fields.shape
    n_values = len(roles.values)
    kept = sorted(set(range(width)).difference(roles.values))
    stacked = fields.iloc[np.repeat(np.arange(n_records), n_values), kept]
    headings = fields.columns[roles.values]
    if len(roles.levels) > 1:
        headings = pd.Index(map(" ".join, zip(*roles.levels.values(), strict=True)))
    stacked.index = pd.MultiIndex.from_product(
        [fields.index, headings.map(plain_text)], names=[fields.index.name, "column"]
    )
    added = {name: np.array(level, dtype=object) for name, level in roles.levels.items()}
    for name, level in added.items():
        stacked.insert(stacked.shape[1], name, np.tile(level, n_records), allow_duplicates=True)
    values = fields.iloc[:, roles.values].to_numpy().ravel()
    stacked.insert(stacked.shape[1], VALUE, values, allow_duplicates=True)

    # Where each column of `stacked` was, if the header's rows and the values followed the fields.
    former = [*kept, *range(width, width + len(added) + 1)]
    labels = roles.labels | {r: width + list(added).index(n) for r, n in level_roles.items()}
    return stacked, ColumnRoles(
        {role: former.index(i) for role, i in labels.items()},
        [stacked.shape[1] - 1],
        [former.index(i) for i in roles.covariates],
        filters=[former.index(i) for i in roles.filters],
    )
