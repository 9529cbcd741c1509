"""Each unit's states through time."""

from typing import Any, Final

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize

from pm_mvhmm.panel.dims import TIME, UNIT
from pm_mvhmm.plots.colours import NO_DATA, legend_inches, no_data_key, state_colours, state_legend
from pm_mvhmm.plots.heatmap import draw_heatmap
from pm_mvhmm.plots.inputs import scored_states
from pm_mvhmm.plots.subplots import one_subplot
from pm_mvhmm.plots.tick_labels import as_text, label_axis, text_inches
from pm_mvhmm.results import Fit

_UNIT_SIZE: Final = 7
_INCHES_PER_UNIT: Final = 0.125
_TALLEST: Final = 14


def plot_states(fit: Fit, y: Any = None, *, sort: bool = True, ax: Axes | None = None) -> Axes:
    """Show the decoded state of each unit at each time.

    An occasion without any scored cell is left blank. Where the units' names do not all have
    room, every n-th is shown, and the rest appear on zooming in or in a taller figure.

    Parameters
    ----------
    fit : Fit
    y : DataArray or array_like, optional
        A panel to decode, such as some of the units. By default, the fitted one.
    sort : bool
        Group the units by their commonest state, and then by their average one. Otherwise they
        keep the panel's order.
    ax : Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    Axes
    """
    panel, states = scored_states(fit, y)
    order = _pattern_order(states, fit.n_states) if sort else np.arange(len(states))
    units, times = as_text(panel.get_index(UNIT)[order]), as_text(panel.get_index(TIME))

    width = np.clip(0.4 * len(times), 3.5, 8) + text_inches(units, _UNIT_SIZE)
    height = np.clip(_INCHES_PER_UNIT * len(units), 2.4, _TALLEST)
    ax = one_subplot(ax, width + legend_inches(fit.n_states) + 0.4, height + 0.7)
    colours = ListedColormap(state_colours(fit.n_states)).with_extremes(bad=NO_DATA)
    draw_heatmap(ax, states[order], colours, Normalize(-0.5, fit.n_states - 0.5))
    label_axis(ax.xaxis, times)
    label_axis(ax.yaxis, units, size=_UNIT_SIZE)
    ax.set(xlabel="Time", ylabel="Unit")
    state_legend(ax, fit.n_states, [no_data_key()] if np.ma.is_masked(states) else [])
    return ax


def _pattern_order(states: np.ma.MaskedArray, n_states: int) -> np.ndarray:
    """Order the units so that similar paths are neighbours, and those never observed come last."""
    paths = states.filled(n_states)
    counts = np.stack([(paths == k).sum(axis=1) for k in range(n_states)], axis=1)
    commonest = np.where(counts.any(axis=1), counts.argmax(axis=1), n_states)
    average = counts @ np.arange(n_states) / np.maximum(counts.sum(axis=1), 1)
    _, by_path = np.unique(paths, axis=0, return_inverse=True)
    return np.lexsort((by_path.ravel(), average, commonest))
