"""Drawing panels from a model."""

from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.model import chain
from pm_mvhmm.model.covariance.part import draw_residuals
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.panel.alignment import with_own_labels
from pm_mvhmm.panel.dims import COL, PANEL_DIMS, ROW, STATE, TIME, UNIT
from pm_mvhmm.support.arguments import whole_number
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.underflow import ignores_underflow


@ignores_underflow
def simulate(
    params: xr.Dataset, n_units: int, n_times: int, *, random_seed: Any = None
) -> xr.Dataset:
    """Draw a panel, and its hidden states, from a model.

    Parameters
    ----------
    params : xarray.Dataset
        `initial` (state), `transition` (state, next_state), `mean` (state, row, col), `row_cov`
        (state, row, row_aux) and `col_cov` (state, col, col_aux), as in ``Fit.params``. With `nu`
        (state) the emission is t; with `typical_prob` and `inflation` (state), contaminated.
    n_units, n_times : int
        The size of the panel.
    random_seed : int or numpy.random.Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    xarray.Dataset
        `y` (unit, time, row, col), and `state` (unit, time), the position of the true state.
    """
    arrays = Parameters.from_dataset(params)
    shape = (whole_number(n_units, "n_units"), whole_number(n_times, "n_times"))
    require_memory(32.0 * shape[0] * shape[1] * arrays["mean"][0].size, "Simulating this panel")
    rng = np.random.default_rng(random_seed)
    states = chain.draw_states(arrays, shape, rng)
    y = draw_residuals(arrays, states, rng)
    y *= np.sqrt(arrays.family.draw_inflations(arrays, states, rng))[..., None, None]
    y += arrays["mean"][states]
    coords: dict[str, Any] = {UNIT: np.arange(n_units), TIME: np.arange(n_times)}
    coords |= {dim: params.get_index(dim) for dim in (ROW, COL)}
    variables = {"y": (PANEL_DIMS, y), STATE: ((UNIT, TIME), states)}
    return with_own_labels(xr.Dataset(variables, coords))
