"""The distribution of each missing cell given all of its unit's observed cells."""

import numpy as np
import xarray as xr

from pm_mvhmm.dims import PANEL_DIMS
from pm_mvhmm.memory import require_memory
from pm_mvhmm.parameters import ParameterArrays
from pm_mvhmm.results import components
from pm_mvhmm.results.conditioning import Conditioned, condition
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.results.states import smoothed_probs


def impute(y: xr.DataArray, params: ParameterArrays) -> xr.Dataset:
    """Return the `mean` and `sd` of every cell, and which were `missing`."""
    require_memory(3 * y.nbytes, "Imputing this panel")
    probs = smoothed_probs(y, params).reshape(-1, params.n_states)
    values = y.to_numpy()
    missing, mean, sd = np.isnan(values), values.copy(order="C"), np.zeros(y.shape)
    for batch in condition(values, missing.any(axis=(2, 3)), params):
        occasion, cell = np.nonzero(~batch.observed)
        holes = batch.occasions[occasion] * values[0, 0].size + cell
        mean.flat[holes], sd.flat[holes] = _hole_moments(batch, probs[batch.occasions], params)
    variables = {"mean": mean, "sd": sd, "missing": missing}
    return labelled(y, {name: (PANEL_DIMS, array) for name, array in variables.items()})


def _hole_moments(
    batch: Conditioned, probs: np.ndarray, params: ParameterArrays
) -> tuple[np.ndarray, np.ndarray]:
    """Mix the components' means and variances, for each missing cell of the batch in turn."""
    parts = components.components_of(params.n_states, params.tails)
    given = (parts, batch.distance[:, parts.state], batch.n_observed)
    weights = probs[:, parts.state] * components.shares_given(*given)
    factor, nu = components.spread_given(*given)
    factor = np.where(weights > 0, factor * components.standard_variance(nu), 0)

    occasion, cell = np.nonzero(~batch.observed)
    weights, centres = weights[occasion], batch.fill[occasion, cell][:, parts.state]
    variances = factor[occasion] * batch.scale[occasion, cell][:, parts.state] ** 2
    mean = np.average(centres, axis=1, weights=weights)
    return mean, np.sqrt((weights * (variances + (centres - mean[:, None]) ** 2)).sum(axis=1))
