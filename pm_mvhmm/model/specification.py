"""From the arguments `covariates`, `lags` and `lag_form` to a design and the terms of each mean."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import xarray as xr

from pm_mvhmm.model.regression.identification import require_identified
from pm_mvhmm.model.terms import LAG_FORMS, MATRIX, Terms, as_slope_dims
from pm_mvhmm.panel.design import Design, Regressors, warn_of_cells_left_out
from pm_mvhmm.support.arguments import one_of, whole_number


class Specified(NamedTuple):
    """The means that were asked for, and the cells that all of them can score."""

    terms: list[Terms]
    design: Design
    scored: xr.DataArray
    regressors: Regressors


def specify(
    y: xr.DataArray, covariates: Any, lags: Iterable[Any], lag_forms: Iterable[Any]
) -> Specified:
    """Check the arguments against the panel `y`, and combine each of `lags` with each form."""
    dims = as_slope_dims(covariates)
    lags = sorted({whole_number(each, "lags", least=0) for each in lags})
    forms = sorted({one_of(form, "lag_form", LAG_FORMS) for form in lag_forms})
    design = Design.of(y, dims, lags[-1], MATRIX in forms)
    base = Terms(slope_dims=tuple(dims[column.name] for column in design.columns))
    terms = list(dict.fromkeys(base.with_lags(each, form) for form in forms for each in lags))
    scored, regressors = design.apply(y)
    if dims:
        require_identified(scored, regressors, design, terms[-1])
    warn_of_cells_left_out(y, scored)
    return Specified(terms, design, scored, regressors)
