"""Each move's probability against one covariate."""

from typing import Any, Final, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from pm_mvhmm.model.chain import occasions_read
from pm_mvhmm.panel.covariates import any_within
from pm_mvhmm.plots.colours import NEUTRAL, marker_keys, state_style
from pm_mvhmm.plots.inputs import interval_name, intervals_of, require_fit, with_bounds
from pm_mvhmm.plots.subplots import Layout
from pm_mvhmm.plots.text import LITERAL_TEXT, wrapped
from pm_mvhmm.plots.tick_labels import label_axis, turn_if_crowded
from pm_mvhmm.results import Fit
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.intervals.ends import Interval
from pm_mvhmm.results.intervals.rule import Intervals
from pm_mvhmm.support.messages import show, show_some, suggest

_N_POINTS: Final = 101
_ACROSS: Final = 4
_BAND: Final = 0.18  # its opacity
_DODGE: Final = 0.5  # the width over which the points of one level are spread


class _Values(NamedTuple):
    """The values of a covariate at which to show the moves."""

    x: np.ndarray  # (point,) where each is drawn
    columns: np.ndarray  # (point, column) centred, and 0 for the other covariates
    own: list[int]  # the covariate's own columns
    levels: list[str]  # the name of each point; empty for a continuous covariate


def plot_effect(
    layout: Layout, fit: Fit, covariate: Any, posterior: Any, prob: float
) -> np.ndarray:
    """Draw the moves out of each state in a subplot of its own."""
    fitted = require_fit(fit)
    values, n_states = _values_of(fitted, covariate), fit.n_states
    others, intervals = fitted.occupancy.without(values.own), intervals_of(fit, posterior, prob)
    probs = np.array([others.transition_at(each, values.columns) for each in intervals.models])
    layers = with_bounds(intervals, _intervals(intervals, fitted, values, probs), "probabilities")
    keys: list[Any] = marker_keys(n_states, "To state")
    if posterior is not None:
        keys.append(Patch(facecolor=NEUTRAL, label=interval_name(prob)))

    layout.divide(n_states, _ACROSS, 1.5, 2.3, margin=0.6)
    axes = layout.grid((n_states,), min(0.8 * layout.each, 2 * layout.scale))
    draw, levels = _draw_points if values.levels else _draw_curve, layout.fitted(values.levels)
    for j, ax in enumerate(axes):
        for k in range(n_states):
            draw(ax, values.x, layers[:, :, j, k], k, n_states)
        layout.title(ax, f"From state {j}", margin=0)
        ax.set_ylim(-0.03, 1.03)
        ax.tick_params(labelleft=ax in layout.leftmost())
        if levels:
            ax.set_xlim(-0.5, len(levels) - 0.5)
            label_axis(ax.xaxis, levels)
            turn_if_crowded(ax.xaxis, levels, layout.each - 0.1, len(levels))
    for ax in layout.lowest():
        ax.set_xlabel(wrapped(covariate, layout.each - 0.1, layout.font), **LITERAL_TEXT)
    layout.finish(keys, "Probability")
    return axes


def _intervals(intervals: Intervals, fit: Fitted, values: _Values, probs: np.ndarray) -> Interval:
    """Return those of (1 + draw, point, state, next_state) `probs`, level by level."""
    if not values.levels:
        return intervals.of_moves(probs)
    own = fit.regressors.by_step[..., values.own]
    by_level = (
        intervals.of_moves(probs[:, point], np.isclose(own, columns[values.own]).all(axis=2))
        for point, columns in enumerate(values.columns)
    )
    return Interval(*map(np.array, zip(*by_level, strict=True)))


def _values_of(fit: Fitted, covariate: Any) -> _Values:
    """Return its levels, or values over the range that it has at the fitted moves."""
    term = fit.model.terms.of_moves
    names = term.names if term else []
    if not (term and isinstance(covariate, str) and covariate in names):
        raise ValueError(
            f"The fit has no transition covariate {show(covariate)}. It has "
            f"{show_some(names, 12) or 'none'}.{suggest(covariate, names)}"
        )
    own = [at for at, column in enumerate(term.columns) if column.name == covariate]
    first, centre = term.columns[own[0]], np.take(term.centre, own)
    if first.level:
        levels = [first.reference, *(term.columns[at].level for at in own)]
        points = np.eye(len(levels))[:, 1:]
    else:
        centred = fit.regressors.transition[..., own[0], None, None]
        is_read = occasions_read(term.target, fit.scored)
        seen = np.unique(centred[any_within(is_read, centred.shape)])
        is_indicator = len(seen) == 2 and np.allclose(seen + centre, [0, 1])
        levels = ["0", "1"] if is_indicator else []
        points = np.linspace(seen[0], seen[-1], len(levels) or _N_POINTS)[:, None] + centre
    columns = np.zeros((len(points), len(term.columns)))
    columns[:, own] = points - centre
    return _Values(np.arange(len(levels)) if levels else points[:, 0], columns, own, levels)


def _draw_curve(ax: Axes, x: np.ndarray, layers: np.ndarray, state: int, n_states: int) -> None:
    """Draw the (layer, point) probability of entering `state`, and any bounds."""
    style, every = state_style(state, n_states), _N_POINTS // 3
    # The states' markers take turns, since many curves run together near 0.
    first = int(every * (state + 0.5) / n_states)
    ax.plot(x, layers[0], lw=1.1, markevery=(first, every), **style)
    if len(layers) > 1:
        ax.fill_between(x, *layers[1:], color=style["color"], alpha=_BAND, lw=0)
    ax.set_xlim(x[0], x[-1])
    ax.locator_params(axis="x", nbins=3)


def _draw_points(ax: Axes, x: np.ndarray, layers: np.ndarray, state: int, n_states: int) -> None:
    style, x = state_style(state, n_states), x + _DODGE * ((state + 0.5) / n_states - 0.5)
    ax.plot(x, layers[0], ls="none", **style)
    if len(layers) > 1:
        ax.vlines(x, *layers[1:], color=style["color"], alpha=0.5, lw=2.5)
