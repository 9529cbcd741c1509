"""What a model is told of a panel's units and occasions: weights, known states and entries.

They are checked once, and then ride on the panel as private coordinates. So they follow it through
any slice or resample, and whatever has the panel has them. A panel without them has the defaults.
"""

from typing import Any, Final, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.panel.covariates import first_place, without_categorical
from pm_mvhmm.panel.dims import TIME, UNIT
from pm_mvhmm.support.messages import name_place, show, show_some, suggest

# No file may have such a name by chance, as one from Stata may have "_weight".
WEIGHT: Final = "_mvhmm_weight"  # (unit,)
KNOWN: Final = "_mvhmm_known_state"  # (unit, time)
AT_ENTRY: Final = "_mvhmm_starts_at_entry"  # a scalar, that is there or not
MARKS: Final = (WEIGHT, KNOWN, AT_ENTRY)

UNKNOWN: Final = -1


class Span(NamedTuple):
    """The times over which each unit's chain is read. Both are 0 if it is never read."""

    first: np.ndarray  # (unit,)
    stop: np.ndarray  # (unit,) after the last with a scored cell or a known state


def marks_of(y: xr.DataArray) -> dict[str, xr.Variable]:
    """Return those that `y` has."""
    return {name: y.coords.variables[name] for name in MARKS if name in y.coords}


def weights_of(y: xr.DataArray) -> np.ndarray:
    """Return what each unit counts for, (unit,)."""
    return y.coords.variables[WEIGHT].to_numpy() if WEIGHT in y.coords else np.ones(len(y))


def without_the_weightless(y: xr.DataArray) -> xr.DataArray:
    """Return `y` with the cells of any units of weight 0 missing."""
    has_weight = weights_of(y)[:, None, None, None] > 0
    return y if has_weight.all() else y.copy(deep=False, data=np.where(has_weight, y, np.nan))


def entries_of(y: xr.DataArray, scored: np.ndarray | None = None) -> np.ndarray:
    """Return the time at which each unit's chain starts, (unit,).

    `scored` masks the cells of the last times of `y`, which then count from the first of those. By
    default it is all that are observed.
    """
    if AT_ENTRY not in y.coords or not y.shape[1]:
        return np.zeros(len(y), int)
    return _is_seen(y, scored).argmax(axis=1)


def known_of(y: xr.DataArray, scored: np.ndarray | None = None) -> np.ndarray | None:
    """Return the (unit, time) known states from the chains' starts on, if the panel has any."""
    if KNOWN not in y.coords:
        return None
    is_seen = _is_seen(y, scored)
    known = y.coords.variables[KNOWN].to_numpy()[:, y.shape[1] - is_seen.shape[1] :]
    if AT_ENTRY in y.coords:
        return np.where(np.logical_or.accumulate(is_seen, axis=1), known, UNKNOWN)
    return known


def informative(y: xr.DataArray, scored: np.ndarray | None = None) -> np.ndarray:
    """Mark the occasions with a scored cell or a known state, (unit, time)."""
    is_seen, known = _is_seen(y, scored), known_of(y, scored)
    return is_seen if known is None else is_seen | (known != UNKNOWN)


def span_of(y: xr.DataArray, scored: np.ndarray | None = None) -> Span:
    """Return that of each unit."""
    counts = informative(y, scored)
    stop = (counts * np.arange(1, counts.shape[1] + 1)).max(axis=1, initial=0)
    return Span(entries_of(y, scored), stop)


def _is_seen(y: xr.DataArray, scored: np.ndarray | None) -> np.ndarray:
    return (~np.isnan(y.to_numpy()) if scored is None else scored).any(axis=(2, 3))


def agrees_with(known: np.ndarray, n_states: int) -> np.ndarray:
    """Mark the states that (unit, time) `known` ones leave open, (unit, time, state)."""
    return (known[..., None] == UNKNOWN) | (known[..., None] == np.arange(n_states))


def read_known_states(y: xr.DataArray, name: str, n_states: int) -> np.ndarray:
    """Check a user's coordinate, and return it as (unit, time) whole numbers."""
    values = _numbers(y, name, "known_states")
    if (is_wrong := ~np.isnan(values) & ~np.isin(values, range(n_states))).any():
        raise ValueError(
            f"The known state {name!r} is {values[is_wrong][0]:g}{first_place(y, name, is_wrong)}, "
            f"but the states are numbered from 0 to {n_states - 1}. Use NaN where it is not known."
        )
    return np.broadcast_to(np.nan_to_num(values, nan=UNKNOWN).astype(np.int64), y.shape[:2])


def read_weights(y: xr.DataArray, name: str) -> np.ndarray:
    """Check a user's coordinate, and return it as (unit,). A file repeats it at every time."""
    values = _numbers(y, name, "weights")
    if UNIT not in y.coords[name].dims:
        raise ValueError(f"`weights` must name a coordinate by unit, but {name!r} is not one.")
    least, most = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    faults = {
        "is missing": np.isnan(most),
        "is negative": least < 0,
        "is infinite": np.isinf(most),
        "changes with time": least != most,
    }
    for fault, is_wrong in faults.items():
        if is_wrong.any():
            raise ValueError(
                f"The weight {name!r} {fault} at {name_place(y, [is_wrong.argmax()])}. Give each "
                "unit one finite weight of 0 or more."
            )
    return most


def _numbers(y: xr.DataArray, name: Any, argument: str) -> np.ndarray:
    """Return a coordinate as (unit or 1, time or 1) floats."""
    if name not in y.coords:
        others = [other for other in y.coords if other not in (*y.dims, *MARKS)]
        has = f" It has {show_some(others, 12)}." if others else ""
        raise ValueError(
            f"y has no coordinate {show(name)} for `{argument}`.{has}{suggest(name, others)} Add "
            "one with y.assign_coords, or with read_panel(covariates=...)."
        )
    coord = without_categorical(y.coords.variables[name])
    if not set(coord.dims) <= {UNIT, TIME}:
        raise ValueError(
            f"`{argument}` cannot vary within a matrix, but {name!r} has the dims {coord.dims}."
        )
    given = coord.set_dims((UNIT, TIME)).to_numpy()
    flat = pd.Series(given.ravel(), dtype=object).replace("", None)
    numbers = pd.to_numeric(flat, errors="coerce").to_numpy(float, na_value=np.nan)
    if (is_other := np.isnan(numbers) & flat.notna().to_numpy()).any():
        place = first_place(y, name, is_other)
        raise ValueError(
            f"`{argument}` takes numbers, but {name!r} is {show(flat[is_other].iloc[0])}{place}."
        )
    return numbers.reshape(given.shape)
