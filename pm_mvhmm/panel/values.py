"""Read the values of a table: numbers in either convention, flags, and marks for missing."""

import re
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pm_mvhmm.panel.cells import cell_text, distinct_cells
from pm_mvhmm.panel.messages import locate, warn

_MISSING_MARKS = {"", ":", ".", "..", "...", "…", "na", "n/a", "n.a.", "#n/a", "<na>", "nan"}
_MISSING_MARKS |= {"null", "none"}
_FLAGGED_MISSING = re.compile(r": ?\(?[a-z]{0,3}\)? ?(@[a-z])?")
# Eurostat's flags come in alphabetical order, which tells them from words and from units.
_FLAGGED = re.compile(r"(.*\d)(?:\s+|\s*\()((?=[a-z])b?c?d?e?f?i?n?p?r?s?u?z?)\)?")
_TO_ASCII = str.maketrans("−’\u00a0\u202f\u2009．，", "-'   .,")
_OTHER_MARK = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    grouped = rf"(?!0)\d{{1,3}}(?P<mark>[{_OTHER_MARK[decimal]} '])\d{{3}}((?P=mark)\d{{3}})*"
    digits = rf"(\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(({digits})(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)


_NUMBER = {decimal: _number_pattern(decimal) for decimal in _OTHER_MARK}


@dataclass(frozen=True)
class NumberFormat:
    """What is known of how numbers are written.

    Attributes
    ----------
    decimal : str or None
        The decimal mark, or None to work it out from the values.
    na_values : list
        Further cells that mean missing.
    separator : str or None
        What divided the file's fields, which hints at its decimal mark.
    """

    decimal: str | None
    na_values: list[Any]
    separator: str | None


def decimal_mark(decimal: str | None, thousands: str | None) -> str | None:
    """Check the two arguments, and return the decimal mark that they settle, if any."""
    if decimal not in (None, *_OTHER_MARK):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if thousands is not None and str(thousands).translate(_TO_ASCII) not in (*_OTHER_MARK, *" '"):
        raise ValueError(
            f"thousands must be ',', '.', a space or an apostrophe, not {thousands!r}."
        )
    if decimal is not None and decimal == thousands:
        raise ValueError(f"decimal and thousands cannot both be {decimal!r}.")
    return decimal or _OTHER_MARK.get(thousands or "")


def is_number(text: str) -> bool:
    """Tell whether the text is a number in either convention, with or without a flag."""
    digits, _ = _split_flag(text)
    return any(pattern.fullmatch(digits) for pattern in _NUMBER.values())


def is_missing_mark(text: str) -> bool:
    """Tell whether the text is one of the usual ways to say that there is no value."""
    lowered = text.lower()
    return lowered in _MISSING_MARKS or bool(_FLAGGED_MISSING.fullmatch(lowered))


def read_values(column: pd.Series, style: NumberFormat) -> np.ndarray:
    """Convert a column to float64, of shape (n_records,), with NaN for missing."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        values = _read_cells(column, style)
    codes = [_to_float(cell_text(mark), style.decimal or ".") for mark in style.na_values]
    return np.where(np.isin(values, [code for code in codes if code is not None]), np.nan, values)


def _read_cells(column: pd.Series, style: NumberFormat) -> np.ndarray:
    codes, cells = distinct_cells(column)
    numbers = np.full(len(cells), np.nan)
    also_missing = set(map(cell_text, style.na_values))
    texts, flags = {}, {}
    for i, cell in enumerate(cells):
        if not isinstance(cell, str) and isinstance(cell, Real | Decimal):
            numbers[i] = cell
        elif (text := cell_text(cell)) not in also_missing and not is_missing_mark(text):
            texts[i], flags[i] = _split_flag(text)

    def quote(i: int) -> str:
        return f"{cell_text(cells[i])!r} ({locate(column, int(np.argmax(codes == i)))})"

    readings = {mark: _read_all(texts, mark) for mark in style.decimal or _OTHER_MARK}
    if unread := [i for i in texts if not any(i in read for read in readings.values())]:
        convention = f" with the decimal mark {style.decimal!r}" if style.decimal else ""
        raise ValueError(
            f"The value {quote(unread[0])} is not a number{convention}. "
            f"Records like that: {np.isin(codes, unread).sum():,}. Correct them, or if the text "
            f"means missing, pass na_values=[{cell_text(cells[unread[0]])!r}]."
        )
    if style.decimal is None:
        point, comma = readings["."], readings[","]
        if doubtful := [i for i in point if i in comma and point[i] != comma[i]]:
            has_comma = [i for i in doubtful if "," in texts[i]]
            example = (has_comma or doubtful)[0]
            mark = _settle_decimal(point, comma, bool(has_comma), style, quote(example))
            readings = {mark: readings[mark]}
    for read in readings.values():
        numbers[list(read)] = list(read.values())
    _warn_of_flags(flags, np.bincount(codes))
    return numbers[codes]


def _split_flag(text: str) -> tuple[str, str]:
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    flagged = None if text[-1:].isdigit() else _FLAGGED.fullmatch(text)
    return (flagged[1], flagged[2]) if flagged else (text, "")


def _to_float(text: str, decimal: str) -> float | None:
    match = _NUMBER[decimal].fullmatch(text)
    if match is None:
        return None
    return float(text.replace(match["mark"] or " ", "").replace(decimal, "."))


def _read_all(texts: dict[int, str], decimal: str) -> dict[int, float]:
    """Read those of the texts that are numbers with this decimal mark."""
    return {i: x for i, text in texts.items() if (x := _to_float(text, decimal)) is not None}


def _settle_decimal(
    point: dict[int, float],
    comma: dict[int, float],
    has_comma: bool,
    style: NumberFormat,
    example: str,
) -> str:
    """Choose the decimal mark for values such as 1,234, by those that can be read only one way."""
    if point.keys() > comma.keys():
        return "."
    if comma.keys() > point.keys():
        return ","
    doubt = (
        f"The value {example} has either a decimal mark or a thousands separator, and the other "
        "values do not settle which. Pass decimal='.' or decimal=','."
    )
    if has_comma or point.keys() != comma.keys() or style.separator == ";":
        raise ValueError(doubt)
    # Wherever points separate thousands, commas cannot separate fields.
    if style.separator != ",":
        warn(f"{doubt} It was read as a decimal point.")
    return "."


def _warn_of_flags(flags: dict[int, str], n_records: np.ndarray) -> None:
    counts: Counter[str] = Counter()
    for i, flag in flags.items():
        if flag:
            counts[flag] += int(n_records[i])
    if counts:
        listed = ", ".join(f"{flag!r} on {n:,}" for flag, n in counts.most_common())
        warn(
            f"Some values carry flags: {listed}. The numbers were kept and the flags dropped. At "
            "Eurostat, b is a break in the series, e an estimate, p provisional and u unreliable."
        )
