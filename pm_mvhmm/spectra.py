"""Volumes and axes of a (state, size, size) stack of covariances."""

import numpy as np


def volumes(cov: np.ndarray) -> np.ndarray:
    """Return the geometric mean of each one's eigenvalues, (state,)."""
    return np.exp(np.linalg.slogdet(cov).logabsdet / cov.shape[-1])


def unit_volume(cov: np.ndarray) -> np.ndarray:
    """Scale each to determinant 1."""
    return cov / volumes(cov)[..., None, None]


def own_axes(cov: np.ndarray) -> np.ndarray:
    """Return each one's axes as columns, longest first."""
    return np.linalg.eigh(cov).eigenvectors[..., ::-1]


def shared_axes(cov: np.ndarray) -> np.ndarray:
    """Return the axes that the states have in common, if any, as (1, size, size)."""
    # Shared axes are those of any blend of the states. Unequal weights keep two axes from tying
    # in the blend when one is the longer in one state, and the other in another.
    weights = np.sqrt(np.arange(len(cov)) + np.pi)
    return own_axes(np.average(unit_volume(cov), axis=0, weights=weights)[None])
