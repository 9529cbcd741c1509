"""Turn a column of times into a chronological axis."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pm_mvhmm.messages import locate, show_some, warn
from pm_mvhmm.panel.cells import cell_text, distinct_cells
from pm_mvhmm.panel.gaps import fill_calendar, fill_steps
from pm_mvhmm.panel.labels import Axis, require_labels
from pm_mvhmm.panel.time_formats import SHORT_YEAR, EitherWay, Kind, Time, read_time

_YEAR = r"((?:18|19|20)\d\d)"
_MONTH = r"(0[1-9]|1[0-2])"
# Dates that would pass for numbers, and as numbers would be out of order or unevenly spaced.
_LIKE_NUMBERS = {
    rf"{_YEAR}{_MONTH}([0-3]\d)": r"\1-\2-\3",
    rf"([0-3]?\d)([0-3]\d){_YEAR}": r"\1-\2-\3",
    rf"{_YEAR}\.?{_MONTH}": r"\1-\2",
    rf"(0?[1-9]|1[0-2])\.?{_YEAR}": r"\1-\2",
    r"(1(?=.[89])|2(?=.0))[,.' ](\d{3})": r"\1\2",
}
# In 2003.1, the last part of the year that occurs tells halves, quarters and months apart.
_PART_OF_YEAR = rf"{_YEAR}\.?([1-9]|1[0-2])"
_PART_LETTERS = {2: "S", 4: "Q", 12: "M"}
_SCHOOL_YEAR = r"(\d{4})[-/](\d\d)"


def read_times(column: pd.Series, dayfirst: bool | None) -> Axis:
    """Order the times, and add any that a regular series skips."""
    codes, cells = distinct_cells(column)
    require_labels(column, codes, cells)
    is_native = all(isinstance(cell, pd.Period | pd.Timedelta) for cell in cells)
    if is_native and (native := pd.Index(cells)).dtype != object:
        return _calendar_axis(native, codes)

    texts = list(map(cell_text, cells))
    times = list(map(read_time, _spell_out(texts)))
    kinds = {time.kind if time else None for time in times}
    if getattr(column.dtype, "ordered", False) and (
        len(kinds) > 1 or kinds & {None, Kind.NUMBERED}
    ):
        return _categorical_axis(column)
    kind = _common_kind(texts, times, lambda i: locate(column, int(np.argmax(codes == i))))
    if short := next(filter(SHORT_YEAR.fullmatch, texts), None):
        warn(f"Times such as {short!r} were taken to end in a year between 1969 and 2068.")

    values = [time.value for time in times if time]
    if kind in (Kind.HALF, Kind.SPAN, Kind.NUMBERED):
        return _text_axis(kind, values, texts, codes)
    if kind is Kind.DATE:
        return _date_axis(_settle_day_and_month(values, texts, dayfirst), codes)
    return _calendar_axis(pd.Index(values), codes)


def _spell_out(texts: list[str]) -> list[str]:
    """Rewrite the forms that only the whole column reveals: 200301, 01.2003 and school years."""
    for pattern, template in _LIKE_NUMBERS.items():
        if matches := _match_all(pattern, texts):
            return [match.expand(template) for match in matches]
    parts = _match_all(_PART_OF_YEAR, texts)
    if letter := _PART_LETTERS.get(max((int(match[2]) for match in parts), default=0)):
        return [f"{match[1]}{letter}{match[2]}" for match in parts]
    years = [(int(match[1]), int(match[2])) for match in _match_all(_SCHOOL_YEAR, texts)]
    if len(years) > 1 and all((start + 1) % 100 == end for start, end in years):
        return [f"{start}-{start + 1}" for start, _ in years]
    return texts


def _match_all(pattern: str, texts: list[str]) -> list[re.Match[str]]:
    """Return the match of each text, or nothing if any fails."""
    matches = []
    for text in texts:
        if not (match := re.fullmatch(pattern, text)):
            return []
        matches.append(match)
    return matches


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
            (d.day_first if first else d.month_first) if isinstance(d, EitherWay) else d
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


def without_zones(stamps: Any) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Drop time zones: whole days keep their local date, and other times become UTC.

    The second result is the reading that was not chosen, which may show the calendar better.
    """
    if isinstance(stamps, pd.DatetimeIndex):
        local = stamps.tz_localize(None)
    else:  # Each may have an offset of its own.
        local = pd.DatetimeIndex([pd.Timestamp(stamp).tz_localize(None) for stamp in stamps])
    utc = pd.to_datetime(stamps, utc=True).tz_localize(None)
    return (local, utc) if local.is_normalized else (utc, local)


def spelt_times(numbers: pd.Index) -> pd.Index:
    """Return the calendar that numbers such as 200312 and 200401 spell, or else the numbers."""
    texts = list(map(cell_text, numbers))
    if (spelt := _spell_out(texts)) == texts:
        return numbers
    times = [t for t in map(read_time, spelt) if t and not isinstance(t.value, EitherWay)]
    if len(times) < len(numbers):
        return numbers
    calendar = pd.Index(
        [time.value / 2 if time.kind is Kind.HALF else time.value for time in times]
    )
    return calendar if calendar.is_monotonic_increasing and calendar.is_unique else numbers


def _date_axis(stamps: list[pd.Timestamp], codes: np.ndarray) -> Axis:
    dates, other_clock = (clock.as_unit("us") for clock in without_zones(stamps))
    _, firsts = np.unique(dates.to_numpy(), return_index=True)
    labels = fill_calendar(dates[firsts], other_clock[firsts])
    return Axis(labels, labels.get_indexer(dates)[codes])


def _calendar_axis(times: pd.Index, codes: np.ndarray) -> Axis:
    labels = fill_calendar(times.unique().sort_values())
    return Axis(labels, labels.get_indexer(times)[codes])


def _categorical_axis(column: pd.Series) -> Axis:
    codes = column.cat.codes.to_numpy()
    first, last = int(codes.min()), int(codes.max())
    return Axis(column.cat.categories[first : last + 1], codes.astype(np.intp) - first)


def _text_axis(kind: Kind, values: list[Any], texts: list[str], codes: np.ndarray) -> Axis:
    """Order times that pandas has no type for. They keep their text."""
    spell: Callable[[int], str]
    if kind is Kind.HALF:
        steps, spell = values, lambda step: f"{step // 2}-S{step % 2 + 1}"
    elif kind is Kind.NUMBERED:
        steps, spell = [n for _, n in values], lambda step: f"{values[0][0]}{step}"
    else:
        steps, length = [start for start, _ in values], min(end - start for start, end in values)
        spell = lambda step: f"{step}-{step + length}"  # noqa: E731
    typed: dict[int, str] = {}
    for step, text in sorted(zip(steps, texts, strict=True)):
        if typed.setdefault(step, text) != text:
            raise ValueError(
                f"The times {typed[step]!r} and {text!r} begin together. Keep one with where=."
            )

    def label(all_steps: np.ndarray) -> pd.Index:
        return pd.Index([typed.get(step) or spell(step) for step in all_steps])

    labels = fill_steps(np.array(list(typed)), label)
    return Axis(labels, labels.get_indexer(texts)[codes])
