"""Checks of the pseudo-residuals, which are standard normal under the model."""

from typing import Any, Final

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv, ndtri

from pm_mvhmm.panel.dims import TIME
from pm_mvhmm.plots.colours import NEUTRAL, legend_inches, state_colours, state_legend, text_colour
from pm_mvhmm.plots.inputs import interval_ends, interval_name, panel_of
from pm_mvhmm.plots.subplots import AxesLike, subplot_grid
from pm_mvhmm.plots.tick_labels import as_text, label_axis
from pm_mvhmm.results import Fit
from pm_mvhmm.support.underflow import ignores_underflow

_MOST_LAGS: Final = 10
_MOST_QUANTILES: Final = 2000
_MOST_VECTOR_POINTS: Final = 5000  # More would make a PDF slow to open.


@ignores_underflow
def plot_residuals(
    fit: Fit, y: Any = None, *, prob: float = 0.9, ax: AxesLike = None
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
    ax : Axes or array of Axes, optional
        Four, or a single Axes to divide into four. By default, a new figure.

    Returns
    -------
    numpy.ndarray of Axes, shape (2, 2)
    """
    panel, ends = panel_of(fit, y), np.array(interval_ends(prob))
    residuals, states = fit.residuals(panel), fit.decode(panel).to_numpy()
    by_matrix = residuals["matrix"].to_numpy()
    by_cell = residuals["cell"].to_numpy().reshape(*by_matrix.shape, -1)
    if np.isnan(by_matrix).all():
        raise ValueError("Every value of y is missing (NaN), so there are no residuals to plot.")

    axes = subplot_grid(ax, (2, 2), 2, (4, 3.2), legend_inches(fit.n_states) + 0.2)
    (matrices, by_time), (cells, lags) = axes
    _draw_matrix_quantiles(matrices, by_matrix, ends)
    _draw_by_time(by_time, by_matrix, state_colours(fit.n_states)[states])
    limit = by_time.axhspan(*ndtri(ends), color=NEUTRAL, alpha=0.4, lw=0, zorder=0)
    limit.set_label(interval_name(prob))
    label_axis(by_time.xaxis, as_text(residuals.get_index(TIME)))
    for values in np.moveaxis(by_cell, 2, 0):
        _, expected, ordered = _quantile_points(values)
        cells.plot(expected, ordered, color=text_colour(), lw=0.8, alpha=0.6)
    for subplot, title in ((matrices, "Matrices"), (cells, "Each cell")):
        subplot.axline((0, 0), slope=1, color="grey", lw=0.8, ls="--")
        subplot.set(title=title, xlabel="Normal quantile", ylabel="Residual")
    _draw_lags(lags, by_cell)
    state_legend(axes, fit.n_states, [limit])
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


def _draw_by_time(ax: Axes, residuals: np.ndarray, colours: np.ndarray) -> None:
    """Draw (unit, time) residuals, with the units side by side within each time."""
    n_units, n_times = residuals.shape
    units, times = np.nonzero(~np.isnan(residuals))
    ax.scatter(
        times + 0.7 * ((units + 0.5) / n_units - 0.5),
        residuals[units, times],
        s=7,
        c=colours[units, times],
        linewidths=0,
        rasterized=len(units) > _MOST_VECTOR_POINTS,
    )
    ax.set(title="Matrices by time", xlabel="Time", ylabel="Residual", xlim=(-0.5, n_times - 0.5))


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
    ax.set(title="Each cell's memory", xlabel="Lag", ylabel="Autocovariance")
    ax.set_xlim(0.5, max(len(lags), 1) + 0.5)
