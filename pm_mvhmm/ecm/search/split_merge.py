"""Starts made from another run's result: as it stands, with a state split, or with two merged."""

from collections.abc import Iterator

import numpy as np

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run
from pm_mvhmm.ecm.workspace import EigenParameters
from pm_mvhmm.model.covariance.eigen import Eigen
from pm_mvhmm.model.logit import part as logit
from pm_mvhmm.model.parameters import Model

_LOOSENING = 2e-3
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
    size, n_states = source.model.n_states, model.n_states
    source = source._replace(
        vector=vectors.with_terms(problem, source.vector, source.model, model.terms)
    )
    if size == n_states:
        yield loosened(vectors.with_states(problem, source.vector, size, range(size)))
    elif size < n_states:
        roots = _roots(vectors.view(problem, source.vector, size).covariance)
        for repeat in range(n_repeats):
            for state in range(size):
                yield _split(problem, source, roots, state, rng, along_widest=repeat == 0)
    else:
        params = vectors.view(problem, source.vector, size)
        for pair in _close_pairs(params):
            yield _merge(problem, source, params, *pair)


def perturbed(problem: Problem, source: Run, rng: np.random.Generator) -> np.ndarray:
    """Return the states of `source`, with moved means, wider volumes and a more even chain.

    Optima come in clusters, whose members differ in one unit's path or in one rare transition.
    """
    params = vectors.view(problem, source.vector.copy(), source.model.n_states)
    volume, (row_roots, col_roots) = params.covariance.volume, _roots(params.covariance)
    white = rng.normal(scale=_PERTURBED_MEAN, size=(len(params.mean), *problem.shape))
    steps = row_roots @ white @ col_roots.mT
    params.mean[:] += np.sqrt(volume)[:, None] * steps.reshape(params.mean.shape)
    params.coefficients[:] += _PERTURBED_MEAN * slope_steps(params, rng)
    volume *= _PERTURBED_VOLUME
    return loosened(params, _PERTURBED_CHAIN)


def with_random_logits(problem: Problem, source: Run, rng: np.random.Generator) -> np.ndarray:
    """Return the states of `source`, with random slopes on its chain.

    A rare move can be separated in many ways, and each is an optimum with much the same states.
    """
    params = vectors.view(problem, source.vector.copy(), source.model.n_states)
    loosened(params)
    for parameter in logit.parameters_of(source.model.terms):
        rows = logit.as_rows(getattr(params, parameter.name))
        basis = logit.contrasts(
            logit.shared_columns(parameter, source.model.terms), *rows.shape[1:]
        )
        rows += basis @ rng.normal(0, _RANDOM_LOG_ODDS, basis.shape[-1])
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
    if params.initial_slope.size or params.transition_slope.size:
        for slopes in (*params.initial_slope, *params.transition_slope):
            slopes *= (1 - weight) * _STEEPEST / max(abs(slopes).max(), _STEEPEST)
    for probs in (params.initial[None], params.transition):
        probs += weight / len(params.initial)
        probs /= probs.sum(axis=1, keepdims=True)
    return params.vector


def _split(
    problem: Problem,
    source: Run,
    roots: tuple[np.ndarray, np.ndarray],
    state: int,
    rng: np.random.Generator,
    along_widest: bool,
) -> np.ndarray:
    size = source.model.n_states
    halves = np.array([state, size])
    params = vectors.with_states(problem, source.vector, size, [*range(size), state])
    eigen, (row_roots, col_roots) = params.covariance, roots
    white = rng.normal(size=problem.shape)
    if along_widest:
        white *= np.outer(eigen.row_shape[state], eigen.col_shape[state])
    white *= _SPLIT_DISTANCE * np.sqrt(eigen.volume[state]) / np.linalg.norm(white)
    step = (row_roots[state] @ white @ col_roots[state].T).ravel()
    params.mean[halves] += [step, -step]
    if params.coefficients.size and not along_widest:
        step = _SPLIT_SLOPES * slope_steps(params, rng)[state]
        params.coefficients[halves] += [step, -step]
    eigen.volume[halves] *= [_SPLIT_VOLUME, 1 / _SPLIT_VOLUME]
    params.initial[halves] /= 2
    params.transition[:, halves] /= 2
    params.transition[halves, halves] *= 2 * _SPLIT_STAYING
    params.transition[halves, halves[::-1]] *= 2 * (1 - _SPLIT_STAYING)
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


def _merge(
    problem: Problem, source: Run, old: EigenParameters, first: int, second: int
) -> np.ndarray:
    sizes = source.sizes
    kept, dropped = (first, second) if sizes[first] >= sizes[second] else (second, first)
    others = [state for state in range(len(sizes)) if state not in (kept, dropped)]
    params = vectors.with_states(problem, source.vector, len(sizes), [kept, *others])
    weights = sizes[[kept, dropped]] + 1e-9
    params.mean[0] = weights @ old.mean[[kept, dropped]] / weights.sum()
    params.initial[0] += old.initial[dropped]
    params.transition[:, 0] += old.transition[[kept, *others], dropped]
    return loosened(params)
