"""The regression as a part of the model: its parameters, its effect on the mean, and its prior."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Final

import numpy as np
import xarray as xr

from pm_mvhmm.model.declarations import Parameter, Sizes
from pm_mvhmm.model.priors import Prior, cell_moments, positive_variances, relative_variances
from pm_mvhmm.model.terms import (
    CELL,
    MATRIX,
    SLOPE_DIMS,
    SlopeDims,
    Terms,
    slope_numbers,
)
from pm_mvhmm.panel.covariates import places_in
from pm_mvhmm.panel.design import Design, Regressors
from pm_mvhmm.panel.dims import COL, COL_AUX, COVARIATE, LAG, ROW, ROW_AUX, STATE
from pm_mvhmm.support.messages import counted


def _n_slopes(slope_dims: SlopeDims, sizes: Sizes) -> int:
    return int(slope_numbers(slope_dims, sizes[:3]).max()) + 1


def _by_lag(sizes: Sizes, count: int) -> int:
    return sizes.n_states * sizes.terms.lags * count


SLOPE: Final = Parameter(
    "slope", (STATE, COVARIATE, ROW, COL), (), lambda s: _n_slopes(s.terms.slope_dims, s)
)
LAG_SLOPE: Final = Parameter(
    "lag_slope", (STATE, LAG, ROW, COL), (), lambda s: _n_slopes(s.terms.lag_dims, s)
)
ROW_LAG: Final = Parameter(
    "row_lag", (STATE, LAG, ROW, ROW_AUX), (), lambda s: _by_lag(s, s.n_rows**2)
)
# Only the Kronecker product of the two is identified, so this one's norm is fixed.
COL_LAG: Final = Parameter(
    "col_lag", (STATE, LAG, COL, COL_AUX), (), lambda s: _by_lag(s, s.n_cols**2 - 1)
)
PARAMETERS: Final = (SLOPE, LAG_SLOPE, ROW_LAG, COL_LAG)


def parameters_of(terms: Terms) -> list[Parameter]:
    """List the parameters of a mean with these `terms`."""
    lags = [ROW_LAG, COL_LAG] if terms.matrix_lags else [LAG_SLOPE]
    return [SLOPE] * bool(terms.slope_dims) + lags * bool(terms.lags)


def entry_numbers(name: str, terms: Terms, shape: tuple[int, ...]) -> np.ndarray:
    """Return a number from 0 for each distinct entry of a parameter that has this `shape`."""
    if dims := {SLOPE.name: terms.slope_dims, LAG_SLOPE.name: terms.lag_dims}.get(name):
        return slope_numbers(dims, (shape[0], *shape[2:]))
    return np.arange(math.prod(shape)).reshape(shape)


def terms_with(params: Mapping[Any, Any], sizes: Mapping[Any, int]) -> Terms:
    """Return the terms whose parameters are among `params`, with no slope known to be shared."""
    given = [each.name for each in (LAG_SLOPE, ROW_LAG, COL_LAG) if each.name in params]
    if LAG_SLOPE.name in given and given[1:]:
        raise ValueError(f"The parameters have {given}, but lags take only one of the two forms.")
    n_columns = sizes.get(COVARIATE, 1) if SLOPE.name in params else 0
    terms = Terms(slope_dims=(SLOPE_DIMS,) * n_columns)
    return terms.with_lags(
        sizes.get(LAG, 1) if given else 0, CELL if LAG_SLOPE.name in given else MATRIX
    )


def effect(params: Mapping[str, Any], covariates: Any, lagged: Any) -> Any:
    """Return what (occasion, term, row, col) regressors add to the means.

    The result is (occasion, state, row, col), or 0. A kind that is None is left out.
    This serves both NumPy and PyTensor.
    """
    total = 0
    for name, values in ((SLOPE.name, covariates), (LAG_SLOPE.name, lagged)):
        if name in params and values is not None:
            slopes = params[name]
            total = total + (slopes * values[:, None, : slopes.shape[1]]).sum(axis=2)
    if ROW_LAG.name in params and lagged is not None:
        # One product of large matrices is much faster than many of small ones.
        (n_states, n_lags), (n, _, n_rows, n_cols) = params[ROW_LAG.name].shape[:2], lagged.shape
        size = n_lags * n_rows * n_cols
        weights = _kronecker(params).reshape((n_states * n_rows * n_cols, size))
        product = lagged[:, :n_lags].reshape((n, size)) @ weights.T
        total = total + product.reshape((n, n_states, n_rows, n_cols))
    return total


def covariates_effect(
    params: Mapping[str, np.ndarray], states: np.ndarray, covariates: Iterable[np.ndarray]
) -> Any:
    """Return what centred `covariates` add in the (unit, time) `states`, (unit, time, row, col)."""
    return sum(params[SLOPE.name][states, column] * x for column, x in enumerate(covariates))


def with_lags(
    params: Mapping[str, np.ndarray],
    centre: np.ndarray,
    recent: np.ndarray,
    steps: Iterable[tuple[np.ndarray, np.ndarray]],
    held: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """Yield each step's (..., row, col) matrices, from its states and all of them but the lags.

    `recent` has the matrices before the first step, the latest first, (..., lag, row, col).
    Where `held`, (step, ..., row, col), is not NaN, a cell takes that value instead.
    """
    matrices, n_cells = lag_matrices(params), centre[0].size
    past = recent.reshape(-1, centre.size)
    for step, (states, rest) in enumerate(steps):
        centred, values = past - centre.ravel(), rest.reshape(-1, n_cells).copy()
        for k, matrix in enumerate(matrices.reshape(len(matrices), n_cells, -1)):
            own = np.flatnonzero(states == k)
            values[own] = values.take(own, axis=0) + centred.take(own, axis=0) @ matrix.T
        if held is not None:
            given = held[step].reshape(values.shape)
            np.copyto(values, given, where=~np.isnan(given))
        past = np.hstack([values, past[:, :-n_cells]])
        yield values.reshape(rest.shape)


def _kronecker(params: Mapping[str, Any]) -> Any:
    """Return each A ⊗ C, as (state, row, col, lag, row_aux, col_aux)."""
    rows, cols = (params[each.name].swapaxes(1, 2) for each in (ROW_LAG, COL_LAG))
    return rows[:, :, None, :, :, None] * cols[:, None, :, :, None, :]


def lag_matrices(params: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the lags of either form as a vector autoregression, (state, cell, lag, cell)."""
    n_states, n_cells = len(params["mean"]), params["mean"][0].size
    if ROW_LAG.name in params:
        return _kronecker(params).reshape(n_states, n_cells, -1, n_cells)
    return np.eye(n_cells)[:, None] * params[LAG_SLOPE.name].reshape(n_states, 1, -1, n_cells)


def largest_roots(params: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the factor by which a departure from each state's level grows in a step, (state,)."""
    matrices = lag_matrices(params)
    n_states, n_cells, n_lags, _ = matrices.shape
    companion = np.tile(np.eye(n_lags * n_cells, k=-n_cells), (n_states, 1, 1))
    companion[:, :n_cells] = matrices.reshape(n_states, n_cells, -1)
    return abs(np.linalg.eigvals(companion)).max(axis=1)


def normalised(rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rescale each A and C so that C has the norm of the identity, and no negative trace."""
    norm = np.linalg.norm(cols, axis=(-2, -1)) / np.sqrt(cols.shape[-1])
    factor = np.where(np.trace(cols, axis1=-2, axis2=-1) < 0, -norm, norm)[..., None, None]
    identity = np.broadcast_to(np.eye(cols.shape[-1]), cols.shape).copy()
    return rows * factor, np.divide(cols, factor, out=identity, where=factor != 0)


def normalised_lags(params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return any A and C of `params`, `normalised`."""
    names = [each.name for each in (ROW_LAG, COL_LAG) if each.name in params]
    return (
        dict(zip(names, normalised(*map(params.__getitem__, names)), strict=True)) if names else {}
    )


def in_design(params: Mapping[str, np.ndarray], old: Design, new: Design) -> dict[str, np.ndarray]:
    """Return the `mean` and any `slope` that give the same model under the `new` design."""
    places, shape = places_in(new.columns, old.columns, "covariates"), params["mean"].shape
    if old.lags > new.lags:
        raise ValueError(f"`init` has {counted(old.lags, 'lag')}, but `lags` is {new.lags}.")
    moves = (
        np.reshape(new.covariate_centre, (-1, *shape[1:]))[places] - old.covariate_centre,
        np.reshape(new.lag_centre, (-1, *shape[1:]))[: old.lags] - old.lag_centre,
    )
    moved = {"mean": (params["mean"] + effect(params, *(x[None] for x in moves))).reshape(shape)}
    if new.columns:
        moved[SLOPE.name] = np.zeros((shape[0], len(new.columns), *shape[1:]))
        moved[SLOPE.name][:, places] = params.get(SLOPE.name, 0)
    return moved


def spreads(y: xr.DataArray, regressors: Regressors) -> np.ndarray:
    """Return each covariate's variance over the scored cells of `y`, (covariate, row, col)."""
    scored = ~np.isnan(y.to_numpy())
    squares = (np.broadcast_to(x * x, y.shape) for x in regressors.covariates)
    return np.reshape([x.mean(axis=(0, 1), where=scored) for x in squares], (-1, *y.shape[2:]))


def prior_scales(
    prior: Prior, slope_dims: SlopeDims, y: xr.DataArray, regressors: Regressors
) -> dict[str, np.ndarray]:
    """Return the standard deviations of the normal priors, for the axes after state and lag.

    The two of the matrix form are one prior on A ⊗ C, whose log-density is −½ ‖A/a‖² ‖C/c‖².
    """
    variances, slope = positive_variances(cell_moments(y.to_numpy())[1]), spreads(y, regressors)
    for column, dims in enumerate(slope_dims):
        shared = tuple(axis for axis, dim in enumerate((ROW, COL)) if dim not in dims)
        own, of_x = (x.mean(axis=shared, keepdims=True) for x in (variances, slope[column]))
        slope[column] = prior.slope_scale * np.sqrt(own) / np.sqrt(of_x)
    row_sd, col_sd = map(np.sqrt, relative_variances(variances))
    return {
        SLOPE.name: slope,
        LAG_SLOPE.name: np.full(variances.shape, prior.lag_scale),
        ROW_LAG.name: prior.lag_scale * row_sd[:, None] / row_sd,
        COL_LAG.name: np.sqrt(len(col_sd)) * col_sd[:, None] / col_sd,
    }
