"""The search's random starts, of several kinds. A start need not obey its model's structure."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run, Runner, diagnose
from pm_mvhmm.ecm.search.class_starts import Groups
from pm_mvhmm.ecm.search.clusters import far_apart, k_means, whitened
from pm_mvhmm.ecm.search.split_merge import slope_steps
from pm_mvhmm.ecm.workspace import EigenParameters
from pm_mvhmm.model.classes.part import ONE_CLASS
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.term_set import NO_TERMS

_MAX_CANDIDATES = 2000  # matrices to choose means among
_PER_DIVISION = 4
_LEAST_VOLUME = 1e-18  # for clusters of identical matrices
_STAYING = 0.8


class _Kind(NamedTuple):
    """One way to make a start: copies of one state, each with a mean of its own."""

    state: np.ndarray  # its vector
    draw_means: Callable[[], np.ndarray]
    volume_spread: float = 0.0  # the standard deviation of the copies' log volumes
    slope_spread: float = 0.0


def fresh_starts(
    problem: Problem, model: Model, count: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield `count` parameter vectors, taking each kind of start in turn."""
    if count == 0:
        return
    if model.classes:  # Each few starts share a division of the units.
        for first in range(0, count, _PER_DIVISION):
            yield from _starts(problem, model, range(first, min(first + _PER_DIVISION, count)), rng)
    else:
        yield from _starts(problem, model, range(count), rng)


def _starts(
    problem: Problem, model: Model, numbers: range, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    n_states, kinds = model.n_states, _kinds(problem, model, rng)
    if model.terms.of_mean:
        # States may differ in their slopes alone, or be told apart best by their levels.
        plain = model._replace(n_states=1, terms=NO_TERMS)
        kinds = [kinds[-1], kinds[-1]._replace(volume_spread=0.0, slope_spread=0.5), *kinds[:-1]]
        kinds += [
            kind._replace(state=vectors.converted(problem, kind.state, plain, model))
            for kind in _kinds(problem, model._replace(terms=NO_TERMS), rng)[:2]
        ]
    for kind in (kinds[number % len(kinds)] for number in numbers):
        params = vectors.with_states(problem, kind.state, _one_state(model), [0] * n_states)
        params.mean[:] = kind.draw_means()
        params.coefficients[:] += kind.slope_spread * slope_steps(params, rng)
        params.covariance.volume[:] *= np.exp(rng.normal(-0.5, kind.volume_spread, n_states))
        _set_chain(params, rng.uniform(0, 0.9))
        yield params.vector


def _kinds(problem: Problem, model: Model, rng: np.random.Generator) -> list[_Kind]:
    """List the ways to start that spread the states over the residuals of a pooled fit."""
    n_states, pooled = model.n_states, _pooled(problem, model, rng)
    matrices, spherical = _candidates(problem, pooled, rng)
    white = whitened(matrices, vectors.view(problem, pooled.vector, pooled.model).covariance)
    return [
        _Kind(spherical, lambda: matrices[far_apart(matrices, n_states, rng)]),
        _Kind(pooled.vector, lambda: _slice_means(matrices, n_states, rng)),
        _Kind(pooled.vector, lambda: matrices[far_apart(white, n_states, rng)]),
        _Kind(spherical, lambda: matrices[rng.permutation(len(matrices))[:n_states]]),
        _Kind(pooled.vector, lambda: matrices[rng.permutation(len(matrices))[:n_states]] / 4, 1.0),
    ]


def _one_state(model: Model) -> Model:
    return model.unordered._replace(n_states=1, structure="EEE-EE")


def _pooled(problem: Problem, model: Model, rng: np.random.Generator) -> Run:
    """Return a rough fit of one state. Where that is singular, the run leaves it spherical."""
    one = _one_state(model)
    if not model.classes:
        return Runner(problem, one).begin(vectors.blank(problem, one).vector, 0.0, 3)
    alike = _pooled(problem, model._replace(classes=ONE_CLASS), rng)
    groups = Groups(problem, alike.model, alike.vector, model.classes)
    return Runner(problem, one).begin(groups.afresh(int(rng.integers(3)), rng), 0.0, 3)


def clustered_starts(
    problem: Problem, model: Model, count: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield starts from a few steps of k-means, which are near enough to judge by one iteration."""
    n_states = model.n_states
    matrices, spherical = _candidates(problem, _pooled(problem, model, rng), rng)
    for _ in range(count):
        params = vectors.with_states(problem, spherical, _one_state(model), [0] * n_states)
        means, nearest = k_means(matrices, n_states, rng)
        params.mean[:] = means
        params.covariance.volume[:] = max(np.mean((matrices - means[nearest]) ** 2), _LEAST_VOLUME)
        _set_chain(params, _STAYING)  # The same for all, so that only the means compete.
        yield params.vector


def _set_chain(params: EigenParameters, staying: float) -> None:
    n_states = len(params.initial)
    params.initial[:] = 1 / n_states
    params.transition[:] = (1 - staying) / n_states + staying * np.eye(n_states)


def _candidates(
    problem: Problem, pooled: Run, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return some observed matrices, (matrix, cell), and the vector of a spherical state for them.

    They are the residuals of any `pooled` regression and classes. A missing cell holds 0.
    """
    cells, model = problem.panel.cells, pooled.model
    occasions = np.flatnonzero(cells.n_observed)
    if len(occasions) > _MAX_CANDIDATES:
        occasions = rng.choice(occasions, _MAX_CANDIDATES, replace=False)
    values, spherical = cells.values, vectors.blank(problem, model)
    if model.terms.of_mean or model.classes:
        values = values - diagnose(problem, model, pooled.vector).mean[0]
        values[cells.missing.cell, cells.missing.occasion] = 0
        found = vectors.view(problem, pooled.vector, model)
        for name in ("coefficients", *(each.name for each in model.classes.parameters)):
            getattr(spherical, name)[:] = getattr(found, name)
        spherical.covariance.volume[:] = max(np.mean(values[:, occasions] ** 2), _LEAST_VOLUME)
    return values[:, occasions].T, spherical.vector


def _slice_means(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Cut the points into slices, across a random direction that leans towards their widest."""
    direction = points.T @ (points @ rng.normal(size=points.shape[1]))
    order = np.argsort(points @ direction, kind="stable")
    spare = rng.multinomial(len(points) - count, rng.dirichlet(np.full(count, 3.0)))
    edges = np.cumsum([0, *(spare + 1)])
    return np.add.reduceat(points[order], edges[:-1]) / np.diff(edges)[:, None]
