"""Each unit's states through time."""

import math
from collections import defaultdict
from heapq import nlargest
from typing import Any, Final

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize

from pm_mvhmm.panel.dims import TIME, UNIT
from pm_mvhmm.plots.colours import MOST_BY_COLOUR_ALONE, NEUTRAL, NO_DATA, area_keys, state_colours
from pm_mvhmm.plots.groups import Groups
from pm_mvhmm.plots.heatmap import draw_heatmap, number_states, runs_of
from pm_mvhmm.plots.inputs import evaluated, scored_states
from pm_mvhmm.plots.subplots import Layout, one_axes
from pm_mvhmm.plots.text import as_text, text_inches
from pm_mvhmm.plots.tick_labels import label_axis, turn_if_crowded
from pm_mvhmm.results import Fit

_UNIT_SIZE: Final = 7
_INCHES_PER_UNIT: Final = 0.125
_TALLEST: Final = 14
_TALLEST_ON_A_PAGE: Final = 7.5
_MOST_SEARCHED: Final = 100_000  # occasions. In a larger panel, hardly a block has room.
_MOST_NUMBERS: Final = 400  # More would be slow to draw.


def plot_states(
    fit: Fit,
    y: Any = None,
    *,
    by: str | None = None,
    sort: bool = True,
    width: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Show the decoded state of each unit at each time.

    A missing matrix is left blank, and one that lacks its lags or covariates is grey. Where the
    units' names do not all have room, every n-th is shown, and the rest appear on zooming in or in
    a taller figure.

    Parameters
    ----------
    fit : Fit
    y : DataArray or array_like, optional
        A panel to decode, such as some of the units. By default, the fitted one.
    by : str, optional
        Divide the units into named groups: ``"unit_class"`` or ``"class"`` for their likeliest
        class, or a coordinate by unit. A coordinate called "class" comes before the fit's classes,
        and one called "unit_class" after them.
    sort : bool
        Order the units of each group by their commonest state, and then by their average one.
        Otherwise they keep the panel's order.
    width : float, optional
        The width of a new figure in inches, such as 3.4 for a journal's column.
    ax : Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    Axes
    """
    layout, model = Layout(one_axes(ax), width), evaluated(fit, y)
    groups, (panel, states, is_unscored) = Groups.of(model, by), scored_states(model)
    order = _pattern_order(states, fit.n_states) if sort else np.arange(len(states))
    order = order[groups.codes[order].argsort(kind="stable")]
    units = layout.fitted(as_text(panel.get_index(UNIT)[order]), 2 if groups.names else 1)
    groups = groups._replace(names=layout.fitted(groups.names, 2))
    times = layout.fitted(as_text(panel.get_index(TIME)))

    names = text_inches(units, _UNIT_SIZE) + 0.4 + groups.inches(layout)
    tallest = _TALLEST if width is None else _TALLEST_ON_A_PAGE
    height = np.clip(_INCHES_PER_UNIT * len(units), 1.8, tallest)
    ax = layout.single(np.clip(0.4 * len(times), 3.5, 8) + names, height)
    colours = ListedColormap(state_colours(fit.n_states)).with_extremes(bad=NO_DATA, under=NEUTRAL)
    shown = np.ma.where(is_unscored, -1, states)
    draw_heatmap(ax, shown[order], colours, Normalize(-0.5, fit.n_states - 0.5))
    if fit.n_states > MOST_BY_COLOUR_ALONE and states.size <= _MOST_SEARCHED:
        _number_blocks(ax, states[order].filled(-1), groups.codes[order], fit.n_states)
    if groups.names:
        groups.draw(layout, ax)
    label_axis(ax.xaxis, times)
    turn_if_crowded(ax.xaxis, times, layout.each - names, 3)
    label_axis(ax.yaxis, units, size=_UNIT_SIZE)
    ax.set(xlabel="Time", ylabel="Unit")
    layout.finish(area_keys(fit.n_states, np.ma.is_masked(shown), bool(is_unscored.any())))
    return ax


def _number_blocks(ax: Axes, paths: np.ndarray, groups: np.ndarray, n_states: int) -> None:
    """Write the state in the largest blocks of neighbours in a group that share a run of it."""
    units_in = defaultdict(list)
    for unit, path in enumerate(paths):
        for start, stop in runs_of(path):
            units_in[groups[unit], path[start], start, stop].append(unit)
    blocks = [
        (state, ((start + stop - 1) / 2, units[a] + (b - a - 1) / 2), (stop - start, b - a))
        for (_, state, start, stop), units in units_in.items()
        for a, b in runs_of(units - np.arange(len(units)))
    ]
    number_states(ax, nlargest(_MOST_NUMBERS, blocks, lambda each: math.prod(each[2])), n_states)


def _pattern_order(states: np.ma.MaskedArray, n_states: int) -> np.ndarray:
    """Order the units so that similar paths are neighbours, and those never observed come last."""
    paths = states.filled(n_states)
    counts = np.stack([(paths == k).sum(axis=1) for k in range(n_states)], axis=1)
    commonest = np.where(counts.any(axis=1), counts.argmax(axis=1), n_states)
    average = counts @ np.arange(n_states) / np.maximum(counts.sum(axis=1), 1)
    _, by_path = np.unique(paths, axis=0, return_inverse=True)
    return np.lexsort((by_path.ravel(), average, commonest))
