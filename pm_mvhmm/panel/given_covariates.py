"""Covariates that users give for a panel that is still to be forecast or simulated."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.panel.alignment import align, labels_of
from pm_mvhmm.panel.checks import with_plain_text
from pm_mvhmm.panel.covariates import TIME_NAME, covariate_values, first_place, is_missing
from pm_mvhmm.panel.design import Design
from pm_mvhmm.panel.dims import PANEL_DIMS, STEP, TIME, UNIT
from pm_mvhmm.support.messages import show, show_some, suggest


def attach_covariates(
    y: xr.DataArray, given: Any, names: list[str], design: Design, time_dim: str = TIME
) -> xr.DataArray:
    """Make the covariates in `given` coordinates of `y`, whose times they call `time_dim`.

    Each of `names` must be in `given`, or be a coordinate already. The other covariates of the
    `design` are passed over.
    """
    given = {} if given is None else given
    _require_known(given, design.all_names)
    if absent := [name for name in names if name not in given and name not in y.coords]:
        raise ValueError(
            f"The model needs values of {show_some(absent, 12)}. Pass them as `covariates`, as in "
            f"xr.Dataset({{{absent[0]!r}: ({time_dim!r}, [...])}})."
        )
    y = y.assign_coords({n: _matched(y, n, given[n], time_dim) for n in names if n in given})
    return y.assign_attrs({TIME_NAME: time_dim})


def require_complete(y: xr.DataArray, names: list[str]) -> None:
    """Check that these covariates have no missing value."""
    for name in names:
        if (missing := is_missing(covariate_values(y, name))).any():
            place = first_place(y, name, missing)
            raise ValueError(f"The covariate {name!r} is missing{place}. Give it in `covariates`.")


def _require_known(given: Any, names: list[str]) -> None:
    """Refuse a name that the model lacks. A Dataset may hold others, unless they look misspelt."""
    if not isinstance(given, Mapping):
        raise TypeError(
            f"`covariates` must be a Dataset, or a dict from names to values, not {type(given)}."
        )
    is_labelled = isinstance(given, xr.Dataset | xr.Coordinates)
    for name in (name for name in given if name not in (*names, *PANEL_DIMS, STEP)):
        hint = suggest(name, [other for other in names if other not in given])
        if hint or not is_labelled:
            has = show_some(names) or "none"
            raise ValueError(f"The model has no covariate {show(name)}. It has {has}.{hint}")


def future_panel(y: xr.DataArray, design: Design, steps: int, given: Any) -> xr.DataArray:
    """Return a blank panel of the `steps` after `y`, with the covariates that those need.

    One that does not change with time keeps its values in `y`, unless it is `given`.
    """
    by_step = [*design.names, *design.moves.names]
    # After a history that is all conditioned on, the chain is still to start.
    names = design.all_names if y.shape[1] == design.lags else list(dict.fromkeys(by_step))
    constant = y.coords.to_dataset().drop_dims(TIME)
    values = np.broadcast_to(0.0, (len(y), steps, *y.shape[2:]))
    blank = xr.DataArray(values, constant.coords, PANEL_DIMS)
    # The times are named by their steps, unless they are a covariate themselves.
    blank = blank if TIME in names else blank.assign_coords({TIME: pd.RangeIndex(1, steps + 1)})
    blank = attach_covariates(blank, given, names, design, STEP)
    require_complete(blank, by_step)
    return blank


def of_units(given: Any, y: xr.DataArray, units: Any) -> Any:
    """Return the future covariates for some `units` of `y`, if they would be read by position."""

    def chosen(values: Any) -> Any:
        is_by_position = values.sizes.get(UNIT) == len(y) and UNIT not in values.coords
        return values.isel({UNIT: units}) if is_by_position else values

    if isinstance(given, dict):
        return {name: chosen(_as_array(values, STEP)) for name, values in given.items()}
    return chosen(given) if isinstance(given, xr.Dataset) else given


def _as_array(values: Any, time_dim: str) -> xr.DataArray:
    """Take what a Dataset would. Plain values are one for all, or one for each time."""
    if isinstance(values, tuple) and len(values) == 2 and np.ndim(values[1]):  # dims and values
        values = xr.Variable(*values)
    if isinstance(values, xr.DataArray | xr.Variable):
        values = with_plain_text(xr.DataArray(values))
        is_text = isinstance(values.dtype, pd.StringDtype)
        return values.copy(data=values.to_numpy()) if is_text else values
    return xr.DataArray(np.asarray(values), dims=[time_dim] if np.ndim(values) == 1 else None)


def _matched(y: xr.DataArray, name: str, values: Any, time_dim: str) -> xr.Variable:
    """Return a covariate on the dims of `y`."""
    dims = {time_dim if dim == TIME else dim: dim for dim in PANEL_DIMS}
    is_plain = not isinstance(values, xr.DataArray | xr.Variable)
    values = _as_array(values, time_dim)
    if STEP in values.indexes and 0 in values.get_index(STEP):
        raise ValueError(f"The covariate {name!r} has a step 0, but steps count from 1.")
    if not set(values.dims) <= set(dims):
        raise ValueError(
            f"The covariate {name!r} has the dims {values.dims}, but may have only {tuple(dims)}."
        )
    wanted = {own: labels_of(y, dim) for own, dim in dims.items()}
    values = align(values, wanted, f"the covariate {name!r}")
    # A dim that is called so may go on to further steps. Too many plain values may be by unit.
    if STEP in values.dims and not is_plain:
        values = values.isel({STEP: slice(y.sizes[TIME])})
    for own, size in values.sizes.items():
        if size != (needed := y.sizes[dims[str(own)]]):
            raise ValueError(
                f"The covariate {name!r} has {size} values along {own!r}, but {needed} are needed."
            )
    return xr.Variable([dims[str(own)] for own in values.dims], values.data)
