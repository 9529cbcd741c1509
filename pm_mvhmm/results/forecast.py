"""The distribution of future matrices: a mixture over the states, and over any posterior draws."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.panel.dims import COL, ROW, STATE, UNIT
from pm_mvhmm.results import components
from pm_mvhmm.results.evaluation import Evaluation, batches
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.results.quantiles import Scalars, mixture_quantiles
from pm_mvhmm.support.memory import require_memory

STEP: Final = "step"
QUANTILE: Final = "quantile"

# Each batch of units evaluates all the components afresh, so batches are larger than elsewhere.
_BATCH_FLOATS: Final = 2**25
_FLOATS_A_QUANTILE: Final = 200


def forecast(
    y: xr.DataArray, draws: Sequence[Parameters], steps: int, quantiles: Any
) -> xr.Dataset:
    """Forecast `steps` times past the end of `y`, giving each of the `draws` an equal weight."""
    levels, (parts, cells) = _as_levels(quantiles), _components(draws)
    n_units, n_states, n_cells = len(y), draws[0].n_states, len(cells)
    floats_a_unit = (steps + 3) * (len(parts.state) + _FLOATS_A_QUANTILE * len(levels))
    n_floats = floats_a_unit + float(n_units) * steps * (n_states + (2 + len(levels)) * n_cells)
    require_memory(8 * n_floats, f"A forecast of {steps:,} steps", "Ask for fewer steps or units.")

    state_probs = np.empty((n_units, steps, n_states))
    summaries = np.empty((2 + len(levels), n_units, steps, n_cells))
    for units in batches(n_units, floats_a_unit, _BATCH_FLOATS):
        state_probs[units], weights = _look_ahead(y[units], draws, parts, steps)
        for cell, scalars in enumerate(cells):
            rows = [*_moments(weights, scalars), *mixture_quantiles(weights, scalars, levels)]
            summaries[:, units, :, cell] = np.reshape(rows, (len(rows), -1, steps))

    dims, summaries = (UNIT, STEP, ROW, COL), summaries.reshape(-1, n_units, steps, *y.shape[2:])
    variables = {
        "state_probs": ((UNIT, STEP, STATE), state_probs),
        "mean": (dims, summaries[0]),
        "sd": (dims, summaries[1]),
        "quantiles": ((QUANTILE, *dims), summaries[2:]),
    }
    return labelled(y, variables, step=np.arange(1, steps + 1), quantile=levels)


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
    pool = Parameters({name: np.concatenate([draw[name] for draw in draws]) for name in draws[0]})
    parts = components.components_of(pool)
    centres = pool["mean"].reshape(pool.n_states, -1)[parts.state].T.copy()
    scales = components.cell_scales(parts, pool).T.copy()
    return parts, [Scalars(*pair, parts.nu) for pair in zip(centres, scales, strict=True)]


def _look_ahead(
    y: xr.DataArray, draws: Sequence[Parameters], parts: components.Components, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (unit, step, state) probabilities and the (unit and step, component) weights."""
    probs = np.array([Evaluation(y, draw).smooth()[1][:, -1].copy() for draw in draws])
    transitions = np.array([draw["transition"] for draw in draws])
    state_probs = np.empty((len(y), steps, draws[0].n_states))
    weights = np.empty((len(y), steps, len(parts.state)))
    for step in range(steps):
        probs = probs @ transitions
        probs /= probs.sum(axis=2, keepdims=True)  # float32 draws sum to 1 only roughly
        state_probs[:, step] = probs.mean(axis=0)
        weights[:, step] = probs.swapaxes(0, 1).reshape(len(y), -1)[:, parts.state]
    weights *= parts.share / len(draws)
    return state_probs, weights.reshape(-1, len(parts.state))


def _moments(weights: np.ndarray, parts: Scalars) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation of each mixture."""
    mean = weights @ parts.centre
    variances = parts.scale**2 * components.standard_variance(parts.nu)
    heavy = np.isinf(variances)
    variance = weights @ np.where(heavy, 0, variances)
    variance[weights[:, heavy].any(axis=1)] = np.inf
    for rows in batches(len(weights), len(variances)):
        offsets = parts.centre - mean[rows, None]
        variance[rows] += np.einsum("mc,mc,mc->m", weights[rows], offsets, offsets)
    return mean, np.sqrt(variance)
