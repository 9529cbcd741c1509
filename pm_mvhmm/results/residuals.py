"""Forecast pseudo-residuals: each observation's place in its forecast, on the normal scale.

A matrix has no single distribution function to read that place from, and its Mahalanobis distance
depends on the unknown state. So its cells are taken one by one, each given the past and the cells
before it (Rosenblatt's transform). Under the model that yields independent standard normals, and
the sum of their squares is chi-squared.
"""

from itertools import pairwise

import numpy as np
import xarray as xr
from scipy.linalg import lapack
from scipy.special import log_softmax

from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.panel.dims import PANEL_DIMS, TIME, UNIT
from pm_mvhmm.results import components
from pm_mvhmm.results.evaluation import Evaluation, batches, count_cells
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.support.memory import require_memory


def pseudo_residuals(model: Evaluation) -> xr.Dataset:
    """Return the residuals by `matrix`, (unit, time), and by `cell`, (unit, time, row, col)."""
    model = model.pairs
    y, params = model.y, model.params
    n_states, n_cells = params.n_states, params["mean"][0].size
    require_memory(2 * y.nbytes, "The residuals of this panel")
    require_memory(4 * 8.0 * n_states * n_cells**2, "The covariances of all pairs of cells")
    cov = np.array(list(map(np.kron, params["row_cov"], params["col_cov"])))
    log_probs = model.log_predicted(model.log_filter()[0])
    if model.known is not None:
        log_probs = log_softmax(model.with_known(log_probs), axis=-1)
    log_probs = log_probs.reshape(-1, 1, n_states)

    cells, occasions = y.to_numpy().reshape(-1, n_cells), np.flatnonzero(count_cells(y))
    by_pattern = occasions[np.lexsort(np.packbits(np.isnan(cells), axis=1)[occasions].T)]
    by_matrix, by_cell = np.full(len(cells), np.nan), np.full(cells.shape, np.nan)
    for batch in batches(len(occasions), 8 * n_cells * n_states):
        at = by_pattern[batch]
        errors = cells[at, :, None] - model.mean_at(at).reshape(-1, n_states, n_cells).mT
        by_matrix[at] = _matrix_residuals(errors, log_probs[at], params, cov)
        by_cell[at] = _cell_residuals(errors, log_probs[at], params)
    by_matrix, by_cell = by_matrix.reshape(y.shape[:2]), by_cell.reshape(y.shape)
    return labelled(y, {"matrix": ((UNIT, TIME), by_matrix), "cell": (PANEL_DIMS, by_cell)})


def _cell_residuals(errors: np.ndarray, log_probs: np.ndarray, params: Parameters) -> np.ndarray:
    """Place each cell in its own forecast. `errors` is (occasion, cell, state), NaN if missing."""
    parts, missing = components.components_of(params), np.isnan(errors[..., :1])
    with np.errstate(divide="ignore"):
        log_weights = log_probs[..., parts.state] + np.log(parts.share)
    z = np.where(missing, 0, errors)[..., parts.state] / components.cell_scales(parts, params).T
    return np.where(missing[..., 0], np.nan, components.mixture_score(z, parts.law, log_weights))


def _matrix_residuals(
    errors: np.ndarray, log_probs: np.ndarray, params: Parameters, cov: np.ndarray
) -> np.ndarray:
    """Sum the squared residuals of each matrix's cells, each given those before it."""
    parts, observed = components.components_of(params), ~np.isnan(errors[..., 0])
    white, log_sd = (x[..., parts.state] for x in _given_earlier_cells(errors, params, cov))
    given = (parts, _sum_before(white**2), _sum_before(observed[..., None]))
    log_weights = log_probs[..., parts.state] + components.log_joint(*given) - _sum_before(log_sd)
    factor, law = components.spread_given(*given)
    scores = components.mixture_score(white / np.sqrt(factor), law, log_softmax(log_weights, -1))
    squares = (scores**2).sum(axis=1, where=observed)
    return components.normal_score(*components.chi_squared_log_tails(squares, observed.sum(axis=1)))


def _given_earlier_cells(errors: np.ndarray, params: Parameters, cov: np.ndarray) -> np.ndarray:
    """Return the standardised errors and their log standard deviations, both 0 where missing.

    One Cholesky factor serves each run of matrices that lack the same cells.
    """
    observed, result = ~np.isnan(errors[..., 0]), np.zeros((2, *errors.shape))
    changes = np.flatnonzero((observed[1:] != observed[:-1]).any(axis=1)) + 1
    for first, last in pairwise([0, *changes, len(errors)]):
        seen, (white, log_sd) = np.flatnonzero(observed[first]), result[:, first:last]
        for k, root in enumerate(_roots_of(seen, params, cov)):
            white[:, seen, k] = lapack.dtrtrs(root, errors[first:last, seen, k].T, lower=True)[0].T
            log_sd[:, seen, k] = np.log(root.diagonal())
    return result


def _roots_of(cells: np.ndarray, params: Parameters, cov: np.ndarray) -> np.ndarray:
    """Return each state's lower Cholesky factor for some `cells`, (state, cell, cell)."""
    try:
        return np.linalg.cholesky(cov[:, cells[:, None], cells])
    except np.linalg.LinAlgError:
        # Σ and Ψ can each be factored when their product, worse conditioned, cannot.
        sides = np.linalg.cholesky(params["row_cov"]), np.linalg.cholesky(params["col_cov"])
        transposed = [np.kron(*pair)[cells].T for pair in zip(*sides, strict=True)]
        roots = np.linalg.qr(np.array(transposed), mode="r").mT
        return roots * np.sign(roots.diagonal(axis1=1, axis2=2))[:, None]


def _sum_before(terms: np.ndarray) -> np.ndarray:
    """Sum (occasion, cell, ...) `terms` over the cells before each one."""
    sums = np.zeros(terms.shape)
    np.cumsum(terms[:, :-1], axis=1, out=sums[:, 1:])
    return sums
