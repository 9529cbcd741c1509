"""The values at which a user sets some covariates of the moves, in place of a panel's own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model.term import ChainTerm, Terms, names_in
from pm_mvhmm.panel.covariates import (
    any_within,
    column_values,
    covariate_values,
    first_place,
    is_missing,
)
from pm_mvhmm.panel.dims import TIME, UNIT
from pm_mvhmm.panel.given_covariates import attach_covariates, named_arrays
from pm_mvhmm.support.messages import show, show_some, suggest


def set_columns(y: xr.DataArray, terms: Terms, at: Any) -> dict[int, np.ndarray]:
    """Return the columns of the moves that `at` sets, by their positions among all.

    Each is (unit or 1, time or 1) over the scored panel `y`, and is not centred. It is NaN only
    where both `at` and `y` lack the covariate, as at the first time of one that was shifted.
    """
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise TypeError(
            "`at` must be a dict from the names of transition covariates to values, such as "
            f"{{'law': 1}}, not a {type(at).__name__}."
        )
    columns: dict[int, np.ndarray] = {}
    for name, value in at.items():
        columns |= _columns_at(y, _term_that_reads(name, terms), name, value)
    return columns


def _term_that_reads(name: Any, terms: Terms) -> ChainTerm:
    known = terms.of_moves.names if terms.of_moves else []
    if terms.of_moves and name in known:
        return terms.of_moves
    has = f"Its transition covariates are {show_some(known, 12)}." if known else "It has none."
    parts = {"the mean": terms.of_mean, "the first state": Terms.of([terms.of_first_state])}
    if acts_on := [part for part, own in parts.items() if name in names_in(own)]:
        raise ValueError(
            f"`at` sets {name!r}, which is a covariate of {' and '.join(acts_on)} only, so it does "
            "not change the moves. To let it, name it in `transition_covariates` and fit again."
        )
    raise ValueError(
        f"`at` sets {show(name)}, which is no transition covariate of the fit. {has}"
        f"{suggest(name, known)}"
    )


def _columns_at(y: xr.DataArray, moves: ChainTerm, name: str, value: Any) -> dict[int, np.ndarray]:
    """Return the columns of one covariate, with this `value`."""
    labels = {dim: y.get_index(dim) for dim in (UNIT, TIME)}
    given = named_arrays({name: value}, [name], labels)[name]
    is_one_value = given.ndim == 0
    if name in labels and is_one_value:  # A dim's own labels, as for a trend, cannot be a scalar.
        given = xr.DataArray(np.full(y.sizes[name], given.to_numpy()), dims=name)
    changed = attach_covariates(y, {name: given}, [name], labels)

    if pd.Index(given.to_numpy().ravel()).isin([np.inf, -np.inf]).any():
        raise ValueError(f"`at` sets {name!r} to an infinite value. Give a finite one.")
    is_lacking = is_missing(covariate_values(changed, name))
    if not is_one_value:
        is_lacking = _where_given(y, name, is_lacking)
    if is_lacking.any():
        raise ValueError(
            f"`at` has a missing value of {name!r}{first_place(changed, name, is_lacking)}. Give a "
            "value, or leave the covariate out of `at` to keep its own."
        )

    own = {place: column for place, column in enumerate(moves.columns) if column.name == name}
    values = column_values(changed, own.values(), np.ones((*y.shape[:2], 1, 1), bool))
    return {place: x[:, :, 0, 0] for place, x in zip(own, values, strict=True)}


def _where_given(y: xr.DataArray, name: str, marked: np.ndarray) -> np.ndarray:
    """Keep the marks at the occasions where `y` has a value of the covariate `name`."""
    has_value = ~is_missing(covariate_values(y, name)).all(axis=(2, 3), keepdims=True)
    return any_within(marked & has_value, marked.shape)
