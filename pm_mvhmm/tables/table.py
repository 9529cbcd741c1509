"""A table as its source gave it, and how to look through its fields."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_mvhmm.panel.text import plain_text


class MergedCells(NamedTuple):
    """Cells merged into one: their name, such as ``E2:E4``, their rows' numbers, their columns."""

    name: str
    rows: range
    columns: range


@dataclass(frozen=True)
class Table:
    """The fields below a header, not yet interpreted.

    Attributes
    ----------
    fields : DataFrame
        Its index says where each record came from, for errors. It has a name such as "line".
    header_rows : list of list of str
        The rows that `header=` names, each with a cell for every column.
    separator : str or None
        What divided the fields, if the source was text.
    ragged : dict
        The fields of each line that has more or fewer of them than the header.
    merged : frozenset of int
        The columns over which a workbook's heading from further left is merged.
    merged_below : list of MergedCells
        The cells that a workbook merges below its header.
    time_codes : dict
        The number for which each label of the times stands, if a Stata file labels them.
    """

    fields: pd.DataFrame
    header_rows: Sequence[Sequence[str]] = ()
    separator: str | None = None
    ragged: Mapping[int, Sequence[str]] = field(default_factory=dict)
    merged: frozenset[int] = frozenset()
    merged_below: Sequence[MergedCells] = ()
    time_codes: Mapping[Any, float] = field(default_factory=dict)


@dataclass(frozen=True)
class ColumnRoles:
    """Positions of the columns that make the panel.

    Attributes
    ----------
    labels : dict
        The column that labels each dim, or each part of the time. A dim of one level has none.
    values : list of int
        One column, or one for each variable, or in a wide table one for each heading.
    covariates : list of int
        The column of each covariate.
    levels : dict
        In a wide table, the label that each row of the header gives to each of `values`.
    filters : list of int
        The column of each condition in `where=`. In a wide table, the rows of the header and then
        the values count as further columns.
    """

    labels: dict[str, int]
    values: list[int]
    covariates: list[int]
    levels: dict[str, list[str]] = field(default_factory=dict)
    filters: list[int] = field(default_factory=list)


def distinct_fields(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Return each record's position among the column's distinct fields, and those fields.

    Labels repeat many times over, so all work on them is done once for each distinct one.
    """
    codes, fields = pd.factorize(column, use_na_sentinel=False)
    return codes, fields.tolist()


def any_field(column: pd.Series, test: Callable[[str], Any]) -> bool:
    """Tell whether the text of any field passes the test."""
    return any(test(plain_text(field)) for field in column.unique())


def rows_holding(fields: pd.DataFrame, texts: Mapping[int, Collection[str]]) -> np.ndarray:
    """Mark the rows that, in each of the given columns, hold one of that column's texts."""
    marked = np.ones(len(fields), dtype=bool)
    for i, allowed in texts.items():
        codes, distinct = distinct_fields(fields.iloc[:, i][marked])
        marked[marked] = np.array([plain_text(x) in allowed for x in distinct], bool)[codes]
    return marked


def blank_rows(fields: pd.DataFrame, columns: Collection[int]) -> np.ndarray:
    """Mark the rows that leave all of the given columns blank."""
    return rows_holding(fields, dict.fromkeys(columns, ("",)))


def rows_lacking(fields: pd.DataFrame, columns: Collection[int]) -> np.ndarray:
    """Mark the rows that leave at least one of the given columns blank."""
    return np.any([blank_rows(fields, [i]) for i in columns], axis=0)
