"""A panel's coordinate read as groups of units, such as their countries.

Groups come in the order of a Categorical's categories, or else sorted. A category that no unit has
is no group.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.panel.covariates import first_place, levels_of, without_categorical
from pm_mvhmm.panel.dims import TIME, UNIT
from pm_mvhmm.panel.marks import MARKS
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import name_place, show, show_some, suggest


def unit_groups(y: xr.DataArray, name: Any, argument: str) -> tuple[np.ndarray, pd.Index]:
    """Return the one group that each unit belongs to.

    Parameters
    ----------
    y : DataArray of shape (unit, time, row, col)
    name : str
        A coordinate by unit, or ``"unit"`` for a group each. It may be stored by unit and time, if
        each unit has one value wherever it has any.
    argument : str
        The name of the argument that gave `name`, for errors.

    Returns
    -------
    codes : ndarray of shape (unit,)
        The position of each unit's group in `labels`.
    labels : pandas.Index of shape (group,)
    """
    by_time, labels = _coded(y, name, argument)
    codes = by_time.max(axis=1)
    if (is_missing := codes < 0).any():
        raise _missing_group(name, argument, f" at {name_place(y, [is_missing.argmax()])}")
    if (differs := (by_time >= 0) & (by_time != codes[:, None])).any():
        unit = differs.any(axis=1).argmax()
        own = labels[pd.unique(by_time[unit][by_time[unit] >= 0])]
        raise ValueError(
            f"`{argument}` needs one group for each unit, but {name!r} changes with time at "
            f"{name_place(y, [unit])}: it is {show_some(own)}. Give each unit one value, such as "
            "its first."
        )
    return codes, labels


def occasion_groups(
    y: xr.DataArray, name: Any, argument: str, needed: np.ndarray
) -> tuple[np.ndarray, pd.Index]:
    """Do as `unit_groups`, where a unit may change its group. The codes are (unit, time).

    The coordinate may be missing outside the (unit, time) mask `needed`. The code is then −1.
    """
    codes, labels = _coded(y, name, argument)
    is_missing = codes < 0
    if (is_lacking := is_missing & needed).any() or is_missing.all():
        marked = is_lacking if TIME in y.coords[name].dims else is_lacking.any(axis=1)
        raise _missing_group(name, argument, first_place(y, name, marked))
    return np.broadcast_to(codes, needed.shape), labels


def _coded(y: xr.DataArray, name: Any, argument: str) -> tuple[np.ndarray, pd.Index]:
    """Return the (unit, time or 1) codes, −1 where the coordinate is missing, and the labels."""
    if not isinstance(name, str):
        raise TypeError(
            f"`{argument}` must be the name of a coordinate of y, not a {type(name).__name__}. Add "
            f"one with y.assign_coords(group=({UNIT!r}, ...)), and pass {argument}='group'."
        )
    if name == UNIT:
        return np.arange(len(y))[:, None], y.get_index(UNIT).to_flat_index().rename(UNIT)
    coord = _coordinate(y, name, argument)
    values = without_categorical(coord).to_numpy().ravel()
    codes, distinct = pd.factorize(values)
    found = pd.Index(distinct, name=name, tupleize_cols=False)
    order = _in_order(found, levels_of(coord))
    ranks = np.full(len(found) + 1, -1)  # The last serves the code of a missing value, −1.
    ranks[order] = np.arange(len(order))
    return ranks[codes].reshape(len(y), -1), found[order]


def _coordinate(y: xr.DataArray, name: str, argument: str) -> xr.Variable:
    """Return a coordinate as (unit,) or (unit, time)."""
    usable = [n for n, coord in y.coords.items() if {*coord.dims} in ({UNIT}, {UNIT, TIME})]
    usable = [each for each in usable if each not in MARKS]
    if name in usable:
        return y.coords.variables[name].transpose(UNIT, ...)
    if name in y.coords or name in y.dims:
        raise ValueError(
            f"`{argument}` must name a coordinate by unit, but {name!r} has the dims "
            f"{y[name].dims}."
        )
    has = f" It has {show_some(usable, 12)}." if usable else ""
    raise ValueError(
        f"y has no coordinate {show(name)} for `{argument}`.{has}{suggest(name, usable)} Add one "
        "with y.assign_coords, or with read_panel(covariates=...)."
    )


def _in_order(found: pd.Index, levels: list[str]) -> list[int]:
    """List the positions of the labels in order, without any blank text, which is missing."""
    texts = [plain_text(label) for label in found]
    is_mixed = pd.api.types.infer_dtype(found).startswith("mixed")  # These may not compare.
    ascending = np.argsort(texts) if is_mixed else found.argsort()
    ranks = {level: rank for rank, level in enumerate(levels)}
    named = [int(at) for at in ascending if texts[at]]
    return sorted(named, key=lambda at: ranks.get(texts[at], len(ranks)))


def _missing_group(name: str, argument: str, place: str) -> ValueError:
    return ValueError(
        f"The coordinate {name!r} is missing{place}, so `{argument}` has no group for that unit. "
        "Fill it in, or leave the unit out."
    )
