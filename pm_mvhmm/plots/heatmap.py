"""Matrices as grids of coloured cells, with numbers that give way where an area is too small."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, Final, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Colormap, Normalize
from matplotlib.image import AxesImage
from matplotlib.text import Text

from pm_mvhmm.plots.colours import ink_on, state_colours
from pm_mvhmm.plots.text import POINTS_PER_INCH, text_size

Pair: TypeAlias = tuple[float, float]

_SMALLEST_FONT: Final = 6
_STATE_FONT: Final = 7
_FILL: Final = 0.88  # the share of its area's width and height that a text may take

_DASH: Final = np.array([[-0.22, 0], [0.22, 0]])
_LOWER_LEFT: Final = np.array([[-0.5, 0.5], [-0.15, 0.5], [-0.5, 0.15]])


class Wording(NamedTuple):
    """A text, with its largest font size, and the width and height in points that it then needs."""

    text: str
    size: float
    box: Pair

    @classmethod
    def of(cls, texts: Sequence[str], size: float) -> list["Wording"]:
        """Give all `texts` the box of the largest, so that equal cells shrink them alike."""
        box = text_size(texts, size)
        return [cls(text, size, box) for text in texts]


class CellText(Text):
    """The first of its `wordings` that can shrink to fit an area and still be read, if any.

    The area's `centre` and `extent` are in the coordinates of the data.
    """

    def __init__(
        self, centre: Pair, extent: Pair, wordings: Sequence[Wording], colour: str
    ) -> None:
        first = wordings[0]
        super().__init__(*centre, first.text, ha="center", va="center", size=first.size, c=colour)
        self.set_in_layout(False)
        self._extent, self._wordings = extent, wordings

    def draw(self, renderer: Any) -> None:
        """Draw at the size that the area now has room for, if it is in view."""
        assert isinstance(self.axes, Axes)
        centre = np.array(self.get_position())
        middle, corner = self.axes.transData.transform([centre, centre + self._extent])
        room = _FILL * abs(corner - middle) * POINTS_PER_INCH / self.axes.figure.dpi
        self.set_visible(False)
        for text, largest, box in self._wordings:
            if (size := largest * min(1, *(room / box))) >= min(_SMALLEST_FONT, largest):
                self.set_text(text)
                self.set_verticalalignment("center" if "\n" in text else "center_baseline")
                self.set_fontsize(size)
                self.set_visible(self.axes.bbox.contains(*middle))
                break
        super().draw(renderer)


def number_states(ax: Axes, areas: Iterable[tuple[int, Pair, Pair]], n_states: int) -> None:
    """Write its state's number in each area, given as (state, centre, extent). −1 has none."""
    inks = [ink_on(colour) for colour in state_colours(n_states)]
    # Digits have no descenders, so they need less height than a line of text.
    box = text_size([str(n_states - 1)], _STATE_FONT)[0], _STATE_FONT
    for state, centre, extent in areas:
        if state >= 0:
            wording = Wording(str(state), _STATE_FONT, box)
            ax.add_artist(CellText(centre, extent, [wording], inks[state]))


def runs_of(path: np.ndarray) -> list[tuple[int, int]]:
    """Return the start and the stop of each run of equal values."""
    return list(pairwise([0, *(np.flatnonzero(np.diff(path)) + 1).tolist(), len(path)]))


def draw_heatmap(ax: Axes, values: np.ndarray, cmap: Colormap | str, norm: Normalize) -> AxesImage:
    """Draw a matrix with its first row on top, and each cell centred on whole numbers."""
    ax.grid(False)
    return ax.imshow(values, cmap, norm, aspect="auto", interpolation="nearest", origin="upper")


def draw_corners(ax: Axes, image: AxesImage, bounds: np.ndarray) -> None:
    """Colour each cell's lower left and upper right corners by its `bounds`, (2, row, col)."""
    centres = np.indices(bounds.shape[1:])[::-1].reshape(2, -1).T[:, None]
    triangles = np.concatenate([centres + _LOWER_LEFT, centres - _LOWER_LEFT])
    corners = PolyCollection(
        list(triangles), array=bounds.ravel(), cmap=image.cmap, norm=image.norm, linewidths=0
    )
    ax.add_collection(corners, autolim=False)


def write_numbers(
    images: Sequence[AxesImage], layers: np.ndarray, specs: list[str], size: float
) -> None:
    """Write the (layer, image, row, col) estimates and any bounds, all in the same way.

    Where there is no room, the bounds are left out, and then the later of the `specs` are tried.
    """
    cells = list(np.ndindex(layers.shape[1:]))
    forms = [("{0:{s}}\n[{1:{s}}, {2:{s}}]", specs[0])] if len(layers) > 1 else []
    choices = [
        Wording.of([form.format(*layers[:, *at], s=spec).replace("-", "−") for at in cells], size)
        for form, spec in [*forms, *(("{0:{s}}", spec) for spec in specs)]
    ]
    colours = [image.to_rgba(values) for image, values in zip(images, layers[0], strict=True)]
    for (k, row, col), *own in zip(cells, *choices, strict=True):
        images[k].axes.add_artist(CellText((col, row), (1, 1), own, ink_on(colours[k][row, col])))


def mark_negatives(ax: Axes, image: AxesImage, values: np.ndarray) -> None:
    """Put a dash in each negative cell, since both ends of a diverging scale are dark in grey."""
    centres = np.argwhere(values < 0)[:, None, ::-1]
    inks = [ink_on(colour) for colour in image.to_rgba(values)[values < 0]]
    dashes = _Dashes(list(centres + _DASH), colors=inks, linewidths=0.5, zorder=4)
    ax.add_collection(dashes, autolim=False)


class _Dashes(LineCollection):
    """Minus signs, which are drawn after the cells' numbers, and only in their absence."""

    def draw(self, renderer: Any) -> None:
        assert isinstance(self.axes, Axes)
        if not any(isinstance(text, CellText) and text.get_visible() for text in self.axes.texts):
            super().draw(renderer)
