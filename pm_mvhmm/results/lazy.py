"""Results by unit of a chunked panel, which Dask computes when they are asked for."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.estimate import Estimate, Settings
from pm_mvhmm.panel import given_covariates
from pm_mvhmm.panel.alignment import align, labels_of, without_labels
from pm_mvhmm.panel.checks import as_chunked_panel, is_chunked
from pm_mvhmm.panel.chunks import Chunks, Slab
from pm_mvhmm.panel.dims import COL, ROW, TIME, UNIT
from pm_mvhmm.panel.new_data import require_labels, with_fitted_order
from pm_mvhmm.results.fitted import Chunked
from pm_mvhmm.results.forecast.offset import labelled_offset
from pm_mvhmm.support.arguments import as_seed, whole_number

_Method = TypeVar("_Method", bound=Callable[..., Any])


def by_chunk(method: _Method) -> _Method:
    """Let a method of `Fit`, whose result is by unit, take a chunked panel."""
    signature = inspect.signature(method)

    @wraps(method)
    def dispatch(fit: Any, *given: Any, **named: Any) -> Any:
        (bound := signature.bind(fit, *given, **named)).apply_defaults()
        _, *pairs = bound.arguments.items()
        arguments = dict(pairs)
        y = arguments.pop("y", None)
        if is_chunked(y) or (y is None and fit._chunked):
            return _lazily(fit, method.__name__, y, arguments)
        return method(fit, *given, **named)

    return cast(_Method, dispatch)


def _lazily(fit: Any, method: str, y: Any, arguments: dict[str, Any]) -> Any:
    fitted, is_own = fit._fitted, y is None
    terms, reference = fitted.design.terms, fitted.reference
    if arguments.get("posterior") is not None:
        fitted.require_in_memory()
    if not is_own:
        require_labels(y, reference, terms.names)
    panel = fit.y if is_own else as_chunked_panel(with_fitted_order(y, reference))
    if "steps" in arguments:
        arguments["steps"] = whole_number(arguments["steps"], "steps")
    if "random_seed" in arguments:  # A generator would be drawn from in any order.
        arguments["random_seed"] = as_seed(arguments["random_seed"])
    if arguments.get("offset") is not None:
        arguments["offset"] = labelled_offset(arguments["offset"], panel, arguments["steps"])
    covariates = arguments.get("covariates")
    if not isinstance(covariates, xr.Dataset | None):
        by_name = given_covariates.of_units(
            covariates, panel, terms.names, arguments["steps"], slice(None)
        )
        arguments["covariates"] = by_name
    arguments = {name: _in_order(value, name, panel) for name, value in arguments.items()}
    chunked = fitted.chunked and Chunked(fitted.extent)
    parts = type(fit), reference, fitted.estimate, fitted.settings, chunked
    work = partial(_of_slab, *parts, is_own, method, arguments)

    # One unit shows what the result is like, and whether the arguments will do.
    if is_own:
        like = work(Slab(reference[:1], slice(0, 1)))
    else:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            like = work(Slab(panel[:1].compute(), slice(0, 1)))
    constraints = fitted.model.constraints
    marked = [
        name for name in (constraints.weights, constraints.known_states) if name in panel.coords
    ]
    by_slab = Chunks(panel, [*terms.names, *marked]).map(work)
    if isinstance(like, xr.Dataset):
        variables = {name: _assembled(by_slab, name, own, panel) for name, own in like.items()}
        return xr.Dataset(variables, _coords(like, panel), like.attrs)
    return xr.DataArray(
        _assembled(by_slab, None, like, panel), _coords(like, panel), name=like.name
    )


def _in_order(value: Any, name: str, y: xr.DataArray) -> Any:
    """Put what an argument has by unit in the order of the panel, so that a slab can slice it."""
    if _is_by_unit(value):
        value = without_labels(align(value, {UNIT: labels_of(y, UNIT)}, f"`{name}`"), UNIT)
        if value.sizes[UNIT] != len(y):
            raise ValueError(f"`{name}` has {value.sizes[UNIT]:,} units, but y has {len(y):,}.")
    elif isinstance(value, dict):
        return {key: _in_order(each, name, y) for key, each in value.items()}
    return value


def _of_units(value: Any, units: slice) -> Any:
    if isinstance(value, dict):
        return {key: _of_units(each, units) for key, each in value.items()}
    return value.isel({UNIT: units}) if _is_by_unit(value) else value


def _is_by_unit(value: Any) -> bool:
    return isinstance(value, xr.DataArray | xr.Dataset) and UNIT in value.dims


def _of_slab(
    kind: type,
    reference: xr.DataArray,
    estimate: Estimate,
    settings: Settings,
    chunked: Any,
    is_own: bool,
    method: str,
    arguments: Mapping[str, Any],
    slab: Slab,
) -> Any:
    """Return the result for one slab: of the fitted panel if it `is_own`, or else of a new one."""
    fit = kind(reference, estimate, settings, chunked._replace(slab=slab.y) if is_own else chunked)
    if (seed := arguments.get("random_seed")) is not None:  # Slabs must not repeat their errors.
        arguments = {**arguments, "random_seed": np.random.default_rng([seed, slab.units.start])}
    in_memory = inspect.unwrap(getattr(kind, method))
    return in_memory(fit, y=None if is_own else slab.y, **_of_units(arguments, slab.units))


def _assembled(by_slab: Any, name: Any, like: xr.DataArray, y: xr.DataArray) -> xr.Variable:
    """Return one variable of the slabs' results, in the chunks of `y`."""
    import dask.array

    data = dask.array.blockwise(
        partial(_joined, name, like.get_axis_num(UNIT)),
        like.dims,
        by_slab,
        (UNIT,),
        new_axes={dim: size for dim, size in like.sizes.items() if dim != UNIT},
        adjust_chunks={UNIT: y.data.chunks[0]},
        meta=np.empty((0,) * like.ndim, like.dtype),
    )
    return xr.Variable(like.dims, data, like.attrs)


def _joined(name: Any, axis: int, box: np.ndarray) -> np.ndarray:
    return np.concatenate([each if name is None else each[name] for each in box[0]], axis)


def _coords(like: xr.DataArray | xr.Dataset, y: xr.DataArray) -> xr.Coordinates:
    """Return the coordinates of one unit's result, with those of all units for its own."""
    own, of_panel = like.coords.to_dataset(), y.coords.to_dataset()
    by_unit = [name for name, coord in own.coords.items() if UNIT in coord.dims]
    of_panel = of_panel[by_unit]
    if TIME in of_panel.dims:
        of_panel = of_panel.isel({TIME: slice(y.sizes[TIME] - like.sizes[TIME], None)})
    of_panel = of_panel.drop_vars(set(of_panel.coords) - set(by_unit))
    for dim in {ROW, COL}.intersection(of_panel.dims):  # A new panel's may be in another order.
        positions = y[dim].copy(data=np.arange(y.sizes[dim]))
        of_panel = of_panel.isel({dim: align(positions, {dim: like.get_index(dim)}, "y").data})
    return own.drop_dims(UNIT).assign_coords(of_panel.coords).coords
