"""Give each of several value columns its place in the matrix."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_mvhmm.panel.dims import COL, ROW, Axis
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import show_some
from pm_mvhmm.tables.names import as_names


class Variables(NamedTuple):
    """The columns that `value=` lists, and the (row, col) of each if it gives them."""

    names: list[str]
    pairs: list[tuple[Any, ...]]


def list_variables(value: Any) -> Variables:
    """Check `value=`. One name, unless it is in a list, gives no variables."""
    if pd.api.types.is_scalar(value):
        return Variables([], [])
    if isinstance(value, set | frozenset):
        raise TypeError("value= gives the order of the labels, so pass a list and not a set.")
    names = as_names(value, "value")
    if not names:
        raise ValueError("value= is empty. Name at least one column.")
    if not isinstance(value, Mapping):
        return Variables(names, [])
    name_at: dict[tuple[Any, ...], Any] = {}
    for name, pair in value.items():
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not is_pair or not all(pd.api.types.is_scalar(x) and plain_text(x) for x in pair):
            raise TypeError(f"value= must give {name!r} a (row, col) pair of labels, not {pair!r}.")
        first = name_at.setdefault(tuple(pair), name)
        if first != name:
            raise ValueError(
                f"value= puts both {first!r} and {name!r} at ({show_some(pair)}). "
                "Each needs a cell of its own."
            )
    return Variables(names, list(name_at))


def place_variables(variables: Variables, headings: Mapping[str, str]) -> dict[str, Axis]:
    """Make the axes that the variables label, with a position for each value column.

    `headings` names the column of each dim that the table labels itself.
    """
    if not variables.names:
        return {}
    free = [dim for dim in (COL, ROW) if dim not in headings]
    taken = " and ".join(f"{dim}={headings[dim]!r}" for dim in (ROW, COL) if dim in headings)
    if variables.pairs:
        if taken:
            raise ValueError(
                f"A dict for value= labels both row and col, so it cannot go with {taken}. "
                "Pass row=None and col=None, or give value= as a list."
            )
        rows, cols = zip(*variables.pairs, strict=True)
        return {ROW: _in_given_order(rows), COL: _in_given_order(cols)}
    if not free:
        raise ValueError(
            f"The names in value= must label row or col, but both are taken, by {taken}. Pass "
            "None for one of them, and keep one level of its column with where=."
        )
    return {free[0]: _in_given_order(variables.names)}


def _in_given_order(labels: Collection[Any]) -> Axis:
    distinct = list(dict.fromkeys(labels))
    return Axis(pd.Index(distinct), np.array([distinct.index(label) for label in labels]))
