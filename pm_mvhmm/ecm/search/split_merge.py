"""Starts made from another run's result: as it stands, with a state split, or with two merged."""

from collections.abc import Iterator

import numpy as np

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run
from pm_mvhmm.ecm.workspace import EigenParameters
from pm_mvhmm.model.covariance.eigen import Eigen
from pm_mvhmm.model.parameters import Model

_LOOSENING = 2e-3
_ON_THE_BOUND = 1e-3  # this near to it
# These two are in log-odds for each standard deviation of a covariate.
_STEEPEST = 3.0
_RANDOM_LOG_ODDS = 5.0
_PERTURBED_CHAIN = 0.5
_PERTURBED_MEAN = 0.3
_PERTURBED_VOLUME = 1.5
_SPLIT_DISTANCE = 0.7  # of each half's mean from the old one, in standard deviations
_SPLIT_SLOPES = 0.3
_SPLIT_VOLUME = 1.3
_SPLIT_STAYING = 0.7  # the share of a state's stays that become stays in the same half


def starts_from(
    problem: Problem, source: Run, model: Model, n_repeats: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield starts for `model`, from a `source` with as many states, one fewer or one more."""
    vector = vectors.converted(problem, source.vector, source.model, model)
    of_source = model._replace(n_states=source.model.n_states)
    if of_source.n_states == model.n_states:
        yield loosened(vectors.view(problem, vector.copy(), model))
    elif of_source.n_states < model.n_states:
        for repeat in range(n_repeats):
            yield from _splits(problem, vector, of_source, rng, along_widest=repeat == 0)
    else:
        params = vectors.view(problem, vector, of_source)
        for pair in _close_pairs(params):
            yield merged(problem, params, of_source, source.sizes, pair)


def perturbed(problem: Problem, source: Run, rng: np.random.Generator) -> np.ndarray:
    """Return the states of `source`, with moved means, wider volumes and a more even chain.

    Optima come in clusters, whose members differ in one unit's path or in one rare transition.
    """
    params = vectors.view(problem, source.vector.copy(), source.model)
    volume, (row_roots, col_roots) = params.covariance.volume, _roots(params.covariance)
    white = rng.normal(scale=_PERTURBED_MEAN, size=(len(params.mean), *problem.shape))
    steps = row_roots @ white @ col_roots.mT
    params.mean[:] += np.sqrt(volume)[:, None] * steps.reshape(params.mean.shape)
    params.coefficients[:] += _PERTURBED_MEAN * slope_steps(params, rng)
    volume *= _PERTURBED_VOLUME
    return loosened(params, _PERTURBED_CHAIN)


def with_random_chain(problem: Problem, source: Run, rng: np.random.Generator) -> np.ndarray:
    """Return the states of `source`, with random slopes on its chain.

    A rare move can be separated in many ways, and each is an optimum with much the same states.
    """
    params = vectors.view(problem, source.vector.copy(), source.model)
    loosened(params)
    for term in source.model.terms.of_chain:
        basis = term.basis(source.model.n_states)
        vectors.slopes_of(params, term)[:] += basis @ rng.normal(
            0, _RANDOM_LOG_ODDS, basis.shape[-1]
        )
    return params.vector


def slope_steps(params: EigenParameters, rng: np.random.Generator) -> np.ndarray:
    """Draw changes of the coefficients that move each mean by about its standard deviation."""
    n_coefficients, n_cells = params.coefficients.shape[1], params.mean.shape[1]
    if not n_coefficients:
        return params.coefficients
    variance = params.covariance.volume[:, None] * n_cells / n_coefficients
    return np.sqrt(variance) * rng.normal(size=params.coefficients.shape)


def loosened(params: EigenParameters, weight: float = _LOOSENING) -> np.ndarray:
    """Normalise the chain, and allow every transition: ECM never leaves a probability of 0."""
    # A slope that has run away rules out moves too. Each column is scaled whole, to stay shared.
    for slopes in (params.slopes_of_initial, params.slopes_of_transition):
        if slopes.size:
            steepest = abs(slopes).max(axis=(-2, -1), initial=_STEEPEST, keepdims=True)
            slopes *= (1 - weight) * _STEEPEST / steepest
    for probs in (params.initial, params.transition):
        probs += weight / probs.shape[-1]
        probs /= probs.sum(axis=-1, keepdims=True)
    return params.vector


def off_the_bounds(problem: Problem, model: Model, start: np.ndarray) -> np.ndarray | None:
    """Return a vector near `start` from which ECM can go any way; None if `start` is one."""
    params, family = vectors.view(problem, start.copy(), model), model.family
    values, is_normal = (
        family.unpacked(params.family, problem.shape),
        np.zeros(model.n_states, bool),
    )
    for parameter in family.parameters:
        is_near = parameter.is_nearly_normal(values[parameter.name])
        is_normal |= is_near.reshape(model.n_states, -1).all(axis=1)
    params.family[is_normal] = family.packed({}, (1, *problem.shape))
    has_a_zero = min(params.initial.min(), params.transition[model.allowed].min()) < _ON_THE_BOUND
    return loosened(params) if has_a_zero or is_normal.any() else None


def _splits(
    problem: Problem, source: np.ndarray, model: Model, rng: np.random.Generator, along_widest: bool
) -> np.ndarray:
    """Return a stack of starts. The k-th splits state k, and has its second half last."""
    old, size = vectors.view(problem, source, model), model.n_states
    eigen, (row_roots, col_roots) = old.covariance, _roots(old.covariance)
    white = rng.normal(size=(size, *problem.shape))
    if along_widest:
        white *= eigen.row_shape[:, :, None] * eigen.col_shape[:, None]
    white *= _SPLIT_DISTANCE * np.sqrt(eigen.volume / (white**2).sum(axis=(1, 2)))[:, None, None]

    params = vectors.with_each_repeated(problem, source, model)
    start, signs = np.arange(size)[:, None], np.array([1, -1])
    halves = np.column_stack([start, np.full(size, size)])
    steps = (row_roots @ white @ col_roots.mT).reshape(size, 1, -1)
    params.mean[start, halves] += signs[:, None] * steps
    if old.coefficients.size and not along_widest:
        steps = _SPLIT_SLOPES * slope_steps(old, rng)[:, None]
        params.coefficients[start, halves] += signs[:, None] * steps
    params.covariance.volume[start, halves] *= _SPLIT_VOLUME**signs
    params.initial[start, halves] /= 2
    params.transition[start, :, halves] /= 2
    params.transition[start, halves, halves] *= 2 * _SPLIT_STAYING
    params.transition[start, halves, halves[:, ::-1]] *= 2 * (1 - _SPLIT_STAYING)
    return loosened(params)


def _roots(eigen: Eigen) -> tuple[np.ndarray, np.ndarray]:
    """Return square roots of the row and column covariances, without the volume."""
    rows = eigen.row_axes * np.sqrt(eigen.row_shape)[:, None]
    return rows, eigen.col_axes * np.sqrt(eigen.col_shape)[:, None]


def _close_pairs(params: EigenParameters) -> list[tuple[int, int]]:
    """Pair each state with the one whose mean is nearest."""
    distances = np.linalg.norm(params.mean[:, None] - params.mean, axis=-1)
    np.fill_diagonal(distances, np.inf)
    nearest = distances.argmin(axis=1).tolist()
    return sorted({(min(pair), max(pair)) for pair in enumerate(nearest)})


def merged(
    problem: Problem, old: EigenParameters, model: Model, sizes: np.ndarray, pair: tuple[int, int]
) -> np.ndarray:
    """Return the vector with a `pair` of its states as one, weighted by their `sizes`."""
    first, second = pair
    kept, dropped = (first, second) if sizes[first] >= sizes[second] else (second, first)
    others = [state for state in range(len(sizes)) if state not in (kept, dropped)]
    params = vectors.with_states(problem, old.vector, model, [kept, *others])
    weights = sizes[[kept, dropped]] + 1e-9
    params.mean[0] = weights @ old.mean[[kept, dropped]] / weights.sum()
    params.initial[0] += old.initial[dropped]
    params.transition[:, 0] += old.transition[[kept, *others], dropped]
    return loosened(params)
