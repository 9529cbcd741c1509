"""The covariances as a part of the model: their parameters, prior and draws."""

import math
from collections.abc import Mapping
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.model.covariance.eigen import Eigen
from pm_mvhmm.model.covariance.structures import VARYING, Structure
from pm_mvhmm.model.declarations import IS_COVARIANCE, Parameter, Sizes
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.panel.dims import COL, COL_AUX, ROW, ROW_AUX, STATE


def _n_free(sizes: Sizes, side: int) -> int:
    return sizes.structure.sides(sizes.n_states, sizes.n_rows, sizes.n_cols)[side].n_parameters


PARAMETERS: Final = (
    Parameter("row_cov", (STATE, ROW, ROW_AUX), IS_COVARIANCE, lambda sizes: _n_free(sizes, 0)),
    Parameter("col_cov", (STATE, COL, COL_AUX), IS_COVARIANCE, lambda sizes: _n_free(sizes, 1)),
)


class PseudoCounts(NamedTuple):
    """What the priors on the volumes and the shapes add to ECM's sums."""

    volume_cells: float = 0.0  # 2(a + 1), to the count of cells behind a volume
    volume_squares: float = 0.0  # 2b, to their sum of squares
    row_weight: float = 0.0  # 2αP, the weight of the prior on a row shape
    col_weight: float = 0.0  # 2αR

    @classmethod
    def of(cls, prior: Prior, shape: tuple[int, ...], scale: float) -> "PseudoCounts":
        """Return the counts of `prior`, for matrices of this `shape` divided by `scale`."""
        assert prior.volume_scale is not None
        weights = (2 * shape_concentration(prior, size) * size for size in shape)
        return cls(2 * (prior.volume_shape + 1), 2 * prior.volume_scale / scale**2, *weights)


def shape_concentration(prior: Prior, size: int) -> float:
    """Return α for a `size`×`size` shape. It exceeds (size − 1)/2, so Wishart(2α) is proper."""
    return (size - 1) / 2 + prior.shape_weight


@subroutine
def log_prior(eigen: Eigen, structure: Structure, prior: PseudoCounts) -> float:
    """Return the log prior density, up to a constant. What the states share counts once."""
    value = 0.0
    for k in range(len(eigen.volume)):
        if k == 0 or structure.volume == VARYING:
            volume = eigen.volume[k]
            value -= (prior.volume_cells * math.log(volume) + prior.volume_squares / volume) / 2
        if k == 0 or structure.row_shape == VARYING:
            value -= prior.row_weight / 2 * math.log(inverse_trace(eigen.row_shape[k]))
        if k == 0 or structure.col_shape == VARYING:
            value -= prior.col_weight / 2 * math.log(inverse_trace(eigen.col_shape[k]))
    return value


@subroutine
def inverse_trace(shape: np.ndarray) -> float:
    """Return tr(Δ⁻¹), for one state's shape."""
    trace = 0.0
    for i in range(len(shape)):
        trace += 1 / shape[i]
    return trace


def draw_residuals(
    params: Mapping[str, np.ndarray], states: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw a matrix normal about 0 in each of the (unit, time) `states`."""
    row_roots, col_roots = (np.linalg.cholesky(params[each.name]) for each in PARAMETERS)
    residuals = rng.standard_normal((*states.shape, row_roots.shape[1], col_roots.shape[1]))
    for k in range(len(row_roots)):
        residuals[states == k] = row_roots[k] @ residuals[states == k] @ col_roots[k].T
    return residuals
