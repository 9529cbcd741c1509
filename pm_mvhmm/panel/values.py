"""Turn the column of values into numbers, working out its decimal mark."""

from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pm_mvhmm.messages import locate, warn
from pm_mvhmm.panel.cells import cell_text, distinct_cells
from pm_mvhmm.panel.numerals import DECIMAL_MARKS, is_missing_mark, parse_numbers, split_flag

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
        Further cells that mean missing.
    separator : str or None
        What divided the file's fields, which hints at its decimal mark.
    """

    decimal: str | None
    na_values: list[Any]
    separator: str | None


def read_values(column: pd.Series, style: NumberFormat) -> np.ndarray:
    """Convert a column to float64, of shape (n_records,), with NaN for missing."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        readings = _read_each_way(column, style)
        values = readings[style.decimal] if style.decimal else _reconcile(readings, column, style)
    return np.where(np.isin(values, _missing_codes(column, style)), np.nan, values)


def _missing_codes(column: pd.Series, style: NumberFormat) -> np.ndarray:
    """Return the numbers among `na_values`, so that -99 also matches -99.0."""
    texts = [mark for mark in style.na_values if isinstance(mark, str)]
    typed = [float(mark) for mark in style.na_values if _is_typed_number(mark)]
    codes = np.append(parse_numbers(texts, style.decimal or "."), typed)
    return codes.astype(np.float32) if column.dtype in ("float32", "Float32") else codes


def _read_each_way(column: pd.Series, style: NumberFormat) -> _Readings:
    """Read bare numbers all at once, and then whatever is left one distinct cell at a time."""
    marks = style.decimal or DECIMAL_MARKS
    texts = _texts_of(column)
    readings = {mark: parse_numbers(texts, mark) for mark in marks}
    is_left = np.isnan(list(readings.values())).all(axis=0)
    if declared := [mark.strip() for mark in style.na_values if isinstance(mark, str)]:
        is_left |= np.asarray(pc.is_in(texts, pa.array(declared, texts.type)))
    if is_left.any():
        for mark, numbers in _read_irregular(column[is_left], style).items():
            readings[mark][is_left] = numbers
    return readings


def _texts_of(column: pd.Series) -> pa.Array:
    """Return the trimmed cells that are text, with null for any other."""
    if column.dtype == object or not pd.api.types.is_string_dtype(column.dtype):
        column = [cell if isinstance(cell, str) else None for cell in column.tolist()]
    return pc.ascii_trim_whitespace(pa.array(column, pa.large_string()))


def _read_irregular(column: pd.Series, style: NumberFormat) -> _Readings:
    """Read marks for missing, flagged numbers and numbers stored as such. Refuse the rest."""
    codes, cells = distinct_cells(column)
    declared = set(map(cell_text, style.na_values))
    stored = np.full(len(cells), np.nan)
    digits, flags = [""] * len(cells), [""] * len(cells)
    for i, cell in enumerate(cells):
        if _is_typed_number(cell):
            stored[i] = cell
        elif (text := cell_text(cell)) not in declared and not is_missing_mark(text):
            digits[i], flags[i] = split_flag(text)

    readings = {mark: parse_numbers(digits, mark) for mark in style.decimal or DECIMAL_MARKS}
    is_unread = (np.isnan(list(readings.values())).all(axis=0) & list(map(bool, digits)))[codes]
    if is_unread.any():
        first = int(is_unread.argmax())
        convention = f" with the decimal mark {style.decimal!r}" if style.decimal else ""
        raise ValueError(
            f"The value {_quote(column, first)} is not a number{convention}. "
            f"Records like that: {is_unread.sum():,}. Correct them, or if the text "
            f"means missing, pass na_values=[{cell_text(column.iloc[first])!r}]."
        )
    _warn_of_flags(flags, np.bincount(codes))
    return {mark: np.fmax(numbers, stored)[codes] for mark, numbers in readings.items()}


def _reconcile(readings: _Readings, column: pd.Series, style: NumberFormat) -> np.ndarray:
    """Settle values such as 1,234 by those that can be read only one way."""
    point, comma = readings["."], readings[","]
    is_doubtful = (point < comma) | (point > comma)
    if not is_doubtful.any():
        return np.fmax(point, comma)
    needs_point = (np.isnan(comma) & ~np.isnan(point)).any()
    needs_comma = (np.isnan(point) & ~np.isnan(comma)).any()
    if needs_point != needs_comma:
        return point if needs_point else comma

    # A mark read as a thousands separator gives the larger number.
    has_comma = np.abs(point) > np.abs(comma)
    example = int((has_comma if has_comma.any() else is_doubtful).argmax())
    doubt = (
        f"The value {_quote(column, example)} has either a decimal mark or a thousands separator, "
        "and the other values do not settle which. Pass decimal='.' or decimal=','."
    )
    # What is left is 1.234. Beside 987 that looks like a count, and beside commas like a decimal.
    is_like_counts, is_like_decimals = (point == comma).any(), style.separator == ","
    is_continental = style.separator == ";" or (is_like_counts and not is_like_decimals)
    if has_comma.any() or needs_comma or is_continental:
        raise ValueError(doubt)
    if is_like_counts or not is_like_decimals:
        warn(f"{doubt} It was read as a decimal point.")
    return point


def _is_typed_number(cell: Any) -> bool:
    return not isinstance(cell, str) and isinstance(cell, Real | Decimal)


def _quote(column: pd.Series, position: int) -> str:
    return f"{cell_text(column.iloc[position])!r} ({locate(column, position)})"


def _warn_of_flags(flags: list[str], n_records: np.ndarray) -> None:
    counts: Counter[str] = Counter()
    for flag, n in zip(flags, n_records.tolist(), strict=True):
        if flag:
            counts[flag] += n
    if counts:
        listed = ", ".join(f"{flag!r} on {n:,}" for flag, n in counts.most_common())
        warn(
            f"Some values carry flags: {listed}. The numbers were kept and the flags dropped. At "
            "Eurostat, b is a break in the series, e an estimate, p provisional and u unreliable."
        )
