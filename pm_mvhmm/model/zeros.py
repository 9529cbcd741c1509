"""Zeros in a chain: those that a user fixes, and those that a fit only estimated."""

import zlib
from typing import Final

import numpy as np
import xarray as xr

from pm_mvhmm.model.chain import PARAMETERS
from pm_mvhmm.model.parameters import Parameters

#: Masks of the fixed zeros of `initial` and `transition`, by name; empty if there are none.
Zeros = dict[str, np.ndarray]

_ESTIMATED: Final = "estimated"  # an attribute of `transition`, which any edit makes out of date


def zeros_in(params: Parameters) -> Zeros:
    """Mark the zeros of the chain, provided that `transition` has any where a move is allowed."""
    is_zero = (params["transition"] == 0) & params.model.allowed
    return {"initial": params["initial"] == 0, "transition": is_zero} if is_zero.any() else {}


def renumbered(zeros: Zeros, order: np.ndarray) -> Zeros:
    """Return the same zeros, with state ``order[k]`` renumbered as k."""
    return {p.name: p.reordered(zeros[p.name], order) for p in PARAMETERS if p.name in zeros}


def mark_as_estimated(params: xr.Dataset) -> None:
    """Note that any zeros in `transition` are estimates, so that they do not hold in a start."""
    if not params["transition"].all():
        params["transition"].attrs[_ESTIMATED] = _checksum(params)


def is_as_estimated(params: xr.Dataset) -> bool:
    """Whether `transition` is still as `mark_as_estimated` found it."""
    return params["transition"].attrs.get(_ESTIMATED) == _checksum(params)


def _checksum(params: xr.Dataset) -> str:
    # Sorted, since renumbering the states is no edit.
    return f"{zlib.crc32(np.sort(params['transition'].to_numpy(), axis=None).tobytes()):08x}"
