"""Matrices as grids of coloured cells."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Colormap, Normalize
from matplotlib.image import AxesImage

from pm_mvhmm.plots.cell_text import CellText, Wording
from pm_mvhmm.plots.colours import ink_on

_DASH: Final = np.array([[-0.22, 0], [0.22, 0]])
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
    images: Sequence[AxesImage], layers: np.ndarray, specs: list[str], size: float
) -> None:
    """Write the (layer, image, row, col) estimates and any bounds, all in the same way.

    Where there is no room, the bounds are left out, and then the later of the `specs` are tried.
    """
    cells = list(np.ndindex(layers.shape[1:]))
    forms = [("{0:{s}}\n[{1:{s}}, {2:{s}}]", specs[0])] * (len(layers) > 1)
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
