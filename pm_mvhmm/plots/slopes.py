"""The slopes of the mean on its covariates and lags."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np
import pandas as pd

from pm_mvhmm.model.slopes import SLOPE_DIMS
from pm_mvhmm.model.term import MeanTerm
from pm_mvhmm.model.term_set import Terms
from pm_mvhmm.panel.dims import COL, ROW
from pm_mvhmm.plots.colours import Palette
from pm_mvhmm.plots.inputs import (
    intervals_of,
    positions_in,
    require_fit,
    side_names,
    with_bounds,
)
from pm_mvhmm.plots.profiles import (
    Profile,
    along_longer_side,
    draw_profiles,
    mark_no_effect,
    profiles_of,
)
from pm_mvhmm.plots.subplots import AxesLike, Layout, require_few_subplots
from pm_mvhmm.results import Fit
from pm_mvhmm.results.intervals.rule import Intervals

_MOST_UNJOINED: Final = 8  # With more positions, the eye needs a line to follow a state.


def plot_slopes(
    fit: Fit,
    *,
    terms: Any = None,
    posterior: Any = None,
    prob: float = 0.9,
    width: float | None = None,
    ax: AxesLike = None,
) -> np.ndarray:
    """Show the slopes of the mean on each covariate and each lag, with a line at zero.

    Each term has its subplots, on one scale and arranged as in `plot_means`. A slope that states,
    rows or columns share is shown once. A lag in the matrix form A X B′ has a subplot for each row
    of A and then of B, where B has the norm of the identity. Slopes are on the fitted scale.

    Parameters
    ----------
    fit : Fit
        One with `lags` or `covariates`.
    terms : str or sequence of str, optional
        The terms to show, in this order: labels of ``fit.params["covariate"]``, and ``"lag 1"``,
        ``"lag 2"`` and so on. By default, all.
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
    """
    fitted = require_fit(fit)
    layout, names = Layout(ax, width), _labels(fitted.model.terms)
    chosen = positions_in(pd.Index(names), terms, "term", "The fit")
    intervals, sides = intervals_of(fit, posterior, prob), side_names(fitted.reference)
    by_term = [
        own for term in fitted.model.terms.of_mean for own in _profiles(term, intervals, sides)
    ]
    profiles = [_of_term(profile, names[at]) for at in chosen for profile in by_term[at]]
    require_few_subplots(len(profiles), "Choose some `terms`.")
    axes = draw_profiles(layout, profiles, Palette.of_states(fit.n_states), "Slope", prob)
    for subplot in axes:
        mark_no_effect(subplot)
    return axes


def _labels(terms: Terms) -> list[str]:
    if not terms.of_mean:
        hint = " For those of its moves, use plot_transitions(fit, covariate=...)."
        raise ValueError(
            "This fit's mean has no slopes to plot: fit it with `lags` or `covariates`."
            f"{hint if terms.of_moves else ''}"
        )
    return [label for term in terms.of_mean for label in term.labels]


def _profiles(term: MeanTerm, intervals: Intervals, sides: list[list[str]]) -> list[list[Profile]]:
    """Return those of each regressor of `term`."""
    stacks = [  # Each is (regressor, layer, state, ...).
        np.moveaxis(with_bounds(intervals, intervals.of_parameter(each), "slopes"), 2, 0)
        for each in term.parameters
    ]
    if term.n_bilinear:
        return [_matrix_form(pair, sides) for pair in zip(*stacks, strict=True)]
    return [_cellwise(x, dims, sides) for x, dims in zip(stacks[0], term.slope_dims, strict=True)]


def _cellwise(layers: np.ndarray, dims: tuple[str, ...], sides: list[list[str]]) -> list[Profile]:
    """Keep one copy of each of the (layer, state, row, col) slopes, which vary over `dims`."""
    layers = layers[:, *(slice(None if dim in dims else 1) for dim in SLOPE_DIMS)]
    rows, cols = (x if dim in dims else [""] for dim, x in zip((ROW, COL), sides, strict=True))
    if len(rows) == len(cols) == 1:
        rows, cols = [""], ["All cells"]
    return along_longer_side(layers, rows, cols)


def _matrix_form(factors: Sequence[np.ndarray], sides: list[list[str]]) -> list[Profile]:
    """Split the two (layer, state, to, from) factors of a lag by the row or column they lead to."""
    profiles = []
    for layers, names, side in zip(factors, sides, ("row", "column"), strict=True):
        titles = [f"to {side} {name}" if name else f"{side} factor" for name in names]
        along = f"From {side}" if any(names) else ""
        profiles += [each._replace(along=along) for each in profiles_of(layers, titles, names)]
    return profiles


def _of_term(profile: Profile, name: str) -> Profile:
    return profile.of_effect(name)._replace(is_joined=len(profile.ticks) > _MOST_UNJOINED)
