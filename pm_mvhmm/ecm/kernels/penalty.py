"""The log prior density that MAP adds to the log-likelihood, up to a constant."""

import math

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.ecm.kernels.covariance import inverse_trace
from pm_mvhmm.ecm.kernels.state import PseudoCounts, Spectral
from pm_mvhmm.emissions import families
from pm_mvhmm.emissions.kronecker import Factors
from pm_mvhmm.structures import VARYING, Structure


@subroutine
def log_prior(
    params: Spectral, factors: Factors, structure: Structure, family: int, prior: PseudoCounts
) -> float:
    """Sum over the distinct parts: one that the states share counts once."""
    value = 0.0
    for k in range(len(params.initial)):
        value += x_log_y(prior.moves, params.initial[k])
        for j in range(len(params.initial)):
            value += x_log_y(
                prior.moves + (prior.stays if j == k else 0.0), params.transition[k, j]
            )
        distance = _distance(params.mean[k], prior.mean, factors, k)
        value -= (factors.log_det[k] + prior.mean_weight * distance) / 2
        value += families.log_prior(family, (params.tail[k, 0], params.tail[k, 1]))
        if k == 0 or structure.volume == VARYING:
            volume = params.volume[k]
            value -= (prior.volume_cells * math.log(volume) + prior.volume_squares / volume) / 2
        if k == 0 or structure.row_shape == VARYING:
            value -= prior.row_pull / 2 * math.log(inverse_trace(params.rows.shape[k]))
        if k == 0 or structure.col_shape == VARYING:
            value -= prior.col_pull / 2 * math.log(inverse_trace(params.cols.shape[k]))
    return value


@subroutine
def x_log_y(x: float, y: float) -> float:
    """Return x log y, and 0 where x is."""
    return x * math.log(y) if x > 0 else 0.0


@subroutine
def _distance(mean: np.ndarray, centre: np.ndarray, factors: Factors, k: int) -> float:
    by_row, by_col = factors.row_whitener, factors.col_whitener
    n_cols, squares = by_col.shape[1], 0.0
    for p in range(by_row.shape[1]):
        for r in range(n_cols):
            white = 0.0
            for q in range(p + 1):
                for s in range(r + 1):
                    cell = q * n_cols + s
                    white += by_row[k, p, q] * by_col[k, r, s] * (mean[cell] - centre[cell])
            squares += white * white
    return squares
