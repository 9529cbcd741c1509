"""Check what the plots are given: a fit, a panel, labels, a probability and a transform."""

from collections.abc import Callable
from typing import Any, Final, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.panel.dims import COL, ROW
from pm_mvhmm.plots.text import as_text
from pm_mvhmm.results import Fit, Selection
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.fit import record_of
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.intervals.ends import Interval, tails_of
from pm_mvhmm.results.intervals.rule import Intervals
from pm_mvhmm.support.arguments import probability
from pm_mvhmm.support.messages import show, show_some, suggest

Transform: TypeAlias = Callable[[np.ndarray], Any] | None

_ROUNDING: Final = 1e-6  # as a share of the largest value. It accepts float32.


def require_fit(fit: Any) -> Fitted:
    """Check that the first argument of a plot is a `Fit`, and return its record."""
    if not isinstance(fit, Fit):
        hint = " Pass its `best`." if isinstance(fit, Selection) else ""
        raise TypeError(f"This plot takes a Fit, not a {type(fit).__name__}.{hint}")
    return record_of(fit, "This plot")


def evaluated(fit: Fit, y: Any) -> Evaluation:
    """Apply `fit` to `y`, or to the fitted panel."""
    return require_fit(fit).evaluate(y)


def scored_states(model: Evaluation) -> tuple[xr.DataArray, np.ma.MaskedArray, np.ndarray]:
    """Return the scored panel, and its decoded states, (unit, time), masked where it is empty.

    The third result marks those masked occasions that were observed, but lack their regressors.
    """
    is_empty = count_cells(model.y) == 0
    is_unscored = is_empty & (model.cell_counts()["n_observed"] > 0)
    return model.y, np.ma.masked_array(model.best_paths(), is_empty), is_unscored


def intervals_of(fit: Fit, posterior: Any, prob: Any, y: xr.DataArray | None = None) -> Intervals:
    """Return the rule for the intervals of a plot, whose `posterior` may be None."""
    return Intervals(require_fit(fit), posterior, probability(prob, "prob"), y)


def side_names(panel: xr.DataArray, cells: dict[str, list[int]] | None = None) -> list[list[str]]:
    """Name the rows and the columns, or those at `cells`. A side that is only "0" has no name."""
    sides = {dim: as_text(panel.get_index(dim)) for dim in (ROW, COL)}
    sides = {dim: [""] if names == ["0"] else names for dim, names in sides.items()}
    if cells is None:
        return list(sides.values())
    return [[names[at] for at in cells[dim]] for dim, names in sides.items()]


def cell_positions(panel: xr.DataArray, rows: Any, cols: Any) -> dict[str, list[int]]:
    """Find the `rows` and `cols` to show."""
    return {ROW: label_positions(panel, ROW, rows), COL: label_positions(panel, COL, cols)}


def label_positions(panel: xr.DataArray, dim: str, wanted: Any) -> list[int]:
    """Find one label or several along `dim`, given by value or by the text that plots show."""
    return positions_in(panel.get_index(dim), wanted, dim, "The panel")


def positions_in(index: pd.Index, wanted: Any, kind: str, owner: str) -> list[int]:
    """Do as `label_positions`, for any `index`. Errors name the `kind` of label and its `owner`."""
    if wanted is None:
        return list(range(len(index)))
    texts = as_text(index)
    places = {label: at for labels in (texts, index) for at, label in enumerate(labels)}
    wanted = wanted.to_numpy()[()] if isinstance(wanted, xr.DataArray) else wanted
    is_one = not pd.api.types.is_list_like(wanted) or (
        isinstance(wanted, tuple) and wanted in places
    )
    found = []
    for label in [wanted] if is_one else wanted:
        key = pd.Timestamp(label) if isinstance(label, np.datetime64) else label
        if (at := places.get(key, places.get(str(key)))) is None:
            raise ValueError(
                f"{owner} has no {kind} {show(label)}. It has {show_some(index)}."
                f"{suggest(label, texts)}"
            )
        found.append(at)
    if not found:
        raise ValueError(f"Choose at least one {kind}. {owner} has {show_some(index)}.")
    return found


def interval_ends(prob: Any) -> list[float]:
    """Return the two quantile levels of a central interval of probability `prob`."""
    return tails_of(probability(prob, "prob"))


def with_bounds(intervals: Intervals, found: Interval, name: str) -> np.ndarray:
    """Stack the estimate and any two bounds. A warning calls the quantities by this `name`."""
    if not intervals.has_draws:
        return found.estimate[None]
    intervals.explain(found, name)
    return np.array([found.estimate, found.lower, found.upper])


def interval_name(prob: float) -> str:
    """Name an interval, such as "90% interval"."""
    return f"{100 * prob:g}% interval"


def value_label(label: Any, default: str) -> str:
    """Return the text of the value axis."""
    if not (label is None or isinstance(label, str)):
        raise TypeError(f"`label` must be text, such as 'Per cent', not {label!r}.")
    return default if label is None else label


def transformed(transform: Transform, values: np.ndarray) -> np.ndarray:
    """Apply `transform` to the `values` that are not missing.

    It must be monotone, since only then are quantiles still quantiles afterwards. A decreasing one
    swaps the ends of an interval.
    """
    if transform is None:
        return values
    is_seen = ~np.isnan(values)
    before = values[is_seen]
    after = _applied(transform, before)
    if (is_bad := ~np.isfinite(after)).any():
        raise ValueError(
            f"`transform` gives {after[is_bad][0]} at {before[is_bad][0]:g}. It takes values on "
            "the scale that was fitted, so for a panel of logarithms it is np.exp."
        )
    steps, slack = np.diff(after[before.argsort()]), _ROUNDING * abs(after).max(initial=0)
    if (steps > slack).any() and (steps < -slack).any():
        raise ValueError(
            f"`transform` both rises and falls between {before.min():g} and {before.max():g}. It "
            "must be monotone, or medians and intervals would lose their meaning."
        )
    result = np.full(values.shape, np.nan)
    result[is_seen] = after
    return result


def _applied(transform: Any, values: np.ndarray) -> np.ndarray:
    if not callable(transform):
        raise TypeError(f"`transform` must be a function, such as np.exp, not {transform!r}.")
    try:
        with np.errstate(all="ignore"):  # The caller reports what is not finite.
            result = np.ma.asarray(transform(values.copy()))
    except (TypeError, ValueError) as error:
        raise TypeError(
            "`transform` must take a NumPy array and work on each element, as np.exp does. On one "
            f"of shape {values.shape} it raised: {error}"
        ) from error
    if result.shape != values.shape or result.dtype.kind not in "fiu":
        raise ValueError(
            f"`transform` must return a real number for each value, but for the shape "
            f"{values.shape} it returned {result.dtype} of shape {result.shape}."
        )
    return np.ma.filled(result.astype(float), np.nan)
