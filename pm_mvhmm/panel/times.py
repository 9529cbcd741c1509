"""Put times in chronological order, whether they come from a table or label an array."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pm_mvhmm.panel.calendar import fill_calendar, fill_steps, without_zones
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
    if is_native and (native := pd.Index(fields)).dtype != object:
        return _calendar_axis(native, codes)

    texts = list(map(plain_text, fields))
    times = list(map(read_time, rewrite_numeric_times(texts)))
    kinds = {time.kind if time else None for time in times}
    if getattr(dtype, "ordered", False) and (len(kinds) > 1 or kinds & {None, Kind.NUMBERED}):
        return _categorical_axis(dtype.categories, fields, codes)
    kind = _common_kind(texts, times, place)
    if short := next(filter(SHORT_YEAR.fullmatch, texts), None):
        warn(f"Times such as {short!r} were taken to end in a year between 1969 and 2068.")

    values = [time.value for time in times if time]
    if kind in (Kind.HALF, Kind.SPAN, Kind.NUMBERED):
        return _text_axis(kind, values, texts, codes)
    if kind is Kind.DATE:
        return _date_axis(_settle_day_and_month(values, texts, dayfirst), codes)
    return _calendar_axis(pd.Index(values), codes)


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
        group = f"labels that start {time.value[0]!r}" if kind is Kind.NUMBERED else kind.value
        examples.setdefault(group, []).append(texts[i])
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
    def read(first: bool) -> list[Any]:
        return [
            (d.day_first if first else d.month_first) if isinstance(d, AmbiguousDate) else d
            for d in dates
        ]

    readings = {first: read(first) for first in ([True, False] if dayfirst is None else [dayfirst])}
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
    write: Callable[[int], str]
    if kind is Kind.HALF:
        steps, write = values, lambda step: f"{step // 2}-S{step % 2 + 1}"
    elif kind is Kind.NUMBERED:
        steps, write = [n for _, n in values], lambda step: f"{values[0][0]}{step}"
    else:
        steps, length = [start for start, _ in values], min(end - start for start, end in values)
        write = lambda step: f"{step}-{step + length}"  # noqa: E731
    text_of: dict[int, str] = {}
    for step, text in sorted(zip(steps, texts, strict=True)):
        if text_of.setdefault(step, text) != text:
            raise ValueError(
                f"The times {text_of[step]!r} and {text!r} begin together. Keep one with where=."
            )

    def label(all_steps: np.ndarray) -> pd.Index:
        return pd.Index([text_of.get(step) or write(step) for step in all_steps])

    labels = fill_steps(np.array(list(text_of)), label)
    return Axis(labels, labels.get_indexer(texts)[codes])
