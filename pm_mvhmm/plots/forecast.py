"""One unit's past and forecast, cell by cell."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from pm_mvhmm.panel.dims import COL, ROW, TIME, UNIT
from pm_mvhmm.panel.given_covariates import of_units
from pm_mvhmm.plots.colours import NEUTRAL, legend_inches, state_colours, state_legend, text_colour
from pm_mvhmm.plots.inputs import interval_ends, interval_name, label_positions, panel_of
from pm_mvhmm.plots.subplots import AxesLike, require_few_subplots, subplot_grid
from pm_mvhmm.plots.tick_labels import LITERAL_TEXT, as_text, label_axis, text_inches
from pm_mvhmm.results import Fit
from pm_mvhmm.support.arguments import whole_number
from pm_mvhmm.support.underflow import ignores_underflow


@ignores_underflow
def plot_forecast(
    fit: Fit,
    steps: int = 4,
    y: Any = None,
    *,
    unit: Any = None,
    rows: Any = None,
    cols: Any = None,
    history: int = 40,
    posterior: Any = None,
    covariates: Any = None,
    prob: float = 0.9,
    ax: AxesLike = None,
) -> np.ndarray:
    """Show one unit's series and its forecast from `Fit.forecast`, in one subplot for each cell.

    Observations have the colour of their decoded state, or are grey where lags condition on them.
    The forecast is a median and an interval.

    Parameters
    ----------
    fit : Fit
    steps : int
        The number of times to look ahead.
    y : DataArray or array_like, optional
        The panel to forecast from. By default, the fitted one.
    unit : label, optional
        By default, the first of those with the most observed cells.
    rows, cols : label or sequence of labels, optional
        The cells to show. By default, all.
    history : int
        The most past times to show. The forecast uses all of them.
    posterior : InferenceData or DataTree, optional
        Draws, as from `bootstrap` or `sample`. Includes the parameters' uncertainty.
    covariates : xarray.Dataset or dict, optional
        Their future values, as for `Fit.forecast`.
    prob : float
        The probability of the central interval.
    ax : Axes or array of Axes, optional
        One for each subplot, or a single Axes to divide among them. By default, a new figure.

    Returns
    -------
    numpy.ndarray of Axes, shape (row, col)
    """
    panel, (low, high) = panel_of(fit, y), interval_ends(prob)
    fullest = panel.count((TIME, ROW, COL)).to_numpy().argmax()
    place = [fullest] if unit is None else label_positions(panel, UNIT, unit)
    series = panel.isel({UNIT: place})
    if len(series) > 1:
        raise ValueError(f"`unit` must be one label, not {unit!r}.")
    cells = {ROW: label_positions(panel, ROW, rows), COL: label_positions(panel, COL, cols)}
    shape = len(cells[ROW]), len(cells[COL])
    require_few_subplots(shape[0] * shape[1], "Choose some `rows` or `cols`.")
    shown = {TIME: slice(-whole_number(history, "history"), None)}
    options = {"posterior": posterior, "covariates": of_units(covariates, panel, place)}
    forecast = fit.forecast(steps, series, quantiles=[low, 0.5, high], **options)
    ahead = forecast["quantiles"].isel(cells).to_numpy()[:, 0]
    past = series.isel({**cells, **shown})
    states = fit.decode(series).reindex({TIME: past[TIME]}, fill_value=-1).to_numpy()[0]
    colours = np.vstack([state_colours(fit.n_states), to_rgba(NEUTRAL)])[states]

    (name,), row_names, col_names = (as_text(past.get_index(dim)) for dim in (UNIT, ROW, COL))
    titles = [f"{name}\n{row}, {col}" for row, col in product(row_names, col_names)]
    ticks = as_text(past.get_index(TIME)) + [f"+{step + 1}" for step in range(steps)]
    each = (max(2.4, text_inches(titles, "medium")) + 0.6, 2.9 if shape[0] == 1 else 2.4)
    axes = subplot_grid(ax, shape, 6, each, legend_inches(fit.n_states) + 0.2)
    for subplot, (row, col), title in zip(axes.flat, np.ndindex(shape), titles, strict=True):
        _draw_past(subplot, past.to_numpy()[0, :, row, col], colours)
        keys = _draw_forecast(subplot, past.sizes[TIME], ahead[:, :, row, col], prob)
        subplot.set_title(title, size="medium", **LITERAL_TEXT)
        subplot.set_xlim(-0.5, len(ticks) - 0.5)
        label_axis(subplot.xaxis, ticks, size=8, anchor=past.sizes[TIME])
    state_legend(axes, fit.n_states, keys)
    return axes


def _draw_past(ax: Axes, values: np.ndarray, colours: np.ndarray) -> None:
    x = np.arange(len(values))
    ax.plot(x, values, color=NEUTRAL, lw=1, label="Observed")
    ax.scatter(x, values, s=16, c=colours, zorder=3)


def _draw_forecast(ax: Axes, first: int, quantiles: np.ndarray, prob: float) -> list[Artist]:
    """Draw each step's interval as a block, so that a single step has one too."""
    low, median, high = quantiles
    x = first + np.arange(len(median))
    edges = np.append(x, x[-1] + 1) - 0.5
    band = ax.stairs(
        high, edges, baseline=low, fill=True, color=NEUTRAL, alpha=0.6, label=interval_name(prob)
    )
    band.sticky_edges.y.clear()
    return [*ax.plot(x, median, ".-", color=text_colour(), lw=1, ms=4, label="Forecast"), band]
