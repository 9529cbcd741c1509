"""From the arguments that name covariates and lags to a design, and the terms of each model."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from pm_mvhmm.model.logit.part import spreads
from pm_mvhmm.model.regression.identification import (
    require_identified,
    require_independent,
    require_squarable,
)
from pm_mvhmm.model.terms import ENTERING, EVERY_MOVE, LAG_FORMS, MATRIX, SLOPE_DIMS, Terms
from pm_mvhmm.panel.covariates import refuse_fill_codes
from pm_mvhmm.panel.design import Design, Regressors, warn_of_cells_left_out
from pm_mvhmm.panel.dims import NEXT_STATE
from pm_mvhmm.support.arguments import one_of, whole_number
from pm_mvhmm.support.messages import show


class Specified(NamedTuple):
    """The terms that were asked for, and the cells that all of them can score."""

    terms: list[Terms]
    design: Design
    scored: xr.DataArray
    regressors: Regressors


def specify(
    y: xr.DataArray,
    lags: Iterable[Any],
    lag_forms: Iterable[Any],
    covariates: Any,
    transition_covariates: Any,
    initial_covariates: Any,
) -> Specified:
    """Check the arguments against the panel `y`, and combine each of `lags` with each form."""
    dims, move_dims = _slope_dims(covariates), _move_dims(transition_covariates)
    if isinstance(initial_covariates, Mapping) and not hasattr(initial_covariates, "coords"):
        raise TypeError("`initial_covariates` must be a list of names, with no dims, not a dict.")
    lags = sorted({whole_number(each, "lags", least=0) for each in lags})
    forms = sorted({one_of(form, "lag_form", LAG_FORMS) for form in lag_forms})
    of_chain = _names(initial_covariates, "initial_covariates"), move_dims
    refuse_fill_codes(y, [*dims, *of_chain[0], *move_dims])
    design = Design.of(y, dims, lags[-1], MATRIX in forms).with_chain(y, of_chain)
    _require_distinct_labels(design)
    first_states, moves = design.chain
    base = Terms(
        slope_dims=tuple(dims[column.name] for column in design.columns),
        transition_dims=tuple(move_dims[column.name] for column in moves.columns),
        n_initial=len(first_states.columns),
    )
    terms = list(dict.fromkeys(base.with_lags(each, form) for form in forms for each in lags))
    scored, regressors = design.apply(y)
    require_estimable(scored, regressors, design, terms[-1])
    warn_of_cells_left_out(y, scored)
    return Specified(terms, design, scored, regressors)


def require_estimable(
    y: xr.DataArray, regressors: Regressors, design: Design, terms: Terms
) -> None:
    """Refuse any covariate whose slope the scored panel `y` cannot tell from the other terms."""
    if terms.slope_dims:
        require_identified(y, regressors, design, terms)
    for own, values in zip(design.chain, regressors.of_chain, strict=True):
        require_squarable(own.columns, values.T)
    for own, scatter in zip(design.chain, spreads(y, regressors, recentred=True), strict=True):
        require_independent(own.columns, own.centre, scatter, f"{own.dim}s")


def _require_distinct_labels(design: Design) -> None:
    for columns in design.all_columns:
        labels = pd.Index([column.label for column in columns])
        if not labels.is_unique:
            raise ValueError(
                f"Two slopes would both be labelled {labels[labels.duplicated()][0]!r}. Rename the "
                "covariate that has '=' in its name."
            )


def _names(covariates: Any, argument: str) -> list[str]:
    if covariates is None or isinstance(covariates, str):
        covariates = [] if covariates is None else [covariates]
    holds_values = hasattr(covariates, "coords") or getattr(covariates, "ndim", 1) != 1
    names = list(covariates) if isinstance(covariates, Iterable) and not holds_values else [None]
    if not all(isinstance(name, str) for name in names):
        as_dict = ", or a dict from each name to the dims that its slope varies over"
        raise TypeError(
            f"`{argument}` must be the names of coordinates of y"
            f"{as_dict * (argument != 'initial_covariates')}. Add the values to y with "
            "y.assign_coords."
        )
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"`{argument}` names {show(repeated[0])} twice.")
    return list(map(str, names))


def _slope_dims(covariates: Any) -> dict[str, tuple[str, ...]]:
    """Check the argument `covariates`, and return the dims that each one's slope varies over."""
    found: dict[str, tuple[str, ...]] = dict.fromkeys(_names(covariates, "covariates"), SLOPE_DIMS)
    for name, given in covariates.items() if isinstance(covariates, Mapping) else ():
        if (dims := _among(given, SLOPE_DIMS)) is None:
            raise ValueError(
                f"The slope of the covariate {name!r} may vary over any of {list(SLOPE_DIMS)}, or "
                f"over none, as [], but not over {given!r}."
            )
        found[name] = dims
    return found


def _move_dims(covariates: Any) -> dict[str, tuple[str, ...]]:
    """Do as `_slope_dims`, for `transition_covariates`."""
    names = _names(covariates, "transition_covariates")
    found: dict[str, tuple[str, ...]] = dict.fromkeys(names, EVERY_MOVE)
    for name, given in covariates.items() if isinstance(covariates, Mapping) else ():
        if not (dims := _among(given, EVERY_MOVE)) or NEXT_STATE not in dims:
            raise ValueError(
                f"The transition covariate {name!r} takes {list(EVERY_MOVE)}, for an effect on "
                f"every move, or {list(ENTERING)}, for one on entering each state, not {given!r}."
            )
        found[name] = dims
    return found


def _among(dims: Any, allowed: tuple[str, ...]) -> tuple[str, ...] | None:
    """Return `dims` in the order of those `allowed`, or None if there is any other."""
    listed = list(dims) if isinstance(dims, list | tuple | set | frozenset) else [dims]
    if not all(isinstance(dim, str) and dim in allowed for dim in listed):
        return None
    return tuple(dim for dim in allowed if dim in listed)
