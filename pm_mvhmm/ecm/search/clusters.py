"""Rough clusters of points, from which starts are made."""

import numpy as np

from pm_mvhmm.model.covariance.eigen import Eigen

_TRIALS = 3  # candidates for each further centre, of which the most useful is kept
_STEPS = 4


def k_means(
    points: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Take a few steps of k-means. Return the centres, and the one that each point last had."""
    means = points[far_apart(points, count, rng)]
    for _ in range(_STEPS):
        found = nearest(points, means)
        members = np.eye(count)[found]
        # The old mean counts as a member, so that an empty cluster keeps it.
        means = (members.T @ points + means) / (members.sum(axis=0)[:, None] + 1)
    return means, found


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return the place of each point's nearest centre."""
    return (points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)


def whitened(matrices: np.ndarray, eigen: Eigen) -> np.ndarray:
    """Whiten (matrix, cell) `matrices` by the first state's covariances, without their volume."""
    rows = eigen.row_axes[0] / np.sqrt(eigen.row_shape[0])
    cols = eigen.col_axes[0] / np.sqrt(eigen.col_shape[0])
    by_col = (matrices.reshape(-1, len(cols)) @ cols).reshape(-1, len(rows), len(cols))
    return np.tensordot(by_col, rows, (1, 0)).reshape(matrices.shape)


def far_apart(points: np.ndarray, count: int, rng: np.random.Generator) -> list[int]:
    """Choose points as k-means++ does: each with odds of its squared distance to those before."""
    norms = np.einsum("ij,ij->i", points, points)

    def squared_distances(chosen: np.ndarray) -> np.ndarray:
        return np.maximum(norms[chosen, None] + norms - 2 * points[chosen] @ points.T, 0)

    chosen = [int(rng.integers(len(points)))]
    least = squared_distances(np.array(chosen))[0]
    for _ in range(count - 1):
        odds = least.cumsum()
        trials = odds.searchsorted(rng.random(_TRIALS) * odds[-1])
        remaining = np.minimum(least, squared_distances(trials))
        best = remaining.sum(axis=1).argmin()
        chosen.append(int(trials[best]))
        least = remaining[best]
    return chosen
