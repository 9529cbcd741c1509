"""The distribution of each missing cell given all of its unit's observed cells."""

from functools import reduce

import numpy as np
import xarray as xr

from pm_mvhmm.emissions.missing import conditional_variances
from pm_mvhmm.model.density import Densities
from pm_mvhmm.model.design import NO_REGRESSORS, Design
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.panel.dims import PANEL_DIMS
from pm_mvhmm.results import components
from pm_mvhmm.results.evaluation import Evaluation, batches
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.forecast.outlook import Outlook
from pm_mvhmm.results.forecast.paths import from_last_time
from pm_mvhmm.results.gaps import sweeps as gaps
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.support.memory import require_memory

_BATCH_FLOATS = 2**24


def impute(fit: Fitted, y: xr.DataArray) -> xr.Dataset:
    """Return the `mean` and `sd` of every cell of `y`, and which were `missing`."""
    require_memory(3 * y.nbytes, "Imputing this panel")
    fit.design.require_chain(y)
    params, terms, missing = fit.params, fit.model.terms, np.isnan(y.to_numpy(), order="C")
    gaps.warn_of_average_chain(y, terms)
    gaps.warn_of_missing_covariates(y, terms, missing.any(axis=(1, 2, 3)))
    if terms.past:
        mean, sd = _through_the_past(y, params, gaps.FirstMatrices.like(fit.y, terms.reach))
    else:
        scored, regressors = Design.of(terms, needs_chain=False).apply(y)
        for term in terms.of_mean:  # A missing cell needs them too.
            regressors = regressors.with_term(term, term.future_values(y))
        mean, sd = impute_exactly(Evaluation(scored, params, regressors))
        np.copyto(mean, y, where=~missing)  # An observed cell may have been left out.
        sd[~missing] = 0
    variables = {"mean": mean, "sd": sd, "missing": missing}
    return labelled(y, {name: (PANEL_DIMS, array) for name, array in variables.items()})


def _through_the_past(
    y: xr.DataArray, params: Parameters, first: gaps.FirstMatrices
) -> tuple[np.ndarray, np.ndarray]:
    mean, sd = y.to_numpy().copy(order="C"), np.zeros(y.shape)
    rng = np.random.default_rng(0)  # The same fit always gives the same answer.
    outlook = Outlook(y, params.terms, first, NO_REGRESSORS, steps=0)
    is_exact = params.n_states == 1 and not params.family.names  # There is only one path.
    by_unit = np.zeros(len(y), int) if is_exact else outlook.n_blank
    for n_blank in np.unique(by_unit).tolist():
        units, end = np.flatnonzero(by_unit == n_blank), y.shape[1] - n_blank
        own = outlook.of_units(units).rewound(n_blank)
        mean[units, :end], sd[units, :end] = _within_series(own.y, params, first, rng)
        if n_blank:  # Nothing follows these times, so they are a forecast.
            ahead = from_last_time(own, [params], np.empty(0), rng)[1]
            mean[units, end:], sd[units, end:] = ahead.reshape(*ahead.shape[:3], *y.shape[2:])
    return mean, sd


def _within_series(
    y: xr.DataArray,
    params: Parameters,
    first: gaps.FirstMatrices,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    mean, sd = y.to_numpy().copy(order="C"), np.zeros(y.shape)
    incomplete = np.flatnonzero(np.isnan(mean).any(axis=(1, 2, 3)))
    for batch in batches(len(incomplete), gaps.floats_for(y, params), _BATCH_FLOATS):
        units = incomplete[batch]
        sweeps = gaps.sweeps(y[units], params, first, gaps.N_SWEEPS, rng)
        departure, square = reduce(np.add, (each.cells.moments for each in sweeps)) / gaps.N_SWEEPS
        unit, time, row, col = np.nonzero(np.isnan(mean[units]))
        mean[units[unit], time, row, col] = first.mean[row, col] + departure
        sd[units[unit], time, row, col] = np.sqrt(square - departure**2)
    return mean, sd


def impute_exactly(model: Evaluation) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation of every cell, where no mean depends on a cell."""
    parts, values = components.components_of(model.params), model.y.to_numpy()
    probs = model.smooth()[1].reshape(-1, model.params.n_states)
    missing, mean, sd = np.isnan(values, order="C"), values.copy(order="C"), np.zeros(values.shape)
    for occasions, found in model.densities(missing.any(axis=(2, 3))):
        given = (parts, found.distance[:, parts.state], found.n_observed)
        weights = probs[occasions][:, parts.state] * components.shares_given(*given)
        factor, law = components.spread_given(*given)
        factor = np.where(weights > 0, factor * law.variance, 0)

        at, cell = np.nonzero(missing.reshape(len(probs), -1)[occasions])
        by_state = _in_each_state(model, occasions[at], cell, found)
        centres, variances = (each[:, parts.state] for each in by_state)
        mixed = np.average(centres, axis=1, weights=weights[at])
        squares = factor[at] * variances + (centres - mixed[:, None]) ** 2
        places = occasions[at] * values[0, 0].size + cell
        mean.flat[places], sd.flat[places] = mixed, np.sqrt((weights[at] * squares).sum(axis=1))
    return mean, sd


def _in_each_state(
    model: Evaluation, occasion: np.ndarray, cell: np.ndarray, found: Densities
) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal means and variances of the missing cells, both (missing cell, state)."""
    means = model.mean_at(occasion)
    means = means.reshape(*means.shape[:2], -1)[np.arange(len(means)), :, cell]
    variances = components.cell_variances(model.params).T[cell]
    # Those hold for a wholly missing matrix. The others are conditioned on their observed cells.
    has_observed = found.n_observed[np.unique(occasion, return_inverse=True)[1], 0] > 0
    means[has_observed] = found.conditionals.mean.T
    variances[has_observed] = conditional_variances(found.cells, found.conditionals).T
    return means, variances
