"""Tick labels that are shown as typed, and thinned when drawn so that they never overlap."""

import heapq
import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, Final, cast

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.axis import Axis, XAxis
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import Formatter, Locator, NullLocator

POINTS_PER_INCH: Final = 72

#: Text properties that keep Matplotlib from reading a label as mathematics or TeX.
LITERAL_TEXT: Final[dict[str, Any]] = {"parse_math": False, "usetex": False}

_LINE_HEIGHT: Final = 1.25  # in font sizes
_HINTING: Final = 1.08  # Text drawn in pixels can be this much wider than its outline.
_OVERHANG: Final = 5  # points that a label may reach past the end of its axis


def as_text(labels: pd.Index) -> list[str]:
    """Write labels as a user would: dates without a midnight, and tuples without brackets."""
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        return list(labels.astype(str))
    return [", ".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in labels]


def text_size(texts: Iterable[str], font: FontProperties | float | str) -> tuple[float, float]:
    """Return the width and height, in points, of a box that holds any one of `texts`."""
    font = font.copy() if isinstance(font, FontProperties) else FontProperties(size=font)
    split = [text.split("\n") for text in _longest(texts)]
    width = max((_line_width(line, font) for lines in split for line in lines), default=0)
    n_lines = max(map(len, split), default=1)
    return _HINTING * width, _LINE_HEIGHT * n_lines * font.get_size_in_points()


def text_inches(texts: Iterable[str], size: float | str | None = None) -> float:
    """Return the width of the widest of `texts`, by default as a tick label."""
    return text_size(texts, size or rcParams["ytick.labelsize"])[0] / POINTS_PER_INCH


def tick_label_size(axis: Axis, texts: Iterable[str]) -> tuple[float, float, float]:
    """Return the `text_size` of `texts` as tick labels of `axis`, and their rotation in degrees."""
    label = axis.get_major_ticks(1)[0].label1
    return *text_size(texts, label.get_fontproperties()), label.get_rotation()


def axis_length(axis: Axis) -> float:
    """Return the length of `axis` in points."""
    box = axis.axes.bbox
    pixels = box.width if isinstance(axis, XAxis) else box.height
    return pixels * POINTS_PER_INCH / axis.axes.figure.dpi


def label_axis(
    axis: Axis,
    texts: Sequence[str],
    *,
    size: float | None = None,
    may_rotate: bool = False,
    anchor: int | None = None,
) -> None:
    """Put `texts` at 0, 1, 2 and so on.

    With `may_rotate`, they are turned by 90° if more then fit. If only every n-th has room, the
    ones shown are counted from the position `anchor`.
    """
    axis.set_major_locator(NonOverlappingLocator(texts, anchor))
    axis.set_major_formatter(LiteralFormatter(texts))
    axis.set_minor_locator(NullLocator())
    if size is not None:
        axis.set_tick_params(labelsize=size)
    if may_rotate:
        width, height, _ = tick_label_size(axis, texts)
        # The layout has yet to run, and may leave the axis shorter than it is now.
        if width > height and (width + height / 2) * len(texts) > 0.85 * axis_length(axis):
            axis.set_tick_params(labelrotation=90)


class NonOverlappingLocator(Locator):
    """Ticks at every n-th label in view, for the least n at which none touch."""

    def __init__(self, texts: Sequence[str], anchor: int | None) -> None:
        self._count, self._longest, self._anchor = len(texts), _longest(texts), anchor

    def __call__(self) -> Sequence[float]:
        """Return the ticks for the present view."""
        return self.tick_values(*cast(Axis, self.axis).get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        """Return the ticks for a view from `vmin` to `vmax`."""
        low, high = sorted((vmin, vmax))
        per_point = (high - low) / max(axis_length(cast(Axis, self.axis)), 1)
        extent, gap = self._room()
        stride = _round_up((extent + gap) * per_point)
        inset = max(extent / 2 - _OVERHANG, 0) * per_point if stride > 1 else 0
        in_view = range(max(math.ceil(low), 0), min(math.floor(high) + 1, self._count))
        first = max(math.ceil(low + inset), 0)
        if self._anchor is not None:
            first += (self._anchor - first) % stride
        elif stride >= 10:  # Multiples of the stride look round where labels count from 0.
            first += -first % stride
        ticks = [at for at in range(first, in_view.stop, stride) if at <= high - inset]
        return ticks or list(in_view[len(in_view) // 2 :][:1])

    def _room(self) -> tuple[float, float]:
        """Return the points that a label takes along the axis, and the gap to leave after it."""
        width, height, rotation = tick_label_size(cast(Axis, self.axis), self._longest)
        angle = np.radians(rotation + (0 if isinstance(self.axis, XAxis) else 90))
        along, across = abs(np.cos(angle)), abs(np.sin(angle))
        return along * width + across * height, along * height / 2


class LiteralFormatter(Formatter):
    """The label at each whole position."""

    def __init__(self, texts: Sequence[str]) -> None:
        self._texts = list(texts)

    def __call__(self, x: float, pos: int | None = None) -> str:
        """Return the label nearest to `x`."""
        return self._texts[round(x)] if -0.5 < x < len(self._texts) - 0.5 else ""

    def format_ticks(self, values: list[float]) -> list[str]:
        """Return the labels. Ticks that a zoom adds lack `LITERAL_TEXT`, so set it on them all."""
        axes, name = cast(Axis, self.axis).axes, "x" if isinstance(self.axis, XAxis) else "y"
        for sibling in getattr(axes, f"get_shared_{name}_axes")().get_siblings(axes):
            for tick in getattr(sibling, f"{name}axis").get_major_ticks(len(values)):
                tick.label1.set(**LITERAL_TEXT)
                tick.label2.set(**LITERAL_TEXT)
        return [self(value) for value in values]


def _longest(texts: Iterable[str]) -> list[str]:
    """Return the candidates for the largest text, so that thousands need not be measured."""
    return heapq.nlargest(40, texts, key=lambda text: (text.count("\n"), len(text)))


@lru_cache(maxsize=4096)
def _line_width(line: str, font: FontProperties) -> float:
    return text_to_path.get_text_width_height_descent(line, font, ismath=False)[0]


def _round_up(stride: float) -> int:
    if stride <= 8:
        return max(math.ceil(stride), 1)
    power = 10 ** math.floor(math.log10(stride))
    return next(step * power for step in (1, 2, 3, 4, 5, 10) if step * power >= stride)
