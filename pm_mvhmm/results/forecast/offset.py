"""The future of an offset, which its model does not tell."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model.parameters import OFFSET, Parameters
from pm_mvhmm.panel.alignment import align, labels_of
from pm_mvhmm.panel.dims import COL, ROW, STEP, TIME, UNIT
from pm_mvhmm.results.draws import ALL_DRAW_DIMS, draw_sizes, posterior_group, recorded_name

_DIMS: Final = (UNIT, STEP, ROW, COL)


def labelled_offset(offset: Any, y: xr.DataArray, steps: int) -> xr.DataArray:
    """Check a user's `offset` for the `steps` after `y`, and match it to that panel."""
    labels = {d: pd.RangeIndex(1, steps + 1) if d == STEP else y.get_index(d) for d in _DIMS}
    if not isinstance(offset, xr.DataArray):
        offset = _with_dims(np.asarray(offset), {dim: len(labels[dim]) for dim in _DIMS})
    if others := [dim for dim in offset.dims if dim not in (*_DIMS, *ALL_DRAW_DIMS)]:
        raise ValueError(
            f"`offset` has the dim {others[0]!r}, but may have only {_DIMS} and the draws'."
        )
    if offset.dtype.kind not in "iuf" or not np.isfinite(offset).all():
        raise ValueError("`offset` must hold finite numbers.")
    offset = align(offset, labels, "`offset`")
    if dim := next((d for d in _DIMS if d in offset.dims and len(offset[d]) != len(labels[d])), ""):
        raise ValueError(
            f"`offset` has {offset.sizes[dim]} values along {dim!r}, but {len(labels[dim])} are "
            "needed."
        )
    return offset.assign_coords({UNIT: y[UNIT].variable} if UNIT in offset.dims else {})


def _with_dims(values: np.ndarray, sizes: dict[str, int]) -> xr.DataArray:
    """Name the axes of an array that broadcasts against a forecast, or that is by step."""
    if values.shape == (sizes[STEP],) and values.size > 1:
        if sizes[STEP] == sizes[COL]:
            raise ValueError(
                f"`offset` has {values.size} values, which could be by step or by column. Give it "
                "the shape (step, 1, 1) or (1, 1, col)."
            )
        return xr.DataArray(values, dims=[STEP])
    if values.ndim > len(_DIMS):
        raise ValueError(f"`offset` must broadcast against {_DIMS}, but has {values.ndim} axes.")
    return xr.DataArray(values, dims=_DIMS[len(_DIMS) - values.ndim :]).squeeze()


def future_offsets(
    offset: Any, posterior: Any, draws: Sequence[Parameters], y: xr.DataArray, steps: int
) -> np.ndarray:
    """Return the offset at the `steps` after `y`, (draw, unit, step, row, col); any may be 1."""
    group = xr.Dataset() if posterior is None else posterior_group(posterior)
    if offset is None:
        if (name := recorded_name(OFFSET)) not in group:
            return np.zeros((1,) * 5)
        if TIME in group[name].dims:
            raise ValueError(
                "The draws have an offset that changes with time, so a forecast needs its future. "
                "Pass `offset`, as in offset=0 for a time with no effect of its own."
            )
        return np.array([draw.varying[OFFSET] for draw in draws])
    offset = labelled_offset(offset, y, steps)
    sizes = draw_sizes(group) if set(ALL_DRAW_DIMS) & set(offset.dims) else {}
    offset = align(offset, {dim: labels_of(group, dim) for dim in sizes}, "`offset`")
    if unlike := [d for d in ALL_DRAW_DIMS if d in offset.dims and len(offset[d]) != sizes.get(d)]:
        raise ValueError(
            f"`offset` varies along {unlike[0]!r}, so it needs a `posterior` that does alike."
        )
    values = offset.variable.set_dims(sizes | {dim: offset.sizes.get(dim, 1) for dim in _DIMS})
    return np.asarray(values, float).reshape(-1, *values.shape[len(sizes) :])


def with_future(
    draws: Sequence[Parameters], future: np.ndarray, n_times: int, steps: int
) -> list[Parameters]:
    """Continue each draw's offset, over the `n_times` that are scored, by its `future`."""
    extended = []
    for at, draw in enumerate(draws):
        past, ahead = draw.varying.get(OFFSET, np.zeros((1,) * 4)), future[at % len(future)]
        n_units, *cells = np.broadcast_shapes(*((len(x), *x.shape[2:]) for x in (past, ahead)))
        parts = ((past, n_times), (ahead, steps))
        whole = np.hstack([np.broadcast_to(x, (n_units, n, *cells)) for x, n in parts])
        extended.append(Parameters(draw.model, draw, draw.varying | {OFFSET: whole}))
    return extended
