"""Each cell of a matrix given the observed cells before it, with the missing cells put last.

One Cholesky factor of Σ ⊗ Ψ in that order gives all these distributions, for a pattern of
missing cells and a state.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pm_mvhmm.memory import require_memory
from pm_mvhmm.parameters import ParameterArrays
from pm_mvhmm.results.states import batches


class Conditioned(NamedTuple):
    """A batch of matrices, each with its cells in row-major order, in every state."""

    occasions: np.ndarray  # (occasion,) positions among all the matrices
    observed: np.ndarray  # (occasion, cell)
    white: np.ndarray  # (occasion, cell, state) residual over `scale`; 0 where missing
    scale: np.ndarray  # (occasion, cell, state) conditional standard deviation, if normal
    fill: np.ndarray  # (occasion, cell, state) conditional mean; 0 where observed

    @property
    def distance(self) -> np.ndarray:
        """The squared Mahalanobis distance of the observed cells, (occasion, state)."""
        return np.einsum("ock,ock->ok", self.white, self.white)

    @property
    def n_observed(self) -> np.ndarray:
        """The number of observed cells, (occasion, 1)."""
        return self.observed.sum(axis=1, keepdims=True)


def condition(
    matrices: np.ndarray, wanted: np.ndarray, params: ParameterArrays
) -> Iterator[Conditioned]:
    """Condition the (..., row, col) `matrices` where the (...) mask `wanted` holds, in batches."""
    n_cells, n_states = params.mean[0].size, params.n_states
    require_memory(4 * 8.0 * n_states * n_cells**2, "The covariances of all pairs of cells")
    cells, occasions = matrices.reshape(-1, n_cells), np.flatnonzero(wanted)
    patterns = np.packbits(np.isnan(cells), axis=1)[occasions]
    occasions = occasions[np.lexsort(patterns.T)]
    cov = np.array([np.kron(*sides) for sides in zip(params.row_cov, params.col_cov, strict=True)])
    for batch in batches(len(occasions), 8 * n_cells * n_states):
        values = cells[occasions[batch]]
        observed = ~np.isnan(values)
        white, scale, fill = np.zeros((3, *values.shape, n_states))
        changes = np.flatnonzero((observed[1:] != observed[:-1]).any(axis=1)) + 1
        for first, last in pairwise([0, *changes, len(values)]):
            alike = slice(first, last)
            _write_pattern(values[alike], params, cov, white[alike], scale[alike], fill[alike])
        yield Conditioned(occasions[batch], observed, white, scale, fill)


def _write_pattern(
    values: np.ndarray,
    params: ParameterArrays,
    cov: np.ndarray,
    white: np.ndarray,
    scale: np.ndarray,
    fill: np.ndarray,
) -> None:
    """Condition (occasion, cell) `values` that all lack the same cells."""
    holes, seen = np.flatnonzero(np.isnan(values[0])), np.flatnonzero(~np.isnan(values[0]))
    n_seen, mean = len(seen), params.mean.reshape(params.n_states, -1, 1)
    roots = _roots_in_order(np.concatenate([seen, holes]), params, cov)
    residuals = values.T[seen] - mean[:, seen]
    for k in range(params.n_states if n_seen else 0):
        residuals[k], _ = lapack.dtrtrs(roots[k, :n_seen, :n_seen], residuals[k], lower=True)
    white[:, seen] = residuals.T
    scale[:, seen] = roots.diagonal(axis1=1, axis2=2)[:, :n_seen].T
    scale[:, holes] = np.linalg.norm(roots[:, n_seen:, n_seen:], axis=2).T
    fill[:, holes] = (mean[:, holes] + roots[:, n_seen:, :n_seen] @ residuals).T


def _roots_in_order(order: np.ndarray, params: ParameterArrays, cov: np.ndarray) -> np.ndarray:
    """Return each state's lower Cholesky factor of the cells in `order`, (state, cell, cell)."""
    try:
        return np.linalg.cholesky(cov[:, order[:, None], order])
    except np.linalg.LinAlgError:
        # Σ and Ψ can each be factored when their product, worse conditioned, cannot.
        sides = np.linalg.cholesky(params.row_cov), np.linalg.cholesky(params.col_cov)
        transposed = [np.kron(*pair)[order].T for pair in zip(*sides, strict=True)]
        roots = np.linalg.qr(np.array(transposed), mode="r").mT
        return roots * np.sign(roots.diagonal(axis1=1, axis2=2))[:, None]
