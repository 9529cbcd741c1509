"""Warn, once, where a step of the chain would not lead to the time that follows."""

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.dims import TIME
from pm_mvhmm.messages import show_some, warn
from pm_mvhmm.panel.gaps import spacing_fault
from pm_mvhmm.panel.times import spelt_times, without_zones

# A coordinate's encoding follows it through arithmetic and slicing. Unlike its attributes, it is
# not shown, compared or written to files.
_CHECKED = "pm_mvhmm_checked_times"


def check_times(y: xr.DataArray) -> xr.DataArray:
    """Warn of times that are out of order or unevenly spaced, unless the user has been told."""
    if _is_checked(y) or not (fault := _fault(y.get_index(TIME))):
        return y
    warn(fault)
    return mark_checked(y)


def mark_checked(y: xr.DataArray) -> xr.DataArray:
    """Return `y` with a note that all has been said about its times."""
    marked = y.copy(deep=False)
    marked[TIME].encoding[_CHECKED] = y.get_index(TIME).copy(deep=True)
    return marked


def _is_checked(y: xr.DataArray) -> bool:
    """Whether the times are an unbroken stretch of those in the note, and so have no new gap."""
    checked, times = y.coords.variables[TIME].encoding.get(_CHECKED), y.get_index(TIME)
    if checked is None:
        return False
    starts = np.flatnonzero(checked.isin(times[:1]))
    return any(checked[start : start + len(times)].equals(times) for start in starts)


def _fault(times: pd.Index) -> str:
    remedy, other_clock = "y.sortby('time')", None
    if times.inferred_type == "string" and times.str.isdecimal().all():
        times = pd.Index([int(text) for text in times])
        remedy = "y.assign_coords(time=y.time.astype(int)).sortby('time')"
    elif times.dtype.kind == "M" or times.inferred_type in ("date", "datetime"):
        times, other_clock = without_zones(times)
    elif times.dtype == object:
        times = times.infer_objects()
    if not (times.dtype.kind in "iufmM" or isinstance(times, pd.PeriodIndex)):
        return ""
    if not times.is_monotonic_increasing:
        return (
            f"The times of y are not increasing ({show_some(times)}), and the hidden chain will "
            f"run in that order. To make it chronological, pass {remedy}."
        )
    fault = spacing_fault(times, other_clock) if times.is_unique else ""
    return spacing_fault(spelt_times(times)) if fault and times.dtype.kind in "iuf" else fault
