"""Each draw of a posterior: its parameters as plain arrays, and its evaluation on a panel."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Final

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model.datasets import in_standard_order
from pm_mvhmm.model.declarations import Parameter
from pm_mvhmm.model.design import NO_REGRESSORS, Regressors
from pm_mvhmm.model.families import FAMILY_PARAMETERS
from pm_mvhmm.model.parameters import DECLARED, Model, Parameters
from pm_mvhmm.model.terms import KINDS
from pm_mvhmm.panel.alignment import align, with_own_labels
from pm_mvhmm.panel.centres import centre_name, centres_as_coords
from pm_mvhmm.panel.dims import COL, DRAW_DIMS, ROW, STATE, TIME, UNIT
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.matching import matched, orders_among, some_regressors
from pm_mvhmm.results.origin import require_origin
from pm_mvhmm.support.messages import show_some

#: The dims that draws may lie along, in order. The last is that of az.extract.
ALL_DRAW_DIMS: Final = (*DRAW_DIMS, "sample")


def matched_draws(fit: Fitted, idata: Any, y: xr.DataArray | None = None) -> list[Parameters]:
    """Return each draw that a user gives `fit`, checked to be its own, with the states matched.

    `y` is a panel that was matched to the fit, and that may have labels where that has none.
    """
    group = posterior_group(idata)
    labels = {
        d: fit.y.get_index(d).to_flat_index() if y is None else y.get_index(d) for d in (ROW, COL)
    }
    draws = _draws_of(group, fit.model, labels)
    require_origin(fit, idata, group, draws[0])
    return matched(draws, fit.params, some_regressors(fit.evaluate()))[0]


def _draws_of(group: xr.Dataset, model: Model, labels: dict[str, pd.Index]) -> list[Parameters]:
    """Return each draw of `model`, checked, with its rows and columns in the order of `labels`."""
    _require_variables_of(model, group)
    sizes = {dim: group.sizes[dim] for dim in ALL_DRAW_DIMS if dim in group.dims}
    if not sizes or 0 in sizes.values():
        raise ValueError("The posterior has no draws along the dims 'chain' and 'draw'.")
    lengths = model.sizes(len(labels[ROW]), len(labels[COL]))
    labels = labels | {term.dim: pd.Index(term.labels) for term in model.terms if term.columns}
    _require_same_centres(group, model, labels)
    stacks = {p.name: _stack(group[p.name], p, lengths, sizes, labels) for p in model.parameters}
    for name, values in stacks.items():
        DECLARED[name].check(values, sizes)  # All draws at once: one by one would be slow.
    draws = zip(*stacks.values(), strict=True)
    return [Parameters(model, dict(zip(stacks, draw, strict=True))) for draw in draws]


def without_namesakes(posterior: xr.Dataset) -> xr.Dataset:
    """Drop the variables that have the name of a term's parameter, but do not act as that does."""

    def acts(parameter: Parameter, target: str) -> bool:
        # What already varies by unit or time has its regressors' effects in it.
        if target in posterior and {UNIT, TIME}.intersection(posterior[target].dims):
            return False
        return {*parameter.dims} - {STATE} <= {*posterior[parameter.name].dims}

    named = ((p, kind.target) for kind in KINDS for p in kind.declared if p.name in posterior)
    return posterior.drop_vars([p.name for p, target in named if not acts(p, target)])


def _require_variables_of(model: Model, posterior: xr.Dataset) -> None:
    names = [parameter.name for parameter in model.parameters]
    if absent := [name for name in names if name not in posterior]:
        raise ValueError(
            f"The posterior lacks {show_some(absent)}. It has {show_some(posterior.data_vars, 12)}"
            ". In a model of your own, record each parameter under its name with pm.Deterministic."
        )
    others = [name for name in without_namesakes(posterior) if name not in names]
    if extra := [name for name in FAMILY_PARAMETERS if name in others]:
        raise ValueError(
            f"The posterior has {show_some(extra)}, so its emission family is not this fit's."
        )
    for part, is_of_mean in (("mean", True), ("chain", False)):
        kinds = (kind for kind in KINDS if (kind.target == "mean") == is_of_mean)
        if extra := [p.name for kind in kinds for p in kind.declared if p.name in others]:
            raise ValueError(
                f"The posterior has {show_some(extra)}, which this fit's {part} lacks."
            )


def _require_same_centres(posterior: xr.Dataset, model: Model, labels: dict[str, pd.Index]) -> None:
    for term in model.terms:
        if (name := centre_name(term.dim)) not in posterior.coords:
            continue
        theirs = align(posterior[name], labels, f"`{name}`").transpose(*term.centre_dims)
        if theirs.shape != term.centre.shape or not np.allclose(theirs, term.centre, 1e-6, 0):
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
    draws: xr.DataArray,
    parameter: Parameter,
    lengths: dict[str, int],
    sizes: dict[str, int],
    labels: dict[str, pd.Index],
) -> np.ndarray:
    """Return one parameter as (draw, state, ...). A parameter without states is shared by all."""
    wanted = tuple(lengths[dim] for dim in parameter.dims)
    own_dims = [dim for dim in draws.dims if dim not in sizes]
    if set(own_dims) <= set(parameter.dims):
        own_dims = [dim for dim in parameter.dims if dim in own_dims]
    shape = tuple(draws.sizes[dim] for dim in own_dims)
    if shape != wanted and (shape != wanted[1:] or STATE in own_dims):
        raise ValueError(
            f"`{parameter.name}` has the shape {shape} in the posterior, but {wanted} in this "
            f"fit, along {parameter.dims}."
        )
    draws = align(draws, labels, f"`{parameter.name}`")
    variable = draws.variable.set_dims({**sizes, **draws.sizes}).transpose(*sizes, *own_dims)
    n_draws = math.prod(sizes.values())
    values = np.asarray(variable, dtype=float).reshape(n_draws, -1, *wanted[1:])
    return np.ascontiguousarray(np.broadcast_to(values, (n_draws, *wanted)))


def evaluate_draws(
    posterior: xr.Dataset,
    model: Model,
    y: xr.DataArray,
    regressors: Regressors = NO_REGRESSORS,
    are_matched: bool = False,
) -> Iterator[Evaluation]:
    """Evaluate each draw of `model` on `y`, chain after chain, with the states numbered alike.

    Parameters may vary by unit and time. Draws that `are_matched` already are taken as they stand.
    """
    posterior = posterior.transpose(*DRAW_DIMS, ...)
    found = {name: _varying(posterior, name, y) for name in ("initial", "transition", "mean")}
    varying = {name: values for name, values in found.items() if values is not None}
    averages = {n: posterior[n].mean(_extra_dims(posterior[n]), skipna=False) for n in varying}
    labels = {dim: posterior.get_index(dim) for dim in (ROW, COL)}
    draws = _draws_of(posterior_group(without_namesakes(posterior).assign(averages)), model, labels)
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


def for_each_draw(
    compute: Callable[[Parameters], np.ndarray], draws: Sequence[Parameters], shape: tuple[int, ...]
) -> np.ndarray:
    """Return what `compute` gives for each draw, broadcast to (draw, *shape)."""
    values = np.empty((len(draws), *shape))
    for at, draw in enumerate(draws):
        values[at] = compute(draw)
    return values


def with_draw_dims(values: np.ndarray, like: xr.DataArray, posterior: Any) -> xr.DataArray:
    """Label (draw, ...) `values`, each of which is `like` one result, with the draws' own dims."""
    group = posterior_group(posterior)
    sizes = {dim: group.sizes[dim] for dim in ALL_DRAW_DIMS if dim in group.dims}
    other_dims = [dim for dim in group.dims if dim not in sizes]
    of_draws = with_own_labels(group.drop_dims(other_dims).coords.to_dataset())
    # A scalar coordinate is left over from a selection, such as of one chain.
    of_draws = of_draws.drop_vars([name for name, x in of_draws.coords.items() if not x.ndim])
    own = like.drop_vars([*sizes, *of_draws.coords], errors="ignore").coords
    values = values.reshape(*sizes.values(), *like.shape)
    result = xr.DataArray(values, dims=(*sizes, *like.dims), name=like.name)
    return result.assign_coords(own).assign_coords(of_draws.coords)


def thinned(draws: Sequence[Parameters], most: int = 1000) -> Sequence[Parameters]:
    """Return at most so many of the `draws`, evenly spaced."""
    return draws[:: math.ceil(len(draws) / most)]
