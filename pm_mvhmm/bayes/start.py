"""Where the chains of a user's model start: as near to the fit as its variables allow."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import graph_replace, rewrite_graph
from pytensor.graph.traversal import ancestors
from scipy import optimize

from pm_mvhmm.bayes.parts.variables import StartedRV
from pm_mvhmm.model.parameters import DECLARED, OFFSET, Parameters
from pm_mvhmm.panel.dims import PANEL_DIMS
from pm_mvhmm.results.draws import recorded_name

# The library's coordinates are in posterior standard deviations, so ±1 suits them. A user's have no
# known scale. They move only enough that no derivative is exactly 0, which nutpie refuses.
_JITTER, _OWN_JITTER = 1.0, 0.01
# A fit outside a variable's range would take its coordinate, a logarithm or a logit, to infinity.
_FARTHEST = 20.0
_MAX_ITER = 200

Point = dict[str, np.ndarray]  # PyMC's: the value of each free variable, after its transform


@contextmanager
def initial_values(model: pm.Model, values: Mapping[Any, Any]) -> Iterator[None]:
    """Give some free variables of `model` other initial values, or None, for a while."""
    own = dict(model.rvs_to_initial_values)
    model.rvs_to_initial_values.update(values)
    try:
        yield
    finally:
        model.rvs_to_initial_values.update(own)


def start_near(model: pm.Model, mode: Parameters) -> dict[Any, Any]:
    """Return a random initial value near `mode`, for each continuous variable that has none."""
    free = [rv for rv in model.free_RVs if _needs_a_start(model, rv)]
    point = model.initial_point(random_seed=0)
    targets = mode | {"mean": mode["mean"] - _average_offset(model, point)}
    for name, target in targets.items():
        variable = model.named_vars.get(recorded_name(name), model[name])
        if not _is_the_librarys(variable):
            causes = set(ancestors([variable], model.free_RVs))
            own = [rv for rv in free if rv in causes and not _is_the_librarys(rv)]
            point |= _nearest(model, _in_order(model, variable, name), target, own, point)
        elif name == "mean":
            transform = model.rvs_to_transforms[variable]
            transform = getattr(transform, "inner", transform)  # Any classes are at their start.
            coordinates = transform.forward(target).eval(mode="FAST_COMPILE")
            point[model.rvs_to_values[variable].name] = coordinates
    return {rv: _jittered(model, rv, point) for rv in free}


def _needs_a_start(model: pm.Model, rv: Any) -> bool:
    if hasattr(rv, "dims") and model.rvs_to_transforms[rv] is not None:
        return False  # PyMC takes no initial value for such a variable of `pymc.dims`.
    return model.rvs_to_initial_values[rv] is None and rv.dtype.startswith("float")


def _is_the_librarys(variable: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, StartedRV)


def _plain(variable: Any) -> Any:
    """Return a variable of ``pymc.dims`` as an ordinary tensor."""
    return variable.values if hasattr(variable, "dims") else variable


def _in_order(model: pm.Model, variable: Any, name: str) -> Any:
    """Return a parameter's `variable` as a plain tensor, whose last axes are the declared ones."""
    dims, declared = list(model.named_vars_to_dims.get(variable.name) or ()), DECLARED[name].dims
    tensor = _plain(variable)
    last = [dims.index(dim) for dim in declared if dim in dims]
    return tensor.dimshuffle(*(axis for axis in range(tensor.ndim) if axis not in last), *last)


def _average_offset(model: pm.Model, point: Point) -> Any:
    """Return the (row or 1, col or 1) part of the fit's means that the offset takes over."""
    if (name := recorded_name(OFFSET)) not in model.named_vars:
        return 0.0
    (offset,), dims = model.replace_rvs_by_values([model[name]]), model.named_vars_to_dims[name]
    values = _function(model, [_plain(offset)])(**point)[0]
    shared = tuple(axis for axis, dim in enumerate(PANEL_DIMS) if dim not in dims)
    return np.expand_dims(values, shared).mean(axis=(0, 1))


def _function(model: pm.Model, outputs: list[Any]) -> Any:
    return pytensor.function(
        model.value_vars, outputs, mode="FAST_COMPILE", on_unused_input="ignore"
    )


def _nearest(
    model: pm.Model, variable: Any, target: np.ndarray, free: list[Any], point: Point
) -> Point:
    """Move some `free` variables from `point`, until `variable` is nearest to `target`."""
    if not free:
        return {}
    values = [model.rvs_to_values[rv] for rv in free]
    (made,) = model.replace_rvs_by_values([variable])
    cost: Any = rewrite_graph(((made - target) ** 2).sum(), include=["lower_xtensor"])
    gradients: Any = pt.grad(cost, values, disconnected_inputs="ignore")
    function = _function(model, [cost, *gradients])
    starts, first_cost = [point[value.name] for value in values], function(**point)[0]
    if not first_cost > 0:
        return {}

    def unravelled(x: np.ndarray) -> Point:
        parts = np.split(x, np.cumsum([start.size for start in starts])[:-1])
        by_value = zip(values, starts, parts, strict=True)
        return {v.name: part.reshape(start.shape).astype(v.dtype) for v, start, part in by_value}

    def relative_cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        found, *slopes = function(**point | unravelled(x))
        gradient = np.concatenate(slopes, axis=None, dtype=float)
        return float(found / first_cost), gradient / first_cost

    x = np.concatenate(starts, axis=None, dtype=float)
    by_variable = [np.inf if model.rvs_to_transforms[rv] is None else _FARTHEST for rv in free]
    reach = np.repeat(by_variable, [start.size for start in starts])
    bounds = optimize.Bounds(x - reach, x + reach)
    options = {"maxiter": _MAX_ITER, "ftol": 0, "gtol": 0}
    with np.errstate(all="ignore"):  # A trial step may overflow, and is then shortened.
        return unravelled(
            optimize.minimize(relative_cost, x, jac=True, bounds=bounds, options=options).x
        )


def _jittered(model: pm.Model, rv: Any, point: Point) -> Any:
    """Return a random value of `rv`, whose coordinates are near those in `point`."""
    value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
    start, size = point[value.name], _JITTER if _is_the_librarys(rv) else _OWN_JITTER
    moved = (start + pm.Uniform.dist(-size, size, shape=start.shape)).astype(value.dtype)
    if transform is None:
        return moved
    # An initial value may not depend on other variables, as a bound of this one might.
    (made,) = model.replace_rvs_by_values([rv])
    values = {x: pt.constant(point[x.name]) for x in model.value_vars} | {value: moved}
    typed = {x: x.type.filter_variable(new) for x, new in values.items()}
    return graph_replace(made, typed, strict=False)
