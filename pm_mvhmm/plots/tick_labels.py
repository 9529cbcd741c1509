"""Tick labels that are shown as typed, and thinned when drawn so that they never overlap."""

import math
from collections.abc import Iterable, Sequence
from typing import Final, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis, YAxis
from matplotlib.ticker import Formatter, Locator, LogFormatterSciNotation, NullLocator

from pm_mvhmm.plots.text import LITERAL_TEXT, POINTS_PER_INCH, longest, text_size

_OVERHANG: Final = 5  # points that a label may reach past the end of its axis


def _tick_label_size(axis: Axis, texts: Iterable[str]) -> tuple[float, float, float]:
    """Return the `text_size` of `texts` as tick labels of `axis`, and their rotation in degrees."""
    label = axis.get_major_ticks(1)[0].label1
    return *text_size(texts, label.get_fontproperties()), label.get_rotation()


def _axis_length(axis: Axis) -> float:
    """Return the length of `axis` in points."""
    box = axis.axes.bbox
    pixels = box.width if isinstance(axis, XAxis) else box.height
    return pixels * POINTS_PER_INCH / axis.axes.figure.dpi


def label_axis(
    axis: Axis, texts: Sequence[str], *, size: float | None = None, anchor: int | None = None
) -> None:
    """Put `texts` at 0, 1, 2 and so on.

    If only every n-th has room, the ones shown are counted from the position `anchor`.
    """
    axis.set_major_locator(NonOverlappingLocator(texts, anchor))
    axis.set_major_formatter(LiteralFormatter(texts))
    axis.set_minor_locator(NullLocator())
    if size is not None:
        axis.set_tick_params(labelsize=size)


def label_blocks(axis: YAxis, texts: Sequence[str], edges: np.ndarray) -> None:
    """Put each of `texts` in the middle of its block of lines, between two of the `edges`."""
    axis.set_major_locator(_BlockLocator(texts, edges))
    axis.set_major_formatter(
        LiteralFormatter(np.repeat(texts, np.diff(edges).astype(int)).tolist())
    )
    axis.set_tick_params(length=0)


def turn_if_crowded(axis: XAxis, texts: Sequence[str], inches: float, wanted: int) -> None:
    """Turn the labels by 90° if fewer than `wanted` would fit side by side in `inches`."""
    width, height, _ = _tick_label_size(axis, texts)
    is_crowded = (width + height / 2) * min(wanted, len(texts)) > inches * POINTS_PER_INCH
    # Short numbers, such as ages, are easier to read upright with some left out.
    if is_crowded and not all(text.isdigit() and len(text) < 4 for text in texts):
        axis.set_tick_params(labelrotation=90)


class NonOverlappingLocator(Locator):
    """Ticks at every n-th label in view, for the least n at which none touch."""

    def __init__(self, texts: Sequence[str], anchor: int | None) -> None:
        self._count, self._longest, self._anchor = len(texts), longest(texts), anchor

    def __call__(self) -> Sequence[float]:
        """Return the ticks for the present view."""
        return self.tick_values(*cast(Axis, self.axis).get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        """Return the ticks for a view from `vmin` to `vmax`."""
        low, high = sorted((vmin, vmax))
        per_point = (high - low) / max(_axis_length(cast(Axis, self.axis)), 1)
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
        width, height, rotation = _tick_label_size(cast(Axis, self.axis), self._longest)
        angle = np.radians(rotation + (0 if isinstance(self.axis, XAxis) else 90))
        along, across = abs(np.cos(angle)), abs(np.sin(angle))
        return along * width + across * height, along * height / 2


class _BlockLocator(Locator):
    """A tick in the middle of what is in view of each block. Small ones give way to large ones."""

    def __init__(self, texts: Sequence[str], edges: np.ndarray) -> None:
        self._longest, self._edges = longest(texts), edges

    def __call__(self) -> Sequence[float]:
        axis = cast(Axis, self.axis)
        low, high = sorted(axis.get_view_interval())
        least = _tick_label_size(axis, self._longest)[1] * (high - low) / max(_axis_length(axis), 1)
        edges = self._edges.clip(low, high)
        sizes, middles = np.diff(edges), (edges[:-1] + edges[1:]) / 2
        ticks: list[float] = []
        for middle in middles[np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]]:
            if all(abs(middle - other) >= least for other in ticks):
                ticks.append(middle)
        return sorted(ticks)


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


def thin_log_labels(ax: Axes) -> None:
    """If `ax` has been given a log scale, keep the labels between its powers of ten apart."""
    if type(ax.yaxis.get_minor_formatter()) is LogFormatterSciNotation:
        ax.yaxis.set_minor_formatter(_SparseLogFormatter(labelOnlyBase=False))


def label_factors(axis: YAxis) -> None:
    """Label a log scale with plain numbers: powers of ten, and where there is room 2 and 5."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(_FactorFormatter())


class _SparseLogFormatter(LogFormatterSciNotation):
    """Matplotlib's labels for minor ticks, without those that would touch another."""

    def format_ticks(self, values: list[float]) -> list[str]:
        return _kept_apart(cast(Axis, self.axis), values, super().format_ticks(values))


class _FactorFormatter(Formatter):
    """Labels for the minor ticks at 2 and 5 times a power of ten, likewise."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if f"{x:.1e}".startswith(("2.0", "5.0")) else ""

    def format_ticks(self, values: list[float]) -> list[str]:
        return _kept_apart(cast(Axis, self.axis), values, super().format_ticks(values))


def _kept_apart(axis: Axis, values: list[float], labels: list[str]) -> list[str]:
    """Blank those `labels` of minor ticks on a log scale that would touch another."""
    low, high = np.sort(np.log10(axis.get_view_interval()))
    # An exponent makes a label taller than a line of text.
    least = 1.2 * _tick_label_size(axis, ["0"])[1] * (high - low) / max(_axis_length(axis), 1)
    taken = [place for place in np.log10(axis.get_majorticklocs()) if low <= place <= high]
    for at, place in enumerate(np.log10(values)):
        if (
            labels[at]
            and low <= place <= high
            and all(abs(place - other) >= least for other in taken)
        ):
            taken.append(place)
        else:
            labels[at] = ""
    return labels


def _round_up(stride: float) -> int:
    if stride <= 8:
        return max(math.ceil(stride), 1)
    power = 10 ** math.floor(math.log10(stride))
    return next(step * power for step in (1, 2, 3, 4, 5, 10) if step * power >= stride)
