"""A table as its source gave it: how to find its header, and how to compare its fields."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_mvhmm.panel.dims import TIME
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import read_time

VALUE = "value"

#: How far down a file the header is looked for.
MAX_TITLE_ROWS = 200


@dataclass(frozen=True)
class ColumnNames:
    """The user's names for the columns to read.

    Attributes
    ----------
    roles : dict
        The column of each of the four dims, and of `VALUE` if it has one. A role may be absent.
    optional : list of str
        The dims that are labelled by a column of their own name, but only if there is one.
    variables : list of str
        The value columns, if there is one for each variable.
    covariates : list of str
        The columns that become coordinates.
    """

    roles: dict[str, str]
    optional: list[str]
    variables: list[str]
    covariates: list[str]

    @property
    def wanted(self) -> list[str]:
        """The names that the header should have."""
        return [*self.roles.values(), *self.variables, *self.covariates]


@dataclass(frozen=True)
class Table:
    """The fields below a header, not yet interpreted.

    Attributes
    ----------
    fields : DataFrame
        Its index says where each record came from, for errors. It has a name such as "line".
    separator : str or None
        What divided the fields, if the source was text.
    ragged : dict
        The fields of each line that has more or fewer of them than the header.
    """

    fields: pd.DataFrame
    separator: str | None = None
    ragged: Mapping[int, Sequence[str]] = field(default_factory=dict)


class Header(NamedTuple):
    """The row that is most like the header wanted."""

    position: int
    n_matches: int
    n_headings: int

    @property
    def rank(self) -> tuple[int, int]:
        """The key by which candidates are compared. Larger is better."""
        return self.n_matches, self.n_headings


def find_header(rows: Sequence[Sequence[Any]], names: ColumnNames) -> Header:
    """Pick the first row with most of the wanted names and, among those, most headings."""
    candidates = [_as_header(i, row, names) for i, row in enumerate(rows[:MAX_TITLE_ROWS])]
    return max(candidates, key=lambda header: header.rank, default=Header(0, 0, 0))


def frame_below(header: Sequence[Any], rows: Sequence[Sequence[Any]], at: pd.Index) -> pd.DataFrame:
    """Make a DataFrame of `rows`, each as long as `header`, without converting any field."""
    return pd.DataFrame(rows, index=at, columns=list(map(plain_text, header)), dtype=object)


def split_heading(heading: str) -> list[str]:
    r"""List the columns packed under one of Eurostat's headings, such as ``age,sex,geo\time``."""
    if not re.fullmatch(r"[^\\]+\\\w+", heading):
        return [heading]
    return [name.strip() for name in heading.partition("\\")[0].split(",")]


def name_key(name: Any) -> str:
    """Return a key for comparing names that ignores letter case and spacing."""
    return " ".join(plain_text(name).casefold().split())


def distinct_fields(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Return each record's position among the column's distinct fields, and those fields.

    Labels repeat many times over, so all work on them is done once for each distinct one.
    """
    codes, fields = pd.factorize(column, use_na_sentinel=False)
    return codes, fields.tolist()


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


def _as_header(position: int, row: Sequence[Any], names: ColumnNames) -> Header:
    headings = [text for text in map(plain_text, row) if text]
    present = {name_key(part) for heading in headings for part in split_heading(heading)}
    n_found = sum(name_key(name) in present for name in names.wanted)
    long_only = [name_key(names.roles[role]) for role in (TIME, VALUE) if role in names.roles]
    if n_found and present.isdisjoint(long_only) and any(map(read_time, headings)):
        n_found += len(long_only)  # A wide table has neither heading.
    return Header(position, n_found, len(headings))
