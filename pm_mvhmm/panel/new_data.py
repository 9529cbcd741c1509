"""The checks of a panel to which a model that is already fitted is applied."""

from typing import Any

import xarray as xr

from pm_mvhmm.panel.alignment import is_default, labels_of
from pm_mvhmm.panel.chronology import mark_checked
from pm_mvhmm.panel.covariates import refuse_fill_codes
from pm_mvhmm.panel.dims import PANEL_DIMS, TIME, UNIT
from pm_mvhmm.panel.fill_values import refuse_fill_values


def with_fitted_order(y: Any, fitted: xr.DataArray | None) -> Any:
    """Leave the times of `y` as they stand if they are just those of the `fitted` panel."""
    own, known = labels_of(y, TIME), labels_of(fitted, TIME)
    return mark_checked(y) if own is not None and known is not None and own.equals(known) else y


def require_labels(y: Any, fitted: xr.DataArray | None, names: list[str]) -> None:
    """Check that a new panel has labels of its own wherever the `fitted` ones are a covariate."""
    for dim in (UNIT, TIME):
        known = labels_of(fitted, dim)
        was_numbered = known is not None and is_default(known)
        if dim in names and labels_of(y, dim) is None and not was_numbered:
            raise ValueError(
                f"y has no covariate {dim!r}: the model uses the labels of that dim, and y has "
                f"none. Pass a DataArray, with y.assign_coords({dim}=...)."
            )


def refuse_fills(y: xr.DataArray, fitted: xr.DataArray | None, names: list[str]) -> None:
    """Refuse a fill value in the panel `y` or its covariates, judged beside the `fitted` values."""
    is_alike = fitted is not None and fitted.dims == PANEL_DIMS and fitted.shape[2:] == y.shape[2:]
    known = fitted if is_alike else None
    refuse_fill_values(y, known)
    refuse_fill_codes(y, [name for name in names if name in y.coords], known)
