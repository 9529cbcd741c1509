"""Renumbering the states in all that a sampler returns."""

from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.model.parameters import DECLARED
from pm_mvhmm.panel.dims import DRAW_DIMS, STATE_DIMS
from pm_mvhmm.results.draws import (
    draw_shape,
    orders_for,
    posterior_group,
    recorded_name,
    records_attrs,
    stacks_in,
)
from pm_mvhmm.results.fit import Fit, record_of
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.support.messages import show_some, warn
from pm_mvhmm.support.versions import arviz_container, arviz_groups

_WARM_UP = "warmup_"
_PARAMETERS = DECLARED | {recorded_name(name): own for name, own in DECLARED.items()}


def relabel(idata: Any, fit: Fit) -> Any:
    """Renumber the states of each draw to match a fit's, as `sample` does.

    Parameters
    ----------
    idata : DataTree or InferenceData
        What ``pm.sample`` returns for a model with the parameters of `fit`, such as one from
        `add_hmm` or `build_model`. Its posterior group alone will do.
    fit : Fit

    Returns
    -------
    DataTree or InferenceData, or a Dataset for a posterior group
        A copy. Every variable with draws along the dim `state` or `next_state` is renumbered, in
        every group.
    """
    fitted, group = record_of(fit, "`relabel`"), posterior_group(idata)
    if absent := [dim for dim in DRAW_DIMS if dim not in group.dims]:
        raise ValueError(f"The posterior lacks the dims {absent}. Select with lists: chain=[0].")
    if not hasattr(idata, "posterior"):
        own = idata.to_dataset() if isinstance(idata, xr.DataTree) else idata
        own = renumbered({"posterior": own}, fitted)["posterior"]
        return _described(own, fitted).copy(deep=True)
    stacks_in(group, fitted)  # This sees any centres among the data.
    groups = renumbered(arviz_groups(idata), fitted)
    groups["posterior"] = _described(groups["posterior"], fitted)
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=idata.attrs), **groups})
    return arviz_container(tree.copy(deep=True))


def _described(posterior: xr.Dataset, fit: Fitted) -> xr.Dataset:
    return posterior.assign_attrs(records_attrs(posterior) | fit.model.constraints.attrs())


def renumbered(groups: dict[str, xr.Dataset], fit: Fitted) -> dict[str, xr.Dataset]:
    """Return `groups`, each in the order that matches its posterior's states to the fit's."""
    groups = dict(groups)
    for prefix in ("", _WARM_UP):
        if not (drawn := groups.get(f"{prefix}posterior", xr.Dataset())).data_vars:
            continue
        posterior = posterior_group(drawn)
        found = orders_for(fit, posterior, stacks_in(posterior, fit))
        if (found == np.arange(fit.model.n_states)).all():
            continue
        _warn_of_unnamed_states(drawn, fit.model.n_states)
        coords = {dim: drawn[dim] for dim in DRAW_DIMS}
        orders = xr.DataArray(found.reshape(*draw_shape(drawn), -1), coords, (*DRAW_DIMS, "order"))
        for name, group in groups.items():
            if name.startswith(_WARM_UP) == bool(prefix) and set(DRAW_DIMS) <= set(group.dims):
                groups[name] = _in_order(group, orders, name.endswith("posterior"))
    return groups


def _in_order(group: xr.Dataset, orders: xr.DataArray, has_parameters: bool) -> xr.Dataset:
    changed = {}
    for name, variable in group.data_vars.variables.items():
        parameter = _PARAMETERS.get(str(name)) if has_parameters else None
        dims = [dim for dim in variable.dims if dim not in DRAW_DIMS]
        roles = dict(zip(dims, dims, strict=True))
        if parameter and len(dims) == len(parameter.dims) and not STATE_DIMS.intersection(dims):
            roles = dict(zip(dims, parameter.dims, strict=True))  # Its dims have other names.
        of_states = [dim for dim in dims if roles[dim] in STATE_DIMS]
        if not of_states or not set(DRAW_DIMS) <= set(variable.dims):
            continue
        own = orders.sel({dim: group[dim] for dim in DRAW_DIMS}).to_numpy()  # It may be thinned.
        moved = variable
        for dim in of_states:
            moved = moved.isel({dim: xr.Variable((*DRAW_DIMS, dim), own)})
        if parameter and set(roles.values()) == set(parameter.dims):
            moved = moved.transpose(
                ..., *sorted(dims, key=lambda d: parameter.dims.index(roles[d]))
            )
            moved = moved.copy(data=parameter.rebased(moved.to_numpy()))
        changed[name] = moved.transpose(*variable.dims)
    return group.assign(changed)


def _warn_of_unnamed_states(posterior: xr.Dataset, n_states: int) -> None:
    """Name the user's variables that may lie along the states, under a dim that PyMC made up."""
    doubtful = [
        name
        for name, variable in posterior.data_vars.items()
        if name not in _PARAMETERS
        and not str(name).endswith("__")
        and any(
            str(d).startswith(f"{name}_dim") and n == n_states for d, n in variable.sizes.items()
        )
    ]
    if doubtful:
        warn(
            f"The states of some draws were renumbered, but not in {show_some(doubtful)}, which "
            "has no named dims. If that varies by state, give it dims='state' in the model."
        )
