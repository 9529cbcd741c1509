"""Covariates that users give for a panel that is still to be forecast or simulated.

In whatever form they come, `named_arrays` makes each a DataArray, and `attach_covariates` matches
those to the panel by label.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.panel.alignment import Labels, align, find_labels, is_default, without_labels
from pm_mvhmm.panel.checks import with_plain_text
from pm_mvhmm.panel.covariates import (
    TIME_NAME,
    covariate_values,
    first_place,
    is_missing,
)
from pm_mvhmm.panel.dims import COL, PANEL_DIMS, ROW, STEP, TIME, UNIT
from pm_mvhmm.support.messages import show, show_some, suggest


def named_arrays(given: Any, names: list[str], labels: Labels) -> dict[str, xr.DataArray]:
    """Return each covariate that is named in `given`. All must be among the model's `names`."""
    named = _named(given, names, labels)
    if unknown := [name for name in named if name not in names]:
        hint = suggest(unknown[0], [name for name in names if name not in named])
        has = show_some(names) or "none"
        raise ValueError(f"The model has no covariate {show(unknown[0])}. It has {has}.{hint}")
    return {name: _as_array(name, values, labels) for name, values in named.items()}


def _named(given: Any, names: list[str], labels: Labels) -> dict[Any, Any]:
    if isinstance(given, xr.Dataset) and given.data_vars:
        # A coordinate may only have come along with a variable, unless it runs through the steps.
        coords = [n for n in names if n in given.indexes or (n in given and STEP in given[n].dims)]
        return {n: given[n] for n in [*given.data_vars, *coords]}
    if isinstance(given, xr.Dataset | xr.Coordinates):  # A panel's coordinates may hold anything.
        # Selecting one time leaves its label behind, which is no value for a trend.
        return {n: given[n] for n in names if n in given and (given[n].ndim or n != TIME)}
    if isinstance(given, pd.DataFrame):
        keys = [dim for dim in labels if dim in given]
        indexed = (
            given.set_index(keys, drop=False, append=any(given.index.names)) if keys else given
        )
        return {n: indexed[n] for n in indexed if n in names or n not in keys}
    if not isinstance(given, Mapping | None):
        raise TypeError(
            "`covariates` must be a Dataset, a DataFrame, or a dict from names to values, not "
            f"{type(given)}."
        )
    return dict(given or {})


def attach_covariates(
    y: xr.DataArray, given: Mapping[str, xr.DataArray], names: list[str], labels: Labels
) -> xr.DataArray:
    """Make the covariates `names` coordinates of `y`. Each must be `given`, or be one already."""
    time_dim = _time_dim(labels)
    if absent := [name for name in names if name not in given and name not in y.coords]:
        raise ValueError(
            f"The model needs values of {show_some(absent, 12)}. Pass them as variables of "
            f"`covariates`, as in xr.Dataset({{{absent[0]!r}: ({time_dim!r}, [...])}})."
        )
    y = y.assign_coords(
        {name: _matched(name, given[name], labels) for name in names if name in given}
    )
    return y.assign_attrs({TIME_NAME: time_dim})


def require_complete(y: xr.DataArray, names: list[str]) -> None:
    """Check that these covariates have no missing value."""
    for name in names:
        if (missing := is_missing(covariate_values(y, name))).any():
            place = first_place(y, name, missing)
            raise ValueError(f"The covariate {name!r} is missing{place}. Give it in `covariates`.")


def future_panel(
    y: xr.DataArray,
    fitted: xr.DataArray,
    steps: int,
    given: Any,
    known: list[str],
    names: list[str],
) -> xr.DataArray:
    """Return a blank panel of the `steps` after `y`, with the covariates `names`.

    One that does not change with time, there or in the `fitted` panel, keeps its values in `y`
    unless it is `given`. Any that is given must be among those `known` to the model.
    """
    changing = [name for name, coord in fitted.coords.items() if TIME in coord.dims]
    constant = y.coords.to_dataset().drop_dims(TIME).drop_vars(changing, errors="ignore")
    values = np.broadcast_to(0.0, (len(y), steps, *y.shape[2:]))
    blank, labels = xr.DataArray(values, constant.coords, PANEL_DIMS), _future_labels(y, steps)
    # The times are named by their steps, unless they are a covariate themselves.
    blank = blank if TIME in names else blank.assign_coords({TIME: labels[STEP]})
    arrays = named_arrays(given, known, labels)
    blank = attach_covariates(blank, arrays, names, labels)
    if isinstance(given, xr.Dataset):
        kept = [name for name in names if name not in arrays]
        _refuse_unnamed_changes(blank, given, kept, labels)
    return blank


def _refuse_unnamed_changes(
    y: xr.DataArray, given: xr.Dataset, kept: list[str], labels: Labels
) -> None:
    """Check that no coordinate of `given` would change a covariate whose values are `kept`."""
    for name in (name for name in kept if name in given.coords):
        changed = attach_covariates(y, {name: given[name]}, [name], labels)
        if (covariate_values(changed, name) != covariate_values(y, name)).any():
            raise ValueError(
                f"`covariates` has other values of {name!r} than y, but only as a coordinate. To "
                f"use them, pass covariates.reset_coords({name!r}). Otherwise drop them."
            )


def of_units(
    given: Any, y: xr.DataArray, names: list[str], steps: int, units: list[int] | slice
) -> dict[str, xr.DataArray]:
    """Return the future covariates of the panel `y` that serve for just some of its `units`."""
    labels = _future_labels(y, steps)
    arrays = named_arrays(given, names, labels)
    for name, array in arrays.items():
        if array.sizes.get(UNIT) == len(y):
            ordered = align(array, {UNIT: labels[UNIT]}, f"the covariate {name!r}")
            arrays[name] = without_labels(ordered.isel({UNIT: units}), UNIT)
    return arrays


def _time_dim(labels: Labels) -> str:
    return STEP if STEP in labels else TIME


def _future_labels(y: xr.DataArray, steps: int) -> Labels:
    of_matrix = {dim: y.get_index(dim) for dim in (ROW, COL)}
    return {UNIT: y.get_index(UNIT), STEP: pd.RangeIndex(1, steps + 1), **of_matrix}


def _as_array(name: str, values: Any, labels: Labels) -> xr.DataArray:
    """Take what a Dataset would, and pandas's types. Plain values are one for all, or by time."""
    if isinstance(values, dict):
        values = pd.Series(values)
    if isinstance(values, pd.Series | pd.DataFrame):
        return _from_pandas(name, values, labels)
    if isinstance(values, tuple) and len(values) == 2 and np.ndim(values[1]):  # dims and values
        values = xr.Variable(*values)
    if isinstance(values, xr.DataArray | xr.Variable):
        values = with_plain_text(xr.DataArray(values))
        is_text = isinstance(values.dtype, pd.StringDtype)
        return values.copy(data=values.to_numpy()) if is_text else values
    return xr.DataArray(
        np.asarray(values), dims=[_time_dim(labels)] if np.ndim(values) == 1 else None
    )


def _from_pandas(name: str, values: pd.Series | pd.DataFrame, labels: Labels) -> xr.DataArray:
    if isinstance(values, pd.DataFrame):
        values = values.stack(list(range(values.columns.nlevels)), future_stack=True)
    index, time_dim = values.index, _time_dim(labels)
    if not index.is_unique:
        repeated = show_some(index[index.duplicated()].unique())
        raise ValueError(f"The covariate {name!r} has several values for {repeated}.")
    levels = [index.unique(level) for level in range(index.nlevels)]
    dims = [_dim_of(name, level, labels) for level in levels]
    if len(set(dims)) < len(dims):
        raise ValueError(f"The covariate {name!r} has two indexes of {dims}. Name each one's dim.")
    filled = values.reindex(pd.MultiIndex.from_product(levels)) if len(levels) > 1 else values
    coords = {
        dim: (dim, level.rename(dim))
        for dim, level in zip(dims, levels, strict=True)
        if not (dim == time_dim and _only_counts(level))
    }
    return xr.DataArray(np.asarray(filled).reshape([*map(len, levels)]), coords, dims)


def _only_counts(index: pd.Index) -> bool:
    """Whether `index` is the one that pandas gives to a list."""
    return index.name is None and is_default(index)


def _dim_of(name: str, index: pd.Index, labels: Labels) -> str:
    """Return the dim that `index` is named after, or else the only one that has its labels."""
    if index.name in labels:
        return str(index.name)
    time_dim = _time_dim(labels)
    dims = [dim for dim, own in labels.items() if (find_labels(own, index) >= 0).all()]
    if _only_counts(index):  # It may be a list of times, or be by units that count from 0.
        sized = [dim for dim in (UNIT, time_dim) if len(labels[dim]) == len(index)]
        dims = [dim for dim in sized if dim == time_dim or dim in dims] or [time_dim]
    else:
        dims = [dim for dim in dims if dim in (UNIT, time_dim) or not is_default(labels[dim])]
    if len(dims) != 1:
        fits = " and ".join(map(repr, dims)) or "no dim"
        raise ValueError(
            f"The index of the covariate {name!r} ({show_some(index, 4)}) fits {fits}. Say which "
            f"of {tuple(labels)} it holds, as with .rename_axis({UNIT!r}), or pass a list with one "
            f"value for each {time_dim}."
        )
    return dims[0]


def _matched(name: str, values: xr.DataArray, labels: Labels) -> xr.Variable:
    """Return a covariate on the dims of the panel."""
    if STEP in values.indexes and 0 in values.get_index(STEP):
        raise ValueError(f"The covariate {name!r} has a step 0, but steps count from 1.")
    if not set(values.dims) <= set(labels):
        raise ValueError(
            f"The covariate {name!r} has the dims {values.dims}, but may have only {tuple(labels)}."
        )
    values = align(values, labels, f"the covariate {name!r}")
    for dim, size in values.sizes.items():
        if size != (needed := len(labels[str(dim)])):
            raise ValueError(
                f"The covariate {name!r} has {size} values along {dim!r}, but {needed} are needed."
            )
    dims = [TIME if dim == STEP else dim for dim in values.dims]
    return xr.Variable(dims, values.data, values.attrs)
