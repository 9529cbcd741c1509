"""The states' mean matrices."""

from typing import Any, Final

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pm_mvhmm.panel.dims import COL, ROW
from pm_mvhmm.plots.colours import legend_inches, state_colours, state_legend, text_colour
from pm_mvhmm.plots.inputs import interval_ends, interval_name, require_fit
from pm_mvhmm.plots.subplots import AxesLike, subplot_grid, subplots_across
from pm_mvhmm.plots.tick_labels import LITERAL_TEXT, as_text, label_axis, text_inches
from pm_mvhmm.results import Fit
from pm_mvhmm.results.draws import posterior_draws
from pm_mvhmm.support.underflow import ignores_underflow

_DODGE: Final = 0.04  # between neighbouring states, so that their intervals do not hide each other


@ignores_underflow
def plot_means(
    fit: Fit, *, posterior: Any = None, prob: float = 0.9, ax: AxesLike = None
) -> np.ndarray:
    """Show each state's mean matrix as a line across the columns, in one subplot for each row.

    If there are more rows than columns, rows and columns swap roles. All subplots have one scale.

    Parameters
    ----------
    fit : Fit
    posterior : InferenceData or DataTree, optional
        Draws, as from `bootstrap` or `sample`, with states numbered as in `fit`. Adds intervals.
    prob : float
        The probability of each central interval.
    ax : Axes or sequence of Axes, optional
        One for each subplot, or a single Axes to divide among them. By default, a new figure.

    Returns
    -------
    numpy.ndarray of Axes, shape (subplot,)
    """
    require_fit(fit)
    params, ends = fit.params, interval_ends(prob)
    layers = params["mean"].to_numpy()[None]  # the estimate, and then any bounds
    if posterior is not None:
        draws = [draw["mean"] for draw in posterior_draws(posterior, params)]
        layers = np.concatenate([layers, np.quantile(draws, ends, axis=0)])
    titles, ticks = (as_text(params.get_index(dim)) for dim in (ROW, COL))
    if len(titles) > len(ticks):
        titles, ticks, layers = ticks, titles, layers.swapaxes(2, 3)

    width = max(np.clip(0.2 * len(ticks), 2.8, 6), text_inches(titles, "large")) + 0.7
    each = (width, 3.2 + text_inches(ticks))
    across = subplots_across(len(titles), 4)
    axes = subplot_grid(ax, (len(titles),), across, each, legend_inches(fit.n_states))
    for at, (subplot, title) in enumerate(zip(axes, titles, strict=True)):
        _draw_profiles(subplot, layers[:, :, at])
        subplot.update_datalim([(0, layers.min()), (0, layers.max())])
        subplot.set_xlim(-0.5, len(ticks) - 0.5)
        subplot.set_title(title, **LITERAL_TEXT)
        label_axis(subplot.xaxis, ticks, may_rotate=True)
    for subplot in axes[::across]:
        subplot.set_ylabel("Mean")
    interval = interval_name(prob)
    key = Line2D([], [], color=text_colour(), ls="none", marker="|", ms=9, label=interval)
    state_legend(axes, fit.n_states, [] if posterior is None else [key])
    return axes


def _draw_profiles(ax: Axes, layers: np.ndarray) -> None:
    """Draw (layer, state, position) estimates and bounds."""
    estimate, *bounds = layers
    n_states, n_positions = estimate.shape
    step = min(_DODGE, 0.5 / n_states) if bounds else 0
    for k, colour in enumerate(state_colours(n_states)):
        x = np.arange(n_positions) + step * (k - (n_states - 1) / 2)
        ax.plot(x, estimate[k], "o-", color=colour, ms=3.5, lw=1.2, label=f"State {k}")
        if bounds:
            ax.vlines(x, bounds[0][k], bounds[1][k], color=colour, lw=1.5)
