"""When a class of units cannot stand: it is empty, or its scale is not measured."""

from typing import Final

import numpy as np

from pm_mvhmm.ecm.degeneracy.diagnostics import Diagnostics
from pm_mvhmm.model.parameters import Model

_EMPTY: Final = 0.5  # units
_LEAST_FOR_A_SCALE: Final = 3  # values, beyond those that a level fits
_NARROW: Final = 1 / 5**2  # a scale, beside the widest
_COLLAPSING: Final = 1e-6  # likewise, at the last iterate before a collapse
_MOST: Final = 0.75  # of a class's values


def class_reason(model: Model, at: Diagnostics) -> str:
    """Say that a class cannot stand, if one cannot."""
    problem, params = at.problem, at.params
    n_units = at.n_units
    if model.constraints.are_repeats:
        n_units = params.class_prob * problem.panel.units.weights.sum()
    if n_units.min() < _EMPTY:
        return "A class was left without any unit."
    if len(_repeating(at)):
        return "A class closes in on units that repeat their values."
    if problem.prior.active or not len(params.class_scale):
        return ""
    by_unit = problem.panel.cells.n_observed[problem.positions].sum(axis=1)
    if model.constraints.are_repeats:
        by_unit = by_unit * problem.panel.units.weights
    n_values = np.bincount(at.likeliest, by_unit, len(n_units))
    n_values = n_values[
        n_values > 0
    ].min()  # A class that overlaps others may be no unit's likeliest.
    # A level fits one matrix, and so can a state's mean. A second can lie near it by chance.
    needed = max(2 * params.mean.shape[1] + 1, params.mean.shape[1] + _LEAST_FOR_A_SCALE)
    if n_values < needed and params.class_scale.min() < _NARROW * params.class_scale.max():
        return f"A class rests on {n_values:.0f} values, where its scale needs {needed}."
    return ""


def closing_in(at: Diagnostics) -> np.ndarray:
    """List the units of a class whose scale is on its way to 0, if there is one."""
    scale = at.params.class_scale
    if len(scale) and scale.min() < _COLLAPSING * scale.max():
        return np.flatnonzero(at.likeliest == scale.argmin())
    return _repeating(at)


def _repeating(at: Diagnostics) -> np.ndarray:
    """List the units of a narrow class, most of whose values are their own cell's usual one."""
    scale, cells = at.params.class_scale, at.problem.panel.cells
    for narrow in np.flatnonzero(scale < _NARROW * scale.max(initial=0)):
        units = np.flatnonzero(at.likeliest == narrow)
        occasions = at.problem.positions[units]
        values = cells.values.copy()
        values[cells.missing.cell, cells.missing.occasion] = np.nan
        series = np.sort(np.where(cells.n_observed > 0, values, np.nan)[:, occasions], axis=-1)
        n_observed = np.count_nonzero(~np.isnan(series), axis=-1, keepdims=True)
        medians = np.take_along_axis(series, n_observed // 2, axis=-1)
        # A cell's first value is no repeat.
        n_repeats, n_later = (
            np.maximum(n - 1, 0).sum() for n in ((series == medians).sum(axis=-1), n_observed)
        )
        if n_repeats >= _MOST * n_later > 0:
            return units
    return np.empty(0, int)
