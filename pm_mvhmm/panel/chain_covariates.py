"""The covariates that a panel gives the chain: one value for each unit and time.

The move into a time takes that time's covariates, and the first state takes the first time's.
The chain steps through missing matrices, so it needs them up to a unit's last scored time.
"""

from collections.abc import Iterable
from typing import Any, Final, NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.panel.centres import centre_name, chain_centre_in
from pm_mvhmm.panel.covariates import (
    Column,
    any_within,
    column_coords,
    column_values,
    columns_in,
    covariate_values,
    find_columns,
    first_place,
    is_missing,
    names_of,
)
from pm_mvhmm.panel.dims import COL, INITIAL_COVARIATE, ROW, TIME, TRANSITION_COVARIATE, UNIT
from pm_mvhmm.support.messages import warn

#: The values where there are no covariates, (unit or 1, time or 1, column).
NO_VALUES: Final = np.zeros((1, 1, 0))

_MOST_SKEWED: Final = 50  # a standard deviation, in typical changes

# Where each kind is read, and what to do if it is missing there.
_WHERE: Final = {
    TRANSITION_COVARIATE: "at every move",
    INITIAL_COVARIATE: "at every unit's first scored time",
}
_IF_MISSING: Final = {
    TRANSITION_COVARIATE: (
        "the move into that time needs it. The chain steps through missing matrices too, so every "
        "time after the first needs it, up to the unit's last. Fill it in, or leave the unit out"
    ),
    INITIAL_COVARIATE: "the unit's first state needs it. Fill it in, or leave the unit out",
}


class ChainDesign(NamedTuple):
    """The columns of the first state's logit, or of the moves', and their centres."""

    dim: str  # `INITIAL_COVARIATE` or `TRANSITION_COVARIATE`
    columns: tuple[Column, ...] = ()
    centre: tuple[float, ...] = ()
    is_required: bool = True  # whether a value that the likelihood needs must be there

    @classmethod
    def of(
        cls, dim: str, y: xr.DataArray, names: Iterable[str], scored: np.ndarray
    ) -> "ChainDesign":
        """Find the levels and averages of `names`, where the mask of `scored` cells needs them."""
        if not (names := list(names)):
            return cls(dim)
        if not (needed := cls(dim).needed(scored)).any():
            raise ValueError(
                "No unit is scored after the first time, so there is no move for "
                "`transition_covariates` to act on."
            )
        y = _by_occasion(y[:, : needed.shape[1]], names, needed, dim)
        columns = tuple(c for name in names for c in find_columns(y, name, needed, _WHERE[dim]))
        values = column_values(y, columns, needed)
        for column, x in zip(columns, values, strict=True):
            _warn_of_extremes(y, column.name, x, needed)
        centre = (float(np.broadcast_to(x, needed.shape)[needed].mean()) for x in values)
        return cls(dim, columns, tuple(centre))

    @property
    def names(self) -> list[str]:
        """The names of the covariates."""
        return names_of(self.columns)

    def needed(self, scored: np.ndarray) -> np.ndarray:
        """Mark the occasions at which the likelihood reads them, (unit, time or 1, 1, 1)."""
        seen = scored.any(axis=(2, 3), keepdims=True)
        so_far = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
        if self.dim == INITIAL_COVARIATE:
            return so_far[:, :1]
        so_far[:, 0] = False
        return so_far

    def values(self, y: xr.DataArray, scored: np.ndarray | None = None) -> np.ndarray:
        """Return the centred columns, (unit or 1, time or 1, column), 0 where they are missing.

        That is an error where the `scored` cells need them: by default, at every time that is read.
        """
        if not self.columns:
            return NO_VALUES
        y = y[:, :1] if self.dim == INITIAL_COVARIATE else y
        if scored is None:
            needed = np.ones((*y.shape[:2], 1, 1), bool)
        else:
            needed = self.needed(scored) & self.is_required
        columns = column_values(_by_occasion(y, self.names, needed, self.dim), self.columns, needed)
        values = np.stack(np.broadcast_arrays(*columns), axis=-1)[:, :, 0, 0]
        values = np.nan_to_num(values - self.centre)
        for axis in (0, 1):  # What the units or the times share is kept just once.
            values = values if np.ptp(values, axis).any() else values.take([0], axis)
        return values

    def describe_missing(self, y: xr.DataArray) -> str:
        """Say where a chain that runs through all of `y` first lacks a value, if it does."""
        y = y[:, :1] if self.dim == INITIAL_COVARIATE else y[:, 1:]
        everywhere = np.ones((*y.shape[:2], 1, 1), bool)
        y = _by_occasion(y, self.names, ~everywhere, self.dim)
        for column, x in zip(self.columns, column_values(y, self.columns, everywhere), strict=True):
            if (missing := np.isnan(x) & any_within(everywhere, x.shape)).any():
                return f"{column.name!r} is missing{first_place(y, column.name, missing)}"
        return ""

    def coords(self) -> dict[str, Any]:
        """Return what parameters carry as coordinates."""
        centre = {centre_name(self.dim): (self.dim, np.array(self.centre))}
        return column_coords(self.columns, self.dim) | centre if self.columns else {}

    @classmethod
    def from_coords(cls, dim: str, params: xr.Dataset, size: int) -> "ChainDesign":
        """Invert `coords`, for parameters with `size` columns."""
        if not size:
            return cls(dim)
        return cls(dim, columns_in(params, dim), tuple(chain_centre_in(params, dim).tolist()))


def typical_change(values: np.ndarray) -> float:
    """Return the median distance from their median of the `values` that differ from it, or 0."""
    distances = abs(values - np.quantile(values, 0.5, method="lower"))
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0


def _warn_of_extremes(y: xr.DataArray, name: str, values: np.ndarray, needed: np.ndarray) -> None:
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


def _by_occasion(y: xr.DataArray, names: list[str], needed: np.ndarray, dim: str) -> xr.DataArray:
    """Return one cell of `y`, with the covariates `names`, which must be there where `needed`."""
    one_cell = y[:, :, :1, :1]
    for name in names:
        if (values := covariate_values(y, name)).shape[2:] != (1, 1):
            values = _shared_by_cells(y, name, values, dim)
            unused = {axis: 0 for axis in (UNIT, TIME) if axis not in y.coords[name].dims}
            by_occasion = xr.Variable((UNIT, TIME), values[:, :, 0, 0]).isel(unused)
            by_occasion.attrs = y.coords[name].attrs
            one_cell = one_cell.assign_coords({name: _missing_as_nan(by_occasion)})
        if (missing := is_missing(values) & any_within(needed, values.shape)).any():
            place = first_place(one_cell, name, missing)
            raise ValueError(f"The covariate {name!r} is missing{place}, but {_IF_MISSING[dim]}.")
    return one_cell


def _shared_by_cells(y: xr.DataArray, name: str, values: np.ndarray, dim: str) -> np.ndarray:
    """Return the one value that each occasion's cells have, where any of them has a value."""
    by_cell = values.reshape(*values.shape[:2], -1, 1)
    first = np.take_along_axis(by_cell, is_missing(by_cell).argmin(axis=2, keepdims=True), axis=2)
    if (differs := (values != first) & ~is_missing(values)).any():
        along = [each for each in (ROW, COL) if each in y.coords[name].dims]
        raise ValueError(
            f"The covariate {name!r} varies by {' or '.join(along)}: it has another value"
            f"{first_place(y, name, differs)}. A whole matrix has one state, so `{dim}s` need one "
            "value for each unit and time. Average it over the cells, or use it in `covariates`."
        )
    return first


def _missing_as_nan(values: xr.Variable) -> xr.Variable:
    return (
        values
        if values.dtype.kind == "f"
        else values.copy(data=np.where(values == "", np.nan, values.astype(object)))
    )
