"""The states' row and column covariances."""

import math
from typing import Any, Final

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from pm_mvhmm.plots.colours import state_colours
from pm_mvhmm.plots.heatmap import draw_corners, draw_heatmap, mark_negatives, write_numbers
from pm_mvhmm.plots.inputs import (
    interval_name,
    intervals_of,
    require_fit,
    side_names,
    with_bounds,
)
from pm_mvhmm.plots.subplots import AxesLike, Layout, lines_of
from pm_mvhmm.plots.text import text_inches
from pm_mvhmm.plots.tick_labels import label_axis, turn_if_crowded
from pm_mvhmm.results import Fit
from pm_mvhmm.results.intervals.rule import Intervals

_LABEL_SIZE: Final = 7
_TALLEST: Final = 3.8  # inches, for all the states' matrices of one side in a narrow figure
_GAP: Final = 0.15  # inches between two matrices
_MOST_NUMBERED: Final = 8  # Larger matrices have no room for numbers.


def plot_covariances(
    fit: Fit,
    *,
    correlation: bool = False,
    posterior: Any = None,
    prob: float = 0.9,
    width: float | None = None,
    ax: AxesLike = None,
) -> np.ndarray:
    """Show each state's `row_cov`, and below them each state's `col_cov`.

    The states share a colour scale. Column covariances have a determinant of 1, so the row
    covariances carry the volume. In the heavy-tailed families, both are scale matrices.
    A negative entry that has no room for its number has a dash, which shows its sign in grey.
    With classes of units, these are the covariances of the average class, which each class
    multiplies by its scale from `plot_classes`.

    Parameters
    ----------
    fit : Fit
    correlation : bool
        Show correlations instead, which suits states of very different volumes.
    posterior : InferenceData or DataTree, optional
        Draws for this fit, as from `bootstrap` or `sample`. Adds intervals,
        as the colours of each cell's lower left and upper right corners, and as numbers where
        those have room.
    prob : float
        The probability of each central interval.
    width : float, optional
        The width of a new figure in inches, such as 3.4 for a journal's column.
    ax : Axes or array of Axes, optional
        One for each subplot, or a single Axes to divide among them. By default, a new figure.

    Returns
    -------
    numpy.ndarray of Axes, shape (2, state)
    """
    fitted = require_fit(fit)
    layout, intervals = Layout(ax, width), intervals_of(fit, posterior, prob)
    sides = [_matrices(intervals, name, correlation) for name in ("row_cov", "col_cov")]
    labels = [layout.fitted(names) for names in side_names(fitted.reference)]
    axes = _subplots(layout, fit.n_states, labels, has_bounds=posterior is not None)
    for line, name, stack, texts in zip(axes, ("Row", "Column"), sides, labels, strict=True):
        label = f"{name} {'correlation' if correlation else 'covariance'}"
        if posterior is not None:
            label += f"\nCorners: {interval_name(prob)}"
        _draw_matrices(layout, line, stack, label)
        _label_matrices(layout, line, texts)
    layout.finish()
    return axes


def _subplots(
    layout: Layout, n_states: int, labels: list[list[str]], has_bounds: bool
) -> np.ndarray:
    counts = np.array([len(texts) for texts in labels])
    cell = np.where(counts > _MOST_NUMBERED, 0.135, 0.85 if has_bounds else 0.45)
    ideal = np.clip(cell * counts, 1.7, 3.6)
    names = max(text_inches(texts, _LABEL_SIZE) for texts in labels) / layout.scale
    least = 0.85 if counts.max() > _MOST_NUMBERED else max(0.85, 0.19 * counts.max())
    margin = names + (0.1 if layout.is_narrow else 1.2)
    layout.divide(n_states, 4, least, ideal.max() + _GAP, margin)
    side = layout.each - _GAP * layout.scale
    if layout.is_narrow:  # Matrices are squashed, so that the figure fits on a page.
        ideal = np.minimum(0.4 * counts, _TALLEST / math.ceil(n_states / layout.across))
    heights = np.minimum(side, layout.scale * ideal)
    return layout.grid((2, n_states), heights)


def _matrices(intervals: Intervals, name: str, correlation: bool) -> np.ndarray:
    """Return the row or the column matrices and any bounds, (layer, state, size, size)."""
    cov = intervals.values[name]
    if correlation:
        return with_bounds(intervals, intervals.of_correlation(cov), "correlations")
    return with_bounds(intervals, intervals.of_covariance(cov, name == "row_cov"), "covariances")


def _draw_matrices(layout: Layout, axes: np.ndarray, layers: np.ndarray, label: str) -> None:
    """Draw the (layer, state, size, size) estimates and any bounds, on one colour scale."""
    limit = float(np.nanmax(abs(layers)))
    norm, specs = Normalize(-limit, limit), ["z.2f"] if 0.5 <= limit < 100 else [".2g"]
    if 0.01 <= limit < 0.5:  # Two digits of an entry near 0 may be too long for its cell.
        specs.append("z.3f" if limit < 0.1 else "z.2f")
    images = []
    for k, (ax, colour) in enumerate(zip(axes, state_colours(len(axes)), strict=True)):
        image = draw_heatmap(ax, layers[0, k], "RdBu_r", norm)
        images.append(image)
        if len(layers) > 1:
            draw_corners(ax, image, layers[1:, k])
        mark_negatives(ax, image, layers[0, k])
        layout.title(ax, f"State {k}", margin=0)
        ax.spines[:].set(color=colour, linewidth=2 * layout.scale, visible=True)
    if layers.shape[-1] <= _MOST_NUMBERED:
        write_numbers(images, layers, specs, layout.small)
    layout.colour_bar(image, list(axes), label, ticks=MaxNLocator(4, symmetric=True))


def _label_matrices(layout: Layout, axes: np.ndarray, texts: list[str]) -> None:
    """Name the entries, along the left and the bottom of all the states' matrices."""
    size, lowest = _LABEL_SIZE * max(layout.scale, 1), lines_of(axes)[-1]
    for ax in axes:
        for axis in (ax.xaxis, ax.yaxis):
            label_axis(axis, texts, size=size)
        turn_if_crowded(ax.xaxis, texts, layout.each - _GAP, len(texts))
        is_left, is_low = ax in layout.leftmost() and any(texts), ax in lowest and any(texts)
        ax.tick_params(left=is_left, labelleft=is_left, bottom=is_low, labelbottom=is_low)
