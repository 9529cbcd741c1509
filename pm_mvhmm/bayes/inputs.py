"""What users pass to `MatrixNormalHMM`: matched by label, checked, and put in its own form."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import convert_shape
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.batching import (
    batch_shape,
    expand,
    lengths,
    require_equal,
    with_axes,
    with_length,
    with_steps_for,
)
from pm_mvhmm.model.classes import part as classes
from pm_mvhmm.model.classes.pairs import by_pair
from pm_mvhmm.model.families import EMISSIONS, family_with
from pm_mvhmm.model.families.family import Family
from pm_mvhmm.model.parameters import DECLARED
from pm_mvhmm.panel.alignment import Labels, align, align_twins, find_labels, is_default
from pm_mvhmm.panel.checks import align_matrices, as_panel
from pm_mvhmm.panel.dims import COL, PANEL_DIMS, ROW, STATE, TIME, UNIT, UNIT_CLASS
from pm_mvhmm.support.arguments import one_of, whole_number
from pm_mvhmm.support.messages import show_some, warn


def as_observed(observed: Any) -> TensorVariable:
    """Return the data as a tensor, where PyMC leaves NaN alone instead of imputing it."""
    if isinstance(observed, Variable):
        return with_axes(observed, "observed", PANEL_DIMS[1:])
    unlabelled = observed.to_numpy() if isinstance(observed, xr.DataArray) else observed
    values: np.ndarray = np.ma.asarray(unlabelled)
    if values.ndim < 3:
        raise ValueError(
            f"`observed` must have the axes (..., time, row, col), not shape {values.shape}."
        )
    if not is_panel(observed):  # A labelled one has been checked, with its labels.
        values = as_panel(values.reshape(-1, *values.shape[-3:])).to_numpy().reshape(values.shape)
    return pt.constant(np.asarray(values).astype(pytensor.config.floatX))


def as_parameters(
    given: dict[str, Any], time_varying: str | Collection[str]
) -> list[TensorVariable]:
    """Return the parameters and the family, as `MatrixNormalHMMRV` takes them."""
    varying, family = _names(time_varying), family_with(given)
    initial = _parameter(given["initial"], "initial")
    steps = "time - 1" if "transition" in varying else ""
    transition = _parameter(given["transition"], "transition", steps)
    mean = _parameter(given["mean"], "mean", "time" if "mean" in varying else "")
    if "transition" not in varying:
        transition = transition[..., None, :, :]
    if "mean" not in varying:
        mean = mean[..., None, :, :, :]
    names = ("row_cov", "col_cov", *family.names)
    by_state = {name: _parameter(given[name], name) for name in names}
    cores = {name: len(DECLARED[name].dims) - 1 for name in by_state}
    n_states = {name: value.type.shape[-1 - cores[name]] for name, value in by_state.items()}
    require_equal(
        "states",
        initial=initial.type.shape[-1],
        transition=transition.type.shape[-2:],
        mean=mean.type.shape[-3],
        **{name: n for name, n in n_states.items() if n != 1},
    )
    require_equal("rows", mean=mean.type.shape[-2], row_cov=by_state["row_cov"].type.shape[-2:])
    require_equal("columns", mean=mean.type.shape[-1], col_cov=by_state["col_cov"].type.shape[-2:])
    row_cov, col_cov, *values = (
        expand(value, (*lengths(value)[: -1 - cores[name]], lengths(mean)[-3]), cores[name])
        for name, value in by_state.items()
    )
    position = pt.constant(EMISSIONS.index(family.name))
    params = [initial, transition, mean, row_cov, col_cov, *values]
    if any(each.name in given for each in classes.PARAMETERS):
        params = _for_pairs(
            dict(zip(("initial", "transition", "mean", *names), params, strict=True)), given
        )
    return [*params[:5], _joined(family, params[5:]), position]


def _for_pairs(params: dict[str, TensorVariable], given: dict[str, Any]) -> list[TensorVariable]:
    """Return the states' `params` for each pair of a state and one of the classes in `given`."""
    own = {
        p.name: _of_classes(given[p.name], p.name) for p in classes.PARAMETERS if p.name in given
    }
    if "class_prob" not in own or len(own) == 1:
        raise ValueError("Classes need `class_prob`, and `class_level` or `class_scale`.")
    counts = {name: x.type.shape[-len(DECLARED[name].dims)] for name, x in own.items()}
    require_equal("classes", **counts)
    for axis, what in ((-2, "rows"), (-1, "columns")) if "class_level" in own else ():
        require_equal(
            what,
            mean=params["mean"].type.shape[axis],
            class_level=own["class_level"].type.shape[axis],
        )
    sizes = _constant(lengths(own["class_prob"])[-1]), _constant(lengths(params["initial"])[-1])
    return [by_pair(name, values, own, sizes) for name, values in params.items()]


def _of_classes(value: Any, name: str) -> TensorVariable:
    dims = DECLARED[name].dims
    if isinstance(value, xr.DataArray) and set(dims) <= set(value.dims):
        value = value.transpose(..., *dims)
    tensor = with_axes(value, name, dims)
    if name != "class_prob" and tensor.ndim > len(dims):
        raise ValueError(f"`{name}` must have just the axes {dims}, but has {tensor.ndim}.")
    # The pairs' parameters would hide these faults, or get the blame for them.
    for rule, holds, _ in DECLARED[name].constraints:
        tensor = check_parameters(tensor, holds(tensor), msg=f"{name} is {rule}")
    return tensor


def _constant(length: Any) -> int:
    """Return a length that the graph's layout depends on, at the model's present dims."""
    return length if isinstance(length, int) else int(length.eval(mode="FAST_COMPILE"))


def _names(time_varying: str | Collection[str]) -> list[str]:
    names = time_varying if isinstance(time_varying, list | tuple | set) else [time_varying]
    return [one_of(name, "time_varying", ("mean", "transition")) for name in names]


def _parameter(value: Any, name: str, time_axis: str = "") -> TensorVariable:
    """Return a tensor with a state axis, which covariances and family parameters may lack."""
    dims = DECLARED[name].dims
    needs_states = name in ("initial", "transition", "mean")
    if isinstance(value, xr.DataArray):
        _require_declared_times(value, name, bool(time_axis))
        if not needs_states and set(value.dims) == {UNIT, *dims[1:]}:
            value = value.expand_dims(STATE)
        if set(dims) <= set(value.dims):
            value = value.transpose(*({UNIT} & set(value.dims)), ..., *dims)
    if needs_states:
        return with_axes(value, name, (time_axis, *dims) if time_axis else dims)
    return pt.atleast_Nd(with_axes(value, name, dims[1:]), n=len(dims))


def _require_declared_times(value: xr.DataArray, name: str, is_declared: bool) -> None:
    """Refuse named dims that, by their position, would swap the roles of units and times."""
    if TIME in value.dims and not is_declared:
        may_vary = name in ("mean", "transition")
        remedy = f"Pass time_varying={name!r}." if may_vary else "It cannot vary with time."
        raise ValueError(f"`{name}` has the dim {TIME!r}. {remedy}")
    if is_declared and set(value.dims) <= {UNIT, *DECLARED[name].dims}:
        raise ValueError(f"`time_varying` names `{name}`, whose dims {value.dims} have no times.")


def _joined(family: Family, values: list[TensorVariable]) -> TensorVariable:
    """Return a family's parameters end to end, (..., state, value)."""
    if not values:
        return pt.constant(np.zeros((1, 0), pytensor.config.floatX))
    rows = [
        x.flatten(x.ndim - len(parameter.dims) + 1) if parameter.dims else x[..., None]
        for x, parameter in zip(values, family.parameters, strict=True)
    ]
    batch = batch_shape(*((each, 2) for each in rows))
    return pt.concatenate([expand(each, batch, 2) for each in rows], axis=-1)


def number_of_times(
    n_times: Any, shape: Any, params: list[TensorVariable], time_varying: str | Collection[str]
) -> TensorVariable:
    """Return the length of a series, from whatever tells it, and check that the rest agree."""
    _, transition, mean, *_ = params
    found = {} if n_times is None else {"n_times": n_times}
    if not isinstance(n_times, Variable | None):
        whole_number(n_times, "n_times")
    if shape is not None:
        shape = convert_shape(shape)
        if len(shape) < 3:
            raise ValueError(f"The shape or dims must end in (time, row, col), but are {shape}.")
        found["shape"] = shape[-3]
        require_equal("rows", mean=mean.type.shape[-2], shape=_known(shape[-2]))
        require_equal("columns", mean=mean.type.shape[-1], shape=_known(shape[-1]))
    if "mean" in _names(time_varying) and not (found and mean.type.broadcastable[-4]):
        found["mean"] = lengths(mean)[-4]
    if "transition" in _names(time_varying) and not found:
        found["transition"] = lengths(transition)[-3] + 1
    if not found:
        raise ValueError("The length of the series is unknown. Pass `n_times`, `dims` or `shape`.")
    require_equal("times", **{name: _known(length) for name, length in found.items()})
    length = next(iter(found.values()))
    with_steps_for(transition, length)
    return pt.as_tensor(length).astype("int64")


def _known(length: Any) -> int | None:
    return None if isinstance(length, Variable) else int(length)


def require_matching_shapes(value: TensorVariable, mean: TensorVariable) -> TensorVariable:
    """Check that `value` has the rows, columns and times of `mean`, and return `mean`."""
    with_axes(value, "value", PANEL_DIMS[1:])
    require_equal("rows", mean=mean.type.shape[-2], value=value.type.shape[-2])
    require_equal("columns", mean=mean.type.shape[-1], value=value.type.shape[-1])
    if mean.type.broadcastable[-4]:
        return mean
    require_equal("times", mean=mean.type.shape[-4], value=value.type.shape[-3])
    return with_length(mean, -4, lengths(value)[-3])


def is_panel(observed: Any) -> bool:
    """Whether `observed` has the dims of a panel, or of one unit's series."""
    return isinstance(observed, xr.DataArray) and {*observed.dims, UNIT} == set(PANEL_DIMS)


def align_arguments(params: Mapping[str, Any], labels: Labels) -> dict[str, Any]:
    """Order each DataArray by `labels`; where those are silent, as `mean` or the first other."""
    arrays = {name: value for name, value in params.items() if isinstance(value, xr.DataArray)}
    labels = dict(labels)
    for name in sorted(arrays, key=lambda name: name != "mean"):
        # The steps of `transition` lie between the times, whatever they are called.
        dims = (UNIT, STATE, UNIT_CLASS, ROW, COL, *([TIME] if name == "mean" else []))
        array = align(align_twins(arrays[name]), {d: labels.get(d) for d in dims}, f"`{name}`")
        for dim in dims:
            # Labels replace positions, so that two labelled arguments are matched to each other.
            if dim in array.indexes and (dim not in labels or is_default(labels[dim])):
                labels[dim] = array.get_index(dim)
        arrays[name] = array
    return {**params, **arrays}


def align_with_data(
    observed: xr.DataArray, params: Mapping[str, Any], dims: Any
) -> tuple[xr.DataArray, dict[str, Any]]:
    """Return a labelled panel, checked, and the parameters, in one order.

    Units keep the order of the data, and times are chronological. Rows and columns take that of a
    labelled `mean`, or the model's if it has the same labels for its `dims`.
    """
    own_dims: list[str] = [dim for dim in PANEL_DIMS if dim in observed.dims]
    coords, mean = _model_labels(dims, own_dims), params.get("mean")
    panel = observed if UNIT in own_dims else observed.expand_dims(UNIT)
    labels: Labels = {dim: observed.get_index(dim) for dim in own_dims if dim in observed.indexes}
    if isinstance(mean, xr.DataArray) and {ROW, COL} <= set(mean.indexes):
        rows, cols = (_in_order_of(coords.get(dim), mean.get_index(dim)) for dim in (ROW, COL))
        panel = align_matrices(panel, rows, cols)
        labels |= {dim: panel.get_index(dim) for dim in (ROW, COL)}
    else:
        panel = as_panel(panel)
    if TIME in labels and not labels[TIME].equals(panel.get_index(TIME)):
        _refuse_other_uses_of_time(params, dims)
    _warn_of_other_orders(labels, coords)
    return panel if UNIT in own_dims else panel[0], align_arguments(params, labels)


def _refuse_other_uses_of_time(params: Mapping[str, Any], dims: Any) -> None:
    """Refuse to change the data's times where the rest of the model could not follow."""
    if params.get("time_varying") or dims is not None:
        raise ValueError(
            "The times of `observed` are out of order, or skip one, so they would not match the "
            "model's `dims` and time-varying parameters. Put them in order first, with y.sortby "
            "and y.reindex, or make the panel with read_panel."
        )


def _model_labels(dims: Any, own_dims: list[str]) -> Labels:
    """Return the coords that the model in context will put on each of the data's dims."""
    if not isinstance(dims, list | tuple) or len(dims) != len(own_dims):
        return {}
    if set(dims) == set(own_dims) and list(dims) != own_dims:
        raise ValueError(f"`dims` must be in the order {tuple(own_dims)}, not {tuple(dims)}.")
    coords = pm.modelcontext(None).coords
    return {
        own: pd.Index(list(coords[dim]), tupleize_cols=False)
        for own, dim in zip(own_dims, dims, strict=True)
        if coords.get(dim) is not None
    }


def _in_order_of(coords: pd.Index | None, own: pd.Index) -> pd.Index:
    """Return `own` in the order of the model's `coords`, if those are the same labels."""
    if coords is None or len(coords) != len(own):
        return own
    positions = find_labels(coords, own)
    return own[positions] if (positions >= 0).all() else own


def _warn_of_other_orders(labels: Labels, coords: Labels) -> None:
    # Reordering the data would part them from any unlabelled covariates.
    for dim, own in labels.items():
        positions = find_labels(coords.get(dim, own[:0]), own)
        if ((positions >= 0) & (positions != np.arange(len(positions)))).any():
            warn(
                f"The model's coords and `observed` have their {dim} labels in different "
                f"orders ({show_some(coords[dim])} against {show_some(own)}), so results along "
                f"{dim} will be mislabelled. Give both the same labels, in one order."
            )
