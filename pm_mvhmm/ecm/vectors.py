"""Between the user's parameters and the flat, standardised vector that ECM works on."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.regressors import blocks_of, n_coefficients
from pm_mvhmm.ecm.workspace import AnyParameters, EigenParameters
from pm_mvhmm.model.chain import INITIAL, TRANSITION
from pm_mvhmm.model.classes.part import Classes, centred, class_order
from pm_mvhmm.model.covariance.eigen import EIGEN_DIMS, Eigen, covariances, write_eigen
from pm_mvhmm.model.declarations import take_states
from pm_mvhmm.model.numbering import cheapest_order
from pm_mvhmm.model.parameters import Model, Parameters
from pm_mvhmm.model.term import ChainTerm
from pm_mvhmm.panel.dims import NEXT_STATE, STATE, UNIT_CLASS

_DIMS = EIGEN_DIMS | {
    "mean": (STATE, "cell"),
    "coefficients": (STATE, "coefficient"),
    "family": (STATE, "value"),
    "initial": INITIAL.dims,
    "transition": TRANSITION.dims,
    "slopes_of_initial": ("column of initial", "one", STATE),
    "slopes_of_transition": ("column of transition", STATE, NEXT_STATE),
    "class_prob": (UNIT_CLASS,),
    "class_level": (UNIT_CLASS, "cell"),
    "class_scale": (UNIT_CLASS,),
}
_POSITIVE = (
    "initial",
    "transition",
    "volume",
    "row_shape",
    "col_shape",
    "class_prob",
    "class_scale",
)
# Those that any model with as many states has, in the same shape.
_COMMON = ("initial", "transition", "mean", *EIGEN_DIMS)


class _Layout(NamedTuple):
    blocks: dict[str, tuple[slice, tuple[int, ...]]]  # the place and the shape of each
    is_positive: np.ndarray  # (entry,)


def _layout(problem: Problem, model: Model, n_states: int) -> _Layout:
    return _layout_of(
        Model(n_states, "", model.emission, model.terms, classes=model.classes), problem.shape
    )


@lru_cache(maxsize=256)
def _layout_of(model: Model, shape: tuple[int, int]) -> _Layout:
    least_values = model.family.bounds(shape)[0]
    sizes = model.sizes(*shape) | {"one": 1, "cell": math.prod(shape), "value": len(least_values)}
    sizes["coefficient"] = n_coefficients(model, shape)
    for target in (INITIAL.name, TRANSITION.name):
        term = model.terms.of_distribution(target)
        sizes[f"column of {target}"] = term.size if term else 0
    blocks, is_positive, start = {}, [], 0
    for name, dims in _DIMS.items():
        sizes[UNIT_CLASS] = model.classes.size * any(
            p.name == name for p in model.classes.parameters
        )
        own = tuple(sizes[dim] for dim in dims)
        blocks[name] = slice(start, start + math.prod(own)), own
        is_positive.append(
            np.full(own, least_values >= 0 if name == "family" else name in _POSITIVE)
        )
        start += math.prod(own)
    return _Layout(blocks, np.concatenate(is_positive, axis=None))


def _view(layout: _Layout, vector: np.ndarray) -> EigenParameters:
    stack = vector.shape[:-1]
    blocks = {n: vector[..., at].reshape(stack + shape) for n, (at, shape) in layout.blocks.items()}
    eigen = Eigen(*map(blocks.pop, Eigen._fields))
    return EigenParameters(vector, layout.is_positive, covariance=eigen, **blocks)


def view(problem: Problem, vector: np.ndarray, model: Model) -> EigenParameters:
    """Name the blocks of a `vector` of `model`. Writing to them changes it."""
    return _view(_layout(problem, model, model.n_states), vector)


def chain_and_family(problem: Problem, vector: np.ndarray, model: Model) -> np.ndarray:
    """Return a view of the entries of a `vector` that belong to those."""
    blocks = _layout(problem, model, model.n_states).blocks
    return vector[blocks["family"][0].start : blocks["slopes_of_transition"][0].stop]


def empty(problem: Problem, model: Model) -> EigenParameters:
    """Return room for a model's parameters."""
    layout = _layout(problem, model, model.n_states)
    return _view(layout, np.empty(len(layout.is_positive)))


def blank(problem: Problem, model: Model) -> EigenParameters:
    """Return a uniform chain, zero means, unit volumes, and the family's starting values."""
    params = empty(problem, model)
    params.initial[:] = params.transition[:] = 1 / model.n_states
    params.mean[:], params.covariance.volume[:] = 0, 1
    params.covariance.row_axes[:], params.covariance.col_axes[:] = map(np.eye, problem.shape)
    params.covariance.row_shape[:], params.covariance.col_shape[:] = problem.scales.start_shapes
    params.family[:] = model.family.packed({}, (model.n_states, *problem.shape))
    _write_terms(problem, params, model, {})
    _write_classes(params, model.classes.alike(problem.shape))
    return params


def with_states(
    problem: Problem, source: np.ndarray, model: Model, states: Iterable[int]
) -> EigenParameters:
    """Return some of the states of `source`, a vector of `model`. The chain is not normalised."""
    states = tuple(states)
    places = _places(model._replace(structure=""), problem.shape, states)
    return _view(_layout(problem, model, len(states)), source[places])


def with_each_repeated(problem: Problem, source: np.ndarray, model: Model) -> EigenParameters:
    """Return a stack whose k-th vector has the states of `source`, and then state k again."""
    states, level = range(model.n_states), model._replace(structure="")
    places = np.array([_places(level, problem.shape, (*states, k)) for k in states])
    return _view(_layout(problem, model, model.n_states + 1), source[places])


@lru_cache(maxsize=256)
def _places(model: Model, shape: tuple[int, int], states: tuple[int, ...]) -> np.ndarray:
    blocks = [
        take_states(np.arange(place.start, place.stop).reshape(block_shape), _DIMS[name], states)
        for name, (place, block_shape) in _layout_of(model, shape).blocks.items()
    ]
    return np.concatenate(blocks, axis=None, dtype=np.int32)


def with_classes(
    problem: Problem, source: np.ndarray, model: Model, classes: Classes
) -> EigenParameters:
    """Return the states of `source`, a vector of `model`, with `classes` that are all alike."""
    params = empty(problem, model._replace(classes=classes))
    end = _layout(problem, model, model.n_states).blocks["class_prob"][0].start
    params.vector[:end] = source[:end]
    _write_classes(params, classes.alike(problem.shape))
    return params


def _write_classes(params: EigenParameters, values: dict[str, np.ndarray]) -> None:
    for name, own in values.items():
        getattr(params, name).flat = own


def converted(problem: Problem, source: np.ndarray, old: Model, new: Model) -> np.ndarray:
    """Return the vector `source` of the `old` model, with the terms and the family of the `new`.

    A model that is nested in the new one keeps its density, as nearly as the family's bounds allow.
    The numbers of states and of classes stay the old model's.
    """
    if (old.emission, old.terms) == (new.emission, new.terms):
        return source
    new = new._replace(n_states=old.n_states, classes=old.classes)
    given, params = view(problem, source, old), empty(problem, new)
    places = [_layout(problem, each, old.n_states).blocks for each in (old, new)]
    for name in (*_COMMON, *(each.name for each in old.classes.parameters)):
        params.vector[places[1][name][0]] = source[places[0][name][0]]
    if new.emission == old.emission:
        params.family[:] = given.family
    else:
        params.family[:] = new.family.packed(
            new.family.nearest_normal, (new.n_states, *problem.shape)
        )
    _write_terms(problem, params, new, of_terms(problem, given, old))
    return params.vector


def slopes_of(params: AnyParameters, term: ChainTerm) -> np.ndarray:
    """Return a view of the (column, row, state) slopes of a term of the chain."""
    return params.slopes_of_initial if term.target == INITIAL.name else params.slopes_of_transition


def of_terms(problem: Problem, params: AnyParameters, model: Model) -> dict[str, np.ndarray]:
    """Return views of the parameters of the terms, with their declared dims."""
    blocks = blocks_of(params.coefficients, model, problem.shape)
    for term in model.terms.of_chain:
        slopes = slopes_of(params, term)
        blocks[term.slope.name] = slopes[:, 0] if term.target == INITIAL.name else slopes
    return blocks


def _write_terms(
    problem: Problem, params: EigenParameters, model: Model, given: dict[str, np.ndarray]
) -> None:
    """Give each term the values nearest to those `given`, which may be of other terms."""
    if not model.terms:
        return
    blocks = of_terms(problem, params, model)
    for term in model.terms:
        for name, values in term.nearest(given, (model.n_states, *problem.shape)).items():
            blocks[name][:] = values


def to_parameters(problem: Problem, vector: np.ndarray, model: Model) -> Parameters:
    """Return the parameters in the data's units, with the states and classes in order."""
    params, units = view(problem, vector, model), problem.standardisation.units
    row_cov, col_cov = covariances(params.covariance)
    values = {
        "initial": params.initial,
        "transition": params.transition,
        "mean": problem.centre + problem.scales.cells * params.mean.reshape(-1, *problem.shape),
        "row_cov": problem.scales.row_cov * row_cov,
        "col_cov": problem.scales.col_cov * col_cov,
    }
    values |= {name: x * units[name] for name, x in of_terms(problem, params, model).items()}
    for term in model.terms.of_mean:
        values |= term.normalised(values)
    values |= model.family.unpacked(params.family, problem.shape)
    if model.constraints.allowed_moves and (moves := model.terms.of_moves):
        values[moves.slope.name] = moves.canonical(values)  # A forbidden move has no slope.
    found = Parameters(model, values).reordered(final_order(problem, vector, model))
    if not model.classes:
        return found
    for name, alike in model.classes.alike(problem.shape).items():
        found[name] = getattr(params, name).reshape(alike.shape) * problem.units.get(name, 1.0)
    return found.with_classes_in(class_order(found))


def final_order(problem: Problem, vector: np.ndarray, model: Model) -> np.ndarray:
    """List the states by their grand means, as far as the constraints let them be renumbered."""
    means = view(problem, vector, model).mean @ problem.scales.cells.ravel()
    order = np.argsort(means, kind="stable")
    if not model.constraints.orders_the_states:
        return order
    return cheapest_order(
        np.subtract.outer(range(len(order)), order.argsort()) ** 2, model.constraints
    )


def from_parameters(problem: Problem, given: Parameters) -> np.ndarray:
    """Invert `to_parameters`, but leave the states and classes in their order."""
    params, scales = empty(problem, given.model), problem.scales
    if own := given.model.classes.parameters:
        given = given.updated({"class_prob": given["class_prob"] / given["class_prob"].sum()})
        given = given.updated(centred(given))
        _write_classes(params, {p.name: given[p.name] / problem.units.get(p.name, 1) for p in own})
    params.initial[:] = given["initial"] / given["initial"].sum()
    params.transition[:] = given["transition"] / given["transition"].sum(axis=1, keepdims=True)
    params.mean[:] = ((given["mean"] - problem.centre) / scales.cells).reshape(given.n_states, -1)
    write_eigen(
        given["row_cov"] / scales.row_cov, given["col_cov"] / scales.col_cov, params.covariance
    )
    params.family[:] = given.family.packed(given, given["mean"].shape)
    values = given | {term.slope.name: term.canonical(given) for term in given.terms.of_chain}
    for name, block in of_terms(problem, params, given.model).items():
        block[:] = values[name] / problem.standardisation.units[name]
    return params.vector
