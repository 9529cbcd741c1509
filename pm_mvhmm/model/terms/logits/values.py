"""A panel's coordinates as covariates of the chain: one value for each unit and time."""

from typing import Final

import numpy as np
import xarray as xr

from pm_mvhmm.panel.covariates import any_within, covariate_values, first_place, is_missing
from pm_mvhmm.panel.dims import COL, ROW, TIME, UNIT
from pm_mvhmm.support.messages import warn

_MOST_SKEWED: Final = 50  # a standard deviation, in typical changes


def typical_change(values: np.ndarray) -> float:
    """Return the median distance from their median of the `values` that differ from it, or 0."""
    distances = abs(values - np.quantile(values, 0.5, method="lower"))
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0


def warn_of_extremes(y: xr.DataArray, name: str, values: np.ndarray, needed: np.ndarray) -> None:
    """Say that a few values decide a covariate's average and its standard deviation."""
    used = any_within(needed, values.shape)
    distances = np.where(used, abs(values - np.median(values[used])), 0)
    largest = distances.max()  # Squares might overflow.
    if np.std(values[used] / largest) > _MOST_SKEWED * typical_change(values[used]) / largest:
        value, place = values.flat[distances.argmax()], first_place(y, name, distances == largest)
        warn(
            f"The covariate {name!r} is {value:.6g}{place}, far beyond its other values. Such "
            "values decide its average, at which the chain is reported, and the scale of any "
            "prior, so its slopes may be wrong. Replace a code for missing values by a real "
            "value, or else take a log."
        )


def by_occasion(
    y: xr.DataArray, names: list[str], needed: np.ndarray, argument: str, if_missing: str
) -> xr.DataArray:
    """Return one cell of `y`, with the covariates `names`, which must be there where `needed`."""
    one_cell = y[:, :, :1, :1]
    for name in names:
        if (values := covariate_values(y, name)).shape[2:] != (1, 1):
            values = _shared_by_cells(y, name, values, argument)
            unused = {axis: 0 for axis in (UNIT, TIME) if axis not in y.coords[name].dims}
            by_occasion = xr.Variable((UNIT, TIME), values[:, :, 0, 0]).isel(unused)
            by_occasion.attrs = y.coords[name].attrs
            one_cell = one_cell.assign_coords({name: _missing_as_nan(by_occasion)})
        if (missing := is_missing(values) & any_within(needed, values.shape)).any():
            place = first_place(one_cell, name, missing)
            raise ValueError(f"The covariate {name!r} is missing{place}, but {if_missing}.")
    return one_cell


def _shared_by_cells(y: xr.DataArray, name: str, values: np.ndarray, argument: str) -> np.ndarray:
    """Return the one value that each occasion's cells have, where any of them has a value."""
    by_cell = values.reshape(*values.shape[:2], -1, 1)
    first = np.take_along_axis(by_cell, is_missing(by_cell).argmin(axis=2, keepdims=True), axis=2)
    if (differs := (values != first) & ~is_missing(values)).any():
        along = [each for each in (ROW, COL) if each in y.coords[name].dims]
        raise ValueError(
            f"The covariate {name!r} varies by {' or '.join(along)}: it has another value"
            f"{first_place(y, name, differs)}. A whole matrix has one state, so `{argument}` need "
            "one value for each unit and time. Average it over the cells, or use it in "
            "`covariates`."
        )
    return first


def _missing_as_nan(values: xr.Variable) -> xr.Variable:
    if values.dtype.kind == "f":
        return values
    return values.copy(data=np.where(values == "", np.nan, values.astype(object)))
