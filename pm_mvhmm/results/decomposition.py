"""Each state's covariances as volume, shape and orientation: Σ = λ Γ Δ Γ′, and Ψ = Γ Δ Γ′."""

import numpy as np
import xarray as xr

from pm_mvhmm.model.covariance.eigen import own_axes, shared_axes, volumes
from pm_mvhmm.model.covariance.structures import EQUAL, IDENTITY, Structure
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.panel.dims import COL, ROW, STATE
from pm_mvhmm.results.labelling import Variables, labelled


def decompose(y: xr.DataArray, params: Parameters, structure: Structure) -> xr.Dataset:
    """Return the parts of the covariances, which obey the letters of `structure`."""
    row_volume, rows = _decompose_side(ROW, params["row_cov"], structure.row_orientation)
    col_volume, cols = _decompose_side(COL, params["col_cov"], structure.col_orientation)
    axes = {f"{dim}_axis": np.arange(y.sizes[dim]) for dim in (ROW, COL)}
    return labelled(y, {"volume": ((STATE,), row_volume * col_volume), **rows, **cols}, **axes)


def _decompose_side(dim: str, cov: np.ndarray, letter: int) -> tuple[np.ndarray, Variables]:
    roots, volume = np.linalg.cholesky(cov), volumes(cov)
    axes = np.array(np.broadcast_to(_axes(cov, letter), cov.shape))
    shape = ((roots.mT @ axes) ** 2).sum(axis=1) / volume[:, None]
    return volume, {
        f"{dim}_shape": ((STATE, f"{dim}_axis"), shape),
        f"{dim}_orientation": ((STATE, dim, f"{dim}_axis"), axes),
    }


def _axes(cov: np.ndarray, letter: int) -> np.ndarray:
    """Return the axes as columns, longest first, each with its largest entry positive."""
    if letter == IDENTITY:
        return np.eye(cov.shape[1])
    axes = shared_axes(cov) if letter == EQUAL else own_axes(cov)
    return axes * np.sign(np.take_along_axis(axes, abs(axes).argmax(axis=1)[:, None], axis=1))
