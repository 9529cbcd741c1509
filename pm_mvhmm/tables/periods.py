"""Join a time that is split over columns: a year, a period within it, and perhaps a day."""

import re
from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
import pandas as pd

from pm_mvhmm.panel.calendar import complete_steps, fill_steps
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import (
    Kind,
    n_iso_weeks,
    read_time,
    rewrite_numeric_times,
    split_footnote,
)
from pm_mvhmm.support.messages import locate, show_some, warn
from pm_mvhmm.tables.axes import distinct_labels

# Each kind of period has a letter, as in 2003-Q1. These words for it may be in a heading.
_WORDS = {
    "S": r"[hs]|half.*|semest.*|halbjahr|hj",
    "Q": r"[qtk]|qtr|quart.*|trim.*|kvartal|kwart.*|季度?|四半期|분기",
    "M": r"mm?|mon|mth|.*month.*|monat.*|mois|mes|mese|mês|maand|månad|月份?|월",
    "W": r"ww?|wk|kw|.*week.*|.*woche|semaine|semana|settimana|vecka|uke|uge|[周週주]",
}
_PER_YEAR = {"S": 2, "Q": 4, "M": 12, "W": 53}
_BY_LARGEST = {2: "S", 4: "Q", 12: "M", 52: "W", 53: "W"}
_ROMAN = ["i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii"]
_LANGUAGES = [
    *("en", "de", "de_AT", "fr", "es", "it", "pt", "nl", "da", "sv", "nb"),
    *("fi", "pl", "cs", "sk", "hr", "hu", "ro", "el", "tr", "ru", "uk"),
]
_WORD = re.compile(r"[^\W\d_]+")

_Parts = tuple[int, ...]


def join_time_parts(parts: Sequence[pd.Series], observed: np.ndarray) -> pd.Series:
    """Write each record's time as one label, such as ``2019-W51``, in an ordered Categorical.

    `parts` are the year, the period and perhaps the day. A table with a column for each week or day
    has cells for times that do not exist. Those get NaN, unless `observed` gives them a value.
    """
    year, period, *day = parts
    years = _whole_numbers(year, range(1000, 3000), "a year. Name the year's column first.")
    letter, periods = _read_periods(period, "M" if day else "")
    days = [_whole_numbers(column, range(1, 32), "a day of a month.") for column in day]
    codes, index = pd.MultiIndex.from_arrays([years, periods, *days]).factorize(sort=True)
    times = list(index)
    has_value = np.isin(np.arange(len(index)), codes[observed])
    if day:
        label_of = _date_labels(times)
        exists = np.array([time in label_of for time in times], dtype=bool)
        _refuse((has_value & ~exists)[codes], day[0], "a day of its month.")
    elif letter == "W":
        label_of = _week_labels(times, list(index[has_value]))
    elif letter:
        n_digits = 2 if letter == "M" else 1
        label_of = {(y, n): f"{y}-{letter}{n:0{n_digits}}" for y, n in times}
    else:
        _warn_of_no_calendar(f"Column {period.name!r} does not say if it counts months or the like")
        calendar = product(_without_gaps(years), _without_gaps(periods))
        label_of = _labels_in_calendar(times, list(calendar), "period")
    if not label_of:
        raise ValueError("No record has a value, or a time that exists.")
    rank_of = {time: rank for rank, time in enumerate(label_of)}
    ranks = np.array([rank_of.get(time, -1) for time in times])
    joined = pd.Categorical.from_codes(ranks[codes], list(label_of.values()), ordered=True)
    return pd.Series(joined, year.index, name=year.name)


def _date_labels(times: list[_Parts]) -> dict[_Parts, str]:
    labels = {time: "{}-{:02}-{:02}".format(*time) for time in times}
    return {time: label for time, label in labels.items() if read_time(label)}


def _week_labels(times: list[_Parts], with_values: list[_Parts]) -> dict[_Parts, str]:
    """Label the times that are ISO weeks.

    If any other week has values, a year has 52 weeks instead, and each week 0 or 53 with values.
    """
    odd = [time for time in with_values if not _is_iso_week(*time)]
    if not odd:
        return {time: "{}-W{:02}".format(*time) for time in times if _is_iso_week(*time)}
    _warn_of_no_calendar("Week {1} of {0} is not in the ISO calendar".format(*odd[0]))
    years = range(times[0][0], times[-1][0] + 1)
    calendar = {*product(years, range(1, 53)), *with_values}
    return _labels_in_calendar([t for t in times if t in calendar], sorted(calendar), "week")


def _labels_in_calendar(
    times: list[_Parts], calendar: list[_Parts], word: str
) -> dict[_Parts, str]:
    """Label the times as text, along with any of the calendar's that they skip."""
    time_of = {f"{year}, {word} {number}": (year, number) for year, number in calendar}
    labels = pd.Index(list(time_of))
    steps = np.flatnonzero(pd.MultiIndex.from_tuples(calendar).isin(times))
    return {time_of[label]: label for label in fill_steps(steps, labels.take)}


def _without_gaps(numbers: np.ndarray) -> list[int]:
    distinct = np.unique(numbers)
    complete = complete_steps(distinct)
    return (distinct if complete is None else complete).tolist()


def _whole_numbers(column: pd.Series, allowed: range, wanted: str) -> np.ndarray:
    codes, fields = distinct_labels(column)
    texts = [plain_text(field).rstrip("日일") for field in fields]  # These signs follow a day.
    times = map(read_time, rewrite_numeric_times(texts))
    numbers = [time.value if time and time.kind is Kind.NUMBER else None for time in times]
    return _require_within(allowed, numbers, codes, column, wanted)


def _read_periods(column: pd.Series, letter: str) -> tuple[str, np.ndarray]:
    """Return the kind of period, or "" if nothing tells it, and each record's number of one."""
    codes, fields = distinct_labels(column)
    texts = [split_footnote(plain_text(field))[0].casefold() for field in fields]
    texts = [re.sub(r"[.,]0*$", "", text) for text in texts]
    numbers = list(map(_number_in, texts))
    are_mostly_words = 2 * numbers.count(None) > len(texts)
    if are_mostly_words:
        letter, numbers = "M", _month_numbers(texts)
    else:
        letters = {_letter_of(text) for text in texts} - {""}
        if len(letters) > 1:
            raise ValueError(
                f"Column {column.name!r} mixes kinds of period: {show_some(sorted(texts), 20)}. "
                "Keep one kind with where=."
            )
        largest = max(number or 0 for number in numbers)
        letter = letter or "".join(letters) or _letter_of(str(column.name).casefold())
        letter = letter or _BY_LARGEST.get(largest, "")
    first = 0 if letter in ("W", "") else 1
    allowed = range(first, _PER_YEAR.get(letter, 366) + 1)
    wanted = "a period. Write them like 3, Q3, W03 or March, and leave out totals with where=."
    return letter, _require_within(allowed, numbers, codes, column, wanted)


def _letter_of(text: str) -> str:
    words = _WORD.findall(text)
    for letter, pattern in _WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return letter
    return ""


def _number_in(text: str) -> int | None:
    """Read the one number in ``3``, ``Q3``, ``3rd quarter`` or ``III``. A year does not count."""
    numbers = [int(digits) for digits in re.findall(r"\d+", text) if len(digits) < 4]
    numbers += [_ROMAN.index(word) + 1 for word in _WORD.findall(text) if word in _ROMAN]
    return numbers[0] if len(numbers) == 1 else None


def is_month_name(text: str) -> bool:
    """Tell whether the text names a month, in any of the languages known."""
    return _month_numbers([text.casefold().strip(" .-_/")]) != [None]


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
    return 1 <= week <= n_iso_weeks(year)


def _warn_of_no_calendar(cause: str) -> None:
    warn(f"{cause}, so the times were put in order as labels.")


def _require_within(
    allowed: range, numbers: list[int | None], codes: np.ndarray, column: pd.Series, wanted: str
) -> np.ndarray:
    """Give each record the number of its distinct field, or refuse one that is not allowed."""
    is_wrong = np.array([number not in allowed for number in numbers])
    _refuse(is_wrong[codes], column, wanted)
    return np.array(numbers)[codes]


def _refuse(is_wrong: np.ndarray, column: pd.Series, wanted: str) -> None:
    if is_wrong.any():
        first = is_wrong.argmax()
        text, place = plain_text(column.iloc[first]), locate(column, first)
        raise ValueError(f"{text!r} ({place}) in {column.name!r} is not {wanted}")
