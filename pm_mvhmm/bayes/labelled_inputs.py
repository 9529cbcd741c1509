"""Bringing the labelled arguments of `MatrixNormalHMM` into one order, before labels are lost."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pm_mvhmm.panel.alignment import Labels, align, align_twins, find_labels, is_default
from pm_mvhmm.panel.checks import align_matrices, as_panel
from pm_mvhmm.panel.dims import COL, PANEL_DIMS, ROW, STATE, TIME, UNIT
from pm_mvhmm.support.messages import show_some, warn


def is_panel(observed: Any) -> bool:
    """Whether `observed` has the dims of a panel, or of one unit's series."""
    return isinstance(observed, xr.DataArray) and {*observed.dims, UNIT} == set(PANEL_DIMS)


def align_arguments(params: Mapping[str, Any], labels: Labels) -> dict[str, Any]:
    """Order each DataArray by `labels`; where those are silent, as `mean` or the first other."""
    arrays = {name: value for name, value in params.items() if isinstance(value, xr.DataArray)}
    labels = dict(labels)
    for name in sorted(arrays, key=lambda name: name != "mean"):
        # The steps of `transition` lie between the times, whatever they are called.
        dims = (UNIT, STATE, ROW, COL, *([TIME] if name == "mean" else []))
        array = align(align_twins(arrays[name]), {d: labels.get(d) for d in dims}, f"`{name}`")
        for dim in dims:
            # Labels replace positions, so that two labelled arguments are matched to each other.
            if dim in array.indexes and (dim not in labels or is_default(labels[dim])):
                labels[dim] = array.get_index(dim)
        arrays[name] = array
    return {**params, **arrays}


def align_with_data(
    observed: xr.DataArray, params: Mapping[str, Any], dims: Any
) -> tuple[xr.DataArray, dict[str, Any]]:
    """Return a labelled panel, checked, and the parameters, in one order.

    Units keep the order of the data, and times are chronological. Rows and columns take that of a
    labelled `mean`, or the model's if it has the same labels for its `dims`.
    """
    own_dims: list[str] = [dim for dim in PANEL_DIMS if dim in observed.dims]
    coords, mean = _model_labels(dims, own_dims), params.get("mean")
    panel = observed if UNIT in own_dims else observed.expand_dims(UNIT)
    labels: Labels = {dim: observed.get_index(dim) for dim in own_dims if dim in observed.indexes}
    if isinstance(mean, xr.DataArray) and {ROW, COL} <= set(mean.indexes):
        rows, cols = (_in_order_of(coords.get(dim), mean.get_index(dim)) for dim in (ROW, COL))
        panel = align_matrices(panel, rows, cols)
        labels |= {dim: panel.get_index(dim) for dim in (ROW, COL)}
    else:
        panel = as_panel(panel)
    if TIME in labels and not labels[TIME].equals(panel.get_index(TIME)):
        _refuse_other_uses_of_time(params, dims)
    _warn_of_other_orders(labels, coords)
    return panel if UNIT in own_dims else panel[0], align_arguments(params, labels)


def _refuse_other_uses_of_time(params: Mapping[str, Any], dims: Any) -> None:
    """Refuse to change the data's times where the rest of the model could not follow."""
    if params.get("time_varying") or dims is not None:
        raise ValueError(
            "The times of `observed` are out of order, or skip one, so they would not match the "
            "model's `dims` and time-varying parameters. Put them in order first, with y.sortby "
            "and y.reindex, or make the panel with read_panel."
        )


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


def _in_order_of(coords: pd.Index | None, own: pd.Index) -> pd.Index:
    """Return `own` in the order of the model's `coords`, if those are the same labels."""
    if coords is None or len(coords) != len(own):
        return own
    positions = find_labels(coords, own)
    return own[positions] if (positions >= 0).all() else own


def _warn_of_other_orders(labels: Labels, coords: Labels) -> None:
    # Reordering the data would part them from any unlabelled covariates.
    for dim, own in labels.items():
        positions = find_labels(coords.get(dim, own[:0]), own)
        if ((positions >= 0) & (positions != np.arange(len(positions)))).any():
            warn(
                f"The model's coords and `observed` have their {dim} labels in different "
                f"orders ({show_some(coords[dim])} against {show_some(own)}), so results along "
                f"{dim} will be mislabelled. Give both the same labels, in one order."
            )
