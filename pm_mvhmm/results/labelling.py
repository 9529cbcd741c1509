"""Putting a panel's labels on the arrays computed from it."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.panel.alignment import with_own_labels
from pm_mvhmm.panel.covariates import without_categorical
from pm_mvhmm.panel.dims import PANEL_DIMS, STATE, UNIT_CLASS
from pm_mvhmm.panel.marks import MARKS

Variables = Mapping[str, tuple[tuple[str, ...], np.ndarray]]


def labelled(y: xr.DataArray, variables: Variables, **other_coords: Any) -> xr.Dataset:
    """Return `variables` with copies of the coordinates of `y` that lie along their dims.

    A coordinate of the user's that bears the name of a result, such as each county's `state`,
    gives way to it. A Categorical becomes plain values, so that a file can hold the result.
    """
    result = xr.Dataset(variables, other_coords)
    for dim in (dim for dim in (STATE, UNIT_CLASS) if dim in result.dims):
        result = result.assign_coords({dim: np.arange(result.sizes[dim])})
    taken = {*result.variables, *result.dims, *MARKS}.difference(PANEL_DIMS)
    coords = y.coords.to_dataset().drop_dims([dim for dim in y.dims if dim not in result.dims])
    coords = with_own_labels(_without(coords, taken))
    plain = {
        n: without_categorical(x) for n, x in coords.variables.items() if n not in coords.xindexes
    }
    return result.assign_coords(coords.assign_coords(plain).coords)


def labelled_array(
    y: xr.DataArray, name: str, dims: tuple[str, ...], values: np.ndarray, **other_coords: Any
) -> xr.DataArray:
    """Do as `labelled`, for one variable."""
    return labelled(y, {name: (dims, values)}, **other_coords)[name]


def _without(coords: xr.Dataset, names: set[Hashable]) -> xr.Dataset:
    for dim in coords.dims:
        index = coords.get_index(dim)
        if isinstance(index, pd.MultiIndex) and names.intersection(index.names):
            flat = index.to_flat_index().to_numpy()
            coords = coords.drop_vars([dim, *index.names]).assign_coords({dim: (dim, flat)})
    return coords.drop_vars(names, errors="ignore")
