"""The one rule by which the labels of two things are matched.

- Where all the labels are found, they are matched by label.
- A side without labels is matched by position.
- So is a side that counts from 0, if the other is as long and has no label in common with it.
- Anything else is an error. Labels that partly overlap are never positions.
"""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.panel.dims import TWIN_DIMS
from pm_mvhmm.support.messages import show_some, suggest

_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)

#: The labels of each of several dims.
Labels = dict[str, pd.Index]


def labels_of(holder: Any, dim: str) -> pd.Index | None:
    """Return the labels along `dim`, or None if there are none, as in a plain array."""
    is_labelled = isinstance(holder, xr.DataArray | xr.Dataset) and dim in holder.dims
    return holder.get_index(dim) if is_labelled and dim in holder.coords else None


def match_labels(
    wanted: pd.Index | None, found: pd.Index | None, dim: str, name: str
) -> np.ndarray | None:
    """Return the position in `found` of each of `wanted`, or None to match them by position.

    `name` says whose labels `found` are, for the error.
    """
    if wanted is None or found is None:
        return None
    if found.equals(wanted):
        return np.arange(len(found))
    positions = find_labels(wanted, found)
    is_disjoint = (positions < 0).all()
    if is_disjoint and len(wanted) == len(found) and (is_default(wanted) or is_default(found)):
        return None
    for labels in (wanted, found):
        if not labels.is_unique:
            raise ValueError(
                f"The {dim} labels cannot be matched with those of {name}, since "
                f"{show_some(labels[labels.duplicated()].unique())} recurs."
            )
    if (positions >= 0).all():
        return positions
    unknown = wanted[positions < 0]
    raise ValueError(
        f"There are {dim} labels that {name} does not know: {show_some(unknown)}. It has "
        f"{show_some(found, limit=12)}.{suggest(unknown[0], found)} Give both the same labels, "
        f"or match them by position by taking one side's off with .drop_vars({dim!r})."
    )


def align(array: _Labelled, wanted: Mapping[str, pd.Index | None], name: str) -> _Labelled:
    """Select the labels `wanted` along each of their dims, in what is called `name`.

    The second axis of a square matrix follows, so `align_twins` must have been applied.
    """
    for dim, labels in wanted.items():
        positions: Any = match_labels(labels, labels_of(array, dim), dim, name)
        if positions is not None:
            twins: list[str] = [twin for twin, first in TWIN_DIMS.items() if first == dim]
            dims = [dim, *(twin for twin in twins if array.sizes.get(twin) == len(positions))]
            array = array.isel(dict.fromkeys(dims, positions))
    return array


def align_twins(params: _Labelled) -> _Labelled:
    """Put the second axis of each square matrix in the order of its first, and drop its labels."""
    for twin, dim in TWIN_DIMS.items():
        if twin not in params.dims or dim not in params.dims:
            continue
        if params.sizes[twin] != params.sizes[dim]:
            raise ValueError(
                f"The parameters have {params.sizes[dim]} along {dim!r} but {params.sizes[twin]} "
                f"along {twin!r}. They must be equal."
            )
        first, second = labels_of(params, dim), labels_of(params, twin)
        # A second axis may have names of its own, such as "to low" beside "low".
        if first is not None and second is not None and (find_labels(first, second) >= 0).any():
            params = params.isel({twin: match_labels(first, second, dim, f"the dim {twin!r}")})
        params = without_labels(params, twin)
    return params


def without_labels(array: _Labelled, *dims: str) -> _Labelled:
    """Take the labels off `dims`, so that they are matched by position."""
    labelled = [dim for dim in dims if dim in array.indexes]
    return array.reset_index(labelled, drop=True) if labelled else array


def with_own_labels(array: _Labelled) -> _Labelled:
    """Return the same values, with labels and attributes that share no memory with `array`'s."""
    copied = array.copy(deep=False)
    copied.attrs = copy.deepcopy(array.attrs)
    coords = array.coords.to_dataset().copy(deep=True)
    for dim, index in array.indexes.items():
        if isinstance(index, pd.RangeIndex):  # Its copies share the array that it writes out.
            coords[dim] = coords.variables[dim].to_base_variable().copy(data=np.array(index))
    # Older xarray copies an index but not the variable that shows it, until it is copied again.
    return copied.assign_coords(coords.copy(deep=False).coords)


def is_default(labels: pd.Index) -> bool:
    """Whether the labels are 0 to n − 1, which is what a dim without any is given."""
    return labels.to_flat_index().astype(object).equals(pd.RangeIndex(len(labels)))


def find_labels(wanted: pd.Index, found: pd.Index) -> np.ndarray:
    """Return the first position in `found` of each of `wanted`, or −1.

    A label also matches its own text, which is what files and ArviZ's groups may hold of it.
    """
    positions = _first_positions(wanted, found)
    if (positions >= 0).all():
        return positions
    by_text = _first_positions(pd.Index(label_texts(wanted)), pd.Index(label_texts(found)))
    if (by_text >= 0).all():
        return by_text
    return np.where((positions < 0) & ~np.isin(by_text, positions), by_text, positions)


def label_texts(labels: pd.Index) -> list[str]:
    """Write labels as text that netCDF can hold, and that keeps 1 apart from "1"."""
    texts = [str(label) for label in labels]
    is_storable = not any(char == "\0" or "\ud800" <= char <= "\udfff" for char in "".join(texts))
    if is_storable and len(set(texts)) >= len(labels.unique()):
        return texts
    return [repr(label) for label in labels]


def _first_positions(wanted: pd.Index, found: pd.Index) -> np.ndarray:
    # As objects, since an index of intervals would also find the numbers that lie within them.
    wanted, found = (labels.to_flat_index().astype(object) for labels in (wanted, found))
    firsts = np.flatnonzero(~found.duplicated())
    among_firsts = found[firsts].get_indexer(wanted)
    return np.append(firsts, -1)[among_firsts]  # A label that is not found picks the −1.
