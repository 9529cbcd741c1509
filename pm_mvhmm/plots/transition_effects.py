"""Each move's probability against one covariate."""

from typing import Any, Final, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pm_mvhmm.model.logit.part import transition_probs
from pm_mvhmm.panel.covariates import any_within
from pm_mvhmm.plots.colours import NEUTRAL, side_legend, state_colours
from pm_mvhmm.plots.inputs import interval_ends, interval_name
from pm_mvhmm.plots.subplots import AxesLike, subplot_grid, subplots_across
from pm_mvhmm.plots.tick_labels import LITERAL_TEXT, label_axis
from pm_mvhmm.results import Fit
from pm_mvhmm.results.draws import posterior_draws
from pm_mvhmm.support.messages import show, show_some, suggest

_N_POINTS: Final = 101
_ACROSS: Final = 4
_BAND: Final = 0.25  # its opacity
_DODGE: Final = 0.5  # the width over which the points of one level are spread


class _Values(NamedTuple):
    """The values of a covariate at which to show the moves."""

    x: np.ndarray  # (point,) where each is drawn
    columns: np.ndarray  # (point, column) centred, and 0 for the other covariates
    levels: list[str]  # the name of each point; empty for a continuous covariate


def plot_effect(fit: Fit, covariate: Any, posterior: Any, prob: float, ax: AxesLike) -> np.ndarray:
    """Draw the moves out of each state in a subplot of its own."""
    values, ends, bounds = _values_of(fit, covariate), interval_ends(prob), None
    probs, colours = transition_probs(fit._arrays, values.columns), state_colours(fit.n_states)
    keys: list[Any] = [Line2D([], [], c=c, label=f"To state {k}") for k, c in enumerate(colours)]
    if posterior is not None:
        draws = posterior_draws(posterior, fit.params)
        bounds = np.quantile([transition_probs(d, values.columns) for d in draws], ends, axis=0)
        keys.append(Patch(facecolor=NEUTRAL, label=interval_name(prob)))

    axes = subplot_grid(ax, (fit.n_states,), _ACROSS, (2.3, 2.7), 1.9)
    offsets = _DODGE * ((np.arange(fit.n_states) + 0.5) / fit.n_states - 0.5)
    for j, subplot in enumerate(axes):
        for k, colour in enumerate(colours):
            own = None if bounds is None else bounds[:, :, j, k]
            if values.levels:
                _draw_points(subplot, values.x + offsets[k], probs[:, j, k], own, colour)
            else:
                _draw_curve(subplot, values.x, probs[:, j, k], own, colour)
        subplot.set_title(f"From state {j}", size="medium")
        subplot.set_xlabel(covariate, **LITERAL_TEXT)
        is_first = j % subplots_across(fit.n_states, _ACROSS) == 0
        subplot.set(ylim=(-0.03, 1.03), ylabel="Probability" * is_first)
        subplot.tick_params(labelleft=is_first)
        if values.levels:
            subplot.set_xlim(-0.5, len(values.x) - 0.5)
            label_axis(subplot.xaxis, values.levels)
    side_legend(axes, keys)
    return axes


def _values_of(fit: Fit, covariate: Any) -> _Values:
    """Return its levels, or values over the range that it has at the fitted moves."""
    design, (y, regressors) = fit._settings.design.moves, fit._scored
    if not (isinstance(covariate, str) and covariate in design.names):
        raise ValueError(
            f"The fit has no transition covariate {show(covariate)}. It has "
            f"{show_some(design.names, 12) or 'none'}.{suggest(covariate, design.names)}"
        )
    own = [at for at, column in enumerate(design.columns) if column.name == covariate]
    first, centre = design.columns[own[0]], np.take(design.centre, own)
    if first.level:
        levels = [first.reference, *(design.columns[at].level for at in own)]
        points = np.eye(len(levels))[:, 1:]
    else:
        centred = regressors.transition[..., own[0], None, None]
        seen = np.unique(centred[any_within(design.needed(y.notnull().to_numpy()), centred.shape)])
        is_indicator = len(seen) == 2 and np.allclose(seen + centre, [0, 1])
        levels = ["0", "1"] * is_indicator
        points = np.linspace(seen[0], seen[-1], len(levels) or _N_POINTS)[:, None] + centre
    columns = np.zeros((len(points), len(design.columns)))
    columns[:, own] = points - centre
    return _Values(np.arange(len(levels)) if levels else points[:, 0], columns, levels)


def _draw_curve(ax: Axes, x: np.ndarray, probs: np.ndarray, bounds: Any, colour: Any) -> None:
    ax.plot(x, probs, color=colour)
    if bounds is not None:
        ax.fill_between(x, *bounds, color=colour, alpha=_BAND, lw=0)
    ax.set_xlim(x[0], x[-1])
    ax.locator_params(axis="x", nbins=4)


def _draw_points(ax: Axes, x: np.ndarray, probs: np.ndarray, bounds: Any, colour: Any) -> None:
    ax.plot(x, probs, "o", color=colour, ms=4)
    if bounds is not None:
        ax.vlines(x, *bounds, color=colour, alpha=2 * _BAND, lw=3)
