"""How many units change state at each time."""

from typing import Any, Final

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pm_mvhmm.panel.dims import TIME
from pm_mvhmm.plots.colours import NEUTRAL, text_colour
from pm_mvhmm.plots.inputs import evaluated, interval_name, intervals_of
from pm_mvhmm.plots.subplots import Layout, one_axes
from pm_mvhmm.plots.text import as_text
from pm_mvhmm.plots.tick_labels import label_axis
from pm_mvhmm.results import Fit
from pm_mvhmm.results.draws import thinned
from pm_mvhmm.results.switches import count_switches, draw_switches

_MOST_BARS: Final = 200  # More would be thinner than a pixel, and slow to draw.


def plot_switches(
    fit: Fit,
    y: Any = None,
    *,
    posterior: Any = None,
    prob: float = 0.9,
    random_seed: Any = 0,
    width: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Show the number of units that changed state since the time before, from `Fit.switches`.

    Bars count the changes in the decoded paths. Points are the numbers expected over all paths.

    Parameters
    ----------
    fit : Fit
    y : DataArray or array_like, optional
        By default, the fitted panel.
    posterior : InferenceData or DataTree, optional
        Draws for this fit, as from `bootstrap` or `sample`. Adds intervals for the true numbers,
        from one path for each unit and each of up to 1,000 evenly spaced draws. They include the
        uncertainty of both the parameters and the states.
    prob : float
        The probability of each central interval.
    random_seed : int or numpy.random.Generator
        For those paths.
    width : float, optional
        The width of a new figure in inches, such as 3.4 for a journal's column.
    ax : Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    Axes
    """
    model, bounds = evaluated(fit, y), None
    layout, intervals = Layout(one_axes(ax), width), intervals_of(fit, posterior, prob, model.y)
    if model.y.sizes[TIME] < 2:
        raise ValueError("The panel has only one time to score, so there are no switches to plot.")
    switches = count_switches(model, intervals.behind_the_point)
    if posterior is not None:
        draws = intervals.models[1:]
        counts = draw_switches(model, thinned(draws), random_seed)
        bounds = intervals.of_counts(counts)

    x = np.arange(switches.sizes[TIME])
    ax = layout.single(np.clip(0.45 * len(x), 3.5, 8) + 0.7, 2.2 * layout.scale)
    keys: list[Any] = [_draw_bars(ax, switches["decoded"].to_numpy())]
    size = 4 if len(x) <= _MOST_BARS else 1
    keys += ax.plot(x, switches["expected"], "o", color=text_colour(), ms=size, label="Expected")
    if bounds is not None:
        keys += [ax.vlines(x, *bounds, color=text_colour(), lw=size / 4, label=interval_name(prob))]
    label_axis(ax.xaxis, layout.fitted(as_text(switches.get_index(TIME))))
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlim=(-0.6, len(x) - 0.4), ylim=(0, max(1, ax.get_ylim()[1])))
    ax.set(xlabel="Time", ylabel="Units that changed state")
    layout.finish(keys)
    return ax


def _draw_bars(ax: Axes, counts: np.ndarray) -> Artist | tuple[Artist, ...]:
    if len(counts) <= _MOST_BARS:
        return ax.bar(np.arange(len(counts)), counts, color=NEUTRAL, label="Decoded")
    edges = np.arange(len(counts) + 1) - 0.5
    return ax.stairs(counts, edges, fill=True, color=NEUTRAL, label="Decoded")
