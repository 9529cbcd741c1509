"""Warn once of times that are unsorted or uneven, since the chain takes one step for each."""

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.panel.calendar import spacing_warning, without_zones
from pm_mvhmm.panel.dims import TIME
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import AmbiguousDate, Kind, read_time, rewrite_numeric_times
from pm_mvhmm.support.messages import show_some, warn

# The times already checked are noted in the coordinate's encoding, which survives arithmetic and
# slicing. Unlike its attributes, it is not shown, compared or written to files.
_CHECKED = "pm_mvhmm_checked_times"


def check_times(y: xr.DataArray) -> xr.DataArray:
    """Warn of times that are out of order or unevenly spaced, unless the user has been told."""
    if _is_checked(y) or not (message := _time_warning(y.get_index(TIME))):
        return y
    warn(message)
    return mark_checked(y)


def mark_checked(y: xr.DataArray) -> xr.DataArray:
    """Return `y` with its times noted as checked, so that no warning about them is repeated."""
    marked = y.copy(deep=False)
    marked[TIME].encoding[_CHECKED] = y.get_index(TIME).copy(deep=True)
    return marked


def _is_checked(y: xr.DataArray) -> bool:
    """Whether the times are an unbroken stretch of those checked, and so have no new gap."""
    checked, times = y.coords.variables[TIME].encoding.get(_CHECKED), y.get_index(TIME)
    if checked is None:
        return False
    starts = np.flatnonzero(checked.isin(times[:1]))
    return any(checked[start : start + len(times)].equals(times) for start in starts)


def _time_warning(times: pd.Index) -> str:
    remedy, other_zone = "y.sortby('time')", None
    if times.inferred_type == "string" and times.str.isdecimal().all():
        times = pd.Index([int(text) for text in times])
        remedy = "y.assign_coords(time=y.time.astype(int)).sortby('time')"
    elif times.dtype.kind == "M" or times.inferred_type in ("date", "datetime"):
        times, other_zone = without_zones(times)
    elif times.dtype == object:
        times = times.infer_objects()
    if not (times.dtype.kind in "iufmM" or isinstance(times, pd.PeriodIndex)):
        return ""
    if not times.is_monotonic_increasing:
        return (
            f"The times of y are not increasing ({show_some(times)}), and the hidden chain will "
            f"run in that order. To make it chronological, pass {remedy}."
        )
    message = spacing_warning(times, other_zone) if times.is_unique else ""
    return (
        spacing_warning(_as_calendar(times)) if message and times.dtype.kind in "iuf" else message
    )


def _as_calendar(numbers: pd.Index) -> pd.Index:
    """Read numbers such as 200312 and 200401 as calendar times, or else return them unchanged."""
    texts = list(map(plain_text, numbers))
    if (rewritten := rewrite_numeric_times(texts)) == texts:
        return numbers
    times = [t for t in map(read_time, rewritten) if t and not isinstance(t.value, AmbiguousDate)]
    if len(times) < len(numbers):
        return numbers
    calendar = pd.Index(
        [time.value / 2 if time.kind is Kind.HALF else time.value for time in times]
    )
    return calendar if calendar.is_monotonic_increasing and calendar.is_unique else numbers
