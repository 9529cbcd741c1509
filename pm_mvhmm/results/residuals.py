"""Forecast pseudo-residuals: each observation's place in its forecast, on the normal scale.

A matrix has no single distribution function to read that place from, and its Mahalanobis distance
depends on the unknown state. So its cells are taken one by one, each given the past and the cells
before it (Rosenblatt's transform). Under the model that yields independent standard normals, and
the sum of their squares is chi-squared.
"""

import numpy as np
import xarray as xr
from scipy.special import log_softmax

from pm_mvhmm.dims import PANEL_DIMS, TIME, UNIT
from pm_mvhmm.memory import require_memory
from pm_mvhmm.parameters import ParameterArrays
from pm_mvhmm.results import components
from pm_mvhmm.results.conditioning import Conditioned, condition
from pm_mvhmm.results.filtering import log_filter, log_predicted
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.results.states import batches, count_cells, emission_table


def pseudo_residuals(y: xr.DataArray, params: ParameterArrays) -> xr.Dataset:
    """Return the residuals by `matrix`, (unit, time), and by `cell`, (unit, time, row, col)."""
    require_memory(2 * y.nbytes, "The residuals of this panel")
    log_probs = emission_table(y, params)
    for units in batches(len(log_probs), log_probs[0].size):
        log_probs[units] = log_predicted(log_filter(log_probs[units], params).filtered, params)
    log_probs = log_probs.reshape(-1, params.n_states)

    cells = y.to_numpy().reshape(len(log_probs), -1)
    by_matrix, by_cell = np.full(len(cells), np.nan), np.full(cells.shape, np.nan)
    for batch in condition(cells, count_cells(y) > 0, params):
        at = batch.occasions
        by_matrix[at] = _matrix_residuals(batch, log_probs[at], params)
        by_cell[at] = _cell_residuals(cells[at], log_probs[at], params)
    by_matrix, by_cell = by_matrix.reshape(y.shape[:2]), by_cell.reshape(y.shape)
    return labelled(y, {"matrix": ((UNIT, TIME), by_matrix), "cell": (PANEL_DIMS, by_cell)})


def _cell_residuals(
    cells: np.ndarray, log_probs: np.ndarray, params: ParameterArrays
) -> np.ndarray:
    """Place each of the (occasion, cell) `cells` in its own forecast, which ignores the others."""
    parts = components.components_of(params.n_states, params.tails)
    centre = params.mean.reshape(params.n_states, -1).T[:, parts.state]
    scale = components.cell_scales(parts, params.row_cov, params.col_cov).T
    with np.errstate(divide="ignore"):
        log_weights = log_probs[:, None, parts.state] + np.log(parts.share)
    missing = np.isnan(cells)
    z = np.where(missing[..., None], 0, cells[..., None] - centre) / scale
    return np.where(missing, np.nan, components.mixture_score(z, parts.nu, log_weights))


def _matrix_residuals(
    batch: Conditioned, log_probs: np.ndarray, params: ParameterArrays
) -> np.ndarray:
    """Sum the squared residuals of each matrix's cells, each given those before it."""
    parts = components.components_of(params.n_states, params.tails)
    observed, white = batch.observed[..., None], batch.white[..., parts.state]
    given = (parts, _sum_before(white**2), _sum_before(observed))
    log_det = _sum_before(observed * np.log(batch.scale))[..., parts.state]
    log_weights = log_probs[:, None, parts.state] + components.log_weight(*given) - log_det
    factor, nu = components.spread_given(*given)
    scores = components.mixture_score(
        white / np.sqrt(factor), nu, log_softmax(log_weights, axis=-1)
    )
    squares = (scores**2).sum(axis=1, where=batch.observed)
    return components.normal_score(
        *components.chi_squared_log_tails(squares, batch.n_observed[:, 0])
    )


def _sum_before(terms: np.ndarray) -> np.ndarray:
    """Sum (occasion, cell, ...) `terms` over the cells before each one."""
    sums = np.zeros(terms.shape)
    np.cumsum(terms[:, :-1], axis=1, out=sums[:, 1:])
    return sums
