"""Put times in chronological order, whether they come from a table or label an array."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pm_mvhmm.panel.calendar import (
    PACKED_TIMES,
    Packing,
    fill_calendar,
    fill_steps,
    serial_dates,
    without_zones,
)
from pm_mvhmm.panel.dims import Axis
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import (
    SHORT_YEAR,
    AmbiguousDate,
    Kind,
    Time,
    read_time,
    rewrite_numeric_times,
)
from pm_mvhmm.support.messages import show_some, warn

_FIRST_SHORT_YEAR = 1969  # Python reads 69 as 1969, and 68 as 2068.
_PACKED_DATE = Packing(10_000, 1231, 1231)  # as in 991231


def order_times(
    fields: list[Any],
    codes: np.ndarray,
    dtype: Any,
    place: Callable[[int], str],
    dayfirst: bool | None = None,
) -> Axis:
    """Order the times, and add any that a regular series skips.

    `fields` are the distinct times, of this `dtype`, and `codes` each record's position among them.
    `place` says where a field is, for errors.
    """
    is_native = all(isinstance(field, pd.Period | pd.Timedelta) for field in fields)
    if is_native and pd.Index(fields).dtype != object:
        return _calendar_axis(pd.Index(fields), codes)

    texts = list(map(plain_text, fields))
    times = _read_all(texts)
    is_ordered = getattr(dtype, "ordered", False)
    if is_ordered and _has_own_order(dtype.categories, fields, times):
        return _categorical_axis(dtype.categories, fields, codes)
    kind = _common_kind(texts, times, place)
    values = [time.value for time in times if time]
    if kind is Kind.DATE:
        values = _settle_day_and_month(values, texts, dayfirst)
    if ends := _century_break(_short_years(kind, values, texts)):
        if is_ordered:
            return _categorical_axis(dtype.categories, fields, codes)
        first, last = (f"{texts[i]!r} ({place(i)})" for i in ends)
        raise ValueError(
            f"The times look like years of two digits, so {first} may come before or after {last}. "
            "Write years with four digits. For an order of your own, pass a DataFrame with an "
            "ordered Categorical."
        )
    if short := next(filter(SHORT_YEAR.fullmatch, texts), None):
        warn(f"Times such as {short!r} were taken to end in a year between 1969 and 2068.")

    if kind in (Kind.HALF, Kind.SPAN, Kind.NUMBERED):
        return _text_axis(kind, values, texts, codes)
    if kind is Kind.DATE:
        return _date_axis(values, codes)
    dates = serial_dates(pd.Index(values)) if kind is Kind.NUMBER else None
    if dates is not None:
        return _date_axis(list(dates), codes)
    return _calendar_axis(pd.Index(values), codes)


def are_times(texts: list[str]) -> bool:
    """Tell whether the texts are times of one kind, which have an order without further help."""
    return _are_of_one_kind(_read_all(texts))


def _read_all(texts: list[str]) -> list[Time | None]:
    return list(map(read_time, rewrite_numeric_times(texts)))


def _are_of_one_kind(times: list[Time | None]) -> bool:
    return None not in times and len({_describe_kind(time) for time in times if time}) == 1


def _describe_kind(time: Time) -> str:
    return f"labels that start {time.value[0]!r}" if time.kind is Kind.NUMBERED else time.kind.value


def _has_own_order(categories: pd.Index, fields: list[Any], times: list[Time | None]) -> bool:
    """Tell whether an ordered Categorical says more about its times than their labels do."""
    if not _are_of_one_kind(times):
        return True
    ranks = categories.get_indexer(fields)
    ranked = list(filter(None, (times[i] for i in np.argsort(ranks))))
    if ranked[0].kind is not Kind.NUMBERED:
        return False
    values = [time.value for time in ranked]
    has_unused_category = np.ptp(ranks) >= len(ranks)
    return has_unused_category or values != sorted(set(values))


def _short_years(kind: Kind, values: list[Any], texts: list[str]) -> list[int]:
    """Return each time's place in its century, if it may be 98, 98.1, FY98, 9812 or Dec-98."""
    if kind in (Kind.MONTH, Kind.DATE) and any(map(SHORT_YEAR.fullmatch, texts)):
        return [time.year - _FIRST_SHORT_YEAR for time in values]
    if kind is Kind.NUMBERED:
        return [number for _, number in values]
    if kind is not Kind.NUMBER:
        return []
    if any(all(re.fullmatch(rf"\d{{{width}}}", text) for text in texts) for width in (4, 6)):
        return [int(text[:2]) for text in texts]
    # As numbers, 9912 is followed by 1, since 0001 has lost its zeros.
    numbers = np.array(values, float)
    for packing in (*PACKED_TIMES, _PACKED_DATE):
        years = numbers // packing.base
        if 10 <= years.max() <= 99 and packing.fits(numbers):
            return [int(year) for year in years]
    return [int(value) for value in values]


def _century_break(years: list[int]) -> tuple[int, int] | None:
    """Locate 98 and 1 among numbers such as 0, 1, 98, 99, which run far more evenly from 98."""
    distinct = np.unique(years)
    if len(distinct) < 2 or distinct[0] < 0 or distinct[-1] > 99:
        return None
    gaps = np.diff(distinct)
    widest = gaps.argmax()
    turn = 100 + distinct[0] - distinct[-1]  # the gap across the end of a century
    others = np.delete(gaps, widest)
    if turn > 10 or gaps[widest] <= 10 or gaps[widest] < 3 * others.max(initial=turn):
        return None
    # Visits on days 0, 7, 14 and 90 end in one late time, which does not lead on to the first.
    is_late_visit = widest == len(gaps) - 1 and turn > max(5, gaps.min())
    if is_late_visit:
        return None
    return years.index(distinct[widest + 1]), years.index(distinct[widest])


def _common_kind(texts: list[str], times: list[Time | None], place: Callable[[int], str]) -> Kind:
    examples: dict[str, list[str]] = {}
    for i, time in enumerate(times):
        if time is None:
            raise ValueError(
                f"{texts[i]!r} ({place(i)}) cannot be read as a time, so its order is unknown. "
                "Write times like 2003, 2003Q1, 2003-01 or 2003-01-31, or leave it out with "
                "where=. For an order of your own, pass a DataFrame with an ordered Categorical."
            )
        kind = time.kind
        examples.setdefault(_describe_kind(time), []).append(texts[i])
    if len(examples) > 1:
        mixed = " with ".join(f"{k} ({show_some(sorted(v), 3)})" for k, v in examples.items())
        raise ValueError(
            f"The times mix {mixed}. Keep one kind, by giving where= a list of those times or a "
            "function that picks them."
        )
    return kind


def _settle_day_and_month(
    dates: list[Any], texts: list[str], dayfirst: bool | None
) -> list[pd.Timestamp]:
    def read(date: Any, first: bool) -> pd.Timestamp | None:
        if not isinstance(date, AmbiguousDate):
            return date
        return date.day_first if first else date.month_first

    orders = [True, False] if dayfirst is None else [dayfirst]
    readings: dict[bool, list[Any]] = {first: [read(d, first) for d in dates] for first in orders}
    possible = [reading for reading in readings.values() if None not in reading]
    if not possible:
        clashes = " and ".join(
            f"{texts[reading.index(None)]!r} cannot have the {'day' if first else 'month'} first"
            for first, reading in readings.items()
        )
        raise ValueError(f"The dates need one order of day and month (dayfirst=), but {clashes}.")
    for text, one, other in zip(texts, possible[0], possible[-1], strict=True):
        if one != other:
            raise ValueError(
                f"Day and month cannot be told apart: {text!r} is either {one.date()} or "
                f"{other.date()}. Pass dayfirst=True or dayfirst=False."
            )
    return possible[0]


def _date_axis(stamps: list[pd.Timestamp], codes: np.ndarray) -> Axis:
    dates, other_zone = (clock.as_unit("us") for clock in without_zones(stamps))
    _, firsts = np.unique(dates.to_numpy(), return_index=True)
    labels = fill_calendar(dates[firsts], other_zone[firsts])
    return Axis(labels, labels.get_indexer(dates)[codes])


def _calendar_axis(times: pd.Index, codes: np.ndarray) -> Axis:
    labels = fill_calendar(times.unique().sort_values())
    return Axis(labels, labels.get_indexer(times)[codes])


def _categorical_axis(categories: pd.Index, fields: list[Any], codes: np.ndarray) -> Axis:
    ranks = categories.get_indexer(fields)
    first, last = ranks.min(), ranks.max()
    return Axis(categories[first : last + 1], ranks[codes] - first)


def _text_axis(kind: Kind, values: list[Any], texts: list[str], codes: np.ndarray) -> Axis:
    """Order half-years, spans or numbered labels. They stay text, as pandas has no such types."""
    if kind is Kind.HALF:
        steps = values
    elif kind is Kind.NUMBERED:
        steps = [number for _, number in values]
    else:
        steps = [start for start, _ in values]
    text_of: dict[int, str] = {}
    for step, text in sorted(zip(steps, texts, strict=True)):
        if text_of.setdefault(step, text) != text:
            raise ValueError(
                f"The times {text_of[step]!r} and {text!r} begin together. Keep one with where=."
            )

    def label(all_steps: np.ndarray) -> pd.Index:
        return pd.Index(
            [text_of.get(step) or _skipped_text(kind, values, step) for step in all_steps]
        )

    labels = fill_steps(np.array(list(text_of)), label)
    return Axis(labels, labels.get_indexer(texts)[codes])


def _skipped_text(kind: Kind, values: list[Any], step: int) -> str:
    """Write a half-year, numbered label or span that is not among the `values`, in their form."""
    if kind is Kind.HALF:
        return f"{step // 2}-S{step % 2 + 1}"
    if kind is Kind.NUMBERED:
        prefix, _ = values[0]
        return f"{prefix}{step}"
    length = min(end - start for start, end in values)
    return f"{step}-{step + length}"
