"""The share of the units that are in each state, over time."""

import math
from typing import Any, Final

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from pm_mvhmm.panel.dims import TIME
from pm_mvhmm.plots.colours import NEUTRAL, marker_keys, state_style
from pm_mvhmm.plots.inputs import evaluated, interval_name, intervals_of
from pm_mvhmm.plots.subplots import AxesLike, Layout, one_axes, require_few_subplots
from pm_mvhmm.plots.text import as_text
from pm_mvhmm.plots.tick_labels import label_axis, turn_if_crowded
from pm_mvhmm.results import Fit
from pm_mvhmm.results.draws import thinned
from pm_mvhmm.results.shares import Shares

_ACROSS: Final = 4
_BAND: Final = 0.18  # its opacity
_MARKERS_PER_INCH: Final = 6
_FEWEST_TIMES: Final = 2  # labels that a time axis needs, to be read


def plot_shares(
    fit: Fit,
    y: Any = None,
    *,
    by: str | None = None,
    posterior: Any = None,
    prob: float = 0.9,
    width: float | None = None,
    ax: AxesLike = None,
) -> Axes | np.ndarray:
    """Show the share of the units in each state at each time, from `Fit.state_shares`.

    A line breaks, with a warning, at a time when no unit is scored.

    Parameters
    ----------
    fit : Fit
    y : DataArray or array_like, optional
        By default, the fitted panel.
    by : str, optional
        A coordinate by unit, or by unit and time. Each of its groups gets a subplot.
    posterior : InferenceData or DataTree, optional
        Draws for this fit, as from `bootstrap` or `sample`. Adds intervals for the true shares,
        from one path for each unit and each of up to 1,000 evenly spaced draws. They include the
        uncertainty of both the parameters and the states, and hold at each time separately.
    prob : float
        The probability of each central interval.
    width : float, optional
        The width of a new figure in inches, such as 3.4 for a journal's column.
    ax : Axes or array of Axes, optional
        Where to draw. With `by`, one for each group, or a single subplot to divide among them.
        By default, a new figure.

    Returns
    -------
    Axes, or with `by` an ndarray of Axes of shape (group,)
    """
    model = evaluated(fit, y)
    intervals = intervals_of(fit, posterior, prob, model.y)
    layout, shares = Layout(one_axes(ax) if by is None else ax, width), Shares(model, by)
    require_few_subplots(len(shares.groups), "Merge groups, or pass a `y` with only some of them.")
    if not shares.n_units.any():
        raise ValueError("The panel has no scored cell, so there are no shares to plot.")
    layers = shares.expected(intervals.behind_the_point)[None]
    keys: list[Any] = marker_keys(fit.n_states)
    if posterior is not None:
        draws = intervals.models[1:]
        drawn = shares.drawn(thinned(draws))
        layers = np.concatenate([layers, intervals.of_counts(drawn)])
        keys.append(Patch(facecolor=NEUTRAL, label=interval_name(prob)))
    shares.warn_if_empty()

    axes = _subplots(layout, len(shares.groups))
    top = min(1.1 * np.nanmax(layers), 1)  # With many states, every share is small.
    times = layout.fitted(as_text(model.y.get_index(TIME)))
    for group, (own, name) in enumerate(zip(axes, as_text(shares.groups), strict=True)):
        for state in range(fit.n_states):
            _draw_state(own, layers[:, group, :, state], state, fit.n_states, layout.each)
        if by is not None:
            layout.title(own, f"{by} = {name}", margin=0.2)
        own.set(xlim=(-0.5, len(times) - 0.5), ylim=(-0.03 * top, 1.03 * top))
        label_axis(own.xaxis, times)
        turn_if_crowded(own.xaxis, times, layout.each - 0.3, _FEWEST_TIMES)
        own.tick_params(labelleft=own in layout.leftmost(), labelbottom=own in layout.lowest())
    for own in layout.lowest():
        own.set_xlabel("Time")
    layout.finish(keys, "Share of units")
    return axes[0] if by is None else axes


def _subplots(layout: Layout, n_groups: int) -> np.ndarray:
    if n_groups == 1:
        return np.array([layout.single(5.5, 2.4 * layout.scale)])
    layout.divide(n_groups, _ACROSS, 1.6, 2.6, margin=0.6)
    return layout.grid((n_groups,), min(0.7 * layout.each, 1.8 * layout.scale))


def _draw_state(ax: Axes, layers: np.ndarray, state: int, n_states: int, inches: float) -> None:
    """Draw one state's (layer, time) share and any bounds, in a subplot this many `inches` wide."""
    style, x = state_style(state, n_states), np.arange(layers.shape[1])
    is_known = np.pad(~np.isnan(layers[0]), 1)
    # A time between two gaps has no line and no band, so it needs a marker and a bar.
    is_alone = is_known[1:-1] & ~is_known[:-2] & ~is_known[2:]
    every = math.ceil(len(x) / (_MARKERS_PER_INCH * inches))
    # Where there is no room for all, the states' markers take turns.
    is_marked = is_alone | (x % every == every * state // n_states)
    ax.plot(x, layers[0], lw=1.1, markevery=is_marked.tolist(), **style)
    if len(layers) > 1:
        ax.fill_between(x, *layers[1:], color=style["color"], alpha=_BAND, lw=0)
        ax.vlines(x[is_alone], *layers[1:, is_alone], color=style["color"], alpha=0.5, lw=2.5)
