"""Recognise one time, in any of the ways that statistical offices and spreadsheets write it."""

import calendar
import datetime as dt
import re
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import pandas as pd


class Kind(Enum):
    """A kind of time, described as error messages need it."""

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


class EitherWay(NamedTuple):
    """A date such as 01/02/2003, whose day and month only its neighbours can tell apart."""

    day_first: pd.Timestamp | None
    month_first: pd.Timestamp | None


_MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
]
_NAME = rf"(?P<month>{'|'.join(f'{name}|{name[:3]}' for name in _MONTHS)}|sept)\.?"
_YEAR = r"(?P<year>[12]\d{3})"
_ANY_YEAR = r"(?P<year>[12]\d{3}|\d\d)"
_MONTH = r"(?P<month>\d\d?)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_CLOCK = r"(?:[ T]+(?P<clock>\d\d?:\d\d.*))?"
_GAP = r"[-/_ .:]?"
_FOOTNOTE_MARK = re.compile(r"(?<=\d{4})\s*(\*+|\([a-z]\))$")

SHORT_YEAR = re.compile(rf"(\d\d?[/.]\d\d?[/.]|(\d\d?[- /])?{_NAME}[- /])\d\d( .*)?", re.IGNORECASE)


def read_time(text: str) -> Time | None:
    """Read one time; None if the text is not one."""
    text = _FOOTNOTE_MARK.sub("", text)
    for pattern, kind, build in _FORMATS:
        if match := re.fullmatch(pattern, text, re.IGNORECASE):
            try:
                return Time(kind, build(match))
            except ValueError:  # The shape of a time, but not on the calendar.
                if kind is not Kind.MONTH:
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
        return [name[:3] for name in _MONTHS].index(text[:3].lower()) + 1
    if not 1 <= int(text) <= 12:
        raise calendar.IllegalMonthError(int(text))
    return int(text)


def _half(match: re.Match[str]) -> int:
    return 2 * _year(match) + int(match["n"]) - 1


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


def _either_way(match: re.Match[str]) -> EitherWay:
    first, second = match["first"], match["second"]
    day_first = _timestamp(match, second, first) if int(second) <= 12 else None
    month_first = _timestamp(match, first, second) if int(first) <= 12 else None
    if day_first is None and month_first is None:
        raise calendar.IllegalMonthError(int(second))
    return EitherWay(day_first, month_first)


def _span(match: re.Match[str]) -> tuple[int, int]:
    start, end = _year(match), int(match["end"])
    return start, end if len(match["end"]) == 4 else start + (end - start) % 100


def _numbered(match: re.Match[str]) -> tuple[str, int]:
    return match["prefix"], int(match["n"])


_TWO_NUMBERS = r"(?P<first>\d\d?){0}(?P<second>\d\d?){0}"
_FORMATS: list[tuple[str, Kind, Callable[[re.Match[str]], Any]]] = [
    (r"[+-]?\d{1,18}([.,]\d+)?(e[+-]?\d\d?)?", Kind.NUMBER, _number),
    (rf"{_YEAR}{_GAP}[QTK](?P<n>[1-4])", Kind.QUARTER, _quarter),
    (rf"[QTK](?P<n>[1-4]){_GAP}{_YEAR}", Kind.QUARTER, _quarter),
    (rf"(?P<n>[1-4])[QT]{_GAP}{_YEAR}", Kind.QUARTER, _quarter),
    (rf"{_YEAR}{_GAP}[SH](?P<n>[12])", Kind.HALF, _half),
    (rf"[SH](?P<n>[12]){_GAP}{_YEAR}", Kind.HALF, _half),
    (rf"{_YEAR}{_GAP}W(?P<n>\d\d?)", Kind.WEEK, _week),
    (rf"{_YEAR}(?:[-/]|{_GAP}M){_MONTH}", Kind.MONTH, _month),
    (rf"{_MONTH}[-/]{_YEAR}", Kind.MONTH, _month),
    (rf"{_YEAR}{_GAP}{_NAME}", Kind.MONTH, _month),
    (rf"{_NAME}{_GAP}{_ANY_YEAR}", Kind.MONTH, _month),
    (rf"{_YEAR}[-/.M]{_MONTH}[-/.D]{_DAY}{_CLOCK}", Kind.DATE, _date),
    (rf"{_DAY}{_GAP}{_NAME},?{_GAP}{_ANY_YEAR}{_CLOCK}", Kind.DATE, _date),
    (rf"{_NAME} {_DAY},? {_YEAR}{_CLOCK}", Kind.DATE, _date),
    (rf"{_TWO_NUMBERS.format('[/.]')}{_ANY_YEAR}{_CLOCK}", Kind.DATE, _either_way),
    (rf"{_TWO_NUMBERS.format('-')}{_YEAR}{_CLOCK}", Kind.DATE, _either_way),
    (rf"{_YEAR} ?[-–/_] ?(?P<end>[12]\d{{3}}|\d\d)", Kind.SPAN, _span),
    (r"(?P<prefix>[^\W\d]\D*)(?P<n>\d{1,9})", Kind.NUMBERED, _numbered),
]
