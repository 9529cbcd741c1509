"""What users pass to `MatrixNormalHMM`, checked and put in the form of its random variable."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import convert_shape
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.batching import batch_shape, expand, lengths
from pm_mvhmm.bayes.labelled_inputs import is_panel
from pm_mvhmm.bayes.shapes import require_equal, with_axes, with_length, with_steps_for
from pm_mvhmm.model.families import EMISSIONS, family_with
from pm_mvhmm.model.families.family import Family
from pm_mvhmm.model.parameters import DECLARED
from pm_mvhmm.panel.checks import as_panel
from pm_mvhmm.panel.dims import PANEL_DIMS, STATE, TIME, UNIT
from pm_mvhmm.support.arguments import one_of, whole_number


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
    return [initial, transition, mean, row_cov, col_cov, _joined(family, values), position]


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
