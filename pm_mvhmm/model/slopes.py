"""The arithmetic that terms share: numbering shared slopes, and centring regressors."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Final

import numpy as np
import xarray as xr

from pm_mvhmm.panel.dims import COL, ROW, STATE

#: The dims that a slope in the mean may vary over.
SLOPE_DIMS: Final = (STATE, ROW, COL)
SlopeDims = tuple[tuple[str, ...], ...]  # those of each of several regressors


def slope_numbers(slope_dims: SlopeDims, sizes: Sequence[int]) -> np.ndarray:
    """Give each distinct slope a number, as (state, regressor, row, col) at these `sizes`."""
    numbers, count = np.empty((sizes[0], len(slope_dims), *sizes[1:]), np.int64), 0
    for regressor, dims in enumerate(slope_dims):
        own = [size if dim in dims else 1 for dim, size in zip(SLOPE_DIMS, sizes, strict=True)]
        numbers[:, regressor] = count + np.arange(math.prod(own)).reshape(own)
        count += math.prod(own)
    return numbers


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Join matrices corner to corner."""
    # SciPy's version loads the JAX that ArviZ imports lazily, which fails on two threads at once.
    shape = [sum(block.shape[axis] for block in blocks) for axis in (0, 1)]
    joined, row, col = np.zeros(shape), 0, 0
    for block in blocks:
        joined[row : row + block.shape[0], col : col + block.shape[1]] = block
        row, col = row + block.shape[0], col + block.shape[1]
    return joined


def dims_among(dims: Any, allowed: tuple[str, ...]) -> tuple[str, ...] | None:
    """Return a user's `dims` in the order of those `allowed`, or None if there is any other."""
    listed = list(dims) if isinstance(dims, list | tuple | set | frozenset) else [dims]
    if not all(isinstance(dim, str) and dim in allowed for dim in listed):
        return None
    return tuple(dim for dim in allowed if dim in listed)


def last_times(y: xr.DataArray, scored: np.ndarray) -> xr.DataArray:
    """Return the times of `y` that the mask `scored` covers."""
    return y[:, y.shape[1] - scored.shape[1] :]


def earlier_matrices(values: np.ndarray, n_times: int, reach: int) -> list[np.ndarray]:
    """Return a panel's `values` one time before each of its last `n_times`, then two, and so on."""
    ends = (values.shape[1] - back for back in range(1, reach + 1))
    return [values[:, end - n_times : end] for end in ends]


def weighted_mean(values: np.ndarray, used: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Average (unit, time, row, col) `values` where they are `used`, by (unit,) `weights`."""
    totals = np.broadcast_to(values, used.shape).sum(axis=1, where=used)
    return np.tensordot(weights, totals, 1) / np.tensordot(weights, used.sum(axis=1), 1)


def averages(series: Iterable[np.ndarray], scored: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Average each regressor where it serves a scored cell, (regressor, row, col)."""
    found = []
    for values in series:
        shared_axes = tuple(axis for axis in (2, 3) if values.shape[axis] == 1)
        used = scored.any(axis=shared_axes, keepdims=True)
        average = weighted_mean(values, used, weights)
        found.append(np.broadcast_to(average, scored.shape[2:]))
    return np.array(found)


def centred(values: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Take a (row, col) `centre` off a regressor, and put 0 where that is missing."""
    # A covariate that the rows or the columns share is still kept just once.
    for axis in (0, 1):
        centre = centre if np.ptp(centre, axis).any() else centre.take([0], axis)
    return np.nan_to_num(values - centre)
