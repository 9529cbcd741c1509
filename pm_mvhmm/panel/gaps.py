"""Put back the times that a regular series skips, since the chain takes one step for each."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pm_mvhmm.messages import show_some, warn
from pm_mvhmm.panel.cells import cell_text

_Label = Callable[[np.ndarray], pd.Index]


def fill_calendar(times: pd.Index) -> pd.Index:
    """Complete sorted, distinct numbers, periods, dates or durations."""
    if len(times) < 3:
        return times
    if counted := _count_steps(times):
        return fill_steps(*counted)
    _warn_of_uneven_steps(times, np.diff(times.to_numpy()))
    return times


def fill_steps(steps: np.ndarray, label: _Label) -> pd.Index:
    """Label increasing integers, with any that their regular step skips.

    Without a regular step nothing is added, with a warning.
    """
    present, all_steps = label(steps), _complete(steps)
    if all_steps is None:
        _warn_of_uneven_steps(present, np.diff(steps))
    if all_steps is None or len(all_steps) == len(steps):
        return present
    complete = label(all_steps)
    skipped = map(cell_text, complete[~complete.isin(present)])
    warn(f"No record has the time {show_some(skipped)}. Each was added as a missing occasion.")
    return complete


def skipped_times(times: pd.Index) -> pd.Index:
    """Return what `fill_calendar` would add to `times`."""
    if getattr(times, "tz", None):
        local = times.tz_localize(None)
        times = local if local.is_normalized else times.tz_convert(None)
    if len(times) < 3 or not (counted := _count_steps(times)):
        return times[:0]
    steps, label = counted
    all_steps = _complete(steps)
    return times[:0] if all_steps is None else label(np.setdiff1d(all_steps, steps))


def _complete(steps: np.ndarray) -> np.ndarray | None:
    """Return increasing integers with those that they skip, or None if their step is irregular.

    The step is regular if no interval is more common than the shortest, all are multiples of it,
    and no more times are skipped than are present.
    """
    intervals, counts = np.unique(np.diff(steps), return_counts=True)
    if len(intervals) <= 1:
        return steps
    step = intervals[0]
    n_skipped = (steps[-1] - steps[0]) // step + 1 - len(steps)
    if counts[0] < counts.max() or (intervals % step).any() or n_skipped > len(steps):
        return None
    return np.arange(steps[0], steps[-1] + 1, step)


def _count_steps(times: pd.Index) -> tuple[np.ndarray, _Label] | None:
    """Return the times as integers, and what labels any such integers; None if none fit."""
    if isinstance(times, pd.PeriodIndex):
        return times.asi8, lambda n: pd.PeriodIndex.from_ordinals(n, freq=times.freq)
    if isinstance(times, pd.DatetimeIndex) and times.is_normalized:
        return _count_dates(times)
    if times.dtype.kind == "f":
        return _count_fractions(times.to_numpy())
    ticks = times.to_numpy()
    return ticks.astype(np.int64), lambda n: pd.Index(n.astype(ticks.dtype))


def _count_dates(dates: pd.DatetimeIndex) -> tuple[np.ndarray, _Label]:
    """Count dates in months, working days or days: whichever they keep to."""
    days = dates.to_numpy().astype("datetime64[D]")
    months = days.astype("datetime64[M]").view(np.int64)

    def as_index(days: np.ndarray) -> pd.Index:
        return pd.DatetimeIndex(days.astype(dates.dtype))

    def first_day(months: np.ndarray) -> np.ndarray:
        return months.astype("datetime64[M]").astype("datetime64[D]").view(np.int64)

    def day_in(months: np.ndarray) -> np.ndarray:
        day = 31 if dates.is_month_end.all() else dates.day.max()
        return (np.minimum(first_day(months) + day, first_day(months + 1)) - 1).view(days.dtype)

    if (day_in(months) == days).all():
        return months, lambda n: as_index(day_in(n))
    if np.is_busday(days).all() and np.diff(days.view(np.int64)).min() == 1:
        return np.busday_count(days[0], days), lambda n: as_index(np.busday_offset(days[0], n))
    return days.view(np.int64), lambda n: as_index(n.astype("datetime64[D]"))


def _count_fractions(numbers: np.ndarray) -> tuple[np.ndarray, _Label] | None:
    """Count times such as 2003.083, whose steps are equal only up to rounding."""
    intervals = np.diff(numbers)
    multiples = intervals / np.quantile(intervals, 0.5, method="lower")
    if not np.allclose(multiples, np.maximum(multiples.round(), 1), rtol=0.02):
        return None
    steps = np.cumsum([0, *multiples.round()]).astype(np.int64)
    return steps, lambda n: pd.Index(np.interp(n, steps, numbers))


def _warn_of_uneven_steps(times: pd.Index, intervals: np.ndarray) -> None:
    shortest, longest = (
        f"{cell_text(times[i])} to {cell_text(times[i + 1])}"
        for i in (intervals.argmin(), intervals.argmax())
    )
    warn(
        f"The times are not evenly spaced (compare {shortest} with {longest}), but the model "
        "takes each interval as one step. To add missing occasions, use y.reindex(time=...)."
    )
