"""Starts for a model with classes. Each divides the units by their average residuals and spreads.

A unit has so many values that it is soon certain of its class, and ECM then seldom moves it. So
these starts must bring the right groups.
"""

from collections.abc import Iterator
from typing import Final

import numpy as np

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run, diagnose
from pm_mvhmm.ecm.search.clusters import k_means, nearest, whitened
from pm_mvhmm.ecm.search.split_merge import loosened, merged
from pm_mvhmm.ecm.workspace import classes_of
from pm_mvhmm.model.classes.part import Classes
from pm_mvhmm.model.classes.steps import centre
from pm_mvhmm.model.parameters import Model

_N_LASTING: Final = 2  # states that are tried as a class
_NUDGE: Final = 0.05  # in standard deviations, or in the log of a scale


class Groups:
    """Makes starts with other `classes` from the states of `vector`, which is of `model`.

    Attributes
    ----------
    likeliest : ndarray of shape (unit,)
        Each unit's class at `vector`.
    shares : ndarray of shape (state, unit)
        Of its time in each state.
    """

    def __init__(
        self, problem: Problem, model: Model, vector: np.ndarray, classes: Classes
    ) -> None:
        self._problem, self._model, self._vector, self._classes = problem, model, vector, classes
        at = diagnose(problem, model, vector)
        cells, occasions = problem.panel.cells, problem.positions
        self.likeliest = at.likeliest.copy() if model.classes else np.zeros(len(occasions), int)
        probs = at.probs / np.where(problem.weights > 0, problem.weights, 1)
        self.shares = probs[:, occasions].mean(axis=2)

        is_seen = problem.is_observed()
        means = np.broadcast_to(at.mean, (len(probs), *is_seen.shape))
        residuals = (cells.values - np.einsum("kco,ko->co", means, probs)).T[occasions]
        if len(level := at.params.class_level):
            residuals += level[self.likeliest, None]
        is_seen = is_seen.T[occasions]  # (unit, time, cell)
        counts = is_seen.sum(axis=1)
        self._levels = (residuals * is_seen).sum(axis=1) / np.maximum(counts, 1)
        if "level" in classes.effects:
            residuals -= self._levels[:, None]
        eigen = at.params.covariance
        self._n_values, self._n_times = counts.sum(axis=1), counts.mean(axis=1)
        self._white = whitened(self._levels, eigen) / np.sqrt(eigen.volume @ self.shares)[:, None]
        white = whitened((residuals * is_seen).reshape(-1, counts.shape[1]), eigen)
        squares = (white**2).sum(axis=1).reshape(occasions.shape)
        self._squares = (squares / (eigen.volume @ probs)[occasions]).sum(axis=1)

    def afresh(self, kind: int, rng: np.random.Generator) -> np.ndarray:
        """Return a start from clusters of all the units, by one `kind` of their features."""
        return self.start(k_means(self._features(kind), self._classes.size, rng)[1])

    def split(
        self, labels: np.ndarray, label: int, kind: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the `labels`, with a part of one class as the last."""
        labels, members = labels.copy(), np.flatnonzero(labels == label)
        if len(members):
            halves = k_means(self._features(kind)[members], 2, rng)[1]
            labels[members[halves == 1]] = self._classes.size - 1
        return labels

    def without(self, label: int) -> np.ndarray:
        """Return the labels once one class's units have joined their nearest other class."""
        labels, points = self.likeliest, self._features(0)
        members = np.delete(np.eye(self._model.classes.size), label, axis=1)[labels]
        centres = members.T @ points / np.maximum(members.sum(axis=0), 1)[:, None]
        return np.where(labels == label, nearest(points, centres), labels - (labels > label))

    def start(self, labels: np.ndarray) -> np.ndarray:
        """Return the start at which each class is like the units that have its label."""
        params = vectors.with_classes(self._problem, self._vector, self._model, self._classes)
        members = np.eye(self._classes.size)[labels].T * self._problem.panel.units.weights
        params.class_prob[:] = members.sum(axis=1) / members.sum() + 0.5 / len(labels)
        by_time, squares = members * self._n_times, self._squares
        by_time /= np.maximum(by_time.sum(axis=1, keepdims=True), 1e-300)
        if len(params.class_level):
            params.class_level[:] = by_time @ self._levels
            apart = self._white - (by_time @ self._white)[labels]
            squares = squares + self._n_times * (apart**2).sum(axis=1)
        if len(params.class_scale):
            usual = squares.sum() / self._n_values.sum() or 1.0  # A class has one such value too.
            scale = (members @ squares + usual) / (members @ self._n_values + 1)
            params.class_scale[:] = scale / np.exp(np.average(np.log(scale), 0, params.class_prob))
        centre(classes_of(params), params.mean, params.covariance.volume)
        return params.vector

    def _features(self, kind: int) -> np.ndarray:
        """Return (unit, feature) points in standard errors: all, the spreads, or the levels."""
        usual = self._squares.sum() / self._n_values.sum() or 1.0
        spread = np.log((self._squares + usual) / (self._n_values + 1))[:, None]
        by_effect = {
            "level": self._white * np.sqrt(self._n_times.mean() / usual),
            "scale": spread * np.sqrt(self._n_values.mean() / 2),
        }
        own = [by_effect[effect] for effect in self._classes.effects]
        return [np.hstack(own), own[-1], own[0]][kind % 3]


def class_starts(
    problem: Problem, source: Run, model: Model, n_repeats: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield starts for `model`, from a `source` with other classes, and perhaps one more state."""
    old = model._replace(n_states=source.model.n_states, classes=source.model.classes)
    vector = vectors.converted(problem, source.vector, source.model, model)
    vector = loosened(vectors.view(problem, vector.copy(), old))
    if old.n_states > model.n_states:
        yield from _from_lasting_states(problem, old, vector, source.sizes, model.classes)
        return
    groups, size = Groups(problem, old, vector, model.classes), model.classes.size
    n_kinds = 2 * len(model.classes.effects) - 1
    if old.classes.size == size + 1:
        yield from (groups.start(groups.without(label)) for label in range(size + 1))
    elif old.classes.size == size - 1:
        yield _nudged(problem, old, vector, model.classes, rng)
        for label, kind in np.ndindex(size - 1, max(n_kinds, n_repeats)):
            yield groups.start(groups.split(groups.likeliest, label, kind, rng))
    else:
        yield from (groups.afresh(kind, rng) for kind in range(n_kinds * n_repeats))


def regrouped(problem: Problem, source: Run, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield starts in which one class of `source` is given up, and another is split."""
    model, size = source.model, source.model.classes.size
    vector = loosened(vectors.view(problem, source.vector.copy(), model))
    groups = Groups(problem, model, vector, model.classes)
    for gone in range(size):
        labels = groups.without(gone)
        for label in range(size - 1):
            yield groups.start(groups.split(labels, label, int(rng.integers(3)), rng))


def _nudged(
    problem: Problem, model: Model, vector: np.ndarray, classes: Classes, rng: np.random.Generator
) -> np.ndarray:
    """Halve the largest class of `model`, and barely part the halves, so as to lose little."""
    old = vectors.view(problem, vector, model)
    params = vectors.with_classes(problem, vector, model, classes)
    largest = int(old.class_prob.argmax()) if model.classes else 0
    for own, earlier in zip(classes_of(params), classes_of(old), strict=True):
        if len(earlier):
            own[:] = earlier[[*range(len(earlier)), largest]]
    params.class_prob[[largest, -1]] /= 2 if model.classes else 1
    if len(params.class_level):
        eigen = params.covariance
        sd = np.sqrt(eigen.volume.min() * eigen.row_shape.min() * eigen.col_shape.min())
        params.class_level[-1] += _NUDGE * sd * rng.normal(size=params.mean.shape[1])
    params.class_scale[-1:] *= np.exp(_NUDGE)
    centre(classes_of(params), params.mean, params.covariance.volume)
    return params.vector


def _from_lasting_states(
    problem: Problem, model: Model, vector: np.ndarray, sizes: np.ndarray, classes: Classes
) -> Iterator[np.ndarray]:
    """Merge a state that is seldom left into its nearest, and make its units a class."""
    params, before = vectors.view(problem, vector, model), Groups(problem, model, vector, classes)
    fewer = model._replace(n_states=model.n_states - 1)
    for state in np.argsort(-params.transition.diagonal(), kind="stable")[:_N_LASTING].tolist():
        distances = np.linalg.norm(params.mean - params.mean[state], axis=1)
        distances[state] = np.inf
        weights = np.where(np.arange(len(sizes)) == state, 0, sizes + 1)  # The other stays put.
        rest = merged(problem, params, model, weights, (int(distances.argmin()), state))
        labels = np.where(before.shares[state] > 0.5, classes.size - 1, before.likeliest)
        yield Groups(problem, fewer, rest, classes).start(labels)
