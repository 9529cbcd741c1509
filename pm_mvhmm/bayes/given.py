"""What users give `add_hmm`: checked before anything compiles, and kept in the draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import constant_fold
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable, clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.batching import expand
from pm_mvhmm.bayes.data import on_panel_axes, require_unused
from pm_mvhmm.bayes.parts.variables import add_record, as_float
from pm_mvhmm.model.declarations import Parameter
from pm_mvhmm.model.parameters import OFFSET, VARYING
from pm_mvhmm.panel.alignment import align, align_twins
from pm_mvhmm.panel.dims import PANEL_DIMS, STATE, UNIT
from pm_mvhmm.results.draws import recorded_name

Labels = Mapping[str, Sequence[Any]]  # of every dim of the scored panel and the parameters


class GivenParameter:
    """A user's `value` for a `parameter`. An error says why it cannot be used.

    Attributes
    ----------
    tensor : TensorVariable
        It has all of the parameter's dims, after any of units.
    """

    def __init__(self, parameter: Parameter, value: Any, labels: Labels) -> None:
        self._name, self._value, own = parameter.name, value, parameter.dims
        forms = [own]
        if parameter.name in VARYING:
            forms.append((UNIT, *own))
        elif own[0] == STATE:
            forms.append(own[1:])
        shapes = [tuple(len(labels[dim]) for dim in form) for form in forms]
        tensor, dims = _as_tensor(value, self._name, labels, {dim for f in forms for dim in f})
        for form in forms:
            if dims and sorted(dims) == sorted(form) and dims != form:
                tensor = tensor.dimshuffle([dims.index(dim) for dim in form])
        shape, is_named = _shape_of(tensor), bool(dims) and set(dims) <= set(labels)
        fitting = (
            form
            for form, wanted in zip(forms, shapes, strict=True)
            if _agree(shape, wanted) and (not is_named or set(dims) == set(form))
        )
        if (found := next(fitting, None)) is None:
            allowed = " or ".join(f"{s} along {f}" for s, f in zip(shapes, forms, strict=True))
            along = f" along {dims}" if dims else ""
            raise ValueError(f"`{self._name}` has the shape {shape}{along}, but needs {allowed}.")
        self._dims = found
        tensor = pt.specify_shape(tensor, [None if d == UNIT else len(labels[d]) for d in found])
        if len(found) < len(own):
            tensor = expand(tensor, [len(labels[STATE])], len(found))
        self.tensor, self._all_dims = tensor, max(found, own, key=len)
        if not isinstance(value, Variable):
            (values,) = constant_fold([tensor])
            for each in values if UNIT in found else [values]:
                parameter.check(np.asarray(each, float))
        self._require_own_name()

    def _require_own_name(self) -> None:
        model = pm.modelcontext(None)
        if self._name in model and model[self._name] not in ancestors([self.tensor]):
            raise ValueError(
                f"The model already has a variable {self._name!r}, on which the `{self._name}` "
                "that was given does not depend, so its draws would mislead. Pass it, or rename "
                "it. If `add_parameters` added it, define yours under that name before that call."
            )

    def record(self) -> None:
        """Keep it in the draws, where the results will look for it."""
        model, value = pm.modelcontext(None), self._value
        if _is_named(value) and not model.named_vars_to_dims.get(value.name):
            model.named_vars_to_dims[value.name] = self._dims  # Its states can now be renumbered.
        if self._name not in model:
            add_record(self._name, self.tensor, self._all_dims)
            return
        own = model[self._name]
        is_drawn = any(own is each for each in (*model.free_RVs, *model.deterministics))
        dims = model.named_vars_to_dims.get(own.name) or ()
        if not (own is value and is_drawn and set(dims) == set(self._dims)):
            add_record(recorded_name(self._name), self.tensor, self._all_dims)


class GivenOffset:
    """A user's offset. An error says why it cannot be used.

    Attributes
    ----------
    tensor : TensorVariable of shape (unit or 1, time or 1, row or 1, col or 1)
    """

    def __init__(self, value: Any, labels: Labels) -> None:
        require_unused(recorded_name(OFFSET))
        tensor, dims = _as_tensor(value, OFFSET, labels, set(PANEL_DIMS))
        if isinstance(tensor, Constant) and not np.isfinite(tensor.data).all():
            raise ValueError("`offset` must be finite. Where a cell is missing, give it any value.")
        given, wanted = _shape_of(tensor), tuple(len(labels[dim]) for dim in PANEL_DIMS)
        if dims and set(dims) <= set(labels):
            _require_dims(dims, OFFSET, set(PANEL_DIMS))
            tensor = on_panel_axes(tensor, dims)
        tensor = pt.atleast_Nd(tensor, n=4)
        shape = _shape_of(tensor)
        if len(shape) > 4 or any(n not in (None, 1, m) for n, m in zip(shape, wanted, strict=True)):
            raise ValueError(
                f"`offset` has the shape {given}, which does not broadcast against the scored "
                f"panel's {wanted}, along {PANEL_DIMS}. An effect by time is x[:, None, None]."
            )
        shared = [axis for axis in range(4) if shape[axis] == 1 != wanted[axis]]
        self.tensor = pt.specify_broadcastable(tensor, *shared)

    def record(self) -> None:
        """Keep it in the draws, along only the dims that it varies over."""
        axes = [axis for axis in range(4) if not self.tensor.type.broadcastable[axis]]
        dims = tuple(PANEL_DIMS[axis] for axis in axes)
        add_record(recorded_name(OFFSET), self.tensor.dimshuffle(axes), dims)


def _as_tensor(
    value: Any, name: str, labels: Labels, allowed: set[str]
) -> tuple[TensorVariable, tuple[Any, ...]]:
    """Return `value` as a tensor of floats, and its dims if it has any."""
    if isinstance(value, xr.DataArray):
        _require_dims(value.dims, name, allowed)
        wanted = {str(d): pd.Index(list(labels[d]), tupleize_cols=False) for d in labels}
        value = align(align_twins(value), wanted, f"`{name}`")
        return as_float(value.to_numpy()), value.dims
    if hasattr(value, "owner") and hasattr(value, "dims"):  # It is from `pymc.dims`.
        _require_dims(value.dims, name, allowed)
        return as_float(value.values), value.dims
    if isinstance(value, TensorVariable):
        by_name = pm.modelcontext(None).named_vars_to_dims
        dims = by_name.get(value.name) if _is_named(value) else None
        return as_float(value), tuple(dims) if dims and None not in dims else ()
    try:
        return as_float(value.to_numpy() if hasattr(value, "to_numpy") else value), ()
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"`{name}` must be a PyMC variable or an array of numbers, not {value!r}."
        ) from error


def _is_named(value: Any) -> bool:
    """Whether `value` is itself a variable of the model in context."""
    named = pm.modelcontext(None).named_vars
    return isinstance(value, TensorVariable) and named.get(value.name) is value


def _require_dims(dims: Sequence[Any], name: str, allowed: set[str]) -> None:
    if others := [dim for dim in dims if dim not in allowed]:
        raise ValueError(
            f"`{name}` has the dim {others[0]!r}, but may have only {sorted(allowed)}. Rename that "
            "dim, or index it away."
        )


def _shape_of(tensor: TensorVariable) -> tuple[int | None, ...]:
    """Return the shape at the present dims and data, with None for a length that is random."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    present: dict[Any, Any] = {
        x: x.type.make_constant(x.get_value(borrow=True))
        for x in ancestors([tensor])
        if isinstance(x, SharedVariable) and hasattr(x, "ndim")
    }
    found = constant_fold(clone_replace(list(tensor.shape), present), raise_not_constant=False)
    return tuple(None if isinstance(n, Variable) else int(n) for n in found)


def _agree(shape: tuple[int | None, ...], wanted: tuple[int, ...]) -> bool:
    return len(shape) == len(wanted) and all(
        n in (None, m) for n, m in zip(shape, wanted, strict=True)
    )
