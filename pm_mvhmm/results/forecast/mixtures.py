"""The distribution of future matrices: a mixture over the states, and any classes and draws."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model.chain import probs_ahead
from pm_mvhmm.model.classes.pairs import by_class, pairs_of
from pm_mvhmm.model.parameters import OFFSET, Parameters
from pm_mvhmm.panel.dims import COL, ROW, STATE, STEP, UNIT
from pm_mvhmm.results import components
from pm_mvhmm.results.averages import average_of
from pm_mvhmm.results.draws import are_refits, matched_draws, of_units, thinned
from pm_mvhmm.results.evaluation import batches
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.forecast.offset import future_offsets, with_future
from pm_mvhmm.results.forecast.outlook import Outlook
from pm_mvhmm.results.forecast.paths import MOST_DRAWS, look_ahead
from pm_mvhmm.results.forecast.quantiles import Scalars, mixture_moments, mixture_quantiles
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import warn

QUANTILE: Final = "quantile"

# Each batch of units evaluates all the components afresh, so batches are larger than elsewhere.
_BATCH_FLOATS: Final = 2**25
_FLOATS_A_QUANTILE: Final = 200


def forecast(
    fit: Fitted,
    steps: int,
    y: xr.DataArray,
    quantiles: Any,
    posterior: Any,
    covariates: Any,
    offset: Any,
    random_seed: Any,
) -> xr.Dataset:
    """Forecast past the end of the history `y`, giving each draw of a `posterior` equal weight."""
    outlook = Outlook.of(fit, y, steps, covariates)
    scored = outlook.y[:, fit.model.terms.reach :]
    draws = [fit.params] if posterior is None else matched_draws(fit, posterior, scored)
    future = future_offsets(offset, posterior, draws, y, steps)
    if fit.model.terms.past:
        _warn_if_explosive(
            fit.params if posterior is None or are_refits(posterior) else average_of(draws)
        )
    levels = _as_levels(quantiles)
    floats_a_step = draws[0].n_states * fit.model.classes.size + (2 + len(levels)) * y[0, 0].size
    _require_memory(float(len(y)) * steps * floats_a_step, steps)
    if fit.model.terms.of_mean or len(future) > 1 or "mean" in draws[0].varying:
        if OFFSET in draws[0].varying or future.any():
            draws = with_future(
                thinned(draws, MOST_DRAWS), thinned(future, MOST_DRAWS), scored.shape[1], steps
            )
        state_probs, summaries = look_ahead(outlook, [*map(pairs_of, draws)], levels, random_seed)
    else:
        state_probs, summaries = _shared_mixtures(outlook, [*map(pairs_of, draws)], levels)
        shift = np.broadcast_to(future[0], (*future.shape[1:3], *y.shape[2:]))
        is_location = np.arange(len(summaries)) != 1  # All but the standard deviation move.
        summaries[is_location] += shift.reshape(*shift.shape[:2], -1)

    dims, summaries = (UNIT, STEP, ROW, COL), summaries.reshape(-1, len(y), steps, *y.shape[2:])
    variables = {
        "state_probs": ((UNIT, STEP, STATE), by_class(state_probs, fit.model.n_states).sum(axis=2)),
        "mean": (dims, summaries[0]),
        "sd": (dims, summaries[1]),
        "quantiles": ((QUANTILE, *dims), summaries[2:]),
    }
    return labelled(y, variables, step=np.arange(1, steps + 1), quantile=levels)


def _warn_if_explosive(params: Parameters) -> None:
    """Say that a forecast may grow without bound, if a state's lags have a root above 1."""
    if (past := params.terms.past) and (roots := past.largest_roots(params)).max() > 1:
        warn(
            f"The lags of state {roots.argmax()} are explosive: their largest root is "
            f"{roots.max():.4g}. A series grows without bound while it stays in that state, so do "
            "not trust a forecast of many steps. Fit differences, or a trend as a covariate, after "
            "taking logarithms if the series grows by a steady percentage."
        )


def _require_memory(n_floats: float, steps: int) -> None:
    require_memory(8 * n_floats, f"A forecast of {steps:,} steps", "Ask for fewer steps or units.")


def _shared_mixtures(
    outlook: Outlook, draws: Sequence[Parameters], levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Do as `look_ahead`, exactly, for constant means: all units then mix the same components."""
    (parts, cells), y, steps = _components(draws), outlook.y, outlook.steps
    floats_a_unit = (2 * steps + 3) * (len(parts.state) + _FLOATS_A_QUANTILE * len(levels))
    _require_memory(floats_a_unit, steps)
    state_probs = np.empty((len(y), steps, draws[0].n_states))
    summaries = np.empty((2 + len(levels), len(y), steps, len(cells)))
    for units in batches(len(y), floats_a_unit, _BATCH_FLOATS):
        state_probs[units], weights = _weights(
            outlook.of_units(units), of_units(draws, units), parts
        )
        for cell, scalars in enumerate(cells):
            rows = [
                *mixture_moments(weights, scalars),
                *mixture_quantiles(weights, scalars, levels),
            ]
            summaries[:, units, :, cell] = np.reshape(rows, (len(rows), -1, steps))
    return state_probs, summaries


def _as_levels(quantiles: Any) -> np.ndarray:
    levels = np.atleast_1d(quantiles)
    is_numeric = levels.ndim == 1 and levels.dtype.kind == "f"
    if not (is_numeric and ((levels > 0) & (levels < 1)).all() and pd.Index(levels).is_unique):
        raise ValueError(
            "`quantiles` must be distinct probabilities between 0 and 1, such as (0.05, 0.95), "
            f"not {quantiles!r}."
        )
    return levels.astype(float)


def _components(draws: Sequence[Parameters]) -> tuple[components.Components, list[Scalars]]:
    """Return the components of all the draws' states, whole and cell by cell."""
    model = draws[0].model._replace(n_states=len(draws) * draws[0].n_states)
    pool = Parameters(model, {n: np.concatenate([draw[n] for draw in draws]) for n in draws[0]})
    parts = components.components_of(pool)
    centres = pool["mean"].reshape(pool.n_states, -1)[parts.state].T.copy()
    scales = components.cell_scales(parts, pool).T.copy()
    return parts, [Scalars(*pair, parts.law) for pair in zip(centres, scales, strict=True)]


def _weights(
    outlook: Outlook, draws: Sequence[Parameters], parts: components.Components
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (unit, step, state) probabilities and the (unit and step, component) weights."""
    first = np.array([outlook.next_state_probs(draw) for draw in draws])
    moves = map(np.array, zip(*map(outlook.later_moves, draws), strict=True))
    probs = probs_ahead(first, moves, outlook.steps)
    weights = np.moveaxis(probs, 0, 2).reshape(len(outlook.y) * outlook.steps, -1)[:, parts.state]
    weights *= parts.share / len(draws)
    return probs.mean(axis=0), weights
