"""Covariances in eigen form: Σ = λ Γ diag(Δ) Γ′ for the rows, and Ψ = Γ diag(Δ) Γ′ for the columns.

λ is the volume, Δ the shape, with a product of 1, and Γ the orientation, an axis in each column.
The NumPy functions take a (state, size, size) stack of covariances.
"""

import math
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.linking import Array1, Array2, Array3
from pm_mvhmm.model.covariance.structures import EQUAL, IDENTITY, VARYING
from pm_mvhmm.panel.dims import COL, COL_AUX, ROW, ROW_AUX, STATE

_COMMUTES = 1e-9  # the largest correlation left by axes that count as a state's own
_EQUAL = 1e-4  # the largest relative difference between parts that count as the same

EIGEN_DIMS: Final = {
    "volume": (STATE,),
    "row_shape": (STATE, ROW),
    "row_axes": (STATE, ROW, ROW_AUX),
    "col_shape": (STATE, COL),
    "col_axes": (STATE, COL, COL_AUX),
}


class Eigen(NamedTuple):
    """Every state's covariances, with the dims `EIGEN_DIMS`. What the states share is repeated."""

    volume: Array1
    row_shape: Array2
    row_axes: Array3
    col_shape: Array2
    col_axes: Array3


@kernel
def covariances(eigen: Eigen) -> tuple[np.ndarray, np.ndarray]:
    """Return Σ and Ψ, exactly symmetric."""
    variances = np.empty(eigen.row_shape.shape)
    for k in range(len(variances)):
        for i in range(variances.shape[1]):
            variances[k, i] = eigen.volume[k] * eigen.row_shape[k, i]
    row_cov = compose(variances, eigen.row_axes, False)
    return row_cov, compose(eigen.col_shape, eigen.col_axes, False)


@subroutine
def compose(variances: np.ndarray, axes: np.ndarray, inverse: bool) -> np.ndarray:
    """Return each state's Γ diag(variances) Γ′, or its inverse."""
    n_states, size = variances.shape
    matrices = np.zeros(axes.shape)
    for k in range(n_states):
        for m in range(size):
            eigenvalue = 1 / variances[k, m] if inverse else variances[k, m]
            for i in range(size):
                for j in range(size):
                    matrices[k, i, j] += eigenvalue * (axes[k, i, m] * axes[k, j, m])
    return matrices


@subroutine
def restore_constraints(shape: np.ndarray, axes: np.ndarray) -> None:
    """Give each of one side's shapes a product of 1, and make its axes orthonormal."""
    n_states, size = shape.shape
    for k in range(n_states):
        log_det = 0.0
        for j in range(size):
            log_det += math.log(shape[k, j])
        scale = math.exp(-log_det / size)
        for j in range(size):
            shape[k, j] *= scale
            for i in range(j + 1):  # Gram-Schmidt
                overlap = 0.0
                for a in range(size):
                    overlap += axes[k, a, i] * axes[k, a, j]
                for a in range(size):
                    if i < j:
                        axes[k, a, j] -= overlap * axes[k, a, i]
                    else:
                        axes[k, a, j] /= math.sqrt(overlap)


def volumes(cov: np.ndarray) -> np.ndarray:
    """Return the geometric mean of each covariance's eigenvalues, (state,)."""
    return np.exp(np.linalg.slogdet(cov).logabsdet / cov.shape[-1])


def unit_volume(cov: np.ndarray) -> np.ndarray:
    """Scale each covariance to determinant 1."""
    return cov / volumes(cov)[..., None, None]


def correlations(cov: np.ndarray) -> np.ndarray:
    """Scale each covariance to a unit diagonal, but for any variance that is not positive."""
    variances = cov.diagonal(axis1=-2, axis2=-1)
    sd = np.sqrt(np.where(variances > 0, variances, 1))
    return cov / sd[..., None] / sd[..., None, :]


def own_axes(cov: np.ndarray) -> np.ndarray:
    """Return each covariance's axes as columns, longest first."""
    return np.linalg.eigh(cov).eigenvectors[..., ::-1]


def shared_axes(cov: np.ndarray) -> np.ndarray:
    """Return the axes that the states have in common, if any, as (1, size, size)."""
    # Shared axes are those of any blend of the states. Unequal weights keep two axes from tying
    # in the blend when one is the longer in one state, and the other in another.
    weights = np.sqrt(np.arange(len(cov)) + np.pi)
    return own_axes(np.average(unit_volume(cov), axis=0, weights=weights)[None])


def letters_of(cov: np.ndarray) -> tuple[int, int, int]:
    """Return the simplest volume, shape and orientation that the covariances obey."""

    def is_shared(values: np.ndarray) -> bool:
        return np.allclose(values, values[0], rtol=_EQUAL, atol=0)

    def is_diagonal(matrices: np.ndarray) -> bool:
        return np.allclose(correlations(matrices), np.eye(cov.shape[1]), rtol=0, atol=_EQUAL)

    unit = unit_volume(cov)
    volume = EQUAL if is_shared(volumes(cov)) else VARYING
    if is_diagonal(unit):
        shapes = unit.diagonal(axis1=1, axis2=2)
        if np.allclose(shapes, 1, rtol=_EQUAL, atol=0):
            return volume, IDENTITY, IDENTITY
        return volume, EQUAL if is_shared(shapes) else VARYING, IDENTITY
    if is_shared(unit):
        return volume, EQUAL, EQUAL
    axes = shared_axes(cov)
    if is_diagonal(axes.mT @ unit @ axes):
        return volume, VARYING, EQUAL
    return volume, EQUAL if is_shared(np.linalg.eigvalsh(unit)) else VARYING, VARYING


def write_eigen(row_cov: np.ndarray, col_cov: np.ndarray, eigen: Eigen) -> None:
    """Invert `covariances`. States with common axes get the very same, so ECM can go on."""
    eigen.volume[:] = volumes(row_cov) * volumes(col_cov)
    eigen.row_shape[:], eigen.row_axes[:] = _shapes_and_axes(unit_volume(row_cov))
    eigen.col_shape[:], eigen.col_axes[:] = _shapes_and_axes(unit_volume(col_cov))


def _shapes_and_axes(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    identity = np.eye(cov.shape[1])
    for axes in (identity, shared_axes(cov), own_axes(cov)):
        rotated = axes.mT @ cov @ axes
        if np.abs(correlations(rotated) - identity).max() < _COMMUTES:
            break
    return rotated.diagonal(axis1=1, axis2=2), axes
