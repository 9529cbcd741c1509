"""Each draw of a posterior: its parameters as plain arrays, and its evaluation on a panel."""

import math
from collections.abc import Iterator
from typing import Any, Final

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model.families import FAMILY_PARAMETERS, family_with
from pm_mvhmm.model.logit import part as logit
from pm_mvhmm.model.parameters import (
    DECLARED,
    Parameters,
    declared_with,
    in_standard_order,
    terms_with,
    with_twins,
)
from pm_mvhmm.model.regression import part as regression
from pm_mvhmm.model.terms import Terms
from pm_mvhmm.panel.alignment import align
from pm_mvhmm.panel.centres import ALL_CENTRES, centres_as_coords
from pm_mvhmm.panel.design import NO_REGRESSORS, Regressors
from pm_mvhmm.panel.dims import CHAIN_DIMS, COL, COVARIATE, DRAW_DIMS, ROW, STATE, TIME, UNIT
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.matching import matched, orders_among, some_regressors
from pm_mvhmm.results.origin import require_origin
from pm_mvhmm.results.record import FitRecord
from pm_mvhmm.support.messages import show_some

#: The dims that draws may lie along, in order. The last is that of az.extract.
ALL_DRAW_DIMS: Final = (*DRAW_DIMS, "sample")


def matched_draws(fit: FitRecord, idata: Any, y: xr.DataArray | None = None) -> list[Parameters]:
    """Return each draw that a user gives `fit`, checked to be its own, with the states matched.

    `y` is a panel that was matched to the fit, and that may have labels where that has none.
    """
    group = posterior_group(idata)
    draws = _draws_like(group, fit.params, y)
    require_origin(fit, idata, group, draws[0])
    return matched(draws, fit._arrays, some_regressors(fit._applied_to(fit._y)))[0]


def _draws_like(
    group: xr.Dataset, params: xr.Dataset, y: xr.DataArray | None = None
) -> list[Parameters]:
    """Return each draw of a posterior, checked, with the sizes and label order of `params`."""
    if absent := [name for name in params.data_vars if name not in group]:
        raise ValueError(
            f"The posterior lacks {show_some(absent)}. It has {show_some(group.data_vars, 12)}. In "
            "a model of your own, record each parameter under its name with pm.Deterministic."
        )
    if extra := [name for name in FAMILY_PARAMETERS if name in group and name not in params]:
        raise ValueError(
            f"The posterior has {show_some(extra)}, so its emission family is not this fit's."
        )
    _require_same_terms(group, params)
    sizes = {dim: group.sizes[dim] for dim in ALL_DRAW_DIMS if dim in group.dims}
    if not sizes or 0 in sizes.values():
        raise ValueError("The posterior has no draws along the dims 'chain' and 'draw'.")
    labels = {dim: (params if y is None else y).get_index(dim) for dim in (ROW, COL)}
    labels |= {d: params.get_index(d) for d in (COVARIATE, *CHAIN_DIMS) if d in params.coords}
    _require_same_centres(group, params, labels)
    stacks = {str(name): _stack(group[name], params[name], sizes, labels) for name in params}
    for name, values in stacks.items():
        DECLARED[name].check(values, sizes)  # All draws at once: one by one would be slow.
    return [
        Parameters(zip(stacks, draw, strict=True)) for draw in zip(*stacks.values(), strict=True)
    ]


def terms_in(posterior: xr.Dataset) -> Terms:
    """Return the terms of a posterior. A model of the user's may reuse their names."""
    acts_on = dict.fromkeys(regression.PARAMETERS, "mean") | logit.ACTS_ON
    found = {
        p.name: posterior[p.name]
        for p, name in acts_on.items()
        if p.name in posterior and {*p.dims} - {STATE} <= {*posterior[p.name].dims}
        # What already varies by unit or time has its covariates' effects in it.
        if not (name in posterior and {UNIT, TIME}.intersection(posterior[name].dims))
    }
    return terms_with(found, posterior.sizes)


def _require_same_terms(posterior: xr.Dataset, params: xr.Dataset) -> None:
    terms = terms_in(posterior)
    for name, part in (("mean", regression), ("chain", logit)):
        if extra := [p.name for p in part.parameters_of(terms) if p.name not in params]:
            raise ValueError(
                f"The posterior has {show_some(extra)}, which this fit's {name} lacks."
            )


def _require_same_centres(
    posterior: xr.Dataset, params: xr.Dataset, labels: dict[str, pd.Index]
) -> None:
    for name in ALL_CENTRES & params.coords.keys() & posterior.coords.keys():
        theirs = align(posterior[name], labels, f"`{name}`").transpose(*params[name].dims)
        if theirs.shape != params[name].shape or not np.allclose(theirs, params[name], 1e-6, 0):
            raise ValueError(
                f"The posterior's `{name}` is not this fit's, so its values for an average unit "
                "have another meaning. Use the fit that was sampled."
            )


def posterior_group(posterior: Any) -> xr.Dataset:
    """Return the draws in what a sampler returns, or in its posterior group alone."""
    group = getattr(posterior, "posterior", posterior)
    if isinstance(group, xr.DataTree) and group.data_vars:
        group = group.to_dataset()
    if not isinstance(group, xr.Dataset):
        raise TypeError(
            "The draws must be what `bootstrap`, `sample` or `pm.sample` returns, with a posterior "
            f"group, but this {type(posterior).__name__} has none."
        )
    return in_standard_order(centres_as_coords(group))


def _stack(
    draws: xr.DataArray, fitted: xr.DataArray, sizes: dict[str, int], labels: dict[str, pd.Index]
) -> np.ndarray:
    """Return one parameter as (draw, state, ...). A parameter without states is shared by all."""
    own_dims = [dim for dim in draws.dims if dim not in sizes]
    if set(own_dims) <= set(fitted.dims):
        own_dims = [dim for dim in fitted.dims if dim in own_dims]
    shape = tuple(draws.sizes[dim] for dim in own_dims)
    if shape != fitted.shape and (shape != fitted.shape[1:] or STATE in own_dims):
        raise ValueError(
            f"`{fitted.name}` has the shape {shape} in the posterior, but {fitted.shape} in this "
            f"fit, along {fitted.dims}."
        )
    draws = align(draws, labels, f"`{fitted.name}`")
    variable = draws.variable.set_dims({**sizes, **draws.sizes}).transpose(*sizes, *own_dims)
    n_draws = math.prod(sizes.values())
    values = np.asarray(variable, dtype=float).reshape(n_draws, -1, *fitted.shape[1:])
    return np.ascontiguousarray(np.broadcast_to(values, (n_draws, *fitted.shape)))


def evaluate_draws(
    posterior: xr.Dataset,
    y: xr.DataArray,
    regressors: Regressors = NO_REGRESSORS,
    are_matched: bool = False,
) -> Iterator[Evaluation]:
    """Evaluate each draw on `y`, chain after chain, with the states of all numbered alike.

    Parameters may vary by unit and time. Draws that `are_matched` already are taken as they stand.
    """
    posterior = posterior.transpose(*DRAW_DIMS, ...)
    found = {name: _varying(posterior, name, y) for name in ("initial", "transition", "mean")}
    varying = {name: values for name, values in found.items() if values is not None}
    averages = {n: posterior[n].mean(_extra_dims(posterior[n]), skipna=False) for n in varying}
    template = template_of(posterior, y).to_dataset(*map(posterior.get_index, (ROW, COL)))
    draws = _draws_like(posterior_group(posterior.assign(averages)), template)
    if are_matched and not varying:
        yield from (Evaluation(y, draw, regressors) for draw in draws)
        return
    orders = orders_among(draws, some_regressors(Evaluation(y, draws[0], regressors)))
    for at, draw, order in zip(np.ndindex(draw_shape(posterior)), draws, orders, strict=True):
        own = {name: DECLARED[name].reordered(x[at], order) for name, x in varying.items()}
        yield Evaluation(y, draw.reordered(order), regressors, **own)


def draw_shape(posterior: xr.Dataset) -> tuple[int, ...]:
    """Return the numbers of chains and of draws."""
    return tuple(posterior.sizes[dim] for dim in DRAW_DIMS)


def template_of(posterior: xr.Dataset, y: xr.DataArray) -> Parameters:
    """Return parameters with the names and sizes that each draw must have."""
    sizes = {str(dim): size for dim, size in posterior.sizes.items()}
    sizes = with_twins(sizes | {ROW: y.sizes[ROW], COL: y.sizes[COL]})
    declared = declared_with(family_with(posterior), terms_in(posterior))
    return Parameters({p.name: np.zeros([sizes[dim] for dim in p.dims]) for p in declared})


def _extra_dims(draws: xr.DataArray) -> list[Any]:
    core = DECLARED[str(draws.name)].dims
    if not set(core) <= set(draws.dims):
        return []
    return [dim for dim in draws.dims if dim not in (*DRAW_DIMS, *core)]


def _varying(posterior: xr.Dataset, name: str, y: xr.DataArray) -> np.ndarray | None:
    """Return a varying parameter: (chain, draw), and then the axes that `Evaluation` takes."""
    if name not in posterior or not (extra := _extra_dims(posterior[name])):
        return None
    draws, (n_units, n_times) = posterior[name], y.shape[:2]
    labelled_dims = (UNIT, TIME) if name == "mean" else (UNIT,)
    draws = align(draws, {dim: y.get_index(dim) for dim in labelled_dims}, f"`{name}`")
    times = [dim for dim in extra if dim != UNIT]
    wanted = {"initial": [], "transition": [n_times - 1], "mean": [n_times]}[name]
    fits_times = [draws.sizes[dim] for dim in times] in ([], wanted)
    if not fits_times or draws.sizes.get(UNIT, n_units) != n_units:
        raise ValueError(
            f"`{name}` has the sizes {dict(draws.sizes)}, which do not fit a panel of {n_units} "
            f"units and {n_times} times. A dim of units must be called {UNIT!r}: any other is "
            "taken for times, of which `transition` has one fewer."
        )
    dims = (*DRAW_DIMS, UNIT, *(times or [TIME] * len(wanted)), *DECLARED[name].dims)
    return draws.variable.set_dims(dims).to_numpy()
