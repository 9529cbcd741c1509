"""Turn a covariate into a coordinate, on the fewest dims that hold it."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.panel.covariates import LEVELS
from pm_mvhmm.panel.dims import COL, PANEL_DIMS, ROW, TIME, UNIT, Axis
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import locate, warn
from pm_mvhmm.tables.assemble import flat_places

_MISSING = -1  # The code that pandas gives a missing value.


def as_coordinate(covariate: pd.Series, axes: dict[str, Axis], observed: np.ndarray) -> xr.Variable:
    """Lay out a covariate over the first and fewest of the dims of `axes` that hold it.

    `observed`, of shape (n_records,), marks the records that have a value of the panel.
    """
    codes, levels = pd.factorize(covariate)
    # A record with neither a value nor this covariate only pads the table, like an absent one.
    blank = (codes == _MISSING) & observed
    every = [dim for dim in PANEL_DIMS if dim in axes]
    candidates = (dims for n in range(len(every) + 1) for dims in combinations(every, n))
    dims = next(dims for dims in candidates if _holds(codes, blank, axes, dims))
    _warn_of_filled_blanks(covariate, blank, axes, dims)
    places, shape = flat_places(axes, dims)
    coord = xr.Variable(dims, _decode(_tabulate(codes, places, shape), levels, shape))
    if isinstance(levels, pd.CategoricalIndex) and len(dims) != 1:
        coord.attrs[LEVELS] = list(map(plain_text, levels.categories))
    return coord


def _holds(
    codes: np.ndarray, blank: np.ndarray, axes: dict[str, Axis], dims: Sequence[str]
) -> bool:
    """Tell whether `dims` keep every value, and fill no blank from another unit or time."""
    places, shape = flat_places(axes, dims)
    held = _tabulate(codes, places, shape)[places]
    given = codes != _MISSING
    if (held != codes)[given].any():
        return False
    filled = blank & (held != _MISSING)
    return not filled.any() or bool(_times_given(given, axes, dims)[filled].all())


def _tabulate(codes: np.ndarray, places: np.ndarray, shape: list[int]) -> np.ndarray:
    """Put a code in each place, flat, that some record gives one for."""
    table = np.full(math.prod(shape), _MISSING)
    given = codes != _MISSING
    table[places[given]] = codes[given]
    return table


def _times_given(given: np.ndarray, axes: dict[str, Axis], dims: Sequence[str]) -> np.ndarray:
    """Count, for each record, those of its unit, time and place on `dims` that give a value."""
    within = [dim for dim in axes if dim in (UNIT, TIME) or dim in dims]
    places, shape = flat_places(axes, within)
    return np.bincount(places[given], minlength=math.prod(shape))[places]


def _warn_of_filled_blanks(
    covariate: pd.Series, blank: np.ndarray, axes: dict[str, Axis], dims: Sequence[str]
) -> None:
    """Warn of filled blanks, unless the table's habit is to write each value once."""
    if not blank.any():
        return
    counts = _times_given(covariate.notna().to_numpy(), axes, dims)
    filled = blank & (counts > 0)
    if filled.any() and counts.max() > 1:
        shared = " or ".join(dim for dim in (ROW, COL) if dim in axes and dim not in dims)
        warn(
            f"The {covariate.name} is missing at {locate(covariate, filled.argmax())} "
            f"({filled.sum():,} such in all). It does not otherwise vary by {shared}, so it was "
            "taken from the other records of the same unit and time."
        )


def _decode(codes: np.ndarray, levels: pd.Index, shape: list[int]) -> Any:
    """Turn flat codes into an array of this shape, of the type that suits the levels."""
    if isinstance(levels, pd.CategoricalIndex):
        if len(shape) == 1:
            return levels.array.take(codes, allow_fill=True)
        # xarray holds a Categorical only on one dim. As text, numbered categories stay levels.
        levels = pd.Index(list(map(plain_text, levels)), dtype=object)
    # The code for missing picks the last item.
    if levels.dtype.kind not in "bf":
        return np.array([*levels, np.nan], dtype=object)[codes].reshape(shape)
    numbers = np.append(levels.to_numpy(np.float64), np.nan)[codes].reshape(shape)
    is_boolean = levels.dtype.kind == "b" and not np.isnan(numbers).any()
    return numbers.astype(bool) if is_boolean else numbers
