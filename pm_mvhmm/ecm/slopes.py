"""The regression in ECM's terms: standardised regressors, and each state's row of coefficients."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.scales import Scales
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.model.regression.part import (
    COL_LAG,
    LAG_SLOPE,
    ROW_LAG,
    SLOPE,
    normalised,
    parameters_of,
    prior_scales,
    spreads,
)
from pm_mvhmm.model.regression.update import Regression
from pm_mvhmm.model.terms import SLOPE_DIMS, Terms, slope_numbers
from pm_mvhmm.panel.design import Regressors
from pm_mvhmm.panel.dims import COL, COL_AUX, COVARIATE, LAG, ROW, ROW_AUX, STATE


class Standardisation(NamedTuple):
    """How a panel's regressors become series of a similar size, and what that does to slopes."""

    series: np.ndarray  # (covariate or lag, cell) the series of each
    of_parameters: dict[str, np.ndarray]  # in the data's units, the values that ECM sees as 1
    prior_sd: dict[str, np.ndarray]  # as `prior_scales`, for ECM's slopes; empty without a prior

    @property
    def first_lag(self) -> np.ndarray:
        """The series of each cell's first lag."""
        return self.series[len(self.of_parameters[SLOPE.name])]


def standardise(
    y: xr.DataArray, regressors: Regressors, terms: Terms, prior: Prior | None, scales: Scales
) -> tuple[np.ndarray, Standardisation]:
    """Return the (unit, time, series) regressors for the panel ``y / scales.cells``."""
    sizes = np.sqrt(spreads(y, regressors).mean(axis=(1, 2)))
    divisors = [*sizes, *[scales.cells] * len(regressors.lagged)]
    series: list[np.ndarray] = []
    blocks, count = [np.empty((*y.shape[:2], 0))], 0
    for values, divisor in zip([*regressors.covariates, *regressors.lagged], divisors, strict=True):
        # The cells that share a covariate share its series. Each has one of its own for a lag.
        shape = values.shape[2:] if len(series) < len(sizes) else y.shape[2:]
        numbers = np.arange(count, count := count + math.prod(shape)).reshape(shape)
        series.append(np.broadcast_to(numbers, y.shape[2:]))
        block = np.broadcast_to(values / divisor, y.shape[:2] + shape)
        blocks.append(block.reshape(*y.shape[:2], -1))
    units = {
        SLOPE.name: scales.cells / sizes[:, None, None],
        LAG_SLOPE.name: np.ones(()),
        ROW_LAG.name: scales.rows[:, None] / scales.rows,
        COL_LAG.name: scales.cols[:, None] / scales.cols,
    }
    in_data = prior_scales(prior, terms.slope_dims, y, regressors) if prior and series else {}
    prior_sd = {name: sd / units[name] for name, sd in in_data.items()}
    by_cell = np.array(series, np.int64).reshape(len(series), math.prod(y.shape[2:]))
    return np.concatenate(blocks, axis=2), Standardisation(by_cell, units, prior_sd)


def pack(
    units: Standardisation, terms: Terms, sizes: tuple[int, int, int]
) -> tuple[Regression, np.ndarray]:
    """Describe a model to the kernels, and list the series in each cell's mean, (cell, term).

    `sizes` are its numbers of states, rows and columns.
    """
    cellwise, shape = terms.cellwise_dims, sizes[1:]
    numbers = slope_numbers(cellwise, sizes)
    is_own = np.repeat(np.array([STATE in dims for dims in cellwise], bool), math.prod(shape))
    distinct, unknown = numbers[0].ravel(), np.empty(len(is_own), np.int64)
    own, unknown[is_own] = np.unique(distinct[is_own], return_inverse=True)
    shared, places = np.unique(distinct[~is_own], return_inverse=True)
    unknown[~is_own] = -1 - places

    ridge = np.zeros((1, n_coefficients(terms, shape)))
    for name, block in blocks_of(ridge, terms, shape).items() if units.prior_sd else ():
        block[:] = units.prior_sd[name] ** -2
    ridge[0, : len(distinct)] /= np.bincount(numbers.ravel())[distinct]
    series, whole = np.split(units.series[: len(terms.slope_dims) + terms.lags], [len(cellwise)])
    by_cell = np.hstack([series.T, np.tile(whole.ravel(), (series.shape[1], 1))])
    counts = len(own), len(shared), terms.matrix_lags, *shape
    n_series = int(by_cell.max(initial=-1)) + 1
    return Regression(n_series, series.ravel(), unknown, ridge[0], *counts), by_cell


def _shapes(terms: Terms, shape: tuple[int, ...]) -> dict[str, list[int]]:
    sizes = {COVARIATE: len(terms.slope_dims), LAG: terms.lags}
    sizes |= dict(zip((ROW, COL, ROW_AUX, COL_AUX), 2 * shape, strict=True))
    return {each.name: [sizes[dim] for dim in each.dims[1:]] for each in parameters_of(terms)}


def n_coefficients(terms: Terms, shape: tuple[int, ...]) -> int:
    """Count the numbers that each state has in ECM's vector, with every copy of a shared one."""
    return sum(map(math.prod, _shapes(terms, shape).values()))


def blocks_of(
    coefficients: np.ndarray, terms: Terms, shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Name the parameters in (state, coefficient) `coefficients`. Writing to them changes it."""
    blocks, start = {}, 0
    for name, own in _shapes(terms, shape).items():
        blocks[name] = coefficients[:, start : (start := start + math.prod(own))].reshape(-1, *own)
    return blocks


def as_coefficients(
    given: dict[str, np.ndarray], terms: Terms, sizes: tuple[int, int, int]
) -> np.ndarray:
    """Return the (state, coefficient) values nearest to those `given`, of any terms.

    What they lack has no effect. So a model nested in this one keeps its means.
    """
    coefficients = np.zeros((sizes[0], n_coefficients(terms, sizes[1:])))
    blocks = blocks_of(coefficients, terms, sizes[1:])
    if terms.matrix_lags:
        blocks[COL_LAG.name][:] = np.eye(sizes[2])
    if terms.matrix_lags and LAG_SLOPE.name in given:
        given = given | _as_matrix_form(given[LAG_SLOPE.name])
    if terms.lag_dims and ROW_LAG.name in given:
        own_past = np.einsum("klpp,klrr->klpr", given[ROW_LAG.name], given[COL_LAG.name])
        given = given | {LAG_SLOPE.name: own_past}
    for name in blocks.keys() & given.keys():
        blocks[name][:, : given[name].shape[1]] = given[name][:, : blocks[name].shape[1]]
    return coefficients


def _as_matrix_form(slopes: np.ndarray) -> dict[str, np.ndarray]:
    """Return the diagonal A and C nearest to cellwise lags: the same, for one row or column."""
    left, sizes, right = np.linalg.svd(slopes)
    diagonals = left[..., 0] * sizes[..., :1], right[..., 0, :]
    rows, cols = normalised(*(x[..., None] * np.eye(x.shape[-1]) for x in diagonals))
    return {ROW_LAG.name: rows, COL_LAG.name: cols}


def to_parameters(
    coefficients: np.ndarray, terms: Terms, units: Standardisation, shape: tuple[int, int]
) -> dict[str, np.ndarray]:
    """Return the regression's parameters in the data's units, and normalised."""
    blocks = {
        n: x * units.of_parameters[n] for n, x in blocks_of(coefficients, terms, shape).items()
    }
    if terms.matrix_lags:
        blocks[ROW_LAG.name], blocks[COL_LAG.name] = normalised(
            blocks[ROW_LAG.name], blocks[COL_LAG.name]
        )
    return blocks


def from_parameters(
    given: dict[str, np.ndarray], terms: Terms, units: Standardisation
) -> np.ndarray:
    """Invert `to_parameters`, as nearly as `terms` allow."""
    standardised = {
        name: given[name] / unit for name, unit in units.of_parameters.items() if name in given
    }
    return as_coefficients(standardised, terms, given["mean"].shape)


def share(coefficients: np.ndarray, terms: Terms, shape: tuple[int, int]) -> None:
    """Average the copies of each shared slope. ECM moves them together, so they must start so."""
    if any(dims != SLOPE_DIMS for dims in terms.cellwise_dims):
        numbers = slope_numbers(terms.cellwise_dims, (len(coefficients), *shape))
        numbers = numbers.reshape(len(coefficients), -1)
        slopes = coefficients[:, : numbers.shape[1]]
        slopes[:] = (np.bincount(numbers.flat, slopes.flat) / np.bincount(numbers.flat))[numbers]
