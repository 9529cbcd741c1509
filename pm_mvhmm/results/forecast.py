"""The distribution of future matrices: a mixture over the states, and over any posterior draws."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.dims import COL, ROW, STATE, TIME, UNIT
from pm_mvhmm.memory import require_memory
from pm_mvhmm.parameters import ParameterArrays
from pm_mvhmm.results import components
from pm_mvhmm.results.filtering import log_filter
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.results.quantiles import Scalars, mixture_quantiles
from pm_mvhmm.results.states import batches, count_cells, emission_table, smooth

STEP: Final = "step"
QUANTILE: Final = "quantile"

# Each batch of units evaluates all the components afresh, so batches are larger than elsewhere.
_BATCH_FLOATS: Final = 2**24
_FLOATS_A_QUANTILE: Final = 200


class _Mixture:
    """The components of every state of every draw, laid end to end."""

    def __init__(self, draws: Sequence[ParameterArrays]) -> None:
        mean, row_cov, col_cov = (
            np.concatenate([getattr(draw, name) for draw in draws])
            for name in ("mean", "row_cov", "col_cov")
        )
        tails = {
            name: np.concatenate([draw.tails[name] for draw in draws]) for name in draws[0].tails
        }
        self.parts = components.components_of(len(mean), tails)
        centres = mean.reshape(len(mean), -1)[self.parts.state].T
        scales = components.cell_scales(self.parts, row_cov, col_cov).T
        self.cells = [Scalars(*pair, self.parts.nu) for pair in zip(centres, scales, strict=True)]

    def weights(self, probs: np.ndarray) -> np.ndarray:
        """Turn (unit, step, draw, state) probabilities into (unit and step, component) weights."""
        weights = probs.reshape(-1, probs[0, 0].size).take(self.parts.state, axis=1)
        weights *= self.parts.share
        weights /= weights.sum(axis=1, keepdims=True)
        return weights


def forecast(
    y: xr.DataArray, draws: Sequence[ParameterArrays], steps: int, quantiles: Any
) -> xr.Dataset:
    """Forecast `steps` times past the end of `y`, giving each of the `draws` an equal weight."""
    levels, mixture = _as_levels(quantiles), _Mixture(draws)
    n_units, n_states, n_cells = len(y), draws[0].n_states, len(mixture.cells)
    floats_a_unit = steps * (3 * len(mixture.parts.state) + _FLOATS_A_QUANTILE * len(levels))
    n_floats = floats_a_unit + float(n_units) * steps * (n_states + (2 + len(levels)) * n_cells)
    require_memory(8 * n_floats, f"A forecast of {steps:,} steps", "Ask for fewer steps or units.")

    state_probs = np.empty((n_units, steps, n_states))
    summaries = np.empty((2 + len(levels), n_units, steps, n_cells))
    for units in batches(n_units, floats_a_unit, _BATCH_FLOATS):
        probs = _future_probs(y[units], draws, steps)
        state_probs[units], weights = probs.mean(axis=2), mixture.weights(probs)
        for cell, parts in enumerate(mixture.cells):
            rows = [*_moments(weights, parts), *mixture_quantiles(weights, parts, levels)]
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


def _future_probs(y: xr.DataArray, draws: Sequence[ParameterArrays], steps: int) -> np.ndarray:
    """Return p(state | y, draw) after the last time, (unit, step, draw, state)."""
    latest = [smooth(emission_table(y, draw), draw)[1][:, -1].copy() for draw in draws]
    current, transitions = np.array(latest), np.array([draw.transition for draw in draws])
    probs = np.empty((len(y), steps, len(draws), draws[0].n_states))
    for step in range(steps):
        current = current @ transitions
        probs[:, step] = current.swapaxes(0, 1)
    return probs


def _moments(weights: np.ndarray, parts: Scalars) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation of each mixture."""
    mean, variances = (
        weights @ parts.centre,
        parts.scale**2 * components.standard_variance(parts.nu),
    )
    heavy = np.isinf(variances)
    variance = weights @ np.where(heavy, 0, variances)
    variance[weights[:, heavy].any(axis=1)] = np.inf
    for rows in batches(len(weights), len(variances)):
        offsets = parts.centre - mean[rows, None]
        variance[rows] += np.einsum("mc,mc,mc->m", weights[rows], offsets, offsets)
    return mean, np.sqrt(variance)


def predictive_score(y: xr.DataArray, params: ParameterArrays) -> xr.DataArray:
    """Return log p(y at t | y before t), (unit, time); NaN where nothing was observed."""
    evidence = log_filter(emission_table(y, params), params).evidence
    evidence[count_cells(y) == 0] = np.nan
    return labelled(y, {"log_score": ((UNIT, TIME), evidence)})["log_score"]
