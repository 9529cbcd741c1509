"""Join a time that is split over columns: a year, a period within it, and perhaps a day."""

import datetime as dt
import re
from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd

from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import Kind, read_time, rewrite_numeric_times
from pm_mvhmm.support.messages import locate, show_some, warn
from pm_mvhmm.tables.axes import distinct_labels

# Each kind of period has a letter, as in 2003-Q1. These words for it may be in a heading.
_WORDS = {
    "S": r"[hs]|half.*|semest.*|halbjahr|hj",
    "Q": r"[qtk]|qtr|quart.*|trim.*|kvartal|kwart.*",
    "M": r"mm?|mon|mth|.*month.*|monat.*|mois|mes|mese|mês|maand|månad",
    "W": r"ww?|wk|kw|.*week.*|.*woche|semaine|semana|settimana|vecka|uke|uge",
}
_PER_YEAR = {"S": 2, "Q": 4, "M": 12, "W": 53}
_BY_LARGEST = {2: "S", 4: "Q", 12: "M", 52: "W", 53: "W"}
_ROMAN = ["i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii"]
_LANGUAGES = [
    *("en", "de", "de_AT", "fr", "es", "it", "pt", "nl", "da", "sv", "nb"),
    *("fi", "pl", "cs", "sk", "hr", "hu", "ro", "el", "tr", "ru", "uk"),
]
_WORD = re.compile(r"[^\W\d_]+")


def join_time_parts(year: pd.Series, period: pd.Series, day: pd.Series | None = None) -> pd.Series:
    """Write each record's time as one label, such as ``2019-W51``, in an ordered Categorical."""
    years = _whole_numbers(year, range(1000, 3000), "a year. Name the year's column first.")
    letter, numbers = _read_periods(period, "M" if day is not None else "")
    parts = [years, numbers]
    if day is not None:
        parts.append(_whole_numbers(day, range(1, 32), "a day of a month."))
    codes, times = pd.MultiIndex.from_arrays(parts).factorize(sort=True)
    if day is not None:
        labels = ["{}-{:02}-{:02}".format(*time) for time in times]
        days = [
            time[2] if read_time(label) else None for time, label in zip(times, labels, strict=True)
        ]
        _require_within(range(1, 32), days, codes, day, "a day of its month.")
    elif letter == "W" and (odd := [time for time in times if not _is_iso_week(*time)]):
        _warn_of_no_calendar("Week {1} of {0} is not in the ISO calendar".format(*odd[0]))
        labels = ["{}, week {}".format(*time) for time in times]
    elif not letter:
        _warn_of_no_calendar(f"Column {period.name!r} does not say if it counts months or the like")
        labels = ["{}, period {}".format(*time) for time in times]
    else:
        labels = [f"{y}-{letter}{n:0{2 if letter in 'MW' else 1}}" for y, n in times]
    joined = pd.Categorical.from_codes(codes, labels, ordered=True)
    return pd.Series(joined, year.index, name=year.name)


def _whole_numbers(column: pd.Series, allowed: range, wanted: str) -> np.ndarray:
    codes, fields = distinct_labels(column)
    times = map(read_time, rewrite_numeric_times(list(map(plain_text, fields))))
    numbers = [time.value if time and time.kind is Kind.NUMBER else None for time in times]
    return _require_within(allowed, numbers, codes, column, wanted)


def _read_periods(column: pd.Series, letter: str) -> tuple[str, np.ndarray]:
    """Return the kind of period, or "" if nothing tells it, and each record's number of one."""
    codes, fields = distinct_labels(column)
    texts = [re.sub(r"[.,]0*$", "", plain_text(field).casefold()) for field in fields]
    if 2 * sum(_number_in(text) is not None for text in texts) < len(texts):
        letter, numbers = "M", _month_numbers(texts)
    else:
        numbers = list(map(_number_in, texts))
        letters = {_letter_of(text) for text in texts} - {""}
        if len(letters) > 1:
            raise ValueError(
                f"Column {column.name!r} mixes kinds of period: {show_some(sorted(texts), 20)}. "
                "Keep one kind with where=."
            )
        largest = max(number or 0 for number in numbers)
        letter = letter or "".join(letters) or _letter_of(str(column.name).casefold())
        letter = letter or _BY_LARGEST.get(largest, "")
    allowed = range(letter not in ("W", ""), _PER_YEAR.get(letter, 366) + 1)
    wanted = "a period. Write them like 3, Q3, W03 or March, and leave out totals with where=."
    return letter, _require_within(allowed, numbers, codes, column, wanted)


def _letter_of(text: str) -> str:
    words = _WORD.findall(text)
    found = (k for k, pattern in _WORDS.items() for word in words if re.fullmatch(pattern, word))
    return next(found, "")


def _number_in(text: str) -> int | None:
    """Read the one number in ``3``, ``Q3``, ``3rd quarter`` or ``III``. A year does not count."""
    numbers = [int(digits) for digits in re.findall(r"\d+", text) if len(digits) < 4]
    numbers += [_ROMAN.index(word) + 1 for word in _WORD.findall(text) if word in _ROMAN]
    return numbers[0] if len(numbers) == 1 else None


def _month_numbers(texts: Sequence[str]) -> list[int | None]:
    """Read names of months in the language that knows most of them."""
    readings = ([_months(language).get(text) for text in texts] for language in _LANGUAGES)
    return min(readings, key=lambda numbers: numbers.count(None))


@cache
def _months(language: str) -> dict[str, int]:
    from babel.dates import get_month_names

    names = {
        name.casefold().rstrip("."): number
        for context in ("format", "stand-alone")
        for width in ("wide", "abbreviated")
        for number, name in get_month_names(width, context, language).items()  # type: ignore[arg-type]
    }
    # Offices shorten names as they like, so any start will do that fits only one month.
    starts = pd.Series({(name[:n], name): m for name, m in names.items() for n in (3, 4)})
    months = starts.groupby(level=0)
    return months.first()[months.nunique() == 1].to_dict() | names


def _is_iso_week(year: int, week: int) -> bool:
    return 1 <= week <= dt.date(year, 12, 28).isocalendar().week


def _warn_of_no_calendar(cause: str) -> None:
    warn(f"{cause}, so the times were put in order as labels. A skipped one would go unnoticed.")


def _require_within(
    allowed: range, numbers: list[int | None], codes: np.ndarray, column: pd.Series, wanted: str
) -> np.ndarray:
    """Give each record the number of its distinct field, or refuse one that is not allowed."""
    is_wrong = np.array([number not in allowed for number in numbers])[codes]
    if is_wrong.any():
        first = is_wrong.argmax()
        text, place = plain_text(column.iloc[first]), locate(column, first)
        raise ValueError(f"{text!r} ({place}) in {column.name!r} is not {wanted}")
    return np.array(numbers)[codes]
