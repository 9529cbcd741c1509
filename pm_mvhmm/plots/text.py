"""Labels as plain text: how they are written, how much room they take, and how to make them fit."""

import heapq
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, Final

import pandas as pd
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

POINTS_PER_INCH: Final = 72

#: Text properties that keep Matplotlib from reading a label as mathematics or TeX.
LITERAL_TEXT: Final[dict[str, Any]] = {"parse_math": False, "usetex": False}

_LINE_HEIGHT: Final = 1.25  # in font sizes
_HINTING: Final = 1.08  # Text drawn in pixels can be this much wider than its outline.


def as_text(labels: pd.Index) -> list[str]:
    """Write labels as a user would: dates without a midnight, and tuples without brackets."""
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        return list(labels.astype(str))
    return [", ".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in labels]


def text_size(texts: Iterable[str], font: FontProperties | float) -> tuple[float, float]:
    """Return the width and height, in points, of a box that holds any one of `texts`."""
    font = font.copy() if isinstance(font, FontProperties) else FontProperties(size=font)
    split = [text.split("\n") for text in longest(texts)]
    width = max((_line_width(line, font) for lines in split for line in lines), default=0)
    n_lines = max(map(len, split), default=1)
    return _HINTING * width, _LINE_HEIGHT * n_lines * font.get_size_in_points()


def text_inches(texts: Iterable[str], size: float) -> float:
    """Return the width of the widest of `texts`."""
    return text_size(texts, size)[0] / POINTS_PER_INCH


def longest(texts: Iterable[str]) -> list[str]:
    """Return the candidates for the largest text, so that thousands need not be measured."""
    return heapq.nlargest(40, texts, key=lambda text: (text.count("\n"), len(text)))


def wrapped(text: str, inches: float, size: float) -> str:
    """Break `text` between its words, into even lines of at most `inches` where the words allow."""
    options = (_filled(text, share * inches, size) for share in (0.7, 0.85, 1))
    lines = min(options, key=len)
    return "\n".join(lines)


def _filled(text: str, inches: float, size: float) -> list[str]:
    lines: list[str] = []
    for paragraph in text.split("\n"):
        first, *rest = paragraph.split(" ")
        lines.append(first)
        for word in rest:
            if text_inches([joined := f"{lines[-1]} {word}"], size) <= inches:
                lines[-1] = joined
            else:
                lines.append(word)
    return lines


def shortened(text: str, inches: float, size: float) -> str:
    """Replace the middle of `text` by an ellipsis, if it is wider than `inches`."""
    shown, kept = text, len(text)
    while kept > 4 and (width := text_inches([shown], size)) > inches:
        kept = max(min(kept - 2, int(kept * inches / width)), 4)
        shown = f"{text[: kept - kept // 3]}…{text[-(kept // 3) :]}"
    return shown


@lru_cache(maxsize=4096)
def _line_width(line: str, font: FontProperties) -> float:
    return text_to_path.get_text_width_height_descent(line, font, ismath=False)[0]
