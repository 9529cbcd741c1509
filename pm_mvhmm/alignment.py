"""Putting labelled parameters in the order of other labels."""

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.dims import TWIN_DIMS
from pm_mvhmm.messages import show_some


def find_labels(wanted: pd.Index, found: pd.Index) -> np.ndarray:
    """Return the position in `found` of each of `wanted`, or −1."""
    if not found.is_unique:
        return np.full(len(wanted), -1)
    positions = found.get_indexer(wanted)
    if (positions < 0).any():  # `sample` turns the labels that netCDF cannot hold into text.
        positions = np.maximum(positions, found.get_indexer([str(label) for label in wanted]))
    return positions


def is_permutation(labels: pd.Index, other: pd.Index) -> bool:
    """Whether the two have the same labels, in any order."""
    return len(labels) == len(other) and bool((find_labels(labels, other) >= 0).all())


def align(array: xr.DataArray, dim: str, wanted: pd.Index, name: str) -> xr.DataArray:
    """Select the labels `wanted` along `dim`, if the parameter called `name` has any there.

    Where they differ, and one side only counts from 0, positions stand in for labels.
    """
    if dim not in array.dims or dim not in array.indexes:
        return array
    found = array.get_index(dim)
    if found.equals(wanted):
        return array
    positions = find_labels(wanted, found)
    if (positions >= 0).all():
        return array.isel({dim: positions})
    if any(labels.tolist() == list(range(len(labels))) for labels in (found, wanted)):
        return array
    raise ValueError(
        f"There are {dim} labels that `{name}` does not know: {show_some(wanted[positions < 0])}. "
        f"It has {show_some(found)}."
    )


def align_twins(params: xr.Dataset) -> xr.Dataset:
    """Put the second axis of each square matrix in the order of its first."""
    for twin, dim in TWIN_DIMS.items():
        if twin not in params.dims or dim not in params.dims:
            continue
        if params.sizes[twin] != params.sizes[dim]:
            raise ValueError(
                f"The parameters have {params.sizes[dim]} along {dim!r} but {params.sizes[twin]} "
                f"along {twin!r}. They must be equal."
            )
        if twin in params.indexes and dim in params.indexes:
            order = params.get_index(twin).get_indexer(params.get_index(dim))
            if (order >= 0).all() and (np.diff(order) != 1).any():
                params = params.isel({twin: order})
    return params
