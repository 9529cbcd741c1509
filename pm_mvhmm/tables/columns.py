"""Find which columns of a table hold the labels, and which the values and covariates."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pm_mvhmm.panel.dims import DRAW_DIMS, PANEL_DIMS, STATE_DIMS, TIME, TWIN_DIMS
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import show_some
from pm_mvhmm.tables.header import time_headings
from pm_mvhmm.tables.names import (
    TIME_PARTS,
    VALUE,
    ColumnNames,
    find_column,
    matching_columns,
    name_key,
    split_heading,
)
from pm_mvhmm.tables.table import ColumnRoles, Table, distinct_fields
from pm_mvhmm.tables.values import is_number
from pm_mvhmm.tables.wide import columns_under_header

_COVARIATES = "covariates"
_DIM_NAMES = {*PANEL_DIMS, *STATE_DIMS, *TWIN_DIMS, *DRAW_DIMS}


def find_roles(table: Table, names: ColumnNames, packed: Sequence[str]) -> ColumnRoles:
    """Match the user's names to headings. `packed` has the headings before `unpack_columns`."""
    headings = list(table.fields.columns)
    roles = _roles_under_rows(table, names) if names.header else _roles_under_row(headings, names)
    _require_distinct_columns(roles, headings)
    _reject_dims_as_covariates(names.covariates)

    # Where no column is headed so, `where=` may name a dim, or what a wide table's header holds.
    aliases = dict(roles.labels)
    if roles.levels:
        rows = {name: len(headings) + k for k, name in enumerate(roles.levels)}
        aliases |= {VALUE: len(headings) + len(rows)} | rows
        aliases |= {role: rows[name] for role, name in names.levels.items()}
    if roles.levels and not names.header:
        after_backslash = (h.partition("\\")[2] for h in packed if split_heading(h) != [h])
        aliases |= dict.fromkeys([str(names.roles.get(TIME)), *after_backslash], len(headings))
    keys = {name_key(name): i for name, i in aliases.items()}
    rows_named = set(map(name_key, names.header))
    filters = [
        keys[key]
        if (key := name_key(name)) in rows_named
        or (key in keys and not matching_columns(headings, name))
        else find_column(headings, name, "where")
        for name in names.filters
    ]
    return replace(roles, filters=filters)


def _roles_under_rows(table: Table, names: ColumnNames) -> ColumnRoles:
    headings = list(table.fields.columns)
    find = partial(find_column, headings)
    labels = {role: find(name, role) for role, name in names.roles.items() if role != VALUE}
    if TIME not in (*labels, *names.levels):
        raise ValueError("Name the times with time=: a column, or a row in header=.")
    covariates = [find(name, _COVARIATES) for name in names.covariates]
    filters = [n for n in names.filters if isinstance(n, int) or matching_columns(headings, n)]
    filters = [name for name in filters if name_key(name) not in map(name_key, names.header)]
    taken = [*covariates, *(find(name, "where") for name in filters)]
    values, levels = columns_under_header(table, names, list(labels.values()), taken)
    return ColumnRoles(labels, values, covariates, levels)


def _roles_under_row(headings: Sequence[str], names: ColumnNames) -> ColumnRoles:
    """With no time or value column, the table must have a column for each time."""
    find, has = partial(find_column, headings), partial(matching_columns, headings)
    labels = {r: find(name, r) for r, name in names.roles.items() if r not in (TIME, VALUE)}
    labels |= {dim: find(dim, dim) for dim in names.optional if has(dim)}
    value_names = [names.roles[VALUE]] if VALUE in names.roles else names.variables
    covariates = [find(name, _COVARIATES) for name in names.covariates]
    others = {i: h for i, h in enumerate(headings) if i not in (*labels.values(), *covariates)}
    long_only = [names.roles[role] for role in (TIME, VALUE) if role in names.roles]
    is_long = any(isinstance(n, int) or set(has(n)).difference(labels.values()) for n in long_only)
    is_long |= bool(names.variables) or TIME_PARTS[1] in labels
    if not is_long and (times := time_headings(others, names)):
        roles = ColumnRoles(labels, list(times), covariates, {TIME: list(times.values())})
        _reject_times_as_covariates(roles, headings)
        return roles
    if TIME not in names.roles or not value_names:
        raise ValueError(
            "Name both time= and value=, unless each time is a column. "
            f"The columns are {show_some(headings, limit=20)}."
        )
    labels[TIME] = find(names.roles[TIME], TIME)
    values = [find(name, VALUE) for name in value_names]
    if not has(value_names[0]) and is_number(headings[values[0]]):
        raise ValueError(
            f"The table seems to have no header, as it starts with {show_some(headings)}. Add a "
            "line of headings, or read it with pandas and pass the DataFrame."
        )
    return ColumnRoles(labels, values, covariates)


def unpack_columns(fields: pd.DataFrame) -> pd.DataFrame:
    r"""Split each of Eurostat's packed columns, such as ``age,sex,geo\time``, into its parts."""
    if all(split_heading(heading) == [heading] for heading in fields.columns):
        return fields
    return pd.concat([_unpack(column) for _, column in fields.items()], axis="columns")


def _unpack(column: pd.Series) -> pd.DataFrame:
    names = split_heading(column.name)
    if len(names) == 1:
        return column.to_frame(names[0])
    codes, packed = distinct_fields(column)
    parts = np.full((len(packed), len(names)), "", dtype=object)
    for row, field in zip(parts, packed, strict=True):
        pieces = plain_text(field).split(",", len(names) - 1)
        row[: len(pieces)] = pieces
    return pd.DataFrame(parts[codes], column.index, names, dtype=object)


def _reject_times_as_covariates(roles: ColumnRoles, headings: Sequence[str]) -> None:
    """Refuse a covariate that is headed like the times, as its time would drop out of the panel."""
    patterns = [re.sub(r"\d+", "0", heading) for heading in headings]
    for i in roles.covariates:
        if any(patterns[i] == patterns[time] for time in roles.values):
            raise ValueError(
                f"Column {headings[i]!r} holds the values of one time, so it cannot also be in "
                "covariates=. Give a covariate a column of its own, not headed like the times."
            )


def _reject_dims_as_covariates(names: Sequence[str]) -> None:
    for name in names:
        if name in _DIM_NAMES:
            raise ValueError(
                f"A covariate cannot be called {name!r}, which is a dim of a panel or of a fit. "
                f"Rename its column, or pass {name.title()!r}: headings match in any letter case."
            )


def _require_distinct_columns(roles: ColumnRoles, headings: Sequence[str]) -> None:
    role_of: dict[int, str] = {}
    listed = [(VALUE, i) for i in roles.values] + [(_COVARIATES, i) for i in roles.covariates]
    for role, i in (*roles.labels.items(), *listed):
        if role_of.get(i) == role:
            raise ValueError(f"Column {headings[i]!r} is given twice in {role}=.")
        if role_of.setdefault(i, role) != role:
            raise ValueError(
                f"Column {headings[i]!r} is given as both {role_of[i]}= and {role}=. "
                "Each needs a column of its own."
            )
