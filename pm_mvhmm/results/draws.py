"""Each draw of a posterior: its parameters as plain arrays, and its evaluation on a panel."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Final

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model.classes.part import Classes
from pm_mvhmm.model.datasets import in_standard_order
from pm_mvhmm.model.declarations import Parameter
from pm_mvhmm.model.design import NO_REGRESSORS, Regressors
from pm_mvhmm.model.families import FAMILY_PARAMETERS
from pm_mvhmm.model.parameters import DECLARED, OFFSET, VARYING, Model, Parameters
from pm_mvhmm.model.term import Term
from pm_mvhmm.model.terms import KINDS
from pm_mvhmm.panel.alignment import align, is_default, labels_of
from pm_mvhmm.panel.centres import centre_name, centres_as_coords
from pm_mvhmm.panel.dims import COL, DRAW_DIMS, PANEL_DIMS, ROW, STATE, TIME, UNIT
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.matching import (
    best_orders,
    orders_among,
    some_regressors,
    with_classes_matched,
)
from pm_mvhmm.results.origin import require_origin
from pm_mvhmm.results.resampling.scheme import Scheme
from pm_mvhmm.support.messages import show_some

#: The dims that draws may lie along, in order. The last is that of az.extract.
ALL_DRAW_DIMS: Final = (*DRAW_DIMS, "sample")
_ANY_TIME: Final = "any time"
_RECORDS: Final = "hmm_variables"


def recorded_name(name: str) -> str:
    """Name the variable that holds the offset, or a parameter whose own name was taken."""
    return f"hmm_{name}"


def records_attrs(posterior: xr.Dataset) -> dict[str, str]:
    """Return the attribute that names such variables, so that none is left out in silence."""
    names = [name for name in map(recorded_name, (OFFSET, *DECLARED)) if name in posterior]
    return {_RECORDS: " ".join(names)} if names else {}


def matched_draws(fit: Fitted, idata: Any, y: xr.DataArray | None = None) -> list[Parameters]:
    """Return each draw that a user gives `fit`, checked to be its own, and numbered as that is.

    With a scored panel `y`, they hold what varies over that. It was matched to the fit, and may
    have labels where that has none.
    """
    group = posterior_group(idata)
    stacks = stacks_in(group, fit, y)
    draws = _each_draw(fit.model, stacks, {} if y is None else _varying(group, y, fit))
    require_origin(fit, idata, group, draws[0])
    draws = list(map(Parameters.reordered, draws, orders_for(fit, group, stacks)))
    return with_classes_matched(draws, fit.params)


def stacks_in(group: xr.Dataset, fit: Fitted, y: xr.DataArray | None = None) -> dict[str, Any]:
    """Return each parameter as (draw, ...), averaged over any units, in the order of `y`."""
    labels = {
        d: fit.y.get_index(d).to_flat_index() if y is None else y.get_index(d) for d in (ROW, COL)
    }
    by_unit = [name for name in VARYING if name in group and UNIT in group[name].dims]
    averaged = group.assign({name: group[name].mean(UNIT, skipna=False) for name in by_unit})
    return _stacks(averaged, fit.model, labels)


def orders_for(fit: Fitted, group: xr.Dataset, stacks: dict[str, np.ndarray]) -> np.ndarray:
    """List the state of each draw that matches each of the fit's, (draw, state)."""
    if (name := recorded_name(OFFSET)) in group:  # The fit's means hold the offset's average.
        average = group[name].mean({UNIT, TIME} & {*group[name].dims})
        offset = _on_axes(average, group, fit.y, [ROW, COL], "the offset")
        stacks = stacks | {"mean": stacks["mean"] + offset[:, None]}
    return best_orders(stacks, fit.params, some_regressors(fit.evaluate()))


def _stacks(group: xr.Dataset, model: Model, labels: dict[str, pd.Index]) -> dict[str, np.ndarray]:
    """Return each parameter of `model`, checked, with its rows and columns in this order."""
    _require_variables_of(model, group)
    sizes = draw_sizes(group)
    if not sizes or 0 in sizes.values():
        raise ValueError("The posterior has no draws along the dims 'chain' and 'draw'.")
    lengths = model.sizes(len(labels[ROW]), len(labels[COL]))
    labels = labels | {term.dim: pd.Index(term.labels) for term in model.terms if term.columns}
    require_same_centres(group, model, labels, "posterior")
    stacks = {p.name: _stack(group[p.name], p, lengths, sizes, labels) for p in model.parameters}
    for name, values in stacks.items():
        DECLARED[name].check(values, sizes)  # All draws at once: one by one would be slow.
    return stacks


def _each_draw(
    model: Model, stacks: dict[str, np.ndarray], varying: dict[str, np.ndarray]
) -> list[Parameters]:
    return [
        Parameters(
            model, *({name: x[at] for name, x in each.items()} for each in (stacks, varying))
        )
        for at in range(len(stacks["mean"]))
    ]


def draw_sizes(group: xr.Dataset) -> dict[str, int]:
    """Return the length of each dim that the draws lie along."""
    return {dim: group.sizes[dim] for dim in ALL_DRAW_DIMS if dim in group.dims}


def without_namesakes(posterior: xr.Dataset) -> xr.Dataset:
    """Drop the variables that have the name of a term's parameter, but do not act as that does."""

    def acts(parameter: Parameter, kind: type[Term]) -> bool:
        target = kind.target
        # What varies by unit or time has its regressors' effects in it, unless it is `add_hmm`'s.
        varies = target in posterior and {UNIT, TIME}.intersection(posterior[target].dims)
        if varies and (TIME in varies or centre_name(kind.dim) not in posterior.coords):
            return False
        return {*parameter.dims} - {STATE} <= {*posterior[parameter.name].dims}

    named = ((p, kind) for kind in KINDS for p in kind.declared if p.name in posterior)
    return posterior.drop_vars([p.name for p, kind in named if not acts(p, kind)])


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
    if extra := [p.name for p in Classes.in_dataset(posterior).parameters if p.name in others]:
        raise ValueError(f"The posterior has {show_some(extra)}, which this fit lacks.")
    for part, is_of_mean in (("mean", True), ("chain", False)):
        kinds = (kind for kind in KINDS if (kind.target == "mean") == is_of_mean)
        if extra := [p.name for kind in kinds for p in kind.declared if p.name in others]:
            raise ValueError(
                f"The posterior has {show_some(extra)}, which this fit's {part} lacks."
            )


def require_same_centres(
    posterior: xr.Dataset, model: Model, labels: dict[str, pd.Index], owner: str
) -> None:
    """Check any centres that `posterior` carries. An error calls it by the name of its `owner`."""
    for term in model.terms:
        if (name := centre_name(term.dim)) not in posterior.coords:
            continue
        theirs = align(posterior[name], labels, f"`{name}`").transpose(*term.centre_dims)
        if theirs.shape != term.centre.shape or not np.allclose(theirs, term.centre, 1e-6, 0):
            raise ValueError(
                f"The {owner}'s `{name}` is not this fit's, so its values for an average unit "
                "have another meaning. Use the fit that it was made from."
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
    if lost := [name for name in group.attrs.get(_RECORDS, "").split() if name not in group]:
        raise ValueError(
            f"The posterior lacks {show_some(lost)}, which its model used. Keep that among its "
            "variables."
        )
    in_use = {name: recorded_name(name) for name in DECLARED if recorded_name(name) in group}
    group = centres_as_coords(group).assign({name: group[own] for name, own in in_use.items()})
    # A model of `add_hmm` has the centres among its data.
    data = getattr(posterior, "constant_data", xr.Dataset())
    names = (centre_name(kind.dim) for kind in KINDS if kind.dim in group.dims)
    centres = {name: data[name] for name in names if name in data and name not in group.coords}
    return in_standard_order(group.assign_coords(centres))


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
    varying = _varying(posterior, y)
    names = [name for name in varying if name != OFFSET]
    averages = {n: posterior[n].mean(_extra_dims(posterior[n]), skipna=False) for n in names}
    labels = {dim: posterior.get_index(dim) for dim in (ROW, COL)}
    stacks = _stacks(without_namesakes(posterior).assign(averages), model, labels)
    draws = _each_draw(model, stacks, varying)
    if not are_matched:
        orders = orders_among(draws, some_regressors(Evaluation(y, draws[0], regressors)))
        draws = list(map(Parameters.reordered, draws, orders))
    return (Evaluation(y, draw, regressors) for draw in draws)


def draw_shape(posterior: xr.Dataset) -> tuple[int, ...]:
    """Return the numbers of chains and of draws."""
    return tuple(posterior.sizes[dim] for dim in DRAW_DIMS)


def _extra_dims(draws: xr.DataArray) -> list[Any]:
    core = DECLARED[str(draws.name)].dims
    if not set(core) <= set(draws.dims):
        return []
    return [dim for dim in draws.dims if dim not in (*ALL_DRAW_DIMS, *core)]


def _varying(group: xr.Dataset, y: xr.DataArray, fit: Fitted | None = None) -> dict[str, Any]:
    """Return what varies over the scored panel `y`: (draw,), and then the axes of `Parameters`."""
    if fit and not is_default(fit.y.get_index(TIME)):
        numbered = pd.RangeIndex(fit.design.reach, fit.design.reach + y.shape[1])
        y = y.drop_vars(TIME) if y.get_index(TIME).equals(numbered) else y  # It had no labels.
    found = {}
    if (name := recorded_name(OFFSET)) in group:
        found[OFFSET] = _on_axes(group[name], group, y, PANEL_DIMS, "the offset")
    for name in (name for name in VARYING if name in group):
        draws, own = group[name], DECLARED[name].dims
        if not (extra := _extra_dims(draws)):
            continue
        times = [dim for dim in extra if dim != UNIT]
        wanted = {"initial": [], "transition": [y.shape[1] - 1], "mean": [y.shape[1]]}[name]
        if times == [TIME] and name == "mean":
            draws = align(draws, {TIME: labels_of(y, TIME)}, "`mean`")
        if [draws.sizes[dim] for dim in times] not in ([], wanted):
            raise ValueError(
                f"`{name}` has the sizes {dict(draws.sizes)}, which do not fit a panel of {len(y)} "
                f"units and {y.shape[1]} times. A dim of units must be called {UNIT!r}: any other "
                "is taken for times, of which `transition` has one fewer."
            )
        draws = draws.drop_vars(times, errors="ignore").rename(dict.fromkeys(times, _ANY_TIME))
        found[name] = _on_axes(
            draws, group, y, (UNIT, *[_ANY_TIME] * len(wanted), *own), f"`{name}`"
        )
    return found


def _on_axes(
    draws: xr.DataArray, group: xr.Dataset, y: xr.DataArray, dims: Sequence[str], name: str
) -> np.ndarray:
    """Return `draws` as (draw, *dims), matched to the panel `y`. A dim that they lack is 1."""
    shared = [dim for dim in PANEL_DIMS if dim in draws.dims]
    draws, sizes = align(draws, {dim: labels_of(y, dim) for dim in shared}, name), draw_sizes(group)
    if dim := next((dim for dim in shared if draws.sizes[dim] != y.sizes[dim]), None):
        raise ValueError(
            f"The draws have {name} for {draws.sizes[dim]} along {dim!r}, but the panel has "
            f"{y.sizes[dim]}. Give the panel the labels that the draws have."
        )
    values = draws.variable.set_dims(sizes | {dim: draws.sizes.get(dim, 1) for dim in dims})
    return np.asarray(values, float).reshape(math.prod(sizes.values()), *values.shape[len(sizes) :])


def are_refits(posterior: Any) -> bool:
    """Whether these are a bootstrap's draws, which lie about the fit's own estimate."""
    return bool(Scheme.from_attrs(posterior_group(posterior).attrs).kind)


def of_units(draws: Sequence[Parameters], units: np.ndarray | slice) -> list[Parameters]:
    """Return the `draws` for some units of their panel."""
    return [draw.of_units(units) for draw in draws]


def thinned(draws: Any, most: int = 1000) -> Any:
    """Return at most so many of the `draws`, evenly spaced."""
    return draws[:: math.ceil(len(draws) / most)]
