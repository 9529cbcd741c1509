"""The room that a plot has, in a new figure or the user's axes, and the subplots that fill it."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, Final, TypeAlias, cast

import numpy as np
from matplotlib import pyplot as plt
from matplotlib import rcParams, rcParamsDefault
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Rectangle
from matplotlib.transforms import Bbox, ScaledTranslation, Transform, blended_transform_factory

from pm_mvhmm.plots.text import LITERAL_TEXT, POINTS_PER_INCH, shortened, text_inches, wrapped

AxesLike: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None

_MOST_SUBPLOTS: Final = 120
_USUAL_FONT: Final = 10  # the font size that the plots' inches are meant for
_PRINT_FONT: Final = 8
_SMALL: Final = 7 / 8  # the size of lesser text, as a share of that of labels
_BOLD: Final = 0.85  # the width of plain text, as a share of that of bold
_NARROW: Final = 5  # inches
_WIDTHS: Final = (2, 40)  # inches. A larger number is likely to be in millimetres or points.
_LABEL_SHARE: Final = 0.55  # of a narrow figure's width, which one tick label may take
_PADDING: Final = 0.13  # inches that the constrained layout leaves around a line of subplots
_GAP: Final = 0.6  # font sizes between the subplots' labels and a legend or a heading
_KEY_SPACING: Final = {"handlelength": 1.1, "handletextpad": 0.4, "columnspacing": 1.1}  # likewise


def require_few_subplots(n_subplots: int, remedy: str) -> None:
    """Refuse a figure that would take minutes to draw and could not be read."""
    if n_subplots > _MOST_SUBPLOTS:
        raise ValueError(f"This plot would have {n_subplots:,} panels, too many to read. {remedy}")


class Layout:
    """Arranges one plot: `divide` the width, make the `grid`, draw, and `finish`.

    Sizes are asked for in inches as they suit 10-point text, and follow the font.

    Attributes
    ----------
    font, small, ticks : float
        The sizes in points of labels and titles, of lesser text, and of tick labels.
    scale : float
        The factor from the sizes that are asked for to those on the page.
    is_narrow : bool
        Whether the figure is about as wide as a journal's column.
    across : int
        The number of subplots side by side.
    each : float
        The width in inches of each, with its labels.
    """

    def __init__(self, ax: AxesLike, width: float | None) -> None:
        self._given = [] if ax is None else _axes_in(ax)
        self._room: Any = None if width is None else _checked_width(width, ax)
        figure_width, self._height = self._room or math.inf, math.inf
        self._has_whole_figure = not self._given or _fill_their_figure(self._given)
        if self._given:
            figure: Any = self._given[0].figure
            inches = _share_of_figure(self._given) * figure.bbox.size / figure.dpi
            self._room, self._height = inches
            figure_width = figure.figure.get_figwidth()
        self.is_narrow = figure_width < _NARROW
        is_default = rcParams["font.size"] == rcParamsDefault["font.size"]
        self._is_print = is_default and (self.is_narrow or width is not None)
        self.font = _PRINT_FONT if self._is_print else rcParams["font.size"]
        self.small, self.scale = _SMALL * self.font, self.font / _USUAL_FONT
        usual = FontProperties(size=rcParams["ytick.labelsize"]).get_size_in_points()
        self.ticks = self.small if self._is_print else usual

    def divide(
        self, n_subplots: int, most: int, least: float, ideal: float, margin: float = 0
    ) -> None:
        """Choose `across` and `each`, for a line of `n_subplots` that may wrap.

        Each subplot should be `least` wide, and is `ideal` if there is no limit. The line also has
        a `margin`, for labels that its subplots share.
        """
        least, ideal, margin = (self.scale * inches for inches in (least, ideal, margin))
        options = [_evenly(n_subplots, n) for n in range(1, most + 1)]
        if self._room is None:
            self._room = options[-1] * ideal + margin
        room = self._room - margin
        self.across = max(n for n in options if n == 1 or n * least <= room)
        if len(self._given) > 1:
            self.across = len({_place(ax)[0] for ax in self._given})
        elif self._given:  # The height is fixed too, so a squeeze is shared between the two.
            self.across = max(
                (n for n in options if n >= self.across),
                key=lambda n: min(room / n / least, self._height / math.ceil(n_subplots / n) / 1.2),
            )
        self.each = room / self.across

    def grid(self, shape: tuple[int, ...], height: Any, by_column: bool = False) -> np.ndarray:
        """Return an array of axes of this `shape`, each `height` inches tall without its labels.

        If `shape` has two dimensions, each index of the first starts a new line, and may have its
        own height. With `by_column`, each has a column instead.
        """
        if len(self._given) == math.prod(shape):
            axes = np.array(self._given).reshape(shape)
        elif by_column:
            axes = self._new_grid(shape[::-1], height).T
        else:
            axes = self._new_grid(shape, height)
        self._axes = axes
        for ax in axes.flat:
            self.set_fonts(ax)
        return axes

    def single(self, width: float, height: float) -> Axes:
        """Return the only subplot, which is `width` wide if there is no limit."""
        self.divide(1, 1, width, width)
        return self.grid((1,), height)[0]

    def set_fonts(self, ax: Axes) -> None:
        """Give the labels of `ax` their sizes, unless those are the style's."""
        if self._is_print:
            ax.tick_params(which="both", labelsize=self.ticks, pad=2)
            ax.tick_params(length=2.5)
            for axis in (ax.xaxis, ax.yaxis):
                axis.label.set_fontsize(self.font)
                axis.labelpad = 3

    def fitted(self, texts: Sequence[str], n_sides: int = 1) -> list[str]:
        """Return tick labels, with any shortened that would leave a narrow plot no room.

        Labels on several sides of the plot share that allowance.
        """
        if not self.is_narrow:
            return list(texts)
        inches = _LABEL_SHARE * self._room / n_sides
        return [shortened(text, inches, self.ticks) for text in texts]

    def title(self, ax: Axes, text: str, margin: float = 0.45) -> None:
        """Give `ax` a title, in lines no wider than it is without the `margin` of its labels."""
        text = self._in_lines(text, self.each, margin)
        ax.set_title(text, size=self.font, pad=0.45 * self.font, **LITERAL_TEXT)

    def head(self, text: str) -> None:
        """Write `text` above all the subplots."""
        ax, style = self.leftmost()[0], {"size": self.font, "weight": "bold", **LITERAL_TEXT}
        text = self._in_lines(text, _BOLD * self._room, 0.85)
        if self._has_whole_figure:
            ax.figure.suptitle(text, **style)
            return
        heading = ax.annotate(
            text,
            xy=(0, 1),
            xycoords=(ax.transAxes, ax.title),
            xytext=(0, _GAP * self.font),
            textcoords="offset points",
            va="bottom",
            **style,
        )
        rise = (heading.get_window_extent().y1 - ax.bbox.y1) / ax.figure.dpi
        _lay_out_height_only(heading, ax, inches_from(ax, 1), rise)

    def colour_bar(
        self, image: Any, axes: Sequence[Axes], label: str, side: str = "bottom", **options: Any
    ) -> None:
        """Put a colour bar beside `axes`, or in a narrow figure on another `side`."""
        figure: Any = axes[0].figure
        place = {"location": "right", "aspect": 25, "pad": 0.02}
        # Only a layout engine keeps a bar below the axes clear of their labels.
        if self.is_narrow and figure.get_layout_engine():
            height = max(Bbox.union([ax.bbox for ax in axes]).height / figure.dpi, 0.25)
            place = {
                "location": side,
                "aspect": 35,
                "pad": 0.05 / height,
                "fraction": 0.12 / height,
            }
        bar = figure.colorbar(image, ax=list(axes), label=label, **place, **options)
        self.set_fonts(bar.ax)

    def finish(self, keys: Sequence[Any] = (), label: str = "") -> None:
        """Add a legend of any `keys`, and make a new figure tall enough for all the labels.

        Any `label` names the vertical axis of the first subplot of each line.
        """
        lines = lines_of(self._axes)
        figure: Any = lines[0][0].figure
        if keys:
            self._add_legend(keys)
        labels = sum(max(map(_labels_height, line)) + _PADDING for line in lines)
        if self._has_whole_figure:
            labels += sum(_height(each) + _PADDING for each in [*figure.legends, *figure.texts])
        if self._given:
            height = (self._height - labels) / len(lines)
        else:
            bars = [ax for ax in figure.axes if self.is_narrow and ax not in self._axes]
            labels += sum(_labels_height(bar) + 2 * _PADDING for bar in bars)
            figure.set_figheight(self._heights.sum() + labels)
            height = self._heights.min()
        for ax in self.leftmost() if label else []:
            ax.set_ylabel(wrapped(label, height + _PADDING, self.font), **LITERAL_TEXT)
        figure.align_ylabels([ax for ax in self.leftmost() if ax.get_subplotspec()])

    def lowest(self) -> list[Axes]:
        """Return the subplots that have no other below them."""
        return list({_place(ax)[0]: ax for line in lines_of(self._axes) for ax in line}.values())

    def leftmost(self) -> list[Axes]:
        """Return the first subplot of each line."""
        return [line[0] for line in lines_of(self._axes)]

    def _in_lines(self, text: str, inches: float, margin: float) -> str:
        """Wrap `text` to `inches` less a `margin`, and shorten any word that is still too wide."""
        inches = max(inches - margin * self.scale, inches / 2)
        lines = wrapped(text, inches, self.font).split("\n")
        return "\n".join(shortened(line, inches, self.font) for line in lines)

    def _add_legend(self, keys: Sequence[Any]) -> None:
        # A plot's neighbours may leave it less than its share, if they have wider labels.
        inches = self._room if self._has_whole_figure else 0.8 * self._room
        style = {
            "handles": keys,
            "ncols": _legend_columns(keys, inches, self.small),
            "fontsize": self.small,
            "frameon": False,
            "labelspacing": 0.3,
            "borderpad": 0,
            "borderaxespad": _GAP,
            **_KEY_SPACING,
        }
        if self._has_whole_figure:
            self.leftmost()[0].figure.legend(loc="outside lower center", **style)
        else:
            _legend_below(lines_of(self._axes), style)

    def _new_grid(self, shape: tuple[int, ...], height: Any) -> np.ndarray:
        n_subplots, lines = math.prod(shape), math.ceil(shape[-1] / self.across)
        heights = np.broadcast_to(height, n_subplots // shape[-1]).repeat(lines)
        size, self._heights = (len(heights), self.across), heights
        if not self._given:
            figure: Any = plt.figure(figsize=(self._room, heights.sum()), layout="constrained")
            # The usual gaps are shares of the figure, which would add up over a tall one.
            figure.get_layout_engine().set(hspace=0, h_pad=0.46 * _PADDING)
            grid = figure.add_gridspec(*size, height_ratios=heights)
        elif len(self._given) == 1 and (spec := self._given[0].get_subplotspec()):
            figure, grid = self._given[0].figure, spec.subgridspec(*size, height_ratios=heights)
            self._given[0].remove()
        else:
            raise ValueError(
                f"This plot needs {n_subplots} Axes, but `ax` has {len(self._given)}. Pass one for "
                "each panel, or a single subplot to divide among them."
            )
        places = np.arange(math.prod(size)).reshape(-1, lines * self.across)[:, : shape[-1]]
        return np.array([figure.add_subplot(grid[int(at)]) for at in places.flat]).reshape(shape)


def lines_of(axes: np.ndarray) -> list[list[Axes]]:
    """Group `axes` as they lie on the page, from the top left."""
    lines: dict[float, list[Axes]] = {}
    for ax in sorted(axes.flat, key=_place):
        lines.setdefault(_place(ax)[1], []).append(ax)
    return [lines[top] for top in sorted(lines, reverse=True)]


def _share_of_figure(axes: Sequence[Axes]) -> np.ndarray:
    """Return the shares of their figure's width and height that `axes` and their labels have."""
    figure: Any = axes[0].figure
    boxes = []
    for ax in axes:
        spec = ax.get_subplotspec()
        boxes.append(spec.get_position(figure) if spec else ax.get_position())
    margins = figure.subplotpars
    usual = [margins.right - margins.left, margins.top - margins.bottom]
    return np.minimum(np.divide(Bbox.union(boxes).size, usual), 1)


def _fill_their_figure(axes: Sequence[Axes]) -> bool:
    """Whether `axes` are alone in a figure that will make room for its own legend and title."""
    figure: Any = axes[0].figure
    if not figure.get_constrained_layout() or figure.legends or figure.texts:
        return False
    return len(figure.axes) == len(axes) and np.allclose(_share_of_figure(axes), 1)


def _legend_columns(keys: Sequence[Any], inches: float, size: float) -> int:
    """Return the fewest columns that give a legend of at most `inches` the fewest lines."""
    spacing = sum(_KEY_SPACING.values()) * size / POINTS_PER_INCH
    widths = [text_inches([key.get_label()], size) + spacing for key in keys]
    for n_lines in range(1, len(keys)):
        n_columns = math.ceil(len(keys) / n_lines)
        if sum(column.max() for column in np.array_split(widths, n_columns)) <= inches:
            return n_columns
    return 1


def _legend_below(lines: list[list[Axes]], style: dict[str, Any]) -> None:
    """Hang a legend under the labels of these `lines` of subplots, up to their right edge."""
    ax, rightmost = lines[-1][0], max(lines, key=len)[-1]
    depth = max(each.bbox.y0 - _with_labels(each).y0 for each in lines[-1]) / ax.figure.dpi
    place = blended_transform_factory(rightmost.transAxes, inches_from(ax, 0))
    legend = ax.legend(loc="upper right", bbox_to_anchor=(1, -depth), bbox_transform=place, **style)
    drop = (ax.bbox.y0 - legend.get_window_extent().y0) / ax.figure.dpi
    _lay_out_height_only(legend, ax, inches_from(ax, 0), -drop)


def _lay_out_height_only(artist: Artist, ax: Axes, origin: Transform, inches: float) -> None:
    """Make room for an `artist` of `ax` that reaches some `inches` above an `origin`.

    The artist spans several subplots. The layout would narrow `ax` by the overhang, so it is given
    a thin blank post to measure instead.
    """
    if cast(Any, ax.figure).get_layout_engine():
        artist.set_in_layout(False)
        post = Rectangle((0, 0), 0.01, inches, transform=origin, color="none", clip_on=False)
        ax.add_artist(post)


def inches_from(ax: Axes, y: float) -> Transform:
    """Return coordinates in inches, from the bottom left corner of `ax` or, for `y` 1, the top."""
    return ax.figure.dpi_scale_trans + ScaledTranslation(0, y, cast(Any, ax.transAxes))


def _axes_in(ax: AxesLike) -> list[Axes]:
    given = list(np.asarray(ax, dtype=object).flat)
    if not (given and all(isinstance(one, Axes) for one in given)):
        raise TypeError(f"`ax` must be a Matplotlib Axes, or several, not {ax!r}.")
    return given


def one_axes(ax: Any) -> Axes | None:
    """Check the `ax` of a plot that has a single subplot."""
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"`ax` must be one Matplotlib Axes, not {type(ax).__name__}.")
    return ax


def _checked_width(width: Any, ax: AxesLike) -> float:
    if ax is not None:
        raise ValueError("`width` is that of a new figure, so pass either it or `ax`.")
    if not (isinstance(width, Real) and _WIDTHS[0] <= float(width) <= _WIDTHS[1]):
        raise ValueError(
            f"`width` must be a number of inches from {_WIDTHS[0]} to {_WIDTHS[1]}, such as 3.4 "
            f"for a journal's column, not {width!r}."
        )
    return float(width)


def _evenly(n_subplots: int, most_across: int) -> int:
    """Return how many subplots to put side by side, so that the last line is nearly full."""
    return math.ceil(n_subplots / math.ceil(n_subplots / most_across))


def _place(ax: Axes) -> tuple[float, float]:
    """Return the left and the top of `ax`, as shares of its figure."""
    box = ax.get_position(original=True)
    return round(box.x0, 4), round(box.y1, 4)


def _labels_height(ax: Axes) -> float:
    """Return the inches that the labels of `ax` take above and below it."""
    return (_with_labels(ax).height - ax.bbox.height) / ax.figure.dpi


def _with_labels(ax: Axes) -> Bbox:
    return cast(Bbox, ax.get_tightbbox(for_layout_only=True))


def _height(artist: Any) -> float:
    """Return the height of a legend or a text in inches."""
    return artist.get_window_extent().height / artist.figure.dpi
