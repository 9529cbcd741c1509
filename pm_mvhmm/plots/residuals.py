"""Checks of the pseudo-residuals, which are standard normal under the model."""

from typing import Any, Final

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv, ndtri

from pm_mvhmm.panel.dims import TIME
from pm_mvhmm.plots.colours import NEUTRAL, marker_keys, scatter_states, text_colour
from pm_mvhmm.plots.inputs import evaluated, interval_ends, interval_name
from pm_mvhmm.plots.subplots import AxesLike, Layout
from pm_mvhmm.plots.text import as_text
from pm_mvhmm.plots.tick_labels import label_axis, turn_if_crowded
from pm_mvhmm.results import Fit
from pm_mvhmm.results.residuals import pseudo_residuals

_TITLES: Final = ("Matrices", "Matrices by time", "Each cell", "Each cell's memory")
_MOST_LAGS: Final = 10
_MOST_QUANTILES: Final = 2000
_MOST_VECTOR_POINTS: Final = 5000  # More would make a PDF slow to open.


def plot_residuals(
    fit: Fit, y: Any = None, *, prob: float = 0.9, width: float | None = None, ax: AxesLike = None
) -> np.ndarray:
    """Check the model against `Fit.residuals`, in four subplots.

    The top two are for whole matrices: a normal quantile plot, and the residuals by time and
    decoded state. The bottom two have one line for each cell of the matrix: its quantile plot,
    and its autocovariance about 0 at each lag, which is 0 under the model.

    Parameters
    ----------
    fit : Fit
    y : DataArray or array_like, optional
        By default, the fitted panel.
    prob : float
        The probability that any one point of the top subplots lies within the limits shown.
    width : float, optional
        The width of a new figure in inches, such as 3.4 for a journal's column.
    ax : Axes or array of Axes, optional
        Four, or a single Axes to divide into four. By default, a new figure.

    Returns
    -------
    numpy.ndarray of Axes, shape (2, 2)
    """
    model, ends = evaluated(fit, y), np.array(interval_ends(prob))
    residuals, states = pseudo_residuals(model), model.best_paths()
    by_matrix = residuals["matrix"].to_numpy()
    by_cell = residuals["cell"].to_numpy().reshape(*by_matrix.shape, -1)
    if np.isnan(by_matrix).all():
        raise ValueError("Every value of y is missing (NaN), so there are no residuals to plot.")

    layout = Layout(ax, width)
    layout.divide(2, 2, 1.5, 4)
    axes = layout.grid((2, 2), min(0.7 * layout.each, 2.4 * layout.scale))
    (matrices, by_time), (cells, lags) = axes
    _draw_matrix_quantiles(matrices, by_matrix, ends)
    _draw_by_time(by_time, by_matrix, states, fit.n_states, 2 if layout.is_narrow else 3)
    limit = by_time.axhspan(*ndtri(ends), color=NEUTRAL, alpha=0.4, lw=0, zorder=0)
    limit.set_label(interval_name(prob))
    times = layout.fitted(as_text(residuals.get_index(TIME)))
    label_axis(by_time.xaxis, times)
    turn_if_crowded(by_time.xaxis, times, layout.each - 0.6 * layout.scale, 2)
    for values in np.moveaxis(by_cell, 2, 0):
        _, expected, ordered = _quantile_points(values)
        cells.plot(expected, ordered, color=text_colour(), lw=0.8, alpha=0.6)
    for subplot in (matrices, cells):
        subplot.axline((0, 0), slope=1, color="grey", lw=0.8, ls="--")
        subplot.set(xlabel="Normal quantile", ylabel="Residual")
    _draw_lags(lags, by_cell)
    for subplot, title in zip(axes.flat, _TITLES, strict=True):
        layout.title(subplot, title)
    layout.finish([*marker_keys(fit.n_states), limit])
    return axes


def _quantile_points(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the ranks, normal quantiles and values of a Q-Q plot, thinned if there are many."""
    ordered = np.sort(values[~np.isnan(values)])
    ranks = np.arange(1, len(ordered) + 1)
    expected = ndtri((ranks - 0.5) / len(ordered))
    kept: slice | np.ndarray = slice(None)
    if len(ordered) > _MOST_QUANTILES:
        evenly = np.linspace(expected[0], expected[-1], _MOST_QUANTILES)
        kept = np.unique(expected.searchsorted(evenly))
    return ranks[kept], expected[kept], ordered[kept]


def _draw_matrix_quantiles(ax: Axes, residuals: np.ndarray, ends: np.ndarray) -> None:
    ranks, expected, ordered = _quantile_points(residuals)
    # The r-th smallest of n uniform values is Beta(r, n + 1 − r).
    limits = ndtri(betaincinv(ranks, ranks[-1] + 1 - ranks, ends[:, None]))
    ax.fill_between(expected, *limits, color=NEUTRAL, alpha=0.4, lw=0)
    ax.plot(expected, ordered, ".", color=text_colour(), ms=3)


def _draw_by_time(
    ax: Axes, residuals: np.ndarray, states: np.ndarray, n_states: int, size: float
) -> None:
    """Draw (unit, time) residuals, with the units side by side within each time."""
    n_units, n_times = residuals.shape
    units, times = np.nonzero(~np.isnan(residuals))
    x = times + 0.7 * ((units + 0.5) / n_units - 0.5)
    points = scatter_states(ax, x, residuals[units, times], states[units, times], n_states, size)
    points.set_rasterized(len(units) > _MOST_VECTOR_POINTS)
    ax.set(xlabel="Time", ylabel="Residual", xlim=(-0.5, n_times - 0.5))


def _draw_lags(ax: Axes, residuals: np.ndarray) -> None:
    """Draw the autocovariance about 0 of each cell of (unit, time, cell) `residuals`."""
    lags = np.arange(1, min(_MOST_LAGS + 1, residuals.shape[1]))
    means = np.empty((len(lags), residuals.shape[2]))
    for lag in lags:
        products = np.ma.masked_invalid(residuals[:, lag:] * residuals[:, :-lag])
        means[lag - 1] = products.mean(axis=(0, 1)).filled(np.nan)
    ax.plot(lags, means, ".-", color=text_colour(), lw=0.8, ms=4, alpha=0.6)
    ax.axhline(0, color="grey", lw=0.8, ls="--")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set(xlabel="Lag", ylabel="Autocovariance")
    ax.set_xlim(0.5, max(len(lags), 1) + 0.5)
