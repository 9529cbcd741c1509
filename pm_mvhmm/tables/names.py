"""The user's names for a table's columns, and how they are matched with its headings."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pm_mvhmm.panel.dims import COL, ROW, TIME
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import show_some, suggest

VALUE = "value"
#: The roles of the columns of a time that is split into a year, a period and a day.
TIME_PARTS = (TIME, "time[1]", "time[2]")
NAME_THE_ROWS = (
    "If the header has several rows, name them from the top, as in header=['year', 'sex'], and "
    "use each name like that of a column."
)

#: A heading, or a position from 0 if no heading is that number.
Column: TypeAlias = str | int


class NotInTableError(ValueError):
    """The source lacks the column or the sheet that `argument` of `read_panel` names."""

    def __init__(self, message: str, argument: str) -> None:
        super().__init__(message)
        self.argument = argument

    def __reduce__(self) -> tuple[Any, ...]:
        # An error must survive pickling to come back from another process.
        return type(self), (str(self), self.argument), vars(self)


class _Position(int):
    """A number that is never a heading, since under `header=` the headings are labels."""


@dataclass(frozen=True)
class ColumnNames:
    """The user's names for the columns to read.

    Attributes
    ----------
    roles : dict
        The column of each of the four dims, of the other `TIME_PARTS`, and of `VALUE` if it has
        one. A role may be absent.
    levels : dict
        Likewise, for the roles that a row of the header plays.
    optional : list of str
        The dims that are labelled by a column of their own name, but only if there is one.
    variables : list of str
        The value columns, if there is one for each variable.
    covariates : list of str
        The columns that become coordinates.
    header : list of str
        The names of the header's rows, if the user gave any.
    filters : list
        What `where=` names.
    """

    roles: dict[str, Column]
    levels: dict[str, str]
    optional: list[str]
    variables: list[str]
    covariates: list[str]
    header: list[str]
    filters: list[Column]

    @property
    def wanted(self) -> list[str]:
        """The names that the header should have."""
        roles = [name for role, name in self.roles.items() if role != VALUE or not self.header]
        return [
            name for name in (*roles, *self.variables, *self.covariates) if isinstance(name, str)
        ]

    @property
    def label_positions(self) -> list[int]:
        """The columns of labels that are given by number."""
        return [name for r, name in self.roles.items() if isinstance(name, int) and r != VALUE]

    @property
    def keys(self) -> set[str]:
        """The `name_key` of every column that the call may use."""
        filters = [name for name in self.filters if isinstance(name, str)]
        return set(map(name_key, [*self.wanted, *filters, *self.optional]))

    def picks(self, labels: Iterable[str]) -> bool:
        """Tell whether `value=` names one of these labels from the header's rows."""
        key = name_key(self.roles.get(VALUE))
        return key not in ("", VALUE) and key in map(name_key, labels)


def column_names(
    arguments: dict[str, Any], variables: list[str], covariates: Any, header: Any, filters: Any
) -> ColumnNames:
    """Check the arguments of `read_panel` that name columns. `arguments` has each role's."""
    if isinstance(parts := arguments[TIME], list | tuple):
        if not 1 <= len(parts) <= len(TIME_PARTS):
            raise ValueError(f"time= takes [year, period] or [year, month, day], not {parts!r}.")
        arguments = arguments | dict(zip(TIME_PARTS, parts, strict=False))
    for role, name in arguments.items():
        if not pd.api.types.is_scalar(name):
            raise TypeError(f"{role}= must be the name of one column, not {name!r}.")
    rows = _header_rows(header, variables)

    def as_column(name: Any) -> Column:
        if isinstance(name, Integral) and not isinstance(name, bool):
            return _Position(name) if rows else int(name)
        return plain_text(name)

    given = {role: as_column(name) for role, name in arguments.items() if name is not None}
    listed = [] if covariates is None else as_names(covariates, "covariates")
    # Variables label row or col, so a default must not demand a column, or take another's.
    defaults = [dim for dim in (ROW, COL) if variables and given.get(dim) == dim]
    given = {role: name for role, name in given.items() if role not in defaults}
    claimed = set(map(name_key, [*given.values(), *variables, *listed]))

    levels = {r: rows[name_key(n)] for r, n in given.items() if r != VALUE and name_key(n) in rows}
    if len(set(levels.values())) < len(levels):
        raise ValueError(f"A row of the header can label only one dim, but the call has {levels}.")
    return ColumnNames(
        roles={role: name for role, name in given.items() if role not in levels},
        levels=levels,
        optional=[dim for dim in defaults if dim not in claimed],
        variables=variables,
        covariates=listed,
        header=list(rows.values()),
        filters=list(map(as_column, filters)),
    )


def _header_rows(header: Any, variables: list[str]) -> dict[str, str]:
    """Check `header=`, and return its names by their keys."""
    if header is None:
        return {}
    names = as_list(header)
    is_named = names and all(isinstance(name, str) and name.strip() for name in names)
    if not is_named or isinstance(header, set | frozenset):
        raise TypeError(
            "header= must list a name for each row of the header, from the top, such as "
            f"['year', 'sex'], not {header!r}. Where those rows are is detected."
        )
    rows = {name_key(name): plain_text(name) for name in names}
    if len(rows) < len(names):
        raise ValueError(f"Each row in header= needs a name of its own, unlike in {header!r}.")
    if variables:
        raise ValueError(
            "value= cannot list variables together with header=. Pass the name of the variables' "
            "row of the header as col=, and choose among them with where=."
        )
    return rows


def matching_columns(headings: Sequence[str], name: object) -> list[int]:
    """List the columns with this heading, ignoring case and spacing if none has it exactly."""
    if isinstance(name, _Position):
        return []
    exact = [i for i, heading in enumerate(headings) if heading == plain_text(name)]
    return exact or [i for i, heading in enumerate(headings) if name_key(heading) == name_key(name)]


def find_column(headings: Sequence[str], name: object, argument: str) -> int:
    """Locate the column that an argument names. An integer that is no heading is a position."""
    matches = matching_columns(headings, name)
    if len(matches) == 1:
        return matches[0]
    if isinstance(name, Integral) and int(name) in range(len(headings)):
        return int(name)
    if matches:
        raise ValueError(
            f"{argument}={name!r} could be any of columns {show_some(i + 1 for i in matches)} "
            f"({show_some(headings[i] for i in matches)}). Give each its own heading. "
            + NAME_THE_ROWS
        )
    known = [heading for heading in headings if heading]
    remedy = suggest(name, known)
    if not remedy and argument in ("unit", "row", "col"):
        remedy = f" Name one of them, or pass {argument}=None if there is only one {argument}."
    if len(set(known)) < len(headings):
        remedy += (
            " A column with no heading is named by its position from 0, and the rows of a header "
            "of several by header=."
        )
    raise NotInTableError(
        f"There is no column {name!r} for {argument}=. "
        f"The columns are {show_some(known, limit=20)}.{remedy}",
        argument,
    )


def split_heading(heading: str) -> list[str]:
    r"""List the columns packed under one of Eurostat's headings, such as ``age,sex,geo\time``."""
    if not re.fullmatch(r"[^\\]+\\\w+", heading):
        return [heading]
    return [name.strip() for name in heading.partition("\\")[0].split(",")]


def name_key(name: Any) -> str:
    """Return a key for comparing names that ignores letter case, spacing and underscores."""
    text = unicodedata.normalize("NFKC", plain_text(name))  # So that m2 finds m².
    return " ".join(text.casefold().replace("_", " ").split())


def as_list(one_or_many: Any) -> list[Any]:
    """Take an argument that is either one item or a collection of them."""
    if isinstance(one_or_many, np.ndarray) or hasattr(one_or_many, "dims"):
        return list(np.ravel(one_or_many))
    is_many = isinstance(one_or_many, Iterable) and not isinstance(one_or_many, str | bytes)
    return list(one_or_many) if is_many else [one_or_many]


def as_names(one_or_many: Any, argument: str) -> list[str]:
    """Take an argument that names one column or several."""
    names = as_list(one_or_many)
    if not all(pd.api.types.is_scalar(name) and plain_text(name) for name in names):
        raise TypeError(f"{argument}= must hold the names of columns, not {one_or_many!r}.")
    return list(map(plain_text, names))
