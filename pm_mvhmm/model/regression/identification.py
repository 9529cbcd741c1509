"""Whether the data can tell each covariate's slope from the constant and from the other terms."""

from collections.abc import Iterable, Sequence
from typing import Any, Final

import numpy as np
import xarray as xr

from pm_mvhmm.model.priors import WIDEST
from pm_mvhmm.model.regression.part import spreads
from pm_mvhmm.model.terms import CELL, Terms, slope_numbers
from pm_mvhmm.panel.covariates import Column, names_of
from pm_mvhmm.panel.design import Design, Regressors
from pm_mvhmm.panel.dims import COL, ROW, STATE
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import show, show_some

_ROUNDING: Final = 1e-13  # a standard deviation this small beside the values themselves
_LEAST_UNEXPLAINED: Final = 1e-10  # of a regressor's variance, by the others

_SHARE: Final = " Or share its slope between the cells, as in covariates={name: ['state']}."


def require_identified(
    y: xr.DataArray, regressors: Regressors, design: Design, terms: Terms
) -> None:
    """Refuse a covariate that is constant or collinear over the scored cells of `y`."""
    require_squarable(design.columns, regressors.covariates)
    # Each cell's own lags join in, in either form, since a covariate may repeat one of them.
    numbers = slope_numbers(terms.with_lags(terms.lags, CELL).cellwise_dims, (1, *y.shape[2:]))[0]
    require_memory(8 * 4.0 * (numbers.max() + 1) ** 2, "Checking the covariates")
    products, counts = np.zeros((numbers.max() + 1,) * 2), y.count(y.dims[:2]).to_numpy()
    for cell in np.ndindex(y.shape[2:]):
        own, series = numbers[:, *cell], [*regressors.covariates, *regressors.lagged[: terms.lags]]
        products[np.ix_(own, own)] += _scatter(y, series, cell, np.ones(y.shape[:2]))

    slopes = numbers[: len(design.columns)]
    noise = np.bincount(slopes.ravel(), (counts * (_ROUNDING * design.covariate_centre) ** 2).flat)
    if (is_constant := (products.diagonal()[: len(noise)] <= noise)[slopes]).any():
        column, row, col = np.argwhere(is_constant)[0]
        raise ValueError(
            f"The covariate {design.columns[column].label!r} is constant over the units and times "
            f"at row {show(y.get_index(ROW)[row])}, col {show(y.get_index(COL)[col])}, where the "
            f"mean already has a constant. Leave it out.{_SHARE * (not is_constant[column].all())}"
        )
    involved = _in_a_relation(products)[numbers].any(axis=(1, 2))
    others = " and the lags" * bool(involved[len(design.columns) :].any())
    _refuse_collinear(design.columns, involved, others)


def require_squarable(columns: Sequence[Column], centred: Iterable[np.ndarray]) -> None:
    """Refuse a covariate that is too wide, or too narrow, to have a variance."""
    for column, values in zip(columns, centred, strict=True):
        if (size := abs(values).max()) and not 1 / WIDEST < size < WIDEST:
            raise ValueError(
                f"The covariate {column.name!r} spans {size:.3g}, so its variance is beyond what "
                "floating point can hold. Rescale it."
            )


def require_independent(
    columns: Sequence[Column], centre: Sequence[float], covariance: np.ndarray, argument: str
) -> None:
    """Refuse the columns of an `argument` if they are constant or collinear."""
    for column, average, variance in zip(columns, centre, covariance.diagonal(), strict=True):
        if np.sqrt(variance) <= _ROUNDING * abs(average):
            raise ValueError(
                f"The covariate {column.name!r} of `{argument}` is constant, but for rounding "
                "error, so it has no slope. Leave it out."
            )
    _refuse_collinear(columns, _in_a_relation(covariance), f" of `{argument}`")


def _refuse_collinear(columns: Sequence[Column], involved: np.ndarray, others: str) -> None:
    if columns := [each for each, is_in in zip(columns, involved, strict=False) if is_in]:
        raise ValueError(
            f"The covariates {show_some(names_of(columns), 12)}{others} are collinear: one is a "
            "linear function of the rest, so their slopes cannot be told apart. Leave one out."
        )


def unmeasured_slopes(
    y: xr.DataArray, regressors: Regressors, terms: Terms, probs: np.ndarray
) -> list[tuple[int, int]]:
    """List each (column, state) with a slope of its own, in which the covariate hardly varies.

    All of such a state's matrices say less about the slope than one average matrix would.
    """
    found, overall = [], spreads(y, regressors)
    numbers = slope_numbers(terms.slope_dims, (1, *y.shape[2:])).ravel()
    for state in range(probs.shape[2]):
        within = np.empty(overall.shape)
        for cell in np.ndindex(y.shape[2:]):
            within[:, *cell] = _scatter(
                y, regressors.covariates, cell, probs[..., state]
            ).diagonal()
        excess = np.bincount(numbers, (within - overall).flat)
        is_flat = (excess < 0)[numbers].reshape(len(overall), -1).any(axis=1)
        found += [
            (c, state) for c in np.flatnonzero(is_flat).tolist() if STATE in terms.slope_dims[c]
        ]
    return found


def _scatter(
    y: xr.DataArray, series: Sequence[np.ndarray], cell: Any, weights: np.ndarray
) -> np.ndarray:
    """Return the weighted scatter of one cell's regressors, where that is scored."""
    scored = ~np.isnan(y.to_numpy()[:, :, *cell]) & (weights > 0)
    values = np.array([np.broadcast_to(x, y.shape)[:, :, *cell][scored] for x in series])
    if scored.any():
        values -= values[:, :1]  # A constant then has no rounding error.
        values -= np.average(values, 1, weights[scored], keepdims=True)
    return (values * weights[scored]) @ values.T


def _in_a_relation(products: np.ndarray) -> np.ndarray:
    """Mark the regressors that take part in a linear relation, from their scatter."""
    norms = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    unexplained, directions = np.linalg.eigh(products / norms / norms[:, None])
    return (abs(directions[:, unexplained < _LEAST_UNEXPLAINED]) > 1e-4).any(axis=1)
