"""When a class of units cannot stand: it is empty, or its scale is not measured.

A prior only stops such a scale somewhere near 0, where it still wins any comparison. So these rules
hold with a prior too.
"""

from typing import Final

import numpy as np

from pm_mvhmm.ecm.degeneracy.diagnostics import Diagnostics
from pm_mvhmm.model.parameters import Model

_EMPTY: Final = 0.5  # units
_LEAST_FOR_A_SCALE: Final = 3  # values, beyond those that a level fits
_NARROW: Final = 1 / 5**2  # a scale, beside the widest
_COLLAPSING: Final = 1e-6  # likewise, at the last iterate before a collapse
_TINY: Final = 1e-3  # a scale, beside that of the commonest class
_MOST: Final = 0.75  # of a class's values
_FAR: Final = 10.0  # standard deviations
_MANY: Final = 0.2  # of a class's values


def class_reason(model: Model, at: Diagnostics) -> str:
    """Say that a class cannot stand, if one cannot."""
    n_units = at.n_units
    if model.constraints.are_repeats:
        n_units = at.params.class_prob * at.problem.panel.units.weights.sum()
    if n_units.min() < _EMPTY:
        return "A class was left without any unit."
    if len(_repeating(at)) or len(_on_a_peak(at)):
        return "A class closes in on units that repeat their values."
    return _unmeasured(model, at) if len(at.params.class_scale) else ""


def closing_in(at: Diagnostics) -> np.ndarray:
    """List the units of a class whose scale is on its way to 0, if there is one."""
    scale = at.params.class_scale
    if len(scale) and scale.min() < _COLLAPSING * scale.max():
        return np.flatnonzero(at.likeliest == scale.argmin())
    return np.union1d(_repeating(at), _on_a_peak(at))


def _unmeasured(model: Model, at: Diagnostics) -> str:
    """Say that a class has so few values that the means can fit them all, if one has."""
    problem, scale, n_cells = at.problem, at.params.class_scale, at.params.mean.shape[1]
    by_unit = problem.panel.cells.n_observed[problem.positions].sum(axis=1)
    if model.constraints.are_repeats:
        by_unit = by_unit * problem.panel.units.weights
    n_values = np.bincount(at.likeliest, by_unit, len(scale))
    is_narrow = scale < _NARROW * scale.max()
    # A level fits one matrix, and so can a state's mean. A second can lie near it by chance.
    needed = np.where(
        is_narrow if problem.prior.active else np.full(len(scale), is_narrow.any()),
        max(2 * n_cells + 1, n_cells + _LEAST_FOR_A_SCALE),
        0,
    )
    # A tiny scale outweighs all other units, so every state's mean and every slope can serve it.
    n_cols = problem.panel.cells.n_cols
    n_means = (1 + model.n_states) * n_cells + model.n_slopes(n_cells // n_cols, n_cols)
    needed[_tiny(at)] = n_means + _LEAST_FOR_A_SCALE
    # A class that overlaps others may be no unit's likeliest.
    for g in np.flatnonzero((n_values > 0) & (n_values < needed)):
        return f"A class rests on {n_values[g]:.0f} values, where its scale needs {needed[g]}."
    return ""


def _tiny(at: Diagnostics) -> np.ndarray:
    """List the classes that are far narrower than the commonest."""
    scale = at.params.class_scale
    return np.flatnonzero(len(scale) and scale < _TINY * scale[at.params.class_prob.argmax()])


def _on_a_peak(at: Diagnostics) -> np.ndarray:
    """List the units of a tiny class that fits some values, and takes the rest for outliers."""
    for tiny in _tiny(at):
        units = np.flatnonzero(at.likeliest == tiny)
        occasions, values = at.problem.positions[units].ravel(), _observed(at)
        errors, probs = abs(values - at.mean)[..., occasions], at.probs[:, None, occasions]
        sd = np.sqrt(at.spread.variance * at.params.class_scale[tiny])[..., None]
        if (probs * (errors > _FAR * sd)).sum() > _MANY * (probs * ~np.isnan(errors)).sum():
            return units
    return np.empty(0, int)


def _repeating(at: Diagnostics) -> np.ndarray:
    """List the units of a narrow class, most of whose values are their own cell's usual one."""
    scale = at.params.class_scale
    for narrow in np.flatnonzero(scale < _NARROW * scale.max(initial=0)):
        units = np.flatnonzero(at.likeliest == narrow)
        series = np.sort(_observed(at)[:, at.problem.positions[units]], axis=-1)
        n_observed = np.count_nonzero(~np.isnan(series), axis=-1, keepdims=True)
        medians = np.take_along_axis(series, n_observed // 2, axis=-1)
        # A cell's first value is no repeat.
        n_repeats, n_later = (
            np.maximum(n - 1, 0).sum() for n in ((series == medians).sum(axis=-1), n_observed)
        )
        if n_repeats >= _MOST * n_later > 0:
            return units
    return np.empty(0, int)


def _observed(at: Diagnostics) -> np.ndarray:
    """Return the (cell, occasion) values, with NaN for those that are missing."""
    return np.where(at.problem.is_observed(), at.problem.panel.cells.values, np.nan)
