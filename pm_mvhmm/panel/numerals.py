"""Recognise how a value is written: a number in either convention, a flag, a mark for missing."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

DECIMAL_MARKS = ".,"

_OTHER_MARK = {".": ",", ",": "."}
_TO_ASCII = str.maketrans("−’\u00a0\u202f\u2009．，０１２３４５６７８９", "-'   .,0123456789")
_MISSING_MARKS = {"", ":", ".", "..", "...", "…", "na", "n/a", "n.a.", "#n/a", "<na>", "nan"}
_MISSING_MARKS |= {"null", "none"}
_FLAGGED_MISSING = re.compile(r": ?\(?[a-z]{0,3}\)? ?(@[a-z])?")
# Eurostat's flags come in alphabetical order, which tells them from words and from units.
_FLAGGED = re.compile(r"(.*\d)(?:\s+|\s*\()((?=[a-z])b?c?d?e?f?i?n?p?r?s?u?z?)\)?")


def decimal_mark(decimal: str | None, thousands: str | None) -> str | None:
    """Check the two arguments, and return the decimal mark that they settle, if any."""
    if decimal not in (None, *DECIMAL_MARKS):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if thousands is not None and str(thousands).translate(_TO_ASCII) not in (*".,", *" '"):
        raise ValueError(
            f"thousands must be ',', '.', a space or an apostrophe, not {thousands!r}."
        )
    if decimal is not None and decimal == thousands:
        raise ValueError(f"decimal and thousands cannot both be {decimal!r}.")
    return decimal or _OTHER_MARK.get(thousands or "")


def is_missing_mark(text: str) -> bool:
    """Tell whether the text is one of the usual ways to say that there is no value."""
    lowered = text.lower()
    return lowered in _MISSING_MARKS or bool(_FLAGGED_MISSING.fullmatch(lowered))


def split_flag(text: str) -> tuple[str, str]:
    """Separate ``9.4 b`` into its number, in ASCII, and its flag, which may be empty."""
    text = text.translate(_TO_ASCII)
    flagged = _FLAGGED.fullmatch(text)
    return (flagged[1], flagged[2]) if flagged else (text, "")


def is_number(text: str) -> bool:
    """Tell whether the text is a number in either convention, with or without a flag."""
    digits, _ = split_flag(text)
    return any(re.match(_number_pattern(mark), digits) for mark in DECIMAL_MARKS)


def parse_numbers(texts: pa.Array | list[str], decimal: str) -> np.ndarray:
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
