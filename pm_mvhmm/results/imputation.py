"""The distribution of each missing cell given all of its unit's observed cells."""

import numpy as np
import xarray as xr

from pm_mvhmm.emissions.missing import conditional_variances
from pm_mvhmm.model.density import Densities
from pm_mvhmm.panel.dims import PANEL_DIMS
from pm_mvhmm.results import components
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.support.memory import require_memory


def impute(model: Evaluation) -> xr.Dataset:
    """Return the `mean` and `sd` of every cell, and which were `missing`."""
    require_memory(3 * model.y.nbytes, "Imputing this panel")
    parts, values = components.components_of(model.params), model.y.to_numpy()
    probs = model.smooth()[1].reshape(-1, model.params.n_states)
    missing, mean, sd = np.isnan(values, order="C"), values.copy(order="C"), np.zeros(values.shape)
    for occasions, found in model.densities(missing.any(axis=(2, 3))):
        given = (parts, found.distance[:, parts.state], found.n_observed)
        weights = probs[occasions][:, parts.state] * components.shares_given(*given)
        factor, nu = components.spread_given(*given)
        factor = np.where(weights > 0, factor * components.standard_variance(nu), 0)

        at, cell = np.nonzero(missing.reshape(len(probs), -1)[occasions])
        by_state = _in_each_state(model, occasions[at], cell, found)
        centres, variances = (each[:, parts.state] for each in by_state)
        mixed = np.average(centres, axis=1, weights=weights[at])
        squares = factor[at] * variances + (centres - mixed[:, None]) ** 2
        places = occasions[at] * values[0, 0].size + cell
        mean.flat[places], sd.flat[places] = mixed, np.sqrt((weights[at] * squares).sum(axis=1))
    variables = {"mean": mean, "sd": sd, "missing": missing}
    return labelled(model.y, {name: (PANEL_DIMS, array) for name, array in variables.items()})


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
