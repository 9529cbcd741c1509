"""Covariates in the mean: coordinates of the panel, each with a slope by state, row and column."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Final, Self

import numpy as np
import xarray as xr

from pm_mvhmm.model.declarations import Parameter, Sizes
from pm_mvhmm.model.priors import Prior, cell_moments, positive_variances
from pm_mvhmm.model.slopes import (
    SLOPE_DIMS,
    SlopeDims,
    averages,
    centred,
    dims_among,
    last_times,
    slope_numbers,
)
from pm_mvhmm.model.term import Arrays, MeanTerm, Series
from pm_mvhmm.panel.covariates import (
    ROUNDING,
    Column,
    as_names,
    column_values,
    find_columns,
    in_a_relation,
    places_in,
    refuse_collinear,
    require_squarable,
)
from pm_mvhmm.panel.dims import COL, ROW, STATE
from pm_mvhmm.panel.marks import weights_of
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import show

COVARIATE: Final = "covariate"
SLOPE: Final = Parameter("slope", (STATE, COVARIATE, ROW, COL))

_MOST_NAMED: Final = 4
_TINY: Final = np.finfo(float).tiny  # for a state that never has a cell


@dataclass(frozen=True)
class Covariates(MeanTerm):
    """Numbers as they are, and categories as indicators against their first level."""

    name = "covariates"
    dim = COVARIATE
    declared = (SLOPE,)

    @classmethod
    def asked_for(cls, arguments: Mapping[str, Any]) -> list[Self | None]:
        """Check `covariates`: a list of names, or a dict from each to the dims of its slope."""
        given = arguments[cls.name]
        names, slope_dims = as_names(given, cls.name, takes_dims=True), []
        for name in names:
            dims = dims_among(given[name], SLOPE_DIMS) if isinstance(given, Mapping) else SLOPE_DIMS
            if dims is None:
                raise ValueError(
                    f"The slope of the covariate {name!r} may vary over any of {list(SLOPE_DIMS)}, "
                    f"or over none, as [], but not over {given[name]!r}."
                )
            slope_dims.append(dims)
        return [cls(tuple(map(Column, names)), tuple(slope_dims)) if names else None]

    def fitted_to(self, y: xr.DataArray, scored: np.ndarray) -> Self:
        """Find the levels that the scored cells have, and centre each column on its average."""
        later, dims = last_times(y, scored), dict(zip(self.names, self.slope_dims, strict=False))
        columns = tuple(each for name in self.names for each in find_columns(later, name, scored))
        centre = averages(column_values(later, columns, scored), scored, weights_of(y))
        return type(self)(columns, tuple(dims[each.name] for each in columns), centre)

    @property
    def arguments(self) -> dict[str, Any]:
        """The dims of each covariate's slope."""
        pairs = zip(self.columns, self.slope_dims, strict=True)
        return {self.name: {column.name: list(dims) for column, dims in pairs}}

    def values(self, y: xr.DataArray, scored: np.ndarray) -> Series:
        """Return the centred columns. A level must be a known one where a cell is `scored`."""
        columns = column_values(last_times(y, scored), self.columns, scored)
        return tuple(map(centred, columns, self.centre))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The slopes."""

        def n_free(sizes: Sizes) -> int:
            return int(slope_numbers(self.slope_dims, sizes[:3]).max()) + 1

        return (SLOPE._replace(n_free=n_free),)

    def nearest(self, given: Arrays, sizes: Sequence[int]) -> dict[str, np.ndarray]:
        """Return the slopes that are given, or else zeros."""
        return {SLOPE.name: given.get(SLOPE.name, np.zeros((sizes[0], self.size, *sizes[1:])))}

    def carried_over(self, params: Arrays, other: Self | None) -> dict[str, np.ndarray]:
        """Give the `other` term's further columns slopes of 0, and move the mean to its centres."""
        places = places_in(other.columns if other else (), self.columns, self.name)
        assert other is not None
        slopes = other.nearest({}, params["mean"].shape)[SLOPE.name]
        slopes[:, places] = params[SLOPE.name]
        shift = other.centre[places] - self.centre
        return {"mean": self.shifted(params, shift), SLOPE.name: slopes}

    def divisors(
        self, y: xr.DataArray, values: Series, cell_units: np.ndarray
    ) -> tuple[Series, dict[str, np.ndarray]]:
        """Divide each column by one number, so that cells which share it still do."""
        sizes = np.sqrt(_mean_squares(y, values).mean(axis=(1, 2)))
        return tuple(sizes), {SLOPE.name: cell_units / sizes[:, None, None]}

    def prior_sd(self, prior: Prior, y: xr.DataArray, values: Series) -> dict[str, np.ndarray]:
        """Scale the prior to each cell and column, or to their averages where cells share it."""
        variances = positive_variances(cell_moments(y.to_numpy(), weights_of(y))[1])
        sd = _mean_squares(y, values)
        for column, dims in enumerate(self.slope_dims):
            shared = tuple(axis for axis, dim in enumerate((ROW, COL)) if dim not in dims)
            own, of_x = (x.mean(axis=shared, keepdims=True) for x in (variances, sd[column]))
            sd[column] = prior.slope_scale * np.sqrt(own) / np.sqrt(of_x)
        return {SLOPE.name: sd}

    def require_estimable(
        self, y: xr.DataArray, values: Series, others: Series, other_dims: SlopeDims
    ) -> None:
        """Refuse a covariate that is constant, or collinear, over the scored cells of `y`."""
        require_squarable(self.columns, values)
        numbers = slope_numbers(self.slope_dims + other_dims, (1, *y.shape[2:]))[0]
        require_memory(8 * 4.0 * (numbers.max() + 1) ** 2, "Checking the covariates")
        products = np.zeros((numbers.max() + 1,) * 2)
        counts = np.broadcast_to(weights_of(y)[:, None] > 0, y.shape[:2]).astype(float)
        for cell in np.ndindex(y.shape[2:]):
            own = numbers[:, *cell]
            products[np.ix_(own, own)] += _scatter(y, values + others, cell, counts)
        self._refuse_constants(y, numbers[: self.size], products.diagonal())
        involved = in_a_relation(products)[numbers].any(axis=(1, 2))
        with_others = " and the lags" if involved[self.size :].any() else ""
        refuse_collinear(self.columns, involved, with_others)

    def _refuse_constants(self, y: xr.DataArray, numbers: np.ndarray, squares: np.ndarray) -> None:
        counts = y.count(y.dims[:2]).to_numpy()
        noise = np.bincount(numbers.ravel(), (counts * (ROUNDING * self.centre) ** 2).flat)
        if not (is_constant := (squares[: len(noise)] <= noise)[numbers]).any():
            return
        column, row, col = np.argwhere(is_constant)[0]
        remedy = "Leave it out."
        if not is_constant[column].all():
            remedy += " Or share its slope between the cells, as in covariates={name: ['state']}."
        raise ValueError(
            f"The covariate {self.labels[column]!r} is constant over the units and times at row "
            f"{show(y.get_index(ROW)[row])}, col {show(y.get_index(COL)[col])}, where the mean "
            f"already has a constant. {remedy}"
        )

    def doubts(self, y: xr.DataArray, values: Series, state_probs: np.ndarray) -> str:
        """Name each state with a slope of its own, in which the covariate hardly varies.

        All of such a state's matrices say less about the slope than one average matrix would.
        """
        places, overall, scored = [], _mean_squares(y, values), ~np.isnan(y.to_numpy())
        numbers = slope_numbers(self.slope_dims, (1, *y.shape[2:])).ravel()
        for state in range(state_probs.shape[2]):
            weights = scored * state_probs[..., state, None, None]
            means = _sums(values, weights) / np.maximum(weights.sum(axis=(0, 1)), _TINY)
            within = _sums(
                (np.square(x - mean) for x, mean in zip(values, means, strict=True)), weights
            )
            excess = np.bincount(numbers, (within - overall).flat)
            is_flat = (excess < 0)[numbers].reshape(self.size, -1).any(axis=1)
            own = (at for at in np.flatnonzero(is_flat) if STATE in self.slope_dims[at])
            places += [f"{show(self.labels[at])} in state {state}" for at in own]
        if not places:
            return ""
        if len(places) > _MOST_NAMED:
            places[_MOST_NAMED:] = [f"and {len(places) - _MOST_NAMED} more"]
        return (
            "A covariate hardly varies within a state, so its slope there, and that state's "
            f"`mean`, are arbitrary: {', '.join(places)}. Let the states share the slope, as in "
            "covariates={name: ['row', 'col']}."
        )


def _mean_squares(y: xr.DataArray, values: Series) -> np.ndarray:
    """Return each column's over the scored cells of `y`, (covariate, row, col)."""
    weights = ~np.isnan(y.to_numpy()) * weights_of(y)[:, None, None, None]
    return _sums(map(np.square, values), weights) / weights.sum(axis=(0, 1))


def _sums(series: Iterable[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Sum each column over the units and times of a panel of `weights`, (covariate, row, col)."""

    @cache
    def pooled(n_units: int, n_times: int) -> np.ndarray:
        return weights.sum(axis=(0,) * (n_units == 1) + (1,) * (n_times == 1), keepdims=True)

    return np.array([np.einsum("utpr,utpr->pr", x, pooled(*x.shape[:2])) for x in series])


def _scatter(y: xr.DataArray, series: Series, cell: Any, weights: np.ndarray) -> np.ndarray:
    """Return the weighted scatter of one cell's regressors, where that is scored."""
    scored = ~np.isnan(y.to_numpy()[:, :, *cell]) & (weights > 0)
    values = np.array([np.broadcast_to(x, y.shape)[:, :, *cell][scored] for x in series])
    if scored.any():
        values -= values[:, :1]  # A constant then has no rounding error.
        values -= np.average(values, 1, weights[scored], keepdims=True)
    return (values * weights[scored]) @ values.T
