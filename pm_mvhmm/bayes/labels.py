"""Bringing the labelled arguments of `MatrixNormalHMM` into one order, before labels are lost."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from pm_mvhmm.alignment import align, find_labels, is_permutation
from pm_mvhmm.dims import COL, PANEL_DIMS, ROW, STATE, TIME, TWIN_DIMS, UNIT
from pm_mvhmm.messages import warn
from pm_mvhmm.panel.checks import align_matrices, as_panel

Labels = dict[str, pd.Index]


def is_panel(observed: Any) -> bool:
    """Whether `observed` has the dims of a panel, or of one unit's series."""
    return isinstance(observed, xr.DataArray) and {*observed.dims, UNIT} == set(PANEL_DIMS)


def align_arguments(params: Mapping[str, Any], labels: Labels) -> dict[str, Any]:
    """Order each DataArray by `labels`; where those are silent, as `mean` or the first other."""
    arrays = {name: value for name, value in params.items() if isinstance(value, xr.DataArray)}
    labels = dict(labels)
    for name in sorted(arrays, key=lambda name: name != "mean"):
        array = arrays[name]
        # The steps of `transition` lie between the times, whatever they are called.
        for dim in (UNIT, STATE, ROW, COL, *([TIME] if name == "mean" else [])):
            if dim in array.indexes:
                array = align(array, dim, labels.setdefault(dim, array.get_index(dim)), name)
        for twin, dim in TWIN_DIMS.items():
            is_labelled = twin in array.indexes and dim in labels
            if is_labelled and is_permutation(labels[dim], array.get_index(twin)):
                array = align(array, twin, labels[dim], name)
        arrays[name] = array
    return {**params, **arrays}


def align_with_data(
    observed: xr.DataArray, params: Mapping[str, Any], dims: Any
) -> tuple[xr.DataArray, dict[str, Any]]:
    """Return a labelled panel, checked, and the parameters, in one order.

    Units and times keep the order of the data. Rows and columns take that of a labelled `mean`,
    or the model's if it has the same labels for its `dims`.
    """
    own_dims: list[str] = [dim for dim in PANEL_DIMS if dim in observed.dims]
    coords, mean = _model_labels(dims, own_dims), params.get("mean")
    panel = observed if UNIT in own_dims else observed.expand_dims(UNIT)
    labels: Labels = {dim: observed.get_index(dim) for dim in own_dims if dim in observed.indexes}
    if isinstance(mean, xr.DataArray) and {ROW, COL} <= set(mean.indexes):
        for dim in (ROW, COL):
            labels[dim] = own = mean.get_index(dim)
            if dim in coords and is_permutation(coords[dim], own):
                labels[dim] = own[find_labels(coords[dim], own)]
        panel = align_matrices(panel, labels[ROW], labels[COL])
    else:
        panel = as_panel(panel)
    _warn_of_other_orders(labels, coords)
    return panel if UNIT in own_dims else panel[0], align_arguments(params, labels)


def _model_labels(dims: Any, own_dims: list[str]) -> Labels:
    """Return the coords that the model in context will put on each of the data's dims."""
    if not isinstance(dims, list | tuple) or len(dims) != len(own_dims):
        return {}
    if set(dims) == set(own_dims) and list(dims) != own_dims:
        raise ValueError(f"`dims` must be in the order {tuple(own_dims)}, not {tuple(dims)}.")
    coords = pm.modelcontext(None).coords
    return {
        own: pd.Index(list(coords[dim]), tupleize_cols=False)
        for own, dim in zip(own_dims, dims, strict=True)
        if coords.get(dim) is not None
    }


def _warn_of_other_orders(labels: Labels, coords: Labels) -> None:
    # Reordering the data would part them from any unlabelled covariates.
    for dim, own in labels.items():
        if dim not in coords or not is_permutation(coords[dim], own):
            continue
        if find_labels(coords[dim], own).tolist() != list(range(len(own))):
            warn(
                f"The model's coords and `observed` have their {dim} labels in different "
                f"orders, so results along {dim} will be mislabelled. Give both one order."
            )
