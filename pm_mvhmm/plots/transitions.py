"""The transition matrix."""

from typing import Any, Final

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.patches import Rectangle

from pm_mvhmm.ecm.estimate import SEPARATED
from pm_mvhmm.plots.colours import state_colours
from pm_mvhmm.plots.heatmap import draw_corners, draw_heatmap, write_numbers
from pm_mvhmm.plots.inputs import (
    interval_name,
    intervals_of,
    require_fit,
    with_bounds,
)
from pm_mvhmm.plots.subplots import Layout, one_axes
from pm_mvhmm.plots.tick_labels import label_axis
from pm_mvhmm.plots.transition_effects import plot_effect
from pm_mvhmm.results import Fit
from pm_mvhmm.results.draws import are_refits
from pm_mvhmm.support.messages import warn

_STRIP: Final = 0.03  # the width of the states' colours along the edges, as a share of the matrix


def plot_transitions(
    fit: Fit,
    *,
    covariate: str | None = None,
    posterior: Any = None,
    prob: float = 0.9,
    width: float | None = None,
    ax: Any = None,
) -> Any:
    """Show the probability of moving from each state to each state.

    The shading follows the square root of the probability, so that rare transitions show.
    With covariates on the chain, each probability is the average over the panel's own moves.

    Parameters
    ----------
    fit : Fit
    covariate : str, optional
        One of ``fit.transition_covariates``. Each move's probability is then drawn against it,
        over its fitted range or its levels, in one subplot for each state that is left. Any other
        covariates keep their own values.
    posterior : InferenceData or DataTree, optional
        Draws for this fit, as from `bootstrap` or `sample`. Adds intervals,
        as numbers and as the shades of each cell's lower left and upper right corners. With a
        `covariate`, they are bands.
    prob : float
        The probability of each central interval.
    width : float, optional
        The width of a new figure in inches, such as 3.4 for a journal's column.
    ax : Axes, optional
        Where to draw. By default, a new figure. With a `covariate`, one for each state, or a single
        Axes to divide among them.

    Returns
    -------
    Axes, or with a `covariate` a numpy.ndarray of Axes, shape (state,)
    """
    fitted = require_fit(fit)
    if fit.status == SEPARATED and (posterior is None or are_refits(posterior)):
        warn(f"This plot shows values that are not estimates. {fit.reason}")
    if covariate is not None:
        return plot_effect(Layout(ax, width), fit, covariate, posterior, prob)
    layout, n_states = Layout(one_axes(ax), width), fit.n_states
    intervals = intervals_of(fit, posterior, prob)
    probs = np.array([fitted.occupancy.transition(model) for model in intervals.models])
    layers = with_bounds(intervals, intervals.of_moves(probs), "moves")

    side = np.clip(n_states * (0.5 if posterior is None else 0.85), 2.8, 12)
    layout.divide(1, 1, side, side, margin=0.5 if layout.is_narrow else 1.5)
    (ax,) = layout.grid((1,), min(layout.each, side * layout.scale))
    image = draw_heatmap(ax, layers[0], "Greys", PowerNorm(0.5, vmin=0, vmax=1))
    write_numbers([image], layers[:, None], [".2f"], layout.small)
    label = "Probability"
    if posterior is not None:
        draw_corners(ax, image, layers[1:])
        label += f", with {interval_name(prob)}"
    layout.colour_bar(image, [ax], label, ticks=[0, 0.05, 0.25, 0.5, 1], format="{x:g}")
    for axis in (ax.xaxis, ax.yaxis):
        label_axis(axis, [str(k) for k in range(n_states)])
    ax.set(xlabel="To state", ylabel="From state")
    _edge_with_colours(ax, n_states)
    layout.finish()
    return ax


def _edge_with_colours(ax: Axes, n_states: int) -> None:
    strip, first, last = _STRIP * n_states, -0.5, n_states - 0.5
    for k, colour in enumerate(state_colours(n_states)):
        ax.add_patch(Rectangle((first - strip, k - 0.5), strip, 1, facecolor=colour, lw=0))
        ax.add_patch(Rectangle((k - 0.5, last), 1, strip, facecolor=colour, lw=0))
    ax.set(xlim=(first - strip, last), ylim=(last + strip, first))
