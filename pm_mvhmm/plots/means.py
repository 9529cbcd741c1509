"""The states' mean matrices."""

from typing import Any

import numpy as np

from pm_mvhmm.model.mean import MEAN
from pm_mvhmm.panel.dims import COL, ROW
from pm_mvhmm.plots.colours import Palette
from pm_mvhmm.plots.inputs import (
    Transform,
    cell_positions,
    intervals_of,
    require_fit,
    side_names,
    transformed,
    value_label,
    with_bounds,
)
from pm_mvhmm.plots.profiles import along_longer_side, draw_profiles
from pm_mvhmm.plots.subplots import AxesLike, Layout
from pm_mvhmm.results import Fit


def plot_means(
    fit: Fit,
    *,
    rows: Any = None,
    cols: Any = None,
    posterior: Any = None,
    prob: float = 0.9,
    transform: Transform = None,
    label: str | None = None,
    width: float | None = None,
    ax: AxesLike = None,
) -> np.ndarray:
    """Show each state's mean matrix as a line across the columns, in one subplot for each row.

    If there are more rows than columns, rows and columns swap roles. All subplots have one scale.
    Any lags and covariates are at their averages. With classes of units, these are the means of the
    average class, to which each class adds its level from `plot_classes`.

    Parameters
    ----------
    fit : Fit
    rows, cols : label or sequence of labels, optional
        The cells to show. By default, all.
    posterior : InferenceData or DataTree, optional
        Draws for this fit, as from `bootstrap` or `sample`. Adds intervals.
    prob : float
        The probability of each central interval.
    transform : callable, optional
        A monotone function from fitted values to the data's units, such as ``np.exp``, which works
        on each element of an array. A transformed mean is the state's median in those units.
    label : str, optional
        The name of the value axis. By default "Mean", or with a `transform` "Median".
    width : float, optional
        The width of a new figure in inches, such as 3.4 for a journal's column.
    ax : Axes or sequence of Axes, optional
        One for each subplot, or a single Axes to divide among them. By default, a new figure.

    Returns
    -------
    numpy.ndarray of Axes, shape (subplot,)
    """
    fitted = require_fit(fit)
    layout, intervals = Layout(ax, width), intervals_of(fit, posterior, prob)
    label = value_label(label, "Mean" if transform is None else "Median")
    cells = cell_positions(fitted.reference, rows, cols)
    means = with_bounds(intervals, intervals.of_parameter(MEAN), "means")
    layers = transformed(transform, means[:, :, cells[ROW]][..., cells[COL]])
    layers[1:].sort(axis=0)
    profiles = along_longer_side(layers, *side_names(fitted.reference, cells))
    return draw_profiles(layout, profiles, Palette.of_states(fit.n_states), label, prob)
