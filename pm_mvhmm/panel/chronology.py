"""Give an array's times the treatment that a table's get: order them, and add any skipped."""

import re
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.panel.dims import TIME, Axis
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import MONTHS, Kind, read_time, rewrite_numeric_times
from pm_mvhmm.panel.times import order_times
from pm_mvhmm.support.messages import show_some, warn

_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)

# The times already checked are noted in the coordinate's encoding, which survives arithmetic and
# slicing. Unlike its attributes, it is not shown, compared or written to files.
_CHECKED = "pm_mvhmm_checked_times"
_ADVICE_ON_TABLES = re.compile(r" (Write|Keep|Pass) .*")
_REMEDY = (
    "Label them with numbers, dates, periods or an ordered Categorical. If they are already in "
    "order and a step apart, take the labels off with .drop_vars('time')."
)


def in_time_order(y: _Labelled, name: str = "y") -> _Labelled:
    """Return `y` with one time for each step of the chain.

    It keeps its labels if its times need no change, and otherwise takes those of `read_panel`.
    """
    times = y.get_index(TIME)
    if _is_checked(y) or _is_even(times):
        return y
    labels, positions = _axis_of(times, name)
    if (np.diff(positions) < 0).any():
        warn(f"The times of {name} ({show_some(times, 4)}) were put in chronological order.")
    elif len(labels) == len(times):
        return mark_checked(y)
    numbered = y.drop_vars(y.xindexes.get_all_coords(TIME)).assign_coords({TIME: positions})
    ordered = numbered.reindex({TIME: np.arange(len(labels))})
    return mark_checked(ordered.assign_coords({TIME: (TIME, labels.to_flat_index().rename(TIME))}))


def mark_checked(y: _Labelled) -> _Labelled:
    """Return `y` with its times noted as in order, so that no warning about them is repeated."""
    marked = y.copy(deep=False)
    marked[TIME].encoding[_CHECKED] = y.get_index(TIME).copy(deep=True)
    return marked


def _is_checked(y: xr.DataArray | xr.Dataset) -> bool:
    """Whether the times are an unbroken stretch of those checked, and so have no new gap."""
    checked, times = y.coords.variables[TIME].encoding.get(_CHECKED), y.get_index(TIME)
    if checked is None:
        return False
    starts = np.flatnonzero(checked.isin(times[:1]))
    return any(checked[start : start + len(times)].equals(times) for start in starts)


def _is_even(times: pd.Index) -> bool:
    """Whether there is just one time, or they are numbers or dates that rise by equal steps."""
    if len(times) < 2:
        return True
    is_measured = times.dtype.kind in "iufmM" and not times.hasnans
    return is_measured and times.is_monotonic_increasing and (times[1:] - times[:-1]).nunique() == 1


def _axis_of(times: pd.Index, name: str) -> Axis:
    fields = _as_periods(times) or times.tolist()
    texts = list(map(plain_text, fields))
    if "" in texts:
        raise ValueError(f"The time at position {texts.index('')} of {name} has no label.")
    is_readable = any(map(read_time, rewrite_numeric_times(texts))) or times.dtype.kind == "m"
    if not (is_readable or getattr(times.dtype, "ordered", False)):
        return _in_own_order(times, texts, name)
    try:
        axis = order_times(fields, np.arange(len(times)), times.dtype, lambda at: f"position {at}")
    except ValueError as error:
        cause = _ADVICE_ON_TABLES.sub("", str(error)).removesuffix(".")
        raise ValueError(f"The times of {name} cannot be ordered. {cause}. {_REMEDY}") from error
    if _wraps_round(times):
        raise ValueError(
            f"The times of {name} ({show_some(times, 13)}) start again from {times.min()}, as "
            f"months do in a fiscal year, so their order is unknown. {_REMEDY}"
        )
    twice = pd.Index(axis.positions).duplicated(keep=False)
    if twice.any():
        raise ValueError(f"The labels {show_some(times[twice])} of {name} repeat a time.")
    return axis


def _as_periods(times: pd.Index) -> list[str]:
    """Write pairs such as (2010, "Apr") or (2010, 2) as single times; empty for other labels."""
    if not isinstance(times, pd.MultiIndex):
        return []
    texts = [".".join(map(plain_text, parts)) for parts in times]
    read = map(read_time, rewrite_numeric_times(texts))
    return texts if all(time and time.kind is not Kind.NUMBER for time in read) else []


def _wraps_round(times: pd.Index) -> bool:
    """Whether the times may be months, weeks or hours that run into the next year or day."""
    if times.dtype.kind not in "iu" or len(times) < 4 or times.min() > 1 or times.max() > 53:
        return False
    drops = np.diff(times.to_numpy(int)) < 0
    return drops.sum() == 1 and times[-1] < times[0]


def _in_own_order(times: pd.Index, texts: list[str], name: str) -> Axis:
    """Order labels that name no time. Words keep their order, unless it is only the alphabet's."""
    if all(isinstance(label, str) for label in times):
        are_letters = all(len(text) == 1 for text in texts)  # Those do follow the alphabet.
        is_alphabetical = texts == sorted(texts) or texts == sorted(texts, key=str.casefold)
        if is_alphabetical and not are_letters:
            raise ValueError(
                f"The times of {name} ({show_some(times, 4)}) cannot be read as times, and are in "
                f"alphabetical order, which may not be their own. {_REMEDY}"
            )
        if _are_months_backwards(texts):
            raise ValueError(
                f"The times of {name} ({show_some(times, 4)}) run backwards. {_REMEDY}"
            )
        return Axis(times, np.arange(len(times)))
    if isinstance(times, pd.MultiIndex) and any(map(pd.api.types.is_string_dtype, times.levels)):
        return Axis(times, np.arange(len(times)))
    ordered = times.sort_values()  # Intervals, or tuples such as (year, week).
    return Axis(ordered, ordered.get_indexer(times))


def _are_months_backwards(texts: list[str]) -> bool:
    numbers = {name: n for n, month in enumerate(MONTHS) for name in (month, month[:3])}
    months = [numbers.get(text.casefold(), np.nan) for text in texts]
    return bool((np.diff(months) % 12 == 11).all())
