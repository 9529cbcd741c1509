"""One unit's past and forecast, cell by cell."""

from typing import Any

import numpy as np

from pm_mvhmm.plots.inputs import Transform, value_label
from pm_mvhmm.plots.series import choose_series, draw_series
from pm_mvhmm.plots.subplots import AxesLike, Layout
from pm_mvhmm.results import Fit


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
    offset: Any = None,
    prob: float = 0.9,
    transform: Transform = None,
    label: str | None = None,
    width: float | None = None,
    ax: AxesLike = None,
) -> np.ndarray:
    """Show one unit's series and its forecast from `Fit.forecast`, in one subplot for each cell.

    Observations have the colour and marker of their decoded state, or are grey where lags condition
    on them. The forecast is a median and an interval. `plot_unit` adds the states' probabilities.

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
        Draws for this fit, as from `bootstrap` or `sample`. Adds the parameters' uncertainty.
    covariates : xarray.Dataset or dict, optional
        Their future values, as for `Fit.forecast`.
    offset : float, array_like or DataArray, optional
        Its future, as for `Fit.forecast`.
    prob : float
        The probability of the central interval.
    transform : callable, optional
        A monotone function from fitted values to the data's units, as for `plot_means`.
    label : str, optional
        The name of the value axis.
    width : float, optional
        The width of a new figure in inches, such as 3.4 for a journal's column.
    ax : Axes or array of Axes, optional
        One for each subplot, or a single Axes to divide among them. By default, a new figure.

    Returns
    -------
    numpy.ndarray of Axes, shape (row, col)
    """
    layout, label = Layout(ax, width), value_label(label, "")
    series = choose_series(fit, y, unit, rows, cols, history)
    series = series.with_forecast(fit, steps, prob, posterior, covariates, offset)
    axes, keys = draw_series(layout, fit, series.in_units(transform), prob, posterior)
    layout.finish(keys, label)
    return axes
