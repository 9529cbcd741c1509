"""Find the times that a regular series skips, since the chain takes one step for each."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pm_mvhmm.messages import show_some, warn
from pm_mvhmm.panel.cells import cell_text

_Label = Callable[[np.ndarray], pd.Index]
_Count = tuple[np.ndarray, _Label]  # times as integers, and what labels any such integers

_DAY = np.timedelta64(24, "h")
_CLOCK_CHANGE = np.timedelta64(1, "h")  # of daylight saving
_ONE_STEP = (
    "the model takes each interval as one step. To add missing occasions, use y.reindex(time=...)."
)


def fill_calendar(times: pd.Index, other_clock: pd.DatetimeIndex | None = None) -> pd.Index:
    """Complete sorted, distinct numbers, periods, dates or durations.

    `other_clock` has the same dates as they read in another time zone, if they came with one.
    """
    if len(times) < 3:
        return times
    if counted := _count_steps(times, other_clock):
        return fill_steps(*counted)
    warn(_uneven_steps(times, np.diff(times.to_numpy())))
    return times


def fill_steps(steps: np.ndarray, label: _Label) -> pd.Index:
    """Label increasing integers, with any that their regular step skips.

    Without a regular step nothing is added, with a warning.
    """
    present, all_steps = label(steps), _complete(steps)
    if all_steps is None:
        warn(_uneven_steps(present, np.diff(steps)))
    if all_steps is None or len(all_steps) == len(steps):
        return present
    complete = label(all_steps)
    skipped = map(cell_text, complete[~complete.isin(present)])
    warn(f"No record has the time {show_some(skipped)}. Each was added as a missing occasion.")
    return complete


def spacing_fault(times: pd.Index, other_clock: pd.DatetimeIndex | None = None) -> str:
    """Say what `fill_calendar` would find wrong with `times`; empty if they are regular."""
    if len(times) < 3:
        return ""
    if not (counted := _count_steps(times, other_clock)):
        return _uneven_steps(times, np.diff(times.to_numpy()))
    steps, label = counted
    if (all_steps := _complete(steps)) is None:
        return _uneven_steps(times, np.diff(steps))
    if len(all_steps) == len(steps):
        return ""
    skipped = map(cell_text, label(np.setdiff1d(all_steps, steps)))
    return f"y skips the time {show_some(skipped)}, but {_ONE_STEP}"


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


def _count_steps(times: pd.Index, other_clock: pd.DatetimeIndex | None) -> _Count | None:
    """Return the times as integers, and what labels any such integers; None if none fit."""
    if isinstance(times, pd.PeriodIndex) and times.freqstr == "D":
        steps, label = _count_dates(pd.DatetimeIndex(times.asi8.astype("datetime64[D]")))
        return steps, lambda n: label(n).to_period("D")
    if isinstance(times, pd.PeriodIndex):
        return times.asi8, lambda n: pd.PeriodIndex.from_ordinals(n, freq=times.freq)
    if isinstance(times, pd.DatetimeIndex):
        clocks = [times] if other_clock is None else [times, other_clock]
        counts = [_count_dates(dates) for dates in map(_dates_of, clocks) if dates is not None]
        if counts:  # Monday in one zone can be Sunday in another, so take the fuller calendar.
            return _with_clock(times, *min(counts, key=lambda count: _span(count[0])))
    if times.dtype.kind == "f":
        return _count_fractions(times.to_numpy())
    ticks = times.to_numpy()
    return ticks.astype(np.int64), lambda n: pd.Index(n.astype(ticks.dtype))


def _span(steps: np.ndarray) -> float:
    return (steps[-1] - steps[0]) / np.diff(steps).min()


def _dates_of(times: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """Return the dates of times that keep to one time of day, but for daylight saving; or None."""
    clock = (times - times.normalize()).to_numpy()
    # Measured round the dial, 23:00 is an hour before midnight, and takes that midnight's date.
    drift = (clock - clock[0] + _DAY / 2) % _DAY - _DAY / 2
    dates = (times + (drift.max() - drift)).normalize()
    return dates if np.ptp(drift) <= _CLOCK_CHANGE and (np.diff(dates.asi8) > 0).all() else None


def _with_clock(times: pd.DatetimeIndex, steps: np.ndarray, date: _Label) -> _Count:
    """Label each step with its own time, and a skipped one with the time of day before it."""
    clock = (times - date(steps)).to_numpy()
    return steps, lambda n: date(n) + clock[steps.searchsorted(n, side="right") - 1]


def _count_dates(dates: pd.DatetimeIndex) -> _Count:
    """Count dates in months, working days or days: whichever they keep to."""
    days = dates.to_numpy().astype("datetime64[D]")
    months = days.astype("datetime64[M]").view(np.int64)

    def as_index(days: np.ndarray) -> pd.Index:
        return pd.DatetimeIndex(days.astype(dates.dtype))

    if rules := [rule for rule in _monthly_rules(dates) if (rule(months) == days).all()]:
        return months, lambda n: as_index(rules[0](n))
    if np.is_busday(days).all() and np.diff(days.view(np.int64)).min() == 1:
        return np.busday_count(days[0], days), lambda n: as_index(np.busday_offset(days[0], n))
    return days.view(np.int64), lambda n: as_index(n.astype("datetime64[D]"))


def _monthly_rules(dates: pd.DatetimeIndex) -> list[Callable[[np.ndarray], np.ndarray]]:
    """Return the ways in which `dates` might be chosen, each of which gives a day of any month."""
    day = 31 if dates.is_month_end.all() else dates.day.max()
    week, weekday = (dates[0].day - 1) // 7, [i == dates[0].weekday() for i in range(7)]

    def nth_day(months: np.ndarray, n: int) -> np.ndarray:
        first, beyond = (
            (months + i).astype("datetime64[M]").astype("datetime64[D]") for i in (0, 1)
        )
        return np.minimum(first + np.timedelta64(n, "D"), beyond) - np.timedelta64(1, "D")

    return [
        lambda months: nth_day(months, day),
        # The first or last working day; and a weekday, such as the third or the last Friday.
        lambda months: np.busday_offset(nth_day(months, 1), 0, "forward"),
        lambda months: np.busday_offset(nth_day(months, 31), 0, "backward"),
        lambda months: np.busday_offset(nth_day(months, 1), week, "forward", weekday),
        lambda months: np.busday_offset(nth_day(months, 31), 0, "backward", weekday),
    ]


def _count_fractions(numbers: np.ndarray) -> _Count | None:
    """Count times such as 2003.083, whose steps are equal only up to rounding."""
    if not np.isfinite(numbers).all():
        return None
    intervals = np.diff(numbers)
    multiples = intervals / np.quantile(intervals, 0.5, method="lower")
    if not np.allclose(multiples, np.maximum(multiples.round(), 1), rtol=0.02):
        return None
    steps = np.cumsum([0, *multiples.round()]).astype(np.int64)
    return steps, lambda n: pd.Index(np.interp(n, steps, numbers))


def _uneven_steps(times: pd.Index, intervals: np.ndarray) -> str:
    shortest, longest = (
        f"{cell_text(times[i])} to {cell_text(times[i + 1])}"
        for i in (intervals.argmin(), intervals.argmax())
    )
    return f"The times are not evenly spaced (compare {shortest} with {longest}), but {_ONE_STEP}"
