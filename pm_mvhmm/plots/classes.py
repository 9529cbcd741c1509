"""The classes of units: their levels, their scales and their shares."""

from typing import Any, Final

import numpy as np

from pm_mvhmm.model.classes.part import CLASS_LEVEL, CLASS_PROB, CLASS_SCALE
from pm_mvhmm.panel.dims import COL, ROW
from pm_mvhmm.plots.colours import Palette
from pm_mvhmm.plots.inputs import cell_positions, intervals_of, require_fit, side_names, with_bounds
from pm_mvhmm.plots.profiles import Profile, along_longer_side, draw_profiles, mark_no_effect
from pm_mvhmm.plots.subplots import AxesLike, Layout
from pm_mvhmm.plots.tick_labels import label_factors
from pm_mvhmm.results import Fit

_LEAST_SCALES: Final = (0.5, 2)  # The axis covers these, so that scales near 1 look alike.


def plot_classes(
    fit: Fit,
    *,
    rows: Any = None,
    cols: Any = None,
    posterior: Any = None,
    prob: float = 0.9,
    width: float | None = None,
    ax: AxesLike = None,
) -> np.ndarray:
    """Show each class's level, its scale and its share of the units.

    A level is added to every state's mean. Its subplots are arranged as in `plot_means`, on the
    fitted scale. A class's scale multiplies every state's covariance, and has a logarithmic axis.
    Grey lines mark the average class, with a level of 0 and a scale of 1.

    Parameters
    ----------
    fit : Fit
        One with `n_classes` of 2 or more.
    rows, cols : label or sequence of labels, optional
        The cells whose levels to show. By default, all.
    posterior : InferenceData or DataTree, optional
        Draws for this fit, as from `bootstrap` or `sample`. Adds intervals.
    prob : float
        The probability of each central interval.
    width : float, optional
        The width of a new figure in inches, such as 3.4 for a journal's column.
    ax : Axes or sequence of Axes, optional
        One for each subplot, or a single Axes to divide among them. By default, a new figure.

    Returns
    -------
    numpy.ndarray of Axes, shape (subplot,)
        Those of the levels and that of the scales, if the fit has those effects, and last that of
        the shares.
    """
    fitted = require_fit(fit)
    classes = fitted.model.classes
    if not classes:
        raise ValueError(
            "This fit has only one class of units, so there are no classes to plot: fit it with "
            "`n_classes` of 2 or more."
        )
    layout, intervals = Layout(ax, width), intervals_of(fit, posterior, prob)
    cells = cell_positions(fitted.reference, rows, cols)
    levels, scales = [], []
    if CLASS_LEVEL in classes.parameters:
        layers = with_bounds(intervals, intervals.of_parameter(CLASS_LEVEL), "classes' levels")
        layers = layers[:, :, cells[ROW]][..., cells[COL]]
        profiles = along_longer_side(layers, *side_names(fitted.reference, cells))
        if layers[0, 0].size == 1:  # In one cell, the classes would hide each other.
            profiles = [_by_class(profiles[0].title, layers[..., 0, 0])]
        levels = [each.of_effect("Level") for each in profiles]
    if CLASS_SCALE in classes.parameters:
        layers = with_bounds(intervals, intervals.of_parameter(CLASS_SCALE), "classes' scales")
        scales = [_by_class("Scale of covariance", layers, _LEAST_SCALES)]
    layers = with_bounds(intervals, intervals.of_parameter(CLASS_PROB), "classes' shares")
    profiles = [*levels, *scales, _by_class("Share of units", layers)]

    axes = draw_profiles(layout, profiles, Palette.of_classes(classes.size), "", prob)
    for subplot in axes[: len(levels)]:
        mark_no_effect(subplot)
    if scales:
        axes[-2].set(yscale="log", ymargin=0.1)
        label_factors(axes[-2].yaxis)
        mark_no_effect(axes[-2], 1)
    axes[-1].set_ylim(0, 1.1 * profiles[-1].extent[1])
    return axes


def _by_class(title: str, layers: np.ndarray, covered: tuple[float, ...] = ()) -> Profile:
    """Return the subplot of (layer, class) values, whose axis also shows those `covered`."""
    values, ticks = np.append(layers, covered), [str(k) for k in range(layers.shape[1])]
    extent = np.nanmin(values), np.nanmax(values)
    return Profile(
        title, ticks, layers[..., None], extent, is_joined=False, along="Class", is_by_series=True
    )
