"""Recognise times, in any of the ways that statistical offices and spreadsheets write them."""

import calendar
import datetime as dt
import re
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import pandas as pd


class Kind(Enum):
    """A kind of time. Its value is what error messages call it."""

    NUMBER = "years or numbers"
    HALF = "half-years"
    QUARTER = "quarters"
    MONTH = "months"
    WEEK = "weeks"
    DATE = "dates"
    SPAN = "spans of years"
    NUMBERED = "numbered labels"


class Time(NamedTuple):
    """One time. Values of one kind sort chronologically."""

    kind: Kind
    value: Any


class AmbiguousDate(NamedTuple):
    """A date such as 01/02/2003, read both ways until the other dates settle which is right."""

    day_first: pd.Timestamp | None
    month_first: pd.Timestamp | None


MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
]
_NAME = rf"(?P<month>{'|'.join(f'{name}|{name[:3]}' for name in MONTHS)}|sept)\.?"
_YEAR = r"(?P<year>[12]\d{3})"
_ANY_YEAR = r"(?P<year>[12]\d{3}|\d\d)"
_MONTH = r"(?P<month>\d\d?)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_CLOCK = r"(?:[ T]+(?P<clock>\d\d?:\d\d.*))?"
_SEP = r"[-/_ .:]?"
# What follows each part of a time in Chinese, Japanese and Korean, and a year in some of Europe.
_YEAR_SIGN = r" ?(?:年|년도?|г\.?|год|р\.?|рік|r\.|m\.|g\.)"
_MONTH_SIGN = r" ?(?:月份?|월)"
_DAY_SIGN = r" ?[日일]"
_QUARTER_SIGN = r" ?(?:季度?|四半期|분기)"
_WEEK_SIGN = r" ?[周週주]"
_FROM_WIDE = str.maketrans("０１２３４５６７８９", "0123456789")
_FOOTNOTE_MARK = re.compile(r"(?<=\d{4})\s*(\*+|\([a-z]\))$")

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁽⁾ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖʳˢᵗᵘᵛʷˣʸᶻ"
SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉₍₎"
_SMALL = SUPERSCRIPTS + SUBSCRIPTS
_SMALL_MARK = re.compile(rf"(?<=[^\s{_SMALL}])\s*([{_SMALL}][{_SMALL}, ]*\)?)$")

SHORT_YEAR = re.compile(rf"(\d\d?[/.]\d\d?[/.]|(\d\d?[- /])?{_NAME}[- /])\d\d( .*)?", re.IGNORECASE)


def split_footnote(text: str) -> tuple[str, str]:
    """Separate a text from any mark in superscript or subscript that ends it, as in ``2003¹``."""
    mark = None if text.isascii() else _SMALL_MARK.search(text)
    return (text[: mark.start()], mark[1]) if mark else (text, "")


def _bare(text: str) -> str:
    return _FOOTNOTE_MARK.sub("", split_footnote(text)[0].translate(_FROM_WIDE))


def read_time(text: str) -> Time | None:
    """Read one time; None if the text is not one."""
    text = _bare(text)
    for pattern, kind, build in _FORMATS:
        if match := re.fullmatch(pattern, text, re.IGNORECASE):
            try:
                return Time(kind, build(match))
            except ValueError:  # It looks like a time but is not one, such as 30 February.
                if kind is not Kind.MONTH:  # 2013-14 is no month, but may be a span of years.
                    return None
    return None


def _number(match: re.Match[str]) -> int | float:
    if match[0].lstrip("+-").isdigit():
        return int(match[0])
    number = float(match[0].replace(",", "."))
    return int(number) if number.is_integer() else number


def _year(match: re.Match[str]) -> int:
    digits = match["year"]
    return int(digits) if len(digits) == 4 else dt.datetime.strptime(digits, "%y").year


def _month_number(text: str) -> int:
    if not text.isdigit():
        return [name[:3] for name in MONTHS].index(text[:3].lower()) + 1
    if not 1 <= int(text) <= 12:
        raise calendar.IllegalMonthError(int(text))
    return int(text)


def _half(match: re.Match[str]) -> int:
    return 2 * _year(match) + int(match["n"]) - 1


def _named_half(match: re.Match[str]) -> int:
    return 2 * _year(match) + (1 if match["second"] else 0)


def _quarter(match: re.Match[str]) -> pd.Period:
    return pd.Period(year=_year(match), quarter=int(match["n"]), freq="Q")


def _month(match: re.Match[str]) -> pd.Period:
    return pd.Period(year=_year(match), month=_month_number(match["month"]), freq="M")


def _week(match: re.Match[str]) -> pd.Period:
    return pd.Period(dt.date.fromisocalendar(_year(match), int(match["n"]), 1), freq="W")


def _timestamp(match: re.Match[str], month: str, day: str) -> pd.Timestamp:
    date = dt.date(_year(match), _month_number(month), int(day))
    return pd.Timestamp(f"{date} {match['clock'] or '00:00'}")


def _date(match: re.Match[str]) -> pd.Timestamp:
    return _timestamp(match, match["month"], match["day"])


def _ambiguous_date(match: re.Match[str]) -> AmbiguousDate:
    first, second = match["first"], match["second"]
    day_first = _timestamp(match, second, first) if int(second) <= 12 else None
    month_first = _timestamp(match, first, second) if int(first) <= 12 else None
    if day_first is None and month_first is None:
        raise calendar.IllegalMonthError(int(second))
    return AmbiguousDate(day_first, month_first)


def _span(match: re.Match[str]) -> tuple[int, int]:
    start, end = _year(match), int(match["end"])
    if len(match["end"]) < 4:
        end = start + (end - start) % 100
    return start, end


def _numbered(match: re.Match[str]) -> tuple[str, int]:
    return match["prefix"], int(match["n"])


_TWO_NUMBERS = r"(?P<first>\d\d?){0}(?P<second>\d\d?){0}"
_FORMATS: list[tuple[str, Kind, Callable[[re.Match[str]], Any]]] = [
    (r"[+-]?\d{1,18}([.,]\d+)?(e[+-]?\d\d?)?", Kind.NUMBER, _number),
    (rf"{_YEAR}{_SEP}[QTK](?P<n>[1-4])", Kind.QUARTER, _quarter),
    (rf"[QTK](?P<n>[1-4]){_SEP}{_YEAR}", Kind.QUARTER, _quarter),
    (rf"(?P<n>[1-4])[QT]{_SEP}{_YEAR}", Kind.QUARTER, _quarter),
    (rf"{_YEAR}{_SEP}[SH](?P<n>[12])", Kind.HALF, _half),
    (rf"[SH](?P<n>[12]){_SEP}{_YEAR}", Kind.HALF, _half),
    (rf"{_YEAR}{_SEP}W(?P<n>\d\d?)", Kind.WEEK, _week),
    (rf"{_YEAR}(?:[-/]|{_SEP}M){_MONTH}", Kind.MONTH, _month),
    (rf"{_MONTH}[-/]{_YEAR}", Kind.MONTH, _month),
    (rf"{_YEAR}{_SEP}{_NAME}", Kind.MONTH, _month),
    (rf"{_NAME}{_SEP}{_ANY_YEAR}", Kind.MONTH, _month),
    (rf"{_YEAR}[-/.M]{_MONTH}[-/.D]{_DAY}{_CLOCK}", Kind.DATE, _date),
    (rf"{_DAY}{_SEP}{_NAME},?{_SEP}{_ANY_YEAR}{_CLOCK}", Kind.DATE, _date),
    (rf"{_NAME} {_DAY},? {_YEAR}{_CLOCK}", Kind.DATE, _date),
    (rf"{_TWO_NUMBERS.format('[/.]')}{_ANY_YEAR}{_CLOCK}", Kind.DATE, _ambiguous_date),
    (rf"{_TWO_NUMBERS.format('-')}{_YEAR}{_CLOCK}", Kind.DATE, _ambiguous_date),
    (rf"{_YEAR} ?[-–/_] ?(?P<end>[12]\d{{3}}|\d\d)", Kind.SPAN, _span),
    (rf"{_YEAR}(?:{_YEAR_SIGN}|年度)", Kind.NUMBER, _year),
    (
        rf"{_YEAR}{_YEAR_SIGN} ?(?:[上상]|(?P<second>[下하]))(?:半年|半?期|반기)",
        Kind.HALF,
        _named_half,
    ),
    (rf"{_YEAR}{_YEAR_SIGN} ?第?(?P<n>[1-4]){_QUARTER_SIGN}", Kind.QUARTER, _quarter),
    (rf"{_YEAR}{_YEAR_SIGN} ?{_MONTH}{_MONTH_SIGN}", Kind.MONTH, _month),
    (rf"{_YEAR}{_YEAR_SIGN} ?第?(?P<n>\d\d?){_WEEK_SIGN}", Kind.WEEK, _week),
    (rf"{_YEAR}{_YEAR_SIGN} ?{_MONTH}{_MONTH_SIGN} ?{_DAY}{_DAY_SIGN}{_CLOCK}", Kind.DATE, _date),
    (r"(?P<prefix>[^\W\d]\D*)(?P<n>\d{1,9})", Kind.NUMBERED, _numbered),
]

RECENT_YEAR = r"((?:18|19|20)\d\d)"
_PADDED_MONTH = r"(0[1-9]|1[0-2])"
# Read as numbers, these times would be out of order or unevenly spaced. Each has its usual form.
_LIKE_NUMBERS = {
    rf"{RECENT_YEAR}{_PADDED_MONTH}([0-3]\d)": r"\1-\2-\3",
    rf"([0-3]?\d)([0-3]\d){RECENT_YEAR}": r"\1-\2-\3",
    rf"{RECENT_YEAR}\.?{_PADDED_MONTH}": r"\1-\2",
    rf"(0?[1-9]|1[0-2])\.?{RECENT_YEAR}": r"\1-\2",
    r"(1(?=.[89])|2(?=.0))[,.'\s](\d{3})": r"\1\2",
}
# In times such as 2003.1, the largest suffix tells half-years, quarters and months apart.
_PART_OF_YEAR = rf"{RECENT_YEAR}\.?([1-9]|1[0-2])"
_PART_LETTERS = {2: "S", 4: "Q", 12: "M"}
_STATA_WEEK = rf"{RECENT_YEAR}w([1-9]|[1-4]\d|5[0-2])"
_SCHOOL_YEAR = r"(\d{4})[-/](\d\d)"


def rewrite_numeric_times(texts: list[str]) -> list[str]:
    """Rewrite times such as 200301, 01.2003 or 2003/04 for `read_time`, if all have that form."""
    texts = list(map(_bare, texts))
    if _match_all(r"[3-9]\d{4}", texts) and len({text[0] for text in texts}) == 1:
        return texts  # 41900 to 42099 are a spreadsheet's serial numbers for dates, not all Aprils.
    for pattern, template in _LIKE_NUMBERS.items():
        if matches := _match_all(pattern, texts):
            return [match.expand(template) for match in matches]
    parts = _match_all(_PART_OF_YEAR, texts)
    largest_part = max((int(match[2]) for match in parts), default=0)
    if letter := _PART_LETTERS.get(largest_part):
        return [f"{match[1]}{letter}{match[2]}" for match in parts]
    weeks = [(int(match[1]), int(match[2])) for match in _match_all(_STATA_WEEK, texts)]
    if weeks and any(n_iso_weeks(year) == 53 for year in range(min(weeks)[0], max(weeks)[0])):
        # Stata writes 2020w52 and then 2021w1, and skips nothing, since it has no week 53.
        return [str(dt.date(year, 1, 1) + dt.timedelta(weeks=n - 1)) for year, n in weeks]
    years = [(int(match[1]), int(match[2])) for match in _match_all(_SCHOOL_YEAR, texts)]
    if len(years) > 1 and all((start + 1) % 100 == end for start, end in years):
        return [f"{start}-{start + 1}" for start, _ in years]
    return texts


def n_iso_weeks(year: int) -> int:
    """Count a year's weeks in the ISO calendar."""
    return dt.date(year, 12, 28).isocalendar().week


def _match_all(pattern: str, texts: list[str]) -> list[re.Match[str]]:
    """Return the match of each text, or nothing if any fails."""
    matches = []
    for text in texts:
        match = re.fullmatch(pattern, text)
        if not match:
            return []
        matches.append(match)
    return matches
