"""The distribution of each missing cell given all of its unit's observed cells."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.emissions.missing import conditional_variances
from pm_mvhmm.model.classes.pairs import pairs_of
from pm_mvhmm.model.density import Densities
from pm_mvhmm.model.design import NO_REGRESSORS, Design
from pm_mvhmm.model.parameters import OFFSET, Parameters
from pm_mvhmm.panel.dims import PANEL_DIMS, TIME
from pm_mvhmm.results import components
from pm_mvhmm.results.draws import matched_draws, of_units, posterior_group, recorded_name, thinned
from pm_mvhmm.results.evaluation import Evaluation, batches
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.forecast.outlook import Outlook
from pm_mvhmm.results.forecast.paths import from_last_time
from pm_mvhmm.results.gaps import series as gaps
from pm_mvhmm.results.gaps.first_matrices import FirstMatrices
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import name_place

_BATCH_FLOATS = 2**24
_MOST_DRAWS = 100  # of a posterior, where each is run through the gaps


def impute(fit: Fitted, y: xr.DataArray, posterior: Any) -> xr.Dataset:
    """Return the `mean` and `sd` of every cell of `y`, and which were `missing`.

    They are those of the mixture over any draws of a `posterior`.
    """
    require_memory(3 * y.nbytes, "Imputing this panel")
    fit.design.require_chain(y)
    terms, missing = fit.model.terms, np.isnan(y.to_numpy(), order="C")
    gaps.warn_of_average_chain(y, terms)
    gaps.warn_of_missing_covariates(y, terms, missing.any(axis=(1, 2, 3)))
    start = _first_time(fit, y, posterior)
    used = y[:, start:]
    draws = [fit.params]
    if posterior is not None:
        draws = matched_draws(fit, posterior, used[:, terms.reach :])
    draws = [*map(pairs_of, draws)]
    if terms.past:
        found = _through_the_past(used, thinned(draws, _MOST_DRAWS), fit.first_matrices)
    else:
        scored, regressors = Design.of(terms, needs_chain=False).apply(used)
        for term in terms.of_mean:  # A missing cell needs them too.
            regressors = regressors.with_term(term, term.future_values(used))
        found = _mixed(impute_exactly(Evaluation(scored, draw, regressors)) for draw in draws)
    mean, sd = (np.pad(x, [(0, 0), (start, 0), (0, 0), (0, 0)]) if start else x for x in found)
    np.copyto(mean, y, where=~missing)  # An observed cell may have been left out.
    sd[~missing] = 0
    variables = {"mean": mean, "sd": sd, "missing": missing}
    return labelled(y, {name: (PANEL_DIMS, array) for name, array in variables.items()})


def _first_time(fit: Fitted, y: xr.DataArray, posterior: Any) -> int:
    """Count the times that a selection left out for other models' sake, if an offset lacks them."""
    n_unscored = fit.design.reach - fit.model.terms.reach
    offset = None if posterior is None else posterior_group(posterior).get(recorded_name(OFFSET))
    if not n_unscored or offset is None or TIME not in offset.dims:
        return 0
    if len(places := np.argwhere(np.isnan(y[:, :n_unscored].to_numpy()))):
        raise ValueError(
            f"A cell is missing at {name_place(y, tuple(places[0][:2]))}, where the draws have no "
            "offset, since the fit's selection did not score that time. Refit the model with `fit`."
        )
    return n_unscored


def _mixed(parts: Iterator[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation of an equal mixture, from those of its `parts`."""
    first, sd = next(parts)
    count, departures, squares = 1, 0.0, 0.0
    for mean, own_sd in parts:  # Departures from the first lose no digits to a large level.
        count, departures = count + 1, departures + (mean - first)
        squares = squares + (mean - first) ** 2 + own_sd**2
    if count == 1:
        return first, sd
    return first + departures / count, np.sqrt(
        (sd**2 + squares) / count - (departures / count) ** 2
    )


def _through_the_past(
    y: xr.DataArray, draws: Sequence[Parameters], first: FirstMatrices
) -> tuple[np.ndarray, np.ndarray]:
    mean, sd, params = y.to_numpy().copy(order="C"), np.zeros(y.shape), draws[0]
    rng = np.random.default_rng(0)  # The same fit always gives the same answer.
    outlook = Outlook(y, params.terms, first, NO_REGRESSORS, steps=0)
    is_exact = params.n_states == 1 and not params.family.names  # There is only one path.
    by_unit = np.zeros(len(y), int) if is_exact else outlook.n_blank
    for n_blank in np.unique(by_unit).tolist():
        units, end = np.flatnonzero(by_unit == n_blank), y.shape[1] - n_blank
        own, own_draws = outlook.of_units(units).rewound(n_blank), of_units(draws, units)
        mean[units, :end], sd[units, :end] = _within_series(own.y, own_draws, first, rng)
        if n_blank:  # Nothing follows these times, so they are a forecast.
            ahead = from_last_time(own, own_draws, np.empty(0), rng)[1]
            mean[units, end:], sd[units, end:] = ahead.reshape(*ahead.shape[:3], *y.shape[2:])
    return mean, sd


def _within_series(
    y: xr.DataArray,
    draws: Sequence[Parameters],
    first: FirstMatrices,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    mean, sd = y.to_numpy().copy(order="C"), np.zeros(y.shape)
    incomplete = np.flatnonzero(np.isnan(mean).any(axis=(1, 2, 3)))
    most = gaps.n_paths_for(len(draws))
    for batch in batches(len(incomplete), gaps.floats_for(y, draws[0]), _BATCH_FLOATS):
        units = incomplete[batch]
        by_draw = (
            gaps.moments(y[units], draw, first, most, rng) for draw in of_units(draws, units)
        )
        departure, square = reduce(np.add, by_draw) / len(draws)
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
