"""Renumbering the states and the classes in all that a sampler returns."""

from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.model.parameters import DECLARED
from pm_mvhmm.panel.dims import DRAW_DIMS, STATE, STATE_DIMS, UNIT_CLASS
from pm_mvhmm.results.classes import class_orders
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
_PLURALS = {STATE: "states", UNIT_CLASS: "classes"}
_ALONG = {STATE: STATE_DIMS, UNIT_CLASS: frozenset({UNIT_CLASS})}
_HIDDEN_DIMS = STATE_DIMS | {UNIT_CLASS}
_PARAMETERS = DECLARED | {recorded_name(name): own for name, own in DECLARED.items()}


def relabel(idata: Any, fit: Fit) -> Any:
    """Renumber the states and any classes of each draw to match a fit's, as `sample` does.

    Parameters
    ----------
    idata : DataTree or InferenceData
        What ``pm.sample`` returns for a model with the parameters of `fit`, such as one from
        `add_hmm` or `build_model`. Its posterior group alone will do.
    fit : Fit

    Returns
    -------
    DataTree or InferenceData, or a Dataset for a posterior group
        A copy. Every variable with draws along the dim `state`, `next_state` or `unit_class` is
        renumbered, in every group.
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
    """Return `groups`, each in the order that matches its posterior's numbers to the fit's."""
    groups = dict(groups)
    for prefix in ("", _WARM_UP):
        if not (drawn := groups.get(f"{prefix}posterior", xr.Dataset())).data_vars:
            continue
        posterior = posterior_group(drawn)
        stacks, coords = stacks_in(posterior, fit), {dim: drawn[dim] for dim in DRAW_DIMS}
        by_dim = {
            STATE: orders_for(fit, posterior, stacks),
            UNIT_CLASS: class_orders(stacks, fit.params),
        }
        for dim, found in by_dim.items():
            if (found == np.arange(found.shape[1])).all():
                continue
            _warn_of_unnamed_dims(drawn, dim, found.shape[1])
            orders = xr.DataArray(
                found.reshape(*draw_shape(drawn), -1), coords, (*DRAW_DIMS, "order")
            )
            for name, group in groups.items():
                if name.startswith(_WARM_UP) == bool(prefix) and set(DRAW_DIMS) <= set(group.dims):
                    groups[name] = _in_order(group, orders, _ALONG[dim], name.endswith("posterior"))
    return groups


def _in_order(
    group: xr.Dataset, orders: xr.DataArray, along: frozenset[str], has_parameters: bool
) -> xr.Dataset:
    changed = {}
    for name, variable in group.data_vars.variables.items():
        parameter = _PARAMETERS.get(str(name)) if has_parameters else None
        dims = [dim for dim in variable.dims if dim not in DRAW_DIMS]
        roles = dict(zip(dims, dims, strict=True))
        if parameter and len(dims) == len(parameter.dims) and not _HIDDEN_DIMS.intersection(dims):
            roles = dict(zip(dims, parameter.dims, strict=True))  # Its dims have other names.
        hidden = [dim for dim in dims if roles[dim] in along]
        if not hidden or not set(DRAW_DIMS) <= set(variable.dims):
            continue
        own = orders.sel({dim: group[dim] for dim in DRAW_DIMS}).to_numpy()  # It may be thinned.
        moved = variable
        for dim in hidden:
            moved = moved.isel({dim: xr.Variable((*DRAW_DIMS, dim), own)})
        if parameter and set(roles.values()) == set(parameter.dims):
            moved = moved.transpose(
                ..., *sorted(dims, key=lambda d: parameter.dims.index(roles[d]))
            )
            moved = moved.copy(data=parameter.rebased(moved.to_numpy()))
        changed[name] = moved.transpose(*variable.dims)
    return group.assign(changed)


def _warn_of_unnamed_dims(posterior: xr.Dataset, dim: str, size: int) -> None:
    """Name the user's variables that may lie along `dim`, under a name that PyMC made up."""
    doubtful = [
        name
        for name, variable in posterior.data_vars.items()
        if name not in _PARAMETERS
        and not str(name).endswith("__")
        and any(str(d).startswith(f"{name}_dim") and n == size for d, n in variable.sizes.items())
    ]
    if doubtful:
        warn(
            f"The {_PLURALS[dim]} of some draws were renumbered, but not in {show_some(doubtful)}, "
            f"which has no named dims. If that varies by {dim}, give it dims={dim!r} in the model."
        )
