"""The search's random starts, of several kinds. A start need not obey its model's structure."""

import itertools
from collections.abc import Iterator

import numpy as np

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import short_run
from pm_mvhmm.ecm.workspace import EigenParameters
from pm_mvhmm.model.covariance.eigen import Eigen
from pm_mvhmm.model.parameters import Model

_MAX_CANDIDATES = 2000  # matrices to choose means among
_TRIALS = 3  # candidates for each further mean, of which the most useful is kept
_CLUSTERING_STEPS = 4
_LEAST_VOLUME = 1e-18  # for clusters of identical matrices
_STAYING = 0.8


def fresh_starts(
    problem: Problem, model: Model, count: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield `count` parameter vectors, taking each kind of start in turn."""
    if count == 0:
        return
    n_states = model.n_states
    matrices = _candidates(problem, rng)
    spherical = vectors.blank(problem, 1, model.emission).vector
    # A rough fit of one state. Where that is singular, the run leaves it spherical.
    pooled = short_run(problem, Model(1, "EEE-EE", model.emission), spherical, 0.0, 3).vector
    whitened = _whitened(matrices, vectors.view(problem, pooled, 1).covariance)
    kinds = [
        (spherical, lambda: matrices[_far_apart(matrices, n_states, rng)], 0.0),
        (pooled, lambda: _slice_means(matrices, n_states, rng), 0.0),
        (pooled, lambda: matrices[_far_apart(whitened, n_states, rng)], 0.0),
        (spherical, lambda: matrices[rng.permutation(len(matrices))[:n_states]], 0.0),
        (pooled, lambda: matrices[rng.permutation(len(matrices))[:n_states]] / 4, 1.0),
    ]
    for covariance, draw_means, volume_spread in itertools.islice(itertools.cycle(kinds), count):
        params = vectors.with_states(problem, covariance, 1, [0] * n_states)
        params.mean[:] = draw_means()
        params.covariance.volume[:] *= np.exp(rng.normal(-0.5, volume_spread, n_states))
        _set_chain(params, rng.uniform(0, 0.9))
        yield params.vector


def clustered_starts(
    problem: Problem, model: Model, count: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield starts from a few steps of k-means, which are near enough to judge by one iteration."""
    matrices, n_states = _candidates(problem, rng), model.n_states
    for _ in range(count):
        params = vectors.blank(problem, n_states, model.emission)
        means = matrices[_far_apart(matrices, n_states, rng)]
        for _ in range(_CLUSTERING_STEPS):
            nearest = (matrices @ means.T - (means**2).sum(axis=1) / 2).argmax(axis=1)
            members = np.eye(n_states)[nearest]
            # The old mean counts as a member, so that an empty cluster keeps it.
            means = (members.T @ matrices + means) / (members.sum(axis=0)[:, None] + 1)
        params.mean[:] = means
        params.covariance.volume[:] = max(np.mean((matrices - means[nearest]) ** 2), _LEAST_VOLUME)
        _set_chain(params, _STAYING)  # The same for all, so that only the means compete.
        yield params.vector


def _set_chain(params: EigenParameters, staying: float) -> None:
    n_states = len(params.initial)
    params.initial[:] = 1 / n_states
    params.transition[:] = (1 - staying) / n_states + staying * np.eye(n_states)


def _candidates(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """Return some observed matrices, (matrix, cell). A missing cell holds its overall mean."""
    cells = problem.panel.cells
    occasions = np.flatnonzero(cells.n_observed)
    if len(occasions) > _MAX_CANDIDATES:
        occasions = rng.choice(occasions, _MAX_CANDIDATES, replace=False)
    return cells.values[:, occasions].T


def _whitened(matrices: np.ndarray, eigen: Eigen) -> np.ndarray:
    rows = eigen.row_axes[0] / np.sqrt(eigen.row_shape[0])
    cols = eigen.col_axes[0] / np.sqrt(eigen.col_shape[0])
    by_col = (matrices.reshape(-1, len(cols)) @ cols).reshape(-1, len(rows), len(cols))
    return np.tensordot(by_col, rows, (1, 0)).reshape(matrices.shape)


def _far_apart(points: np.ndarray, count: int, rng: np.random.Generator) -> list[int]:
    """Choose points as k-means++ does: each with odds of its squared distance to those before."""
    norms = np.einsum("ij,ij->i", points, points)

    def squared_distances(chosen: np.ndarray) -> np.ndarray:
        return np.maximum(norms[chosen, None] + norms - 2 * points[chosen] @ points.T, 0)

    chosen = [int(rng.integers(len(points)))]
    nearest = squared_distances(np.array(chosen))[0]
    for _ in range(count - 1):
        odds = nearest.cumsum()
        trials = odds.searchsorted(rng.random(_TRIALS) * odds[-1])
        remaining = np.minimum(nearest, squared_distances(trials))
        best = remaining.sum(axis=1).argmin()
        chosen.append(int(trials[best]))
        nearest = remaining[best]
    return chosen


def _slice_means(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Cut the points into slices, across a random direction that leans towards their widest."""
    direction = points.T @ (points @ rng.normal(size=points.shape[1]))
    order = np.argsort(points @ direction, kind="stable")
    spare = rng.multinomial(len(points) - count, rng.dirichlet(np.full(count, 3.0)))
    edges = np.cumsum([0, *(spare + 1)])
    return np.add.reduceat(points[order], edges[:-1]) / np.diff(edges)[:, None]
