"""Find which columns of a table hold the labels, and which the values and covariates."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from pm_mvhmm.panel.dims import DRAW_DIMS, PANEL_DIMS, STATE_DIMS, TIME, TWIN_DIMS
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import Kind, read_time
from pm_mvhmm.support.messages import show_some, suggest, warn
from pm_mvhmm.tables.table import VALUE, ColumnNames, distinct_fields, name_key, split_heading

_COVARIATES = "covariates"
_DIM_NAMES = {*PANEL_DIMS, *STATE_DIMS, *TWIN_DIMS, *DRAW_DIMS}


@dataclass(frozen=True)
class ColumnRoles:
    """Positions of the columns that make the panel.

    Attributes
    ----------
    labels : dict
        The column that labels each dim. A dim of one level has none.
    values : list of int
        One column, or one for each variable, or one for each time.
    times : list of str
        The time of each of `values`, if times are columns; otherwise empty.
    covariates : list of int
        The column of each covariate.
    """

    labels: dict[str, int]
    values: list[int]
    times: list[str]
    covariates: list[int]


def find_roles(headings: Sequence[str], names: ColumnNames) -> ColumnRoles:
    """Match the user's names to headings. With no time or value column, the table must be wide."""
    has = partial(_matches, headings)
    labels = {
        role: find_column(headings, name, role)
        for role, name in names.roles.items()
        if role not in (TIME, VALUE)
    }
    labels |= {dim: find_column(headings, dim, dim) for dim in names.optional if has(dim)}
    value_names = [names.roles[VALUE]] if VALUE in names.roles else names.variables
    covariates = [find_column(headings, name, _COVARIATES) for name in names.covariates]
    others = {i: h for i, h in enumerate(headings) if i not in (*labels.values(), *covariates)}
    is_long = names.variables or any(has(names.roles[r]) for r in (TIME, VALUE) if r in names.roles)
    if not is_long and (times := _time_columns(others, names.roles.get(VALUE, ""))):
        roles = ColumnRoles(labels, list(times), list(times.values()), covariates)
        _reject_times_as_covariates(roles, headings)
    elif TIME in names.roles and value_names:
        labels[TIME] = find_column(headings, names.roles[TIME], TIME)
        values = [find_column(headings, name, VALUE) for name in value_names]
        roles = ColumnRoles(labels, values, [], covariates)
    else:
        raise ValueError(
            "Name both time= and value=, unless each time is a column. "
            f"The columns are {show_some(headings, limit=20)}."
        )
    _require_distinct_columns(roles, headings)
    _reject_dims_as_covariates(names.covariates)
    return roles


def find_column(headings: Sequence[str], name: object, argument: str) -> int:
    """Locate the column that an argument names, ignoring case and spacing if need be."""
    matches = _matches(headings, name)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(
            f"{argument}={name!r} could be any of columns {show_some(i + 1 for i in matches)} "
            f"({show_some(headings[i] for i in matches)}). Give each its own heading."
        )
    known = [heading for heading in headings if heading]
    remedy = suggest(name, known)
    if not remedy and argument in ("unit", "row", "col"):
        remedy = f" Name one of them, or pass {argument}=None if there is only one {argument}."
    raise ValueError(
        f"There is no column {name!r} for {argument}=. "
        f"The columns are {show_some(known, limit=20)}.{remedy}"
    )


def unpack_columns(fields: pd.DataFrame) -> pd.DataFrame:
    r"""Split each of Eurostat's packed columns, such as ``age,sex,geo\time``, into its parts."""
    if all(split_heading(heading) == [heading] for heading in fields.columns):
        return fields
    return pd.concat([_unpack(column) for _, column in fields.items()], axis="columns")


def name_of_times(headings: Sequence[str]) -> str | None:
    """Return the name for the times in a packed heading: what follows its backslash."""
    packed = (heading for heading in headings if split_heading(heading) != [heading])
    return next((heading.partition("\\")[2] for heading in packed), None)


def stack_times(
    fields: pd.DataFrame, roles: ColumnRoles, name: str
) -> tuple[pd.DataFrame, ColumnRoles]:
    """Reshape a wide table, with a column for each time, into one record for each value."""
    n_records, n_times = len(fields), len(roles.times)
    kept = [i for i in range(fields.shape[1]) if i not in roles.values]
    stacked = fields.iloc[np.repeat(np.arange(n_records), n_times), kept]
    headings = fields.columns[roles.values]
    stacked.index = pd.MultiIndex.from_product(
        [fields.index, headings], names=[fields.index.name, "column"]
    )
    times = np.tile(np.array(roles.times, dtype=object), n_records)
    values = fields.iloc[:, roles.values].to_numpy().ravel()
    stacked.insert(len(kept), name, times, allow_duplicates=True)
    stacked.insert(len(kept) + 1, VALUE, values, allow_duplicates=True)
    labels = {dim: kept.index(i) for dim, i in roles.labels.items()} | {TIME: len(kept)}
    return stacked, ColumnRoles(
        labels, [len(kept) + 1], [], list(map(kept.index, roles.covariates))
    )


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


def _matches(headings: Sequence[str], name: object) -> list[int]:
    exact = [i for i, heading in enumerate(headings) if heading == plain_text(name)]
    return exact or [i for i, heading in enumerate(headings) if name_key(heading) == name_key(name)]


def _time_columns(headings: dict[int, str], value_name: str) -> dict[int, str]:
    """Pick the headings that are times, without what R, Stata and the World Bank add to them."""
    decoration = re.compile(rf"^(X|{re.escape(value_name)}[ _.]?)(?=\d)| \[YR\w+\]$", re.IGNORECASE)
    bare = {i: decoration.sub("", heading) for i, heading in headings.items()}
    times = {i: time for i, text in bare.items() if (time := read_time(text))}
    dated = [i for i, time in times.items() if time.kind is not Kind.NUMBERED]
    chosen = dated or _numbered_series({i: time.value[0] for i, time in times.items()})
    left_out = [
        heading
        for i, heading in headings.items()
        if i not in chosen and re.match(r"(19|20)\d\d", heading)
    ]
    if chosen and left_out:
        warn(f"The columns {show_some(left_out)} were left out, as their headings are not times.")
    return {i: bare[i] for i in chosen}


def _numbered_series(prefixes: dict[int, str]) -> list[int]:
    """Pick headings such as wave1 and wave2: those whose prefix recurs."""
    counts = Counter(prefix for prefix in prefixes.values() if not prefix.startswith("Unnamed:"))
    return [i for i, prefix in prefixes.items() if counts[prefix] > 1]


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
