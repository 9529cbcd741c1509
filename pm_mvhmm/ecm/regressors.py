"""A model's terms as ECM sees them: standardised regressors, and rows of coefficients."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, Final, NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.emissions.cells import MOST_CELLS_IF_SMALL
from pm_mvhmm.emissions.distance import Indicators
from pm_mvhmm.model.design import NO_REGRESSORS, Regressors
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.model.regression.coefficients import Regression
from pm_mvhmm.model.slopes import SLOPE_DIMS, slope_numbers
from pm_mvhmm.model.term_set import Terms, slope_dims_in
from pm_mvhmm.panel.dims import STATE

# With fewer, a covariate's indicators are quicker as series.
_LEAST_INDICATORS: Final = 8
# Cellwise slopes of a state. Fewer are quicker to solve for directly.
_MANY_SLOPES: Final = MOST_CELLS_IF_SMALL


_Regressor = tuple[str, int]  # the name of its term, and its place in that
_Shapes = dict[_Regressor, tuple[int, ...]]  # over the rows and columns, 1 where they share it


class Tabulated(NamedTuple):
    """A panel's standardised regressors."""

    series: np.ndarray  # (unit, time, series) the mean's, but for those that `levels` stands for
    levels: np.ndarray  # (unit, time, covariate) as in `Indicators`
    of_chain: Regressors

    def in_windows(self, units: np.ndarray, times: np.ndarray) -> "Tabulated":
        """Return them at some (window, 1) `units` and (window, time) `times`."""

        def part(x: np.ndarray) -> np.ndarray:
            return x[units if len(x) > 1 else [[0]], times if x.shape[1] > 1 else [[0]]]

        of_chain = Regressors({}, part(self.of_chain.initial), part(self.of_chain.transition))
        return Tabulated(self.series[units, times], self.levels[units, times], of_chain)


class Standardisation(NamedTuple):
    """How a panel's regressors become series of a similar size, and what that does to slopes."""

    terms: Terms  # of all the models
    divisors: dict[str, Any]  # of each term's regressors
    categories: list[list[_Regressor]]  # those that are kept as `Indicators`, by covariate
    series: dict[str, np.ndarray]  # for each term of the mean, (regressor, cell) the series of each
    units: dict[str, np.ndarray]  # of each parameter: in the data's units, what ECM sees as 1
    prior_sd: dict[str, np.ndarray]  # of each, in ECM's units; empty without a prior

    @classmethod
    def of(
        cls,
        y: xr.DataArray,
        regressors: Regressors,
        models: Iterable[Model],
        prior: Prior | None,
        cell_units: np.ndarray,
    ) -> "Standardisation":
        """Measure it, for fitting `models` to ``y / cell_units``."""
        terms = Terms(dict.fromkeys(term for model in models for term in model.terms))
        divisors: dict[str, Any] = {}
        units: dict[str, np.ndarray] = {}
        prior_sd: dict[str, np.ndarray] = {}
        for term in terms.of_mean:
            divisors[term.name], own = term.divisors(y, regressors.of_term(term), cell_units)
            units |= own
            if prior:
                in_data = term.prior_sd(prior, y, regressors.of_term(term))
                prior_sd |= {name: sd / own[name] for name, sd in in_data.items()}
        shapes = {
            (name, at): np.broadcast_shapes(values.shape[2:], np.shape(divisors[name][at]))
            for name, series in regressors.of_mean.items()
            for at, values in enumerate(series if name in divisors else ())
        }
        for each in terms.of_chain:
            sd, slope = np.sqrt(each.spread(y, regressors.of_term(each)).diagonal()), each.slope
            divisors[each.name] = sd
            units[slope.name] = 1 / sd.reshape(-1, *[1] * (len(slope.dims) - 1))
            if prior:
                prior_sd[slope.name] = np.array(each.prior_sd(prior))
        categories = _categories(terms, shapes) if cell_units.size <= MOST_CELLS_IF_SMALL else []
        series = _number_series([key for own in categories for key in own], shapes, y.shape[2:])
        return cls(terms, divisors, categories, series, units, prior_sd)

    @property
    def _indicators(self) -> list[_Regressor]:
        return [key for category in self.categories for key in category]

    def indicators(self, levels: np.ndarray) -> Indicators:
        """Complete a table of `levels`."""
        centres = {term.name: term.centre for term in self.terms.exogenous}
        step = np.array([1 / self.divisors[name][at] for name, at in self._indicators])
        shares = np.array([centres[name][at].flat[0] for name, at in self._indicators])
        return Indicators(levels, -shares * step, step)

    def tabulate(self, regressors: Regressors, shape: tuple[int, ...]) -> Tabulated:
        """Standardise the `regressors` of any panel with so many units and times."""
        numbers = {key: number for number, key in enumerate(self._indicators)}
        levels = np.full((*shape, len(self.categories)), float(len(numbers)))
        for own, category in zip(np.moveaxis(levels, 2, 0), self.categories, strict=True):
            for name, at in category:  # An indicator is centred on its share.
                np.copyto(own, numbers[name, at], where=regressors.of_mean[name][at][..., 0, 0] > 0)
        blocks, of_chain = [np.empty((*shape, 0))], NO_REGRESSORS
        for name in self.series:
            for at, values in enumerate(regressors.of_mean[name]):
                if (name, at) not in numbers:
                    values = (values / self.divisors[name][at]).reshape(*values.shape[:2], -1)
                    blocks.append(np.broadcast_to(values, shape + values.shape[2:]))
        for term in self.terms.of_chain:
            of_chain = of_chain.with_term(term, regressors.of_term(term) / self.divisors[term.name])
        return Tabulated(np.concatenate(blocks, axis=2), levels, of_chain)


def _categories(terms: Terms, shapes: _Shapes) -> list[list[_Regressor]]:
    """List the indicators of each covariate that has many, which all the cells share."""
    by_covariate = defaultdict(list)
    for term in terms.exogenous:
        for at, column in enumerate(term.columns):
            if column.level and shapes[term.name, at] == (1, 1):
                by_covariate[column.name].append((term.name, at))
    return [own for own in by_covariate.values() if len(own) >= _LEAST_INDICATORS]


def _number_series(
    first: list[_Regressor], shapes: _Shapes, shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Give each regressor its series. The cells that share a regressor share its series too."""
    numbers, count = {}, 0
    for key in dict.fromkeys([*first, *shapes]):
        own = count + np.arange(math.prod(shapes[key])).reshape(shapes[key])
        numbers[key], count = np.broadcast_to(own, shape).ravel(), count + own.size
    by_term = defaultdict(list)
    for name, at in shapes:
        by_term[name].append(numbers[name, at])
    return {name: np.array(own) for name, own in by_term.items()}


class PackedRegression(NamedTuple):
    """A model's mean, as the kernels take it."""

    regression: Regression
    by_cell: np.ndarray  # (cell, term) the rows that it takes of the table of series
    indicators: Indicators


def pack_regression(
    standardisation: Standardisation, indicators: Indicators, model: Model, shape: tuple[int, int]
) -> PackedRegression:
    """Describe the mean of `model`, on a panel that has these `indicators`."""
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
    rows = series - len(indicators.off)
    if (rows >= 0).all():
        series, indicators = rows, Indicators(*(each[:0] for each in indicators))
    n_cellwise, n_series = len(cellwise), int(series.max(initial=-1)) + 1
    of_cells, bilinear = rows[:n_cellwise], rows[n_cellwise:]
    by_cell = np.hstack([of_cells[of_cells[:, 0] >= 0].T, np.tile(bilinear.ravel(), (n_cells, 1))])
    counts = len(own), len(shared), len(bilinear), *shape
    has_many = len(distinct) > _MANY_SLOPES and not len(bilinear)
    packed = Regression(n_series, series[:n_cellwise].ravel(), unknown, ridge[0], *counts, has_many)
    return PackedRegression(packed, by_cell, indicators)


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
