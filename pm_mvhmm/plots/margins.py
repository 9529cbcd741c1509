"""The legend, heading and titles around a plot, which follow its figure's width.

A legend or a heading spans all the subplots, but belongs to one. The constrained layout would
shrink that one to make room, so both report only their height to the layout.
"""

import math
from collections.abc import Sequence
from typing import Any, Final

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox, IdentityTransform

from pm_mvhmm.plots.text import LITERAL_TEXT, POINTS_PER_INCH, shortened, text_size, wrapped

_SMALLEST_TITLE: Final = 7  # points

# All in font sizes.
_HANDLE: Final = 1.1
_AFTER_HANDLE: Final = 0.4
_BETWEEN_COLUMNS: Final = 1.1
_GAP: Final = 0.6


def share_of_figure(axes: Sequence[Axes]) -> np.ndarray:
    """Return the shares of their figure's width and height that `axes` and their labels have."""
    figure: Any = axes[0].figure
    boxes = [
        spec.get_position(figure) if (spec := ax.get_subplotspec()) else ax.get_position()
        for ax in axes
    ]
    margins = figure.subplotpars
    usual = [margins.right - margins.left, margins.top - margins.bottom]
    return np.minimum(np.divide(Bbox.union(boxes).size, usual), 1)


class LegendBelow(Artist):
    """Keeps a legend under the labels of some `axes`, in as many columns as now have room.

    The legend is an ordinary one, of the first of `axes`. Once that is removed or replaced, this
    does nothing.
    """

    def __init__(self, axes: Sequence[Axes], keys: Sequence[Any], size: float) -> None:
        super().__init__()
        self._subplots, self._keys, self._size = list(axes), list(keys), size
        self._share = share_of_figure(axes)[0]
        self._n_columns = self._columns_with_room()
        self._legend: Any = self._new_legend()
        self.set_clip_on(False)

    def get_tightbbox(self, renderer: Any = None) -> Bbox | None:
        """Place the legend, and return the room that it needs."""
        box = self._place(renderer)
        return None if box is None else _height_only(box, self._subplots[0])

    def draw(self, renderer: Any) -> None:
        """Place the legend, which its Axes draws afterwards."""
        self._place(renderer)

    def _place(self, renderer: Any) -> Bbox | None:
        host = self._subplots[0]
        if not (self._legend.get_visible() and self._legend in host.get_children()):
            return None
        if (n_columns := self._columns_with_room()) != self._n_columns:
            self._n_columns = n_columns
            self._legend = self._new_legend()
        gap = _GAP * self._size * host.figure.dpi / POINTS_PER_INCH
        span = Bbox.union([ax.bbox for ax in self._subplots])
        width = self._legend.get_window_extent(renderer).width
        # A legend that is wider than the subplots reaches under the labels on their left.
        left = span.x1 - max(width, (span.width + width) / 2)
        top = min(_bottom(ax, renderer) for ax in self._subplots) - gap
        corner = (max(left, host.figure.bbox.x0 + gap / 2), top)
        self._legend.set_bbox_to_anchor(corner, IdentityTransform())
        return self._legend.get_window_extent(renderer)

    def _columns_with_room(self) -> int:
        """Return the fewest columns that give the fewest lines."""
        figure, count = self._subplots[0].figure, len(self._keys)
        room = self._share * figure.bbox.width * POINTS_PER_INCH / figure.dpi - self._size
        extra = (_HANDLE + _AFTER_HANDLE + _BETWEEN_COLUMNS) * self._size
        widths = [text_size([key.get_label()], self._size)[0] + extra for key in self._keys]
        for n in (math.ceil(count / lines) for lines in range(1, count + 1)):
            if sum(map(max, np.array_split(widths, n))) - _BETWEEN_COLUMNS * self._size <= room:
                return n
        return 1

    def _new_legend(self) -> Any:
        legend = self._subplots[0].legend(
            handles=self._keys,
            ncols=self._n_columns,
            loc="upper left",
            frameon=False,
            fontsize=self._size,
            handlelength=_HANDLE,
            handletextpad=_AFTER_HANDLE,
            columnspacing=_BETWEEN_COLUMNS,
            labelspacing=0.3,
            borderpad=0,
            borderaxespad=0,
        )
        legend.set_in_layout(False)
        return legend


class Heading(Annotation):
    """A line of text above the title of `ax`, from its left edge."""

    def __init__(self, ax: Axes, text: str, size: float) -> None:
        super().__init__(
            text,
            xy=(0, 1),
            xycoords=(ax.transAxes, ax.title),
            xytext=(0, _GAP * size),
            textcoords="offset points",
            va="bottom",
            size=size,
            weight="bold",
            clip_on=False,
            **LITERAL_TEXT,
        )
        self._subplot = ax

    def get_tightbbox(self, renderer: Any = None) -> Bbox:
        """Return the room that it needs."""
        return _height_only(self.get_window_extent(renderer), self._subplot)


class TitleFitter(Artist):
    """Keeps a `title` within some `inches` less a `margin`, or their share of a resized figure.

    Once the title has been changed by hand, this does nothing.
    """

    def __init__(self, title: Text, inches: float, margin: float) -> None:
        super().__init__()
        self._title, self._inches, self._margin = title, inches, margin
        self._source = self._shown = title.get_text()
        self._size, self._ratio = float(title.get_fontsize()), math.nan
        self._first_width = self._figure_width()
        self.set_clip_on(False)
        self._fit()

    def get_tightbbox(self, renderer: Any = None) -> None:
        """Fit the title while the layout is measured. This artist takes no room itself."""
        self._fit()

    def _figure_width(self) -> float:
        figure: Any = self._title.figure
        return figure.figure.get_figwidth()

    def _fit(self) -> None:
        ratio = self._figure_width() / self._first_width
        if ratio == self._ratio or self._title.get_text() != self._shown:
            return
        size = min(self._size, max(ratio * self._size, _SMALLEST_TITLE))
        inches = max(ratio * self._inches - self._margin, ratio * self._inches / 2)
        lines = wrapped(self._source, inches, size).split("\n")
        self._ratio, self._shown = ratio, "\n".join(shortened(x, inches, size) for x in lines)
        self._title.set(text=self._shown, fontsize=size)


def _height_only(box: Bbox, ax: Axes) -> Bbox:
    figure: Any = ax.figure
    if figure.get_layout_engine() is None:  # Then only a tight crop asks, and needs it all.
        return box
    return Bbox.from_extents(ax.bbox.x0, box.y0, ax.bbox.x1, box.y1)


def _bottom(ax: Axes, renderer: Any) -> float:
    """Return the lowest pixel of `ax`, its insets and their labels."""
    boxes = [ax.bbox, *(inset.get_tightbbox(renderer) for inset in ax.child_axes)]
    boxes += [ax.xaxis.get_tightbbox(renderer)] if ax.axison else []
    return min(box.y0 for box in boxes if box is not None)
