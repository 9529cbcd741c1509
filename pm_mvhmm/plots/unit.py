"""One unit's series and forecast, above the probabilities of its states."""

from typing import Any, Final

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import blended_transform_factory

from pm_mvhmm.plots.colours import state_colours
from pm_mvhmm.plots.heatmap import number_states, runs_of
from pm_mvhmm.plots.inputs import Transform, interval_ends, require_fit, value_label
from pm_mvhmm.plots.series import Series, choose_series, draw_series, label_times
from pm_mvhmm.plots.subplots import AxesLike, Layout, inches_from
from pm_mvhmm.results import Fit
from pm_mvhmm.results.averages import average, draws_on
from pm_mvhmm.support.arguments import whole_number

_STRIP: Final = 0.45  # its height in inches
_GAP: Final = 0.17  # inches between it and the subplot above


def plot_unit(
    fit: Fit,
    unit: Any = None,
    *,
    steps: int = 0,
    y: Any = None,
    rows: Any = None,
    cols: Any = None,
    history: int | None = None,
    posterior: Any = None,
    covariates: Any = None,
    offset: Any = None,
    prob: float = 0.9,
    transform: Transform = None,
    label: str | None = None,
    width: float | None = None,
    ax: AxesLike = None,
) -> np.ndarray:
    """Show one unit's series, its states and any forecast, in one subplot for each cell.

    Observations have the colour and marker of their decoded state. A strip under each column of
    subplots stacks the states' probabilities at each time: smoothed ones, and then the forecast's.
    At times that lags condition on, observations are grey and the strip is blank.
    With classes of units, the heading gives the unit's likeliest class and its probability.

    Parameters
    ----------
    fit : Fit
    unit : label, optional
        By default, the first of those with the most observed cells.
    steps : int
        The number of times to forecast, as a median and an interval. By default, none.
    y : DataArray or array_like, optional
        The panel that holds the unit. By default, the fitted one.
    rows, cols : label or sequence of labels, optional
        The cells to show. By default, all. The states are inferred from all of them.
    history : int, optional
        The most past times to show. By default, all.
    posterior : InferenceData or DataTree, optional
        Draws for this fit, as from `bootstrap` or `sample`. The strip and the forecast then
        include the parameters' uncertainty.
    covariates : xarray.Dataset or dict, optional
        Their future values, as for `Fit.forecast`.
    offset : float, array_like or DataArray, optional
        Its future, as for `Fit.forecast`.
    prob : float
        The probability of the forecast's central interval.
    transform : callable, optional
        A monotone function from fitted values to the data's units, as for `plot_means`.
    label : str, optional
        The name of the value axis.
    width : float, optional
        The width of a new figure in inches, such as 3.4 for a journal's column.
    ax : Axes or array of Axes, optional
        One for each cell, or a single Axes to divide among them. By default, a new figure.

    Returns
    -------
    numpy.ndarray of Axes, shape (row, col)
        Each strip is in the ``child_axes`` of the subplot above it.
    """
    layout, label = Layout(ax, width), value_label(label, "")
    series = choose_series(fit, y, unit, rows, cols, history)
    interval_ends(prob)  # It is checked even where no forecast uses it.
    if whole_number(steps, "steps", least=0):
        series = series.with_forecast(fit, steps, prob, posterior, covariates, offset)
    elif covariates is not None or offset is not None:
        raise ValueError("`covariates` and `offset` are for a forecast, so pass `steps` too.")
    probs = np.concatenate([_past_probs(fit, series, posterior), series.probs_ahead])
    axes, keys = draw_series(layout, fit, series.in_units(transform), prob, posterior)
    for at, subplot in enumerate(layout.lowest()):
        strip = _strip_below(layout, subplot)
        _draw_probs(strip, probs, len(series.past))
        label_times(layout, strip, series)
        strip.set_ylabel("State\nprob." if at == 0 else "")
    layout.finish(keys, label)
    return axes


def _past_probs(fit: Fit, series: Series, posterior: Any) -> np.ndarray:
    """Return the smoothed (time, state) probabilities, and 0 where lags condition on a time."""
    fitted = require_fit(fit)
    model, n_times = fitted.applied_to(series.whole), len(series.past)
    probs = average(lambda each: each.smooth()[1][0], model, draws_on(fitted, model, posterior))
    return np.pad(probs, [(n_times, 0), (0, 0)])[-n_times:]


def _strip_below(layout: Layout, ax: Axes) -> Axes:
    """Hang axes of a fixed height under `ax`, which take over the labels of its times."""
    bounds = (0, -(_STRIP + _GAP) * layout.scale, 1, _STRIP * layout.scale)
    transform = blended_transform_factory(ax.transAxes, inches_from(ax, 0))
    strip = ax.inset_axes(bounds, transform=transform, sharex=ax)
    ax.tick_params(labelbottom=False)
    layout.set_fonts(strip)
    strip.set(ylim=(0, 1), yticks=[0, 1])
    strip.grid(False)
    return strip


def _draw_probs(ax: Axes, probs: np.ndarray, n_past: int) -> None:
    """Stack the (time, state) `probs` from state 0 up, and number the likeliest state."""
    n_times, n_states = probs.shape
    edges, tops = np.arange(n_times + 1) - 0.5, probs.cumsum(axis=1)
    for top, own, colour in zip(tops.T, probs.T, state_colours(n_states), strict=True):
        ax.stairs(top, edges, baseline=top - own, fill=True, color=colour, lw=0)
    likeliest, areas = np.where(probs.any(axis=1), probs.argmax(axis=1), -1), []
    for first, path in ((0, likeliest[:n_past]), (n_past, likeliest[n_past:])):
        for start, stop in np.add(runs_of(path), first) if len(path) else []:
            state = likeliest[start]
            low, high = (tops - probs)[start:stop, state].max(), tops[start:stop, state].min()
            centre = (start + stop - 1) / 2, (low + high) / 2
            areas.append((state, centre, (stop - start, max(high - low, 0))))
    number_states(ax, areas, n_states)
    if n_past < n_times:
        ax.axvline(n_past - 0.5, color="white", lw=1.5)
