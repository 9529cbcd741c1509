"""Between the user's parameters and the flat, standardised vector that ECM works on."""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from pm_mvhmm.ecm import logits, slopes
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.workspace import EigenParameters
from pm_mvhmm.model.covariance.eigen import EIGEN_DIMS, Eigen, covariances, write_eigen
from pm_mvhmm.model.declarations import take_states
from pm_mvhmm.model.families import FAMILIES
from pm_mvhmm.model.families.family import N_VALUES
from pm_mvhmm.model.parameters import DECLARED, Model, Parameters, with_twins
from pm_mvhmm.model.terms import NO_TERMS, Terms
from pm_mvhmm.panel.dims import CHAIN_DIMS, COL, ROW, STATE

# The blocks of the vector, in the order in which checkpoints hold them. Any coefficients of
# a regression come last, state by state.
_POSITIVE = ("initial", "volume", "transition", "family", "row_shape", "col_shape")
_SIGNED = ("mean", "row_axes", "col_axes", "initial_slope", "transition_slope")

_DIMS = {name: parameter.dims for name, parameter in DECLARED.items()} | EIGEN_DIMS
_DIMS |= {"family": (STATE, "value"), "mean": (STATE, "cell")}


@lru_cache(maxsize=256)
def _layout(
    n_states: int, n_rows: int, n_cols: int, *n_columns: int
) -> dict[str, tuple[slice, tuple[int, ...]]]:
    """Return the place and the shape of each block."""
    sizes = with_twins({STATE: n_states, ROW: n_rows, COL: n_cols})
    sizes |= {"cell": n_rows * n_cols, "value": N_VALUES} | dict(
        zip(CHAIN_DIMS, n_columns, strict=True)
    )
    layout, start = {}, 0
    for name in (*_POSITIVE, *_SIGNED):
        shape = tuple(sizes[dim] for dim in _DIMS[name])
        layout[name] = slice(start, start := start + math.prod(shape)), shape
    return layout


def view(problem: Problem, vector: np.ndarray, n_states: int) -> EigenParameters:
    """Name the blocks of `vector`, or of each in a stack. Writing to them changes it."""
    layout, stack = _layout(n_states, *problem.sizes), vector.shape[:-1]
    blocks = {name: vector[..., at].reshape(stack + shape) for name, (at, shape) in layout.items()}
    eigen, rest = Eigen(*map(blocks.pop, Eigen._fields)), vector[..., layout[_SIGNED[-1]][0].stop :]
    blocks["coefficients"] = rest.reshape(*stack, n_states, -1)
    return EigenParameters(vector, layout[_SIGNED[0]][0].start, covariance=eigen, **blocks)


def empty(problem: Problem, n_states: int, terms: Terms) -> EigenParameters:
    """Return room for a model's parameters."""
    length = _layout(n_states, *problem.sizes)[_SIGNED[-1]][0].stop
    length += n_states * slopes.n_coefficients(terms, problem.shape) if terms.has_regression else 0
    return view(problem, np.empty(length), n_states)


def blank(
    problem: Problem, n_states: int, emission: str, terms: Terms = NO_TERMS
) -> EigenParameters:
    """Return a uniform chain, zero means, unit volumes, and the family's starting values."""
    params = empty(problem, n_states, terms)
    params.vector.fill(1)
    if terms.has_regression:
        params.coefficients[:] = slopes.as_coefficients({}, terms, (n_states, *problem.shape))
    params.initial[:] = params.transition[:] = 1 / n_states
    params.family[:] = FAMILIES[emission].packed({}, n_states)
    params.mean[:] = params.initial_slope[:] = params.transition_slope[:] = 0
    params.covariance.row_axes[:], params.covariance.col_axes[:] = map(np.eye, problem.shape)
    params.covariance.row_shape[:], params.covariance.col_shape[:] = problem.scales.start_shapes
    return params


def with_states(
    problem: Problem, source: np.ndarray, n_states: int, states: Iterable[int]
) -> EigenParameters:
    """Return some of the `n_states` states of the vector `source`. The chain is not normalised."""
    states = tuple(states)
    return view(problem, source[_places(states, n_states, problem.sizes, len(source))], len(states))


def with_each_repeated(problem: Problem, source: np.ndarray, n_states: int) -> EigenParameters:
    """Return a stack whose k-th vector has the states of `source`, and then state k again."""
    states, layout = range(n_states), (n_states, problem.sizes, len(source))
    places = np.array([_places((*states, k), *layout) for k in states])
    return view(problem, source[places], n_states + 1)


@lru_cache(maxsize=256)
def _places(
    states: tuple[int, ...], n_states: int, sizes: tuple[int, ...], length: int
) -> np.ndarray:
    layout = _layout(n_states, *sizes)
    blocks = [
        take_states(np.r_[place].reshape(block_shape), _DIMS[name], states)
        for name, (place, block_shape) in layout.items()
    ]
    blocks += [np.arange(layout[_SIGNED[-1]][0].stop, length).reshape(n_states, -1)[[*states]]]
    return np.concatenate(blocks, axis=None, dtype=np.int32)


def with_terms(problem: Problem, source: np.ndarray, model: Model, terms: Terms) -> np.ndarray:
    """Return the vector `source` of `model`, with other `terms`."""
    if terms == model.terms:
        return source
    old = view(problem, source, model.n_states).coefficients
    given = slopes.blocks_of(old, model.terms, problem.shape)
    new = slopes.as_coefficients(given, terms, (model.n_states, *problem.shape))
    params = view(problem, np.append(source[: len(source) - old.size], new), model.n_states)
    if not terms.has_logits:
        params.initial_slope[:] = params.transition_slope[:] = 0
    return params.vector


def from_normal(problem: Problem, source: np.ndarray, model: Model) -> np.ndarray:
    """Return the vector of `model` that is nearest to `source`, which is of the normal family."""
    params, family = view(problem, source.copy(), model.n_states), FAMILIES[model.emission]
    params.family[:] = family.packed(family.nearest_normal, model.n_states)
    return params.vector


def to_parameters(problem: Problem, params: EigenParameters, model: Model) -> Parameters:
    """Return the parameters in the data's units, with the states in order of their grand mean."""
    row_cov, col_cov = covariances(params.covariance)
    return Parameters(
        initial=params.initial,
        transition=params.transition,
        mean=problem.centre + problem.scales.cells * params.mean.reshape(-1, *problem.shape),
        row_cov=problem.scales.row_cov * row_cov,
        col_cov=problem.scales.col_cov * col_cov,
        **slopes.to_parameters(
            params.coefficients, model.terms, problem.standardisation, problem.shape
        ),
        **logits.to_parameters(params, problem.chain_covariates),
        **dict(zip(FAMILIES[model.emission].names, params.family.T, strict=False)),
    ).reordered(final_order(problem, params))


def final_order(problem: Problem, params: EigenParameters) -> np.ndarray:
    """List the states in the order in which they are reported."""
    return np.argsort(params.mean @ problem.scales.cells.ravel(), kind="stable")


def from_parameters(
    problem: Problem, given: Parameters, emission: str, terms: Terms = NO_TERMS
) -> np.ndarray:
    """Return the vector of the same model. The parameters of another family are not kept."""
    params = blank(problem, given.n_states, emission, terms)
    params.initial[:] = given["initial"] / given["initial"].sum()
    params.transition[:] = given["transition"] / given["transition"].sum(axis=1, keepdims=True)
    scales = problem.scales
    params.mean[:] = ((given["mean"] - problem.centre) / scales.cells).reshape(given.n_states, -1)
    write_eigen(
        given["row_cov"] / scales.row_cov, given["col_cov"] / scales.col_cov, params.covariance
    )
    params.family[:] = FAMILIES[emission].packed(given, given.n_states)
    params.coefficients[:] = slopes.from_parameters(given, terms, problem.standardisation)
    logits.from_parameters(given, params, problem.chain_covariates, terms)
    return params.vector
