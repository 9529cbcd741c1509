"""Turn what a user passes as `y` into a panel, or say what is wrong with it."""

import os
from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.panel.alignment import is_default, labels_of, match_labels, without_labels
from pm_mvhmm.panel.chronology import in_time_order
from pm_mvhmm.panel.chunks import by_unit
from pm_mvhmm.panel.dims import COL, PANEL_DIMS, ROW, UNIT
from pm_mvhmm.panel.fill_values import refuse_fill_values
from pm_mvhmm.support.messages import name_place, show, show_some, warn

_EXPECTED = f"({', '.join(PANEL_DIMS)})"


def as_panel(y: Any) -> xr.DataArray:
    """Check a panel and put it in standard form.

    Parameters
    ----------
    y : DataArray or array_like
        A DataArray with dims ``unit``, ``time``, ``row`` and ``col`` in any order, or an array of
        shape (unit, time, row, col). NaN and masked entries are missing.

    Returns
    -------
    DataArray
        Float64, with dims (unit, time, row, col) and an index on each: the user's, or 0 to n - 1.
        Its times are in order, with a missing occasion for any that a regular series skips.
        It may share memory with `y`, or be `y` itself, so do not write to it.
    """
    panel = _standardise(y)
    if not isinstance(y, xr.DataArray):
        _warn_of_r_axis_order(panel.shape)
    return panel


def align_matrices(y: Any, rows: pd.Index, cols: pd.Index) -> xr.DataArray:
    """Check new data, and put its rows and columns in the order of a model's.

    Parameters
    ----------
    y : DataArray or array_like
        As for `as_panel`. It is matched by the rule of `alignment`.
    rows, cols : pandas.Index
        The model's labels, of lengths P and R.

    Returns
    -------
    DataArray
        Of shape (unit, time, P, R). It takes `rows` and `cols` where it has no labels of its own.
    """
    panel = _standardise(y)
    for dim, known in ((ROW, rows), (COL, cols)):
        own = labels_of(y, dim)
        positions = match_labels(own, known, dim, "the model")
        if positions is None:
            if panel.sizes[dim] != len(known):
                raise ValueError(
                    f"The model is for {len(rows)}×{len(cols)} matrices, but y has shape "
                    f"{panel.shape}. Its axes must be {_EXPECTED}."
                )
            if is_default(panel.get_index(dim)) and not is_default(known):
                panel = panel.assign_coords({dim: known.to_flat_index().rename(dim)})
            continue
        absent = known.delete(positions)
        if len(absent):
            raise ValueError(
                f"y lacks the {dim} labels {show_some(absent)}. The model's are "
                f"{show_some(known, limit=12)}. To treat them as missing, add them with "
                f"y.reindex({dim}=...)."
            )
        if (np.diff(positions) < 0).any():
            panel = panel.isel({dim: positions.argsort()})
    return panel


def as_fittable_panel(y: Any) -> xr.DataArray:
    """Return `as_panel(y)`, once each cell is known to be observed and to have no fill value.

    Rows or columns without labels get none, so that a start or a prior is matched by position.
    """
    panel = as_panel(y)
    never_seen = np.isnan(panel.values).all(axis=(0, 1))
    if not never_seen.any():
        refuse_fill_values(panel)
        return without_labels(panel, *(dim for dim in (ROW, COL) if labels_of(y, dim) is None))
    if never_seen.all():
        raise ValueError("Every value of y is missing (NaN), so there is nothing to fit.")
    rows, cols = panel.get_index(ROW), panel.get_index(COL)
    cells = [f"(row {show(rows[p])}, col {show(cols[r])})" for p, r in np.argwhere(never_seen)]
    more = f" and {len(cells) - 6} more" if len(cells) > 6 else ""
    raise ValueError(
        f"No unit at any time has a value for {', '.join(cells[:6])}{more}, so the mean there "
        "cannot be estimated. Leave out that row or column, with y.drop_sel(row=...) or "
        "y.drop_sel(col=...)."
    )


def is_chunked(y: Any) -> bool:
    """Whether the values of `y` are backed by Dask, whatever its coordinates are."""
    values = getattr(y, "variable", y)
    return hasattr(values, "__dask_graph__") and values.__dask_graph__() is not None


def as_chunked_panel(y: Any) -> xr.DataArray:
    """Do as `as_fittable_panel` for a `y` that `is_chunked`, as far as that needs no value.

    Each chunk of the result has whole series.
    """
    _reject_other_containers(y)
    if np.isnan(y.shape).any():
        raise ValueError(
            "Dask does not know the size of y. Call compute_chunk_sizes() on its array first."
        )
    if not isinstance(y, xr.DataArray):
        _require_four_axes(y, y.shape)
        y = xr.DataArray(y, dims=PANEL_DIMS)
    unlabelled = [dim for dim in (ROW, COL) if labels_of(y, dim) is None]
    _as_float(np.empty(0, y.dtype))
    if UNIT in y.dims and UNIT not in y.coords:  # A range takes no room.
        y = y.assign_coords({UNIT: pd.RangeIndex(y.sizes[UNIT])})
    panel = _with_labels(_in_dim_order(y).astype(np.float64))
    _require_values(panel)
    return without_labels(by_unit(panel), *unlabelled)


def with_plain_text(array: xr.DataArray) -> xr.DataArray:
    """Hold as objects any coordinate of pandas's own text type, which xarray cannot index."""
    texts = {
        name: xr.Variable(coord.dims, np.asarray(coord.data, object), coord.attrs)
        for name, coord in array.coords.variables.items()
        if isinstance(coord.dtype, pd.StringDtype) and name not in array.xindexes
    }
    return array.assign_coords(texts) if texts else array


def _standardise(y: Any) -> xr.DataArray:
    _reject_other_containers(y)
    if is_chunked(y):
        raise ValueError(
            "y is backed by Dask, and this needs it in memory. Pass some of its units, as in "
            "y.isel(unit=slice(10_000)).compute(), or if it fits in memory, y.compute()."
        )
    panel = _from_labelled(y.compute()) if isinstance(y, xr.DataArray) else _from_array(y)
    _require_values(panel)
    reject_infinities(panel)
    return panel


def _require_values(panel: xr.DataArray) -> None:
    if 0 in panel.shape:
        empty = PANEL_DIMS[panel.shape.index(0)]
        raise ValueError(f"y is empty: its {empty!r} dimension has length 0 (shape {panel.shape}).")


def _require_four_axes(y: Any, shape: tuple[int, ...]) -> None:
    if len(shape) != len(PANEL_DIMS):
        raise ValueError(
            f"y must have the four axes {_EXPECTED}, but this {type(y).__name__} has shape "
            f"{shape}. Add axes of length 1: y[None] for one unit, y[..., None] for vectors."
        )


def _reject_other_containers(y: Any) -> None:
    if isinstance(y, xr.Dataset):
        raise TypeError(
            "y is a Dataset, but a panel is one DataArray. Pass one of its variables "
            f"({show_some(y.data_vars)}), as in y[name]."
        )
    if isinstance(y, pd.DataFrame | pd.Series | str | os.PathLike):
        kind = type(y).__name__ if isinstance(y, pd.DataFrame | pd.Series) else "path"
        hint = f" If {y[:60]!r} is for another argument, name that." if isinstance(y, str) else ""
        raise TypeError(
            f"y is a {kind}, not a panel. Make one with "
            f"read_panel(source, unit=..., time=..., row=..., col=..., value=...).{hint}"
        )


def _from_array(y: Any) -> xr.DataArray:
    try:
        # Lists may hold masked arrays, whose masks a plain conversion would drop.
        values = np.ma.asarray(y) if isinstance(y, list | tuple) else np.asanyarray(y)
    except ValueError as error:
        raise ValueError(
            f"y is not a rectangular {_EXPECTED} array. Pad shorter series with NaN."
        ) from error
    _require_four_axes(y, values.shape)
    return xr.DataArray(_as_float(values), _positional_coords(values.shape), PANEL_DIMS)


@lru_cache(maxsize=8)
def _positional_coords(shape: tuple[int, ...]) -> xr.Coordinates:
    """Label each dim from 0. Cached, since indexes cost more to build than all the checks."""
    return xr.Coordinates({dim: np.arange(n) for dim, n in zip(PANEL_DIMS, shape, strict=True)})


def _from_labelled(y: xr.DataArray) -> xr.DataArray:
    y = _in_dim_order(y)
    if y.dtype != np.float64 or not isinstance(y.data, np.ndarray):
        y = y.copy(deep=False, data=_as_float(y.values))
    return _with_labels(y)


def _in_dim_order(y: xr.DataArray) -> xr.DataArray:
    if y.dims == PANEL_DIMS:
        return y
    _require_panel_dims(y.dims)
    return y.transpose(*PANEL_DIMS)


def _with_labels(y: xr.DataArray) -> xr.DataArray:
    y = with_plain_text(y)
    indexes = y.indexes
    if unindexed := [dim for dim in PANEL_DIMS if dim not in indexes]:
        # xarray gives 0 to n - 1 for a dim that has no coordinate.
        y = y.assign_coords({dim: y[dim].values for dim in unindexed})
        indexes = y.indexes
    for dim in PANEL_DIMS:
        _require_unique_labels(indexes[dim], dim)
    return in_time_order(y)


def _require_panel_dims(dims: tuple[Hashable, ...]) -> None:
    absent = [dim for dim in PANEL_DIMS if dim not in dims]
    extra = [dim for dim in dims if dim not in PANEL_DIMS]
    if not absent and len(dims) == len(PANEL_DIMS):
        return
    if len(absent) == len(extra):
        remedy = f"Rename them, as in y.rename({dict(zip(extra, absent, strict=True))})."
    elif not extra:
        remedy = f"Add what is absent with y.expand_dims({absent})."
    elif not absent:
        remedy = f"Choose one level of {show_some(extra)} with y.sel or y.isel."
    else:
        remedy = "Use y.rename, with y.expand_dims to add a dimension or y.sel to drop one."
    raise ValueError(f"y must have the dims {_EXPECTED}, but it has {dims}. {remedy}")


def _as_float(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "O":
        return _objects_as_float(values)
    if values.dtype.kind not in "biuf":
        kind = {"c": "complex numbers", "U": "text", "S": "text"}.get(values.dtype.kind, "values")
        raise TypeError(f"y must hold real numbers, but it holds {kind} of dtype {values.dtype}.")
    return np.ma.filled(values.astype(np.float64, copy=False), np.nan)


def _objects_as_float(values: np.ndarray) -> np.ndarray:
    filled = np.ma.filled(values, np.nan)
    filled = np.where(pd.isna(filled), np.nan, filled)
    for place, value in np.ndenumerate(filled):
        if isinstance(value, str | complex) or not hasattr(value, "__float__"):
            raise TypeError(
                f"y must hold real numbers, but it holds {value!r} at position {place} "
                f"of {_EXPECTED}."
            )
    return filled.astype(np.float64)


def reject_infinities(panel: xr.DataArray) -> None:
    """Refuse a `panel` with an infinite value."""
    infinite = np.isinf(panel.values)
    if not infinite.any():
        return
    first = np.unravel_index(infinite.argmax(), panel.shape)
    place = name_place(panel, first)
    raise ValueError(
        f"y is {panel.values[first]} at {place} ({infinite.sum():,} infinite in all). "
        "The log or logit of a zero rate does this. Correct such values, or mark them as missing "
        "with y.where(np.isfinite(y))."
    )


def _require_unique_labels(labels: pd.Index, dim: str) -> None:
    if not labels.is_unique:
        repeated = labels[labels.duplicated()].unique()
        raise ValueError(f"Each {dim} of y needs its own label, but {show_some(repeated)} recurs.")


def _warn_of_r_axis_order(shape: tuple[int, ...]) -> None:
    """Warn of a handful of huge, oblong matrices: more likely many small ones, transposed."""
    n_units, n_times, n_rows, n_cols = shape
    is_huge = max(n_rows, n_cols) >= 20 and n_rows * n_cols > 10 * n_units * n_times
    if is_huge and n_rows != n_cols:
        warn(
            f"y has shape {shape}, read as {_EXPECTED}: only {n_units * n_times} matrices, each "
            f"{n_rows}×{n_cols}. If it is in R's order (row, col, unit, time), pass "
            "y.transpose(2, 3, 0, 1). If it is right, pass a DataArray with named dims."
        )
