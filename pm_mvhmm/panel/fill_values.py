"""Refuse values that stand for "missing", such as −999, which would become a state of their own.

A fill value is repeated, and has no other value near it. That tells it from an outlier, which
occurs once, and from a distant state, whose values differ from each other.
"""

from collections.abc import Callable
from itertools import product
from typing import Final

import numpy as np
import xarray as xr

from pm_mvhmm.support.messages import name_place

# These are codes even where they occur only once.
_NINES: Final = [
    sign * (10.0**n - less) for sign in (1, -1) for n in range(2, 10) for less in (1, 0.1)
]
_MOST_CODES: Final = 3  # at each end of the range
_SURVEY_CODES: Final = np.arange(-9, 0)  # of which there may be more
_FEWEST_OTHERS: Final = 10
# How far a fill value lies from the others, in units of their range and of their middle 98%.
_RANGES: Final = 2
_MIDDLES: Final = 5
_LEAST_GAP_IN_COUNTS: Final = 20


def refuse_fill_values(y: xr.DataArray, known: xr.DataArray | None = None) -> None:
    """Refuse a fill value in any cell of `y`, judged beside any panel `known` to be sound."""
    values = y.to_numpy()

    def is_suspect(value: float) -> bool:
        return value in _NINES or (values == value).any(axis=(2, 3)).sum() > 1

    for p, r in np.ndindex(y.shape[2:]):
        own = values[:, :, p, r].ravel()
        if known is not None:
            sound = known.to_numpy()[:, :, p, r].ravel()
            if not ((own < np.nanmin(sound)) | (own > np.nanmax(sound))).any():
                continue
            own = np.append(own, sound)
        fills, others = _far_values(own, is_suspect)
        if not fills:
            continue
        occasions = np.argwhere(np.isin(values[:, :, p, r], fills))
        if len(occasions):
            listed = " or ".join(f"{value:.15g}" for value in fills)
            place = name_place(y, [*occasions[0], p, r])
            raise ValueError(
                f"y is {listed} at {place} ({np.isin(values, fills).sum():,} such in all), while "
                f"that cell's other values lie between {others[0]:.6g} and {others[-1]:.6g}. No "
                "state can describe such a fill value. If it stands for a missing one, make it NaN "
                f"with y.where(~y.isin({fills})), or with na_values= in read_panel."
            )


def fill_codes(covariate: np.ndarray, sound: np.ndarray) -> list[float]:
    """Return a covariate's far values that are all nines, unless they are among its `sound` ones.

    Any other far value may be real, as a dose of 0 is.
    """
    codes = np.setdiff1d(covariate[np.isin(covariate, _NINES)], sound).tolist()
    if not codes:
        return []
    fills, _ = _far_values(np.append(covariate, sound), lambda value: value in codes)
    return fills


def _far_values(
    values: np.ndarray, is_suspect: Callable[[float], bool]
) -> tuple[list[float], np.ndarray]:
    """Return the fewest suspect values that are far from the rest, and the rest, each sorted."""
    ordered = np.sort(values[~np.isnan(values)])
    # Where each distinct value starts, and where the last one ends.
    edges = np.flatnonzero(np.diff(ordered, prepend=-np.inf, append=np.inf))
    distinct = ordered[edges[:-1]]
    are_counts = (distinct == distinct.round()).all()
    n_survey_codes = int(np.isin(distinct[: len(_SURVEY_CODES)], _SURVEY_CODES).sum())
    counts = product(range(max(_MOST_CODES, n_survey_codes) + 1), range(_MOST_CODES + 1))
    for n_low, n_high in sorted(counts, key=sum)[1:]:
        if n_low + n_high >= len(distinct):
            break
        start, stop = edges[n_low], edges[-1 - n_high]
        others = ordered[start:stop]
        middle = others[-1 - len(others) // 100] - others[len(others) // 100]
        if len(others) < _FEWEST_OTHERS or middle == 0:
            continue
        reach = max(_RANGES * (others[-1] - others[0]), _MIDDLES * middle)
        if are_counts:  # Small counts have gaps that are wide by chance.
            reach = max(reach, _LEAST_GAP_IN_COUNTS)
        is_near_below = n_low > 0 and ordered[start - 1] > others[0] - reach
        is_near_above = n_high > 0 and ordered[stop] < others[-1] + reach
        if is_near_below or is_near_above:
            continue
        far = [*distinct[:n_low].tolist(), *distinct[len(distinct) - n_high :].tolist()]
        if suspects := list(filter(is_suspect, far)):
            # Beside one code, another that lies less far out seems to be among the values.
            nearer, others = _far_values(others, is_suspect)
            return sorted(suspects + nearer), others
    return [], ordered
