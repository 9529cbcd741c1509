"""The axes to draw on: the user's own, or those of a new figure."""

import math
from collections.abc import Sequence
from typing import Final, TypeAlias

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

AxesLike: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None

_MOST_SUBPLOTS: Final = 120
_USUAL_FONT: Final = 10  # the font size that the plots' inches are meant for


def one_subplot(ax: Axes | None, width: float, height: float) -> Axes:
    """Return `ax`, or the axes of a new figure of this size in inches."""
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"`ax` must be one Matplotlib Axes, not {type(ax).__name__}.")
    return ax or _new_figure(width, height).add_subplot()


def subplots_across(n_subplots: int, most_across: int) -> int:
    """Return how many subplots to put side by side, so that the last line is nearly full."""
    return math.ceil(n_subplots / math.ceil(n_subplots / most_across))


def require_few_subplots(n_subplots: int, remedy: str) -> None:
    """Refuse a figure that would take minutes to draw and could not be read."""
    if n_subplots > _MOST_SUBPLOTS:
        raise ValueError(f"This plot would have {n_subplots:,} panels, too many to read. {remedy}")


def subplot_grid(
    ax: AxesLike,
    shape: tuple[int, ...],
    most_across: int,
    each: tuple[float, float | Sequence[float]],
    margin: float = 0,
) -> np.ndarray:
    """Return an array of axes of this `shape`, with at most `most_across` side by side.

    `ax` has one Axes for each subplot, or is a single Axes to divide among them. Without it, a new
    figure gives `each` subplot a width and height in inches, and adds `margin` to the total width.
    If `shape` has two dimensions, there may be one height for each index of the first.
    """
    across = subplots_across(shape[-1], most_across)
    n_subplots, lines = math.prod(shape), math.ceil(shape[-1] / across)
    heights = np.broadcast_to(each[1], n_subplots // shape[-1]).repeat(lines)
    down = len(heights)
    if ax is None:
        figure = _new_figure(across * each[0] + margin, heights.sum())
        grid = figure.add_gridspec(down, across, height_ratios=heights)
    else:
        given = np.asarray(ax, dtype=object).ravel()
        if not all(isinstance(one, Axes) for one in given):
            raise TypeError(f"`ax` must be a Matplotlib Axes, or several, not {ax!r}.")
        if len(given) == n_subplots:
            return given.reshape(shape)
        if len(given) != 1 or given[0].get_subplotspec() is None:
            raise ValueError(
                f"This plot needs {n_subplots} Axes, but `ax` has {len(given)}. Pass one for each "
                "panel, or a single subplot to divide among them."
            )
        figure = given[0].figure
        grid = given[0].get_subplotspec().subgridspec(down, across, height_ratios=heights)
        given[0].remove()
    places = np.arange(down * across).reshape(-1, lines * across)[:, : shape[-1]]
    return np.array([figure.add_subplot(grid[int(at)]) for at in places.flat]).reshape(shape)


def _new_figure(width: float, height: float) -> Figure:
    scale = max(1, plt.rcParams["font.size"] / _USUAL_FONT)
    return plt.figure(figsize=(scale * width, scale * height), layout="constrained")
