"""Starts made from another run's result: as it stands, with a state split, or with two merged."""

from collections.abc import Iterator

import numpy as np

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.kernels.state import Side, Spectral
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run

_LOOSENING = 2e-3
_SHAKEN_CHAIN = 0.5
_SHAKEN_MEAN = 0.3
_SHAKEN_VOLUME = 1.5
_SPLIT_DISTANCE = 0.7  # of each half's mean from the old one, in standard deviations
_SPLIT_VOLUME = 1.3
_SPLIT_LOYALTY = 0.7  # of staying in the old state, the share that stays in the same half


def starts_from(
    problem: Problem, source: Run, n_states: int, n_repeats: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield starts of `n_states` states, from a `source` with as many, one fewer or one more."""
    size = source.model.n_states
    if size == n_states:
        yield loosened(*vectors.with_states(problem, source.vector, size, range(size)))
    elif size < n_states:
        for repeat in range(n_repeats):
            for state in range(size):
                yield _split(problem, source, state, rng, along_widest=repeat == 0)
    else:
        params = vectors.view(problem, source.vector, size)
        for pair in _close_pairs(params):
            yield _merge(problem, source, params, *pair)


def shaken(problem: Problem, source: Run, rng: np.random.Generator) -> np.ndarray:
    """Return the states of `source`, a little moved and blurred, with a much looser chain.

    Optima come in clusters, whose members differ in one unit's path or in one rare move.
    """
    vector = source.vector.copy()
    params = vectors.view(problem, vector, source.model.n_states)
    white = rng.normal(scale=_SHAKEN_MEAN, size=(len(params.mean), *problem.shape))
    steps = _roots(params.rows) @ white @ _roots(params.cols).mT
    params.mean[:] += np.sqrt(params.volume)[:, None] * steps.reshape(params.mean.shape)
    params.volume[:] *= _SHAKEN_VOLUME
    return loosened(vector, params, _SHAKEN_CHAIN)


def loosened(vector: np.ndarray, params: Spectral, weight: float = _LOOSENING) -> np.ndarray:
    """Normalise the chain, and make every move possible: ECM never leaves a probability of 0."""
    for probs in (params.initial[None], params.transition):
        probs += weight / len(params.initial)
        probs /= probs.sum(axis=1, keepdims=True)
    return vector


def _split(
    problem: Problem, source: Run, state: int, rng: np.random.Generator, along_widest: bool
) -> np.ndarray:
    size = source.model.n_states
    halves = np.array([state, size])
    vector, params = vectors.with_states(problem, source.vector, size, [*range(size), state])
    white = rng.normal(size=problem.shape)
    if along_widest:
        white *= np.outer(params.rows.shape[state], params.cols.shape[state])
    white *= _SPLIT_DISTANCE * np.sqrt(params.volume[state]) / np.linalg.norm(white)
    step = (_roots(params.rows)[state] @ white @ _roots(params.cols)[state].T).ravel()
    params.mean[halves] += [step, -step]
    params.volume[halves] *= [_SPLIT_VOLUME, 1 / _SPLIT_VOLUME]
    params.initial[halves] /= 2
    params.transition[:, halves] /= 2
    params.transition[halves, halves] *= 2 * _SPLIT_LOYALTY
    params.transition[halves, halves[::-1]] *= 2 * (1 - _SPLIT_LOYALTY)
    return loosened(vector, params)


def _roots(side: Side) -> np.ndarray:
    return side.orientation * np.sqrt(side.shape)[:, None]


def _close_pairs(params: Spectral) -> list[tuple[int, int]]:
    """Pair each state with the one whose mean is nearest."""
    distances = np.linalg.norm(params.mean[:, None] - params.mean, axis=-1)
    np.fill_diagonal(distances, np.inf)
    nearest = distances.argmin(axis=1).tolist()
    return sorted({(min(pair), max(pair)) for pair in enumerate(nearest)})


def _merge(problem: Problem, source: Run, old: Spectral, first: int, second: int) -> np.ndarray:
    sizes = source.sizes
    kept, dropped = (first, second) if sizes[first] >= sizes[second] else (second, first)
    others = [state for state in range(len(sizes)) if state not in (kept, dropped)]
    vector, params = vectors.with_states(problem, source.vector, len(sizes), [kept, *others])
    weights = sizes[[kept, dropped]] + 1e-9
    params.mean[0] = weights @ old.mean[[kept, dropped]] / weights.sum()
    params.initial[0] += old.initial[dropped]
    params.transition[:, 0] += old.transition[[kept, *others], dropped]
    return loosened(vector, params)
