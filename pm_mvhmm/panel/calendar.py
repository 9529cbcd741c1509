"""Find the times that a regular series skips, since the chain takes one step for each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import show_some, warn

# Times are counted in integer steps, such as months. A labeller turns steps back into times.
_Labeller = Callable[[np.ndarray], pd.Index]
_Steps = tuple[np.ndarray, _Labeller]

_DAY = np.timedelta64(24, "h")
_SERIAL_EPOCH = "1899-12-30"
_SERIAL_RANGE = (10_000, 73_050)  # The years 1927 to 2099.
_WEEKS_A_YEAR = 52
_CLOCK_CHANGE = np.timedelta64(1, "h")  # of daylight saving


class Packing(NamedTuple):
    """A way to write a year and its part as one number, `base * year + part`."""

    base: int
    length: int  # the number of parts in most years
    longest: int
    years: range = range(2100)

    def fits(self, numbers: np.ndarray) -> bool:
        """Tell whether every number ends in a part that a year can have."""
        return bool(np.isin(numbers % self.base, range(1, self.longest + 1)).all())


# 4, 11, 12 are more likely visits, and 2004, 2011 years.
_QUARTERS = Packing(10, 4, 4, range(10, 100))

#: Quarters, months, weeks and days.
PACKED_TIMES = (
    _QUARTERS,
    Packing(100, 12, 12),
    Packing(100, _WEEKS_A_YEAR, 53),
    Packing(1000, 365, 366),
)


def fill_calendar(times: pd.Index, other_zone: pd.DatetimeIndex | None = None) -> pd.Index:
    """Add the skipped times to sorted, distinct numbers, periods, dates or durations.

    `other_zone` has the same dates as they read in another time zone, if they came with one.
    """
    if len(times) < 3:
        return times
    if counted := _count_steps(times, other_zone):
        return fill_steps(*counted)
    warn(_uneven_message(times, np.diff(times.to_numpy())))
    return times


def fill_steps(steps: np.ndarray, label: _Labeller) -> pd.Index:
    """Turn increasing integer steps into times, and add any that a regular series would have.

    Without a regular step nothing is added, with a warning.
    """
    present, all_steps = label(steps), complete_steps(steps)
    if all_steps is None:
        warn(_uneven_message(present, np.diff(steps)))
        return present
    if len(all_steps) == len(steps):
        return present
    complete = label(all_steps)
    skipped = map(plain_text, complete[~complete.isin(present)])
    warn(f"No record has the time {show_some(skipped)}. Each was added as a missing occasion.")
    return complete


def serial_dates(numbers: pd.Index) -> pd.DatetimeIndex | None:
    """Read a spreadsheet's serial numbers as dates, if a calendar explains their spacing better."""
    distinct = numbers.unique().sort_values()
    low, high = _SERIAL_RANGE
    if len(distinct) < 3 or not low <= distinct[-1] <= high or distinct[0] < 0:
        return None
    dates = pd.to_datetime(numbers, unit="D", origin=_SERIAL_EPOCH).round("s")
    distinct_dates = dates.unique().sort_values()
    if len(distinct_dates) < len(distinct):
        return None
    return dates if _n_occasions(distinct_dates) < _n_occasions(distinct) else None


def _n_occasions(times: pd.Index) -> float:
    """Count the times of the regular series that holds these. It is infinite if there is none."""
    counted = _count_steps(times, None)
    all_steps = complete_steps(counted[0]) if counted else None
    return np.inf if all_steps is None else len(all_steps)


def complete_steps(steps: np.ndarray) -> np.ndarray | None:
    """Fill the gaps in increasing integers, or return None if their step is irregular.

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


def _count_steps(times: pd.Index, other_zone: pd.DatetimeIndex | None) -> _Steps | None:
    """Return the times as integer steps with their labeller, or None if no step fits them."""
    if isinstance(times, pd.PeriodIndex) and times.freqstr == "D":
        steps, label = _count_dates(pd.DatetimeIndex(times.asi8.astype("datetime64[D]")))
        return steps, lambda n: label(n).to_period("D")
    if isinstance(times, pd.PeriodIndex):
        return times.asi8, lambda n: pd.PeriodIndex.from_ordinals(n, freq=times.freq)
    if isinstance(times, pd.DatetimeIndex):
        clocks = [times] if other_zone is None else [times, other_zone]
        counts = [_count_dates(dates) for dates in map(_dates_of, clocks) if dates is not None]
        if counts:  # Monday in one zone can be Sunday in another, so take the one with fewer gaps.
            steps, label = min(counts, key=_calendar_length)
            return _with_time_of_day(times, steps, label)
    packed = _count_packed(times.to_numpy()) if times.dtype.kind in "iuf" else None
    if packed:
        return packed
    if times.dtype.kind == "f":
        return _count_fractions(times.to_numpy())
    ticks = times.to_numpy()
    return ticks.astype(np.int64), lambda n: pd.Index(n.astype(ticks.dtype))


def _count_packed(times: np.ndarray) -> _Steps | None:
    """Count numbers in which a year's last part leads to the next year's first: 201752, 201801."""
    times = times if times.dtype.kind == "f" else times.astype(np.int64)  # Stata's may be 8 bits.
    for packing in PACKED_TIMES:
        base, length = packing.base, packing.length
        scale = base if times.dtype.kind == "f" else 1
        numbers = np.round(times * scale)
        years, parts = np.divmod(numbers, base)
        is_exact = (numbers / scale == times).all()
        if not (is_exact and packing.fits(numbers) and np.isin(years, packing.years).all()):
            continue
        n_skipped = length * np.diff(years) + np.diff(parts) - 1
        runs_on = ((np.diff(years) == 1) & (n_skipped <= length // 12)).any()
        # A fourth quarter shows what 984 is, as it does for 19984, whatever the new year skips.
        has_fourth_quarter = packing is _QUARTERS and length in parts
        if runs_on or has_fourth_quarter:
            usual = base * np.arange(years[0], years[-1] + 1)[:, None] + np.arange(1, length + 1)
            calendar = (np.union1d(usual, numbers) / scale).astype(times.dtype)
            return calendar.searchsorted(times), pd.Index(calendar).take
    return None


def _calendar_length(counted: _Steps) -> float:
    steps, _ = counted
    return (steps[-1] - steps[0]) / np.diff(steps).min()


def _dates_of(times: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """Return the dates if all have one time of day, allowing for daylight saving; else None."""
    clock = (times - times.normalize()).to_numpy()
    # Differences wrap at 24 hours, so 23:00 among midnights counts as the next day's midnight.
    drift = (clock - clock[0] + _DAY / 2) % _DAY - _DAY / 2
    dates = (times + (drift.max() - drift)).normalize()
    are_distinct = (np.diff(dates.asi8) > 0).all()
    return dates if np.ptp(drift) <= _CLOCK_CHANGE and are_distinct else None


def _with_time_of_day(times: pd.DatetimeIndex, steps: np.ndarray, date: _Labeller) -> _Steps:
    """Put the time of day back on the dates. A skipped date takes that of the one before it."""
    clock = (times - date(steps)).to_numpy()
    return steps, lambda n: date(n) + clock[steps.searchsorted(n, side="right") - 1]


def _count_dates(dates: pd.DatetimeIndex) -> _Steps:
    """Count dates in months, working days, Stata's weeks or days: the first to fit them all."""
    days = dates.to_numpy().astype("datetime64[D]")
    months = days.astype("datetime64[M]").view(np.int64)

    def as_index(days: np.ndarray) -> pd.Index:
        return pd.DatetimeIndex(days.astype(dates.dtype))

    rules = [rule for rule in _monthly_rules(dates) if (rule(months) == days).all()]
    if rules:
        return months, lambda n: as_index(rules[0](n))
    if np.is_busday(days).all() and np.diff(days.view(np.int64)).min() == 1:
        return np.busday_count(days[0], days), lambda n: as_index(np.busday_offset(days[0], n))
    weeks, weekdays = np.divmod(dates.day_of_year.to_numpy() - 1, 7)
    if not weekdays.any() and weeks.max() < _WEEKS_A_YEAR:
        years = days.astype("datetime64[Y]").view(np.int64)
        return _WEEKS_A_YEAR * years + weeks, lambda n: as_index(_stata_week_starts(n))
    return days.view(np.int64), lambda n: as_index(n.astype("datetime64[D]"))


def _stata_week_starts(steps: np.ndarray) -> np.ndarray:
    """Date weeks that start anew each 1 January, so that a year's last has eight or nine days."""
    years, weeks = np.divmod(steps, _WEEKS_A_YEAR)
    return years.astype("datetime64[Y]") + (7 * weeks).astype("timedelta64[D]")


def _monthly_rules(dates: pd.DatetimeIndex) -> list[Callable[[np.ndarray], np.ndarray]]:
    """List the rules that monthly `dates` might follow. Each maps months to a day in each."""
    day = 31 if dates.is_month_end.all() else dates.day.max()
    week = (dates[0].day - 1) // 7
    weekday = [i == dates[0].weekday() for i in range(7)]

    def nth_day(months: np.ndarray, n: int) -> np.ndarray:
        first = months.astype("datetime64[M]").astype("datetime64[D]")
        beyond = (months + 1).astype("datetime64[M]").astype("datetime64[D]")
        return np.minimum(first + np.timedelta64(n, "D"), beyond) - np.timedelta64(1, "D")

    return [
        lambda months: nth_day(months, day),
        # The first and last working days, then days such as the third Friday and the last Friday.
        lambda months: np.busday_offset(nth_day(months, 1), 0, "forward"),
        lambda months: np.busday_offset(nth_day(months, 31), 0, "backward"),
        lambda months: np.busday_offset(nth_day(months, 1), week, "forward", weekday),
        lambda months: np.busday_offset(nth_day(months, 31), 0, "backward", weekday),
    ]


def _count_fractions(numbers: np.ndarray) -> _Steps | None:
    """Count times such as 2003.083, whose steps are equal only up to rounding."""
    if not np.isfinite(numbers).all():
        return None
    intervals = np.diff(numbers)
    multiples = intervals / np.quantile(intervals, 0.5, method="lower")
    if not np.allclose(multiples, np.maximum(multiples.round(), 1), rtol=0.02):
        return None
    steps = np.cumsum([0, *multiples.round()]).astype(np.int64)
    return steps, lambda n: pd.Index(np.interp(n, steps, numbers))


def _uneven_message(times: pd.Index, intervals: np.ndarray) -> str:
    shortest, longest = (
        f"{plain_text(times[i])} to {plain_text(times[i + 1])}"
        for i in (intervals.argmin(), intervals.argmax())
    )
    return (
        f"The times are not evenly spaced (compare {shortest} with {longest}), but the model takes "
        "each interval as one step. To add missing occasions, use y.reindex(time=...)."
    )


def without_zones(stamps: Any) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Drop time zones: whole days keep their local date, and other times become UTC.

    The second result is the other choice, UTC or local, in which the spacing may be more regular.
    """
    if isinstance(stamps, pd.DatetimeIndex):
        local = stamps.tz_localize(None)
    else:  # Each may have an offset of its own.
        local = pd.DatetimeIndex([pd.Timestamp(stamp).tz_localize(None) for stamp in stamps])
    utc = pd.to_datetime(stamps, utc=True).tz_localize(None)
    return (local, utc) if local.is_normalized else (utc, local)
