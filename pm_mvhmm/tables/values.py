"""Turn columns of values into numbers, working out their decimal mark."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import split_footnote
from pm_mvhmm.support.messages import locate, warn
from pm_mvhmm.tables.table import distinct_fields

_DECIMAL_MARKS = ".,"
_SYMBOLS = "%<>~*$€£ "

_OTHER_MARK = {".": ",", ",": "."}
_TO_ASCII = str.maketrans("−’\u00a0\u202f\u2009．，０１２３４５６７８９", "-'   .,0123456789")
_MISSING_MARKS = {"", ":", ".", "..", "...", "…", "na", "n/a", "n.a.", "#n/a", "<na>", "nan"}
_MISSING_MARKS |= {"null", "none"}
_FLAGGED_MISSING = re.compile(r": ?\(?[a-z]{0,3}\)? ?(@[a-z])?")
# Eurostat's flags come in alphabetical order, which tells them apart from words and units.
_FLAGGED = re.compile(r"(.*\d)(?:\s+|\s*\()((?=[a-z])b?c?d?e?f?i?n?p?r?s?u?z?)\)?")
_BOUND = r"\s*[<>‹›]?[-+]?[\d.,' ]*\d(?:[eE][-+]?\d+)?%?\s*"
_RANGE = rf"(?:\d\d ?% ?[A-Za-z]{{2,3}}[:,]?)?{_BOUND}(?:[-‑–—,;:]|to|bis|à){_BOUND}"
_MARGIN = rf"(?:±|\+/?-){_BOUND}"
_INTERVAL = re.compile(rf"(.*?\d)\s*(?:[\[(](?:{_RANGE}|{_MARGIN})[\])]|{_MARGIN})")
_POWER_OF_TEN = re.compile("[-+]?10[⁰¹²³⁴⁵⁶⁷⁸⁹]+")  # Its superscript may be no footnote.
_LONGEST_VALUE = 100
_HAD_INTERVAL = "interval"  # It is counted like a flag.

#: For each decimal mark, the values that it gives, with NaN where it gives none.
_Readings = dict[str, np.ndarray]


@dataclass(frozen=True)
class NumberFormat:
    """What is known of how numbers are written.

    Attributes
    ----------
    decimal : str or None
        The decimal mark, or None to work it out from the values.
    na_values : list
        Further fields that mean missing.
    separator : str or None
        What divided the file's fields, which hints at its decimal mark.
    shown : frozenset of str
        The decimal marks that columns read so far have needed.
    """

    decimal: str | None
    na_values: list[Any]
    separator: str | None
    shown: frozenset[str] = frozenset()


def read_values(
    columns: Sequence[pd.Series], style: NumberFormat
) -> tuple[list[np.ndarray], NumberFormat]:
    """Convert columns to float64, each of shape (n_records,), with NaN for missing.

    A column that does not show its decimal mark takes that of the others, which the format
    returned also records. Messages quote a column's name, such as ``column 'rate'``, if it has one.
    """
    readings = [_read_with_each_mark(column, style) for column in columns]
    style = replace(style, shown=style.shown.union(*map(_needed_marks, readings)))
    numbers = []
    for column, each in zip(columns, readings, strict=True):
        values = each[style.decimal] if style.decimal else _choose_decimal_mark(each, column, style)
        numbers.append(np.where(np.isin(values, _missing_codes(column, style)), np.nan, values))
    return numbers, style


def decimal_mark(decimal: str | None, thousands: str | None) -> str | None:
    """Check the two arguments, and return the decimal mark that they imply, if any."""
    if decimal not in (None, *_DECIMAL_MARKS):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if thousands is not None and str(thousands).translate(_TO_ASCII) not in (".", ",", " ", "'"):
        raise ValueError(
            f"thousands must be ',', '.', a space or an apostrophe, not {thousands!r}."
        )
    if decimal is not None and decimal == thousands:
        raise ValueError(f"decimal and thousands cannot both be {decimal!r}.")
    return decimal or _OTHER_MARK.get(thousands or "")


def is_missing_mark(text: str) -> bool:
    """Tell whether the text is one of the usual ways to say that there is no value."""
    lowered = split_footnote(text)[0].lower()
    return lowered in _MISSING_MARKS or bool(_FLAGGED_MISSING.fullmatch(lowered))


def is_number(text: str) -> bool:
    """Tell whether the text is a number in either convention, with or without a flag."""
    digits, _ = _split_flag(text)
    return any(re.match(_number_pattern(mark), digits) for mark in _DECIMAL_MARKS)


def resembles_number(text: str) -> bool:
    """Recognise a number, or a faulty one such as 5%, which is not to be taken for words."""
    return is_number(text.strip(_SYMBOLS))


def may_be_value(text: str) -> bool:
    """Recognise what starts like a number, and the dash that some offices write for 0."""
    return bool(re.match(r"[-–−+(]?[.,]?\d|[-–]$", text.lstrip(_SYMBOLS)))


def is_word(text: str) -> bool:
    """Tell whether the text can be neither a value nor a mark for a missing one."""
    return not may_be_value(text) and not is_missing_mark(text)


def _split_flag(text: str) -> tuple[str, str]:
    """Separate ``9.4 b``, ``9.4²`` or ``9.4 [8.1-9.9]`` into its number, in ASCII, and any flag."""
    text = text.translate(_TO_ASCII)
    number, footnote = split_footnote(text)
    if footnote and not _POWER_OF_TEN.fullmatch(text):
        return number, footnote
    interval = _INTERVAL.fullmatch(text) if len(text) < _LONGEST_VALUE else None
    if interval:
        return interval[1], _HAD_INTERVAL
    flagged = _FLAGGED.fullmatch(text)
    return (flagged[1], flagged[2]) if flagged else (text, "")


def _parse_numbers(texts: pa.Array | list[str], decimal: str) -> np.ndarray:
    """Convert the texts that are numbers with this decimal mark, and give NaN for the others."""
    texts = pa.array(texts, pa.string()) if isinstance(texts, list) else texts
    is_valid = pc.match_substring_regex(texts, _number_pattern(decimal)).fill_null(False)
    digits = texts.filter(is_valid)
    if pc.any(pc.match_substring_regex(digits, "[,' +]")).as_py() or decimal == ",":
        for dropped in f"{_OTHER_MARK[decimal]}' +":
            digits = pc.replace_substring(digits, dropped, "")
        digits = pc.replace_substring(digits, decimal, ".")
    numbers = np.full(len(texts), np.nan)
    numbers[np.asarray(is_valid)] = digits.cast(pa.float64())
    return numbers


def _number_pattern(decimal: str) -> str:
    groups = "|".join(f"(?:[{mark}][0-9]{{3}})+" for mark in f"{_OTHER_MARK[decimal]} '")
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:{groups})"
    digits = f"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"(?i)^[+-]?(?:(?:{digits})(?:e[+-]?[0-9]+)?|inf|infinity)$"


def _missing_codes(column: pd.Series, style: NumberFormat) -> np.ndarray:
    """Return the numbers among `na_values`, so that -99 also matches -99.0."""
    texts = [mark for mark in style.na_values if isinstance(mark, str)]
    typed = [float(mark) for mark in style.na_values if _is_stored_number(mark)]
    codes = np.append(_parse_numbers(texts, style.decimal or "."), typed)
    return codes.astype(np.float32) if column.dtype in ("float32", "Float32") else codes


def _read_with_each_mark(column: pd.Series, style: NumberFormat) -> _Readings:
    """Read the column with each possible decimal mark: plain numbers at once, then the rest."""
    marks = style.decimal or _DECIMAL_MARKS
    if column.dtype.kind in "biuf":
        return dict.fromkeys(marks, column.to_numpy(dtype=np.float64, na_value=np.nan))
    texts = _texts_of(column)
    readings = {mark: _parse_numbers(texts, mark) for mark in marks}
    is_left = _has_no_reading(readings)
    if declared := [mark.strip() for mark in style.na_values if isinstance(mark, str)]:
        is_left |= np.asarray(pc.is_in(texts, pa.array(declared, texts.type)))
    if is_left.any():
        for mark, numbers in _read_remaining(column[is_left], style).items():
            readings[mark][is_left] = numbers
    return readings


def _texts_of(column: pd.Series) -> pa.Array:
    """Return the trimmed fields that are text, with null for any other."""
    if column.dtype == object or not pd.api.types.is_string_dtype(column.dtype):
        column = [field if isinstance(field, str) else None for field in column.tolist()]
    return pc.ascii_trim_whitespace(pa.array(column, pa.large_string()))


def _read_remaining(column: pd.Series, style: NumberFormat) -> _Readings:
    """Read missing-value marks, flagged numbers and numbers not stored as text. Refuse the rest."""
    codes, fields = distinct_fields(column)
    declared = set(map(plain_text, style.na_values))
    stored = np.full(len(fields), np.nan)
    digits, flags = [""] * len(fields), [""] * len(fields)
    for i, field in enumerate(fields):
        if _is_stored_number(field):
            stored[i] = field
            continue
        text = plain_text(field)
        if text not in declared and not is_missing_mark(text):
            digits[i], flags[i] = _split_flag(text)

    readings = {mark: _parse_numbers(digits, mark) for mark in style.decimal or _DECIMAL_MARKS}
    has_text = np.array([text != "" for text in digits])
    is_unread = (has_text & _has_no_reading(readings))[codes]
    if is_unread.any():
        first = int(is_unread.argmax())
        convention = f" with the decimal mark {style.decimal!r}" if style.decimal else ""
        raise ValueError(
            f"The value {_quote(column, first)} is not a number{convention}. "
            f"Records like that: {is_unread.sum():,}. Correct them, or if the text "
            f"means missing, pass na_values=[{plain_text(column.iloc[first])!r}]."
        )
    _warn_of_flags(flags, codes, column)
    return {mark: np.fmax(numbers, stored)[codes] for mark, numbers in readings.items()}


def _has_no_reading(readings: _Readings) -> np.ndarray:
    return np.isnan(list(readings.values())).all(axis=0)


def _needed_marks(readings: _Readings) -> frozenset[str]:
    """Return the decimal marks that some value cannot be read without."""
    is_read = {mark: ~np.isnan(values) for mark, values in readings.items()}
    has_one_reading = sum(is_read.values()) == 1
    return frozenset(mark for mark in readings if (is_read[mark] & has_one_reading).any())


def _choose_decimal_mark(readings: _Readings, column: pd.Series, style: NumberFormat) -> np.ndarray:
    """Decide what values such as 1,234 mean, from the values that can be read only one way."""
    point, comma = readings["."], readings[","]
    is_doubtful = (point < comma) | (point > comma)  # Unlike !=, this is false for NaN.
    if not is_doubtful.any():
        return np.fmax(point, comma)
    needed = _needed_marks(readings) or style.shown
    if len(needed) == 1:
        return point if "." in needed else comma

    # A mark read as a thousands separator gives the larger number.
    has_comma = np.abs(point) > np.abs(comma)
    example = int((has_comma if has_comma.any() else is_doubtful).argmax())
    doubt = (
        f"The value {_quote(column, example)} has either a decimal mark or a thousands separator, "
        "and the other values do not settle which. Pass decimal='.' or decimal=','."
    )
    # A value such as 1.234 may be a count if others are whole numbers, such as 987. It is more
    # likely a decimal if the file is comma-separated.
    is_like_counts = (point == comma).any()
    is_like_decimals = style.separator == ","
    is_continental = style.separator == ";" or (is_like_counts and not is_like_decimals)
    if has_comma.any() or needed or is_continental:
        raise ValueError(doubt)
    if is_like_counts or not is_like_decimals:
        warn(f"{doubt} It was read as a decimal point.")
    return point


def _is_stored_number(field: Any) -> bool:
    return not isinstance(field, str) and isinstance(field, Real | Decimal)


def _quote(column: pd.Series, position: int) -> str:
    name = f", {column.name}" if column.name else ""
    return f"{plain_text(column.iloc[position])!r} ({locate(column, position)}{name})"


def _warn_of_flags(flags: list[str], codes: np.ndarray, column: pd.Series) -> None:
    counts: Counter[str] = Counter()
    for flag, n in zip(flags, np.bincount(codes).tolist(), strict=True):
        if flag:
            counts[flag] += n
    name = f" of {column.name}" if column.name else ""
    if n_intervals := counts.pop(_HAD_INTERVAL, 0):
        first = np.flatnonzero(codes == flags.index(_HAD_INTERVAL))[0]
        warn(
            f"Some values{name} come with intervals ({n_intervals:,} in all), such as "
            f"{_quote(column, first)}. The numbers were kept and the intervals dropped."
        )
    if counts:
        listed = ", ".join(f"{flag!r} on {n:,}" for flag, n in counts.most_common())
        warn(
            f"Some values{name} carry flags: {listed}. The numbers were kept and the flags "
            "dropped. At Eurostat, b is a break in the series, e an estimate, p provisional and u "
            "unreliable."
        )
