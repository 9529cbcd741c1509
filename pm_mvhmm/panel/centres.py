"""Where labelled parameters keep the centres of their regressors.

``Fit.params`` has them as coordinates. ArviZ cannot summarise a group with coordinates that only
some of its variables have, so a posterior has the same in one attribute, as JSON.
"""

import json
from collections.abc import Mapping
from typing import Final

import numpy as np
import xarray as xr

from pm_mvhmm.panel.alignment import align, labels_of


def centre_name(dim: str) -> str:
    """Name the coordinate that holds the centres of the regressors along `dim`."""
    return f"{dim}_centre"


_ATTRIBUTE: Final = "regressors"


def centres_as_attribute(posterior: xr.Dataset) -> xr.Dataset:
    """Move the coordinates that describe the regressors into an attribute."""
    others = [name for name in posterior.coords if name not in posterior.dims]
    if not others:
        return posterior
    coords = posterior.reset_coords()[others].drop_attrs().to_dict()
    return posterior.drop_vars(others).assign_attrs({_ATTRIBUTE: json.dumps(coords, default=str)})


def centres_as_coords(params: xr.Dataset) -> xr.Dataset:
    """Invert `centres_as_attribute`, for the labels that `params` still has."""
    if _ATTRIBUTE not in params.attrs:
        return params
    kept = xr.Dataset.from_dict(json.loads(params.attrs[_ATTRIBUTE]))
    labels = {str(dim): labels_of(params, str(dim)) for dim in kept.dims}
    kept = align(kept, labels, "the record of the regressors' centres")
    lacking = {name: each.variable for name, each in kept.items() if name not in params.coords}
    return params.assign_coords({n: x for n, x in lacking.items() if {*x.dims} <= {*params.dims}})


def centre_in(params: xr.Dataset, own: Mapping[str, int]) -> np.ndarray:
    """Return the centres that have these dims and sizes. They are 0 if `params` lacks them."""
    name = centre_name(next(iter(own)))
    if name in params.variables:
        if not np.isfinite(centre := params.variables[name].set_dims(own).to_numpy()).all():
            raise ValueError(f"`{name}` must be finite.")
        return centre
    if "draw" in params.coords or "inference_library" in params.attrs:
        raise ValueError(
            f"The parameters are a sampler's, and lack `{name}`, which pm.sample does not keep. "
            "Copy it from a fit of the same panel, with .assign_coords(fit.params.coords)."
        )
    return np.zeros([*own.values()])
