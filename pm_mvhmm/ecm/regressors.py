"""A model's terms as ECM sees them: standardised regressors, and rows of coefficients."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.compiled.lanes import WIDTH
from pm_mvhmm.compiled.matrices import aligned
from pm_mvhmm.markov.layout import table_length, table_positions
from pm_mvhmm.model.chain import INITIAL, TRANSITION, ChainData, Distribution
from pm_mvhmm.model.design import NO_REGRESSORS, Regressors, for_units
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.model.regression import Regression
from pm_mvhmm.model.slopes import SLOPE_DIMS, slope_numbers
from pm_mvhmm.model.term_set import Terms, slope_dims_in
from pm_mvhmm.panel.dims import STATE


class Standardisation(NamedTuple):
    """How a panel's regressors become series of a similar size, and what that does to slopes."""

    series: dict[str, np.ndarray]  # for each term of the mean, (regressor, cell) the series of each
    units: dict[str, np.ndarray]  # of each parameter: in the data's units, what ECM sees as 1
    prior_sd: dict[str, np.ndarray]  # of each, in ECM's units; empty without a prior


def standardise(
    y: xr.DataArray,
    regressors: Regressors,
    models: Iterable[Model],
    prior: Prior | None,
    cell_units: np.ndarray,
) -> tuple[np.ndarray, Regressors, Standardisation]:
    """Return the mean's (unit, time, series) regressors for ``y / cell_units``, and the chain's."""
    terms = Terms(dict.fromkeys(term for model in models for term in model.terms))
    found, by_name, of_chain = Standardisation({}, {}, {}), {}, NO_REGRESSORS
    for term in terms.of_mean:
        by_name[term.name], units = term.standardised(y, regressors.of_term(term), cell_units)
        found.units.update(units)
        if prior:
            in_data = term.prior_sd(prior, y, regressors.of_term(term))
            found.prior_sd.update({name: sd / units[name] for name, sd in in_data.items()})
    for each in terms.of_chain:
        values, slope = regressors.of_term(each), each.slope
        sd = np.sqrt(each.spread(y, values).diagonal())
        of_chain = of_chain.with_term(each, values / sd)
        found.units[slope.name] = 1 / sd.reshape(-1, *[1] * (len(slope.dims) - 1))
        if prior:
            found.prior_sd[slope.name] = np.array(each.prior_sd(prior))

    blocks, count = [np.empty((*y.shape[:2], 0))], 0
    for name in (name for name in regressors.of_mean if name in by_name):
        numbers = []
        for values in by_name[name]:  # The cells that share a regressor share its series.
            shape = values.shape[2:]
            own = count + np.arange(math.prod(shape)).reshape(shape)
            numbers.append(np.broadcast_to(own, y.shape[2:]).ravel())
            blocks.append(np.broadcast_to(values, y.shape[:2] + shape).reshape(*y.shape[:2], -1))
            count += own.size
        found.series[name] = np.array(numbers)
    return np.concatenate(blocks, axis=2), of_chain, found


def pack_regression(
    standardisation: Standardisation, model: Model, shape: tuple[int, int]
) -> tuple[Regression, np.ndarray]:
    """Describe a model's mean to the kernels, and list the series in each cell's, (cell, term)."""
    of_mean, n_cells = model.terms.of_mean, math.prod(shape)
    cellwise = slope_dims_in(of_mean)
    numbers = slope_numbers(cellwise, (model.n_states, *shape))
    is_own = np.repeat(np.array([STATE in dims for dims in cellwise], bool), n_cells)
    distinct, unknown = numbers[0].ravel(), np.empty(len(is_own), np.int64)
    own, unknown[is_own] = np.unique(distinct[is_own], return_inverse=True)
    shared, places = np.unique(distinct[~is_own], return_inverse=True)
    unknown[~is_own] = -1 - places

    ridge = np.zeros((1, n_coefficients(model, shape)))
    if standardisation.prior_sd:
        for name, block in blocks_of(ridge, model, shape).items():
            block[:] = standardisation.prior_sd[name] ** -2
    ridge[0, : len(distinct)] /= np.bincount(numbers.ravel())[distinct]
    by_term = (standardisation.series[term.name][: term.size] for term in of_mean)
    series = np.vstack([np.empty((0, n_cells), np.int64), *by_term])
    series, bilinear = series[: len(cellwise)], series[len(cellwise) :]
    by_cell = np.hstack([series.T, np.tile(bilinear.ravel(), (n_cells, 1))])
    counts = len(own), len(shared), len(bilinear), *shape
    n_series = int(by_cell.max(initial=-1)) + 1
    return Regression(n_series, series.ravel(), unknown, ridge[0], *counts), by_cell


def _shapes(model: Model, shape: tuple[int, ...]) -> dict[str, list[int]]:
    sizes, parameters = model.sizes(*shape), Terms(model.terms.of_mean).parameters
    return {each.name: [sizes[dim] for dim in each.dims[1:]] for each in parameters}


def n_coefficients(model: Model, shape: tuple[int, ...]) -> int:
    """Count the numbers that each state has for its mean's terms, with all shared copies."""
    return sum(map(math.prod, _shapes(model, shape).values()))


def blocks_of(
    coefficients: np.ndarray, model: Model, shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Name the parameters in (state, coefficient) `coefficients`. Writing to them changes it."""
    blocks, start = {}, 0
    for name, own in _shapes(model, shape).items():
        blocks[name] = coefficients[:, start : start + math.prod(own)].reshape(-1, *own)
        start += math.prod(own)
    return blocks


def share(coefficients: np.ndarray, terms: Terms, shape: tuple[int, int]) -> None:
    """Average the copies of each shared slope. ECM moves them together, so they must start so."""
    cellwise = slope_dims_in(terms.of_mean)
    if any(dims != SLOPE_DIMS for dims in cellwise):
        numbers = slope_numbers(cellwise, (len(coefficients), *shape))
        numbers = numbers.reshape(len(coefficients), -1)
        slopes = coefficients[:, : numbers.shape[1]]
        slopes[:] = (np.bincount(numbers.flat, slopes.flat) / np.bincount(numbers.flat))[numbers]


class ChainPatterns(NamedTuple):
    """The chain's standardised regressors, laid out as in `ChainData`."""

    by_unit: bool  # whether the moves' vary so
    by_time: bool
    tables: Mapping[str, np.ndarray]  # (regressor, pattern) for `initial` and for `transition`

    @classmethod
    def of(cls, regressors: Regressors, units: np.ndarray, n_times: int) -> "ChainPatterns":
        """Lay them out for some `units`, and their first `n_times`."""
        initial, moves = (for_units(x, units) for x in (regressors.initial, regressors.transition))
        moves = moves[:, 1:n_times] if moves.shape[1] > 1 and n_times > 1 else moves[:, :1]
        by_unit, by_time = len(moves) > 1, moves.shape[1] > 1
        n_lanes = len(units) if by_unit else min(WIDTH, len(units))
        tables = {
            INITIAL.name: _table(initial, len(units)),
            TRANSITION.name: _table(moves, n_lanes),
        }
        return cls(by_unit, by_time, tables)

    def for_run(self, model: Model, prior_sd: Mapping[str, np.ndarray]) -> ChainData:
        """Return them as the kernels take them, with room for one run's weights."""
        distributions = []
        for target, n_rows in ((INITIAL.name, 1), (TRANSITION.name, model.n_states)):
            term, table = model.terms.of_distribution(target), self.tables[target]
            is_shared = np.array([False, *(term.is_shared if term else ())], np.int64)
            ridge = float(prior_sd[term.slope.name] ** -2) if term and prior_sd else 0.0
            distributions.append(
                Distribution(table, is_shared, ridge, aligned(n_rows, table.shape[1]))
            )
        return ChainData(self.by_unit, self.by_time, *distributions)


_NO_PATTERNS = Distribution(np.empty((0, 0)), np.zeros(1, np.int64), 0.0, np.empty((0, 0)))
#: What the kernels take for a chain without terms.
CONSTANT_CHAIN = ChainData(False, False, _NO_PATTERNS, _NO_PATTERNS)


def _table(values: np.ndarray, n_units: int) -> np.ndarray:
    _, n_times, n_columns = values.shape
    table = aligned(1 + n_columns, table_length(n_units * n_times))
    table[0], table[1:] = 1, 0
    table[1:].T[table_positions(n_units, n_times)] = values
    return table


def in_windows(regressors: Regressors, units: np.ndarray, times: np.ndarray) -> Regressors:
    """Return the chain's `regressors` at some (window, 1) `units` and (window, time) `times`."""

    def part(values: np.ndarray) -> np.ndarray:
        return values[units if len(values) > 1 else [[0]], times if values.shape[1] > 1 else [[0]]]

    return Regressors({}, part(regressors.initial), part(regressors.transition))
