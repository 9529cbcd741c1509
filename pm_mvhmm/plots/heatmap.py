"""Matrices as grids of coloured cells."""

from typing import Any, Final

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap, Normalize
from matplotlib.image import AxesImage
from matplotlib.text import Text

from pm_mvhmm.plots.tick_labels import POINTS_PER_INCH, text_size

_SMALLEST_FONT: Final = 5
_LUMINANCE: Final = np.array([0.299, 0.587, 0.114, 0])
_LOWER_LEFT: Final = np.array([[-0.5, 0.5], [-0.15, 0.5], [-0.5, 0.15]])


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
    ax: Axes, image: AxesImage, values: np.ndarray, bounds: np.ndarray | None, spec: str
) -> None:
    """Write each cell's value in the format `spec`, and under it any `bounds`, (2, row, col)."""
    texts = {at: f"{values[at]:{spec}}" for at in np.ndindex(values.shape)}
    if bounds is not None:
        for at in texts:
            texts[at] += f"\n[{bounds[0][at]:{spec}}, {bounds[1][at]:{spec}}]"
    texts = {at: text.replace("-", "−") for at, text in texts.items()}
    largest = rcParams["font.size"] * 0.9
    box = np.array(text_size(texts.values(), largest))
    is_dark = image.to_rgba(values) @ _LUMINANCE < 0.5
    for (row, col), text in texts.items():
        colour = "white" if is_dark[row, col] else "black"
        ax.add_artist(CellText(col, row, text, largest, box, color=colour))


class CellText(Text):
    """Text that shrinks to fit its cell, and is left out while it would be too small to read."""

    def __init__(
        self, x: int, y: int, text: str, largest: float, box: np.ndarray, **style: Any
    ) -> None:
        super().__init__(x, y, text, ha="center", va="center", size=largest, **style)
        self.set_in_layout(False)
        self._largest, self._box = largest, box  # `box` is in points, at the `largest` font size.

    def draw(self, renderer: RendererBase) -> None:
        """Draw at the size that the cell now has room for, if it is in view."""
        assert isinstance(self.axes, Axes)
        centre = np.array(self.get_position())
        middle, corner = self.axes.transData.transform([centre, centre + 0.5])
        cell = 2 * abs(corner - middle) * POINTS_PER_INCH / self.axes.figure.dpi
        size = self._largest * min(1, *(0.86 * cell / self._box))
        self.set_fontsize(max(size, _SMALLEST_FONT))
        self.set_visible(size >= _SMALLEST_FONT and self.axes.bbox.contains(*middle))
        super().draw(renderer)
