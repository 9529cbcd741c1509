"""Drawing panels from a model."""

from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.alignment import with_own_labels
from pm_mvhmm.arguments import whole_number
from pm_mvhmm.dims import COL, PANEL_DIMS, ROW, STATE, TIME, UNIT
from pm_mvhmm.memory import require_memory
from pm_mvhmm.parameters import ParameterArrays
from pm_mvhmm.underflow import ignores_underflow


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
    arrays = ParameterArrays.from_dataset(params)
    shape = (whole_number(n_units, "n_units"), whole_number(n_times, "n_times"))
    require_memory(32.0 * shape[0] * shape[1] * arrays.mean[0].size, "Simulating this panel")
    rng = np.random.default_rng(random_seed)
    states = _draw_states(arrays, shape, rng)
    y = rng.standard_normal((*shape, *arrays.mean.shape[1:]))
    y *= np.sqrt(_draw_inflation(arrays, states, rng))[..., None, None]
    row_roots, col_roots = np.linalg.cholesky(arrays.row_cov), np.linalg.cholesky(arrays.col_cov)
    for k in range(arrays.n_states):
        y[states == k] = arrays.mean[k] + row_roots[k] @ y[states == k] @ col_roots[k].T
    coords: dict[str, Any] = {UNIT: np.arange(n_units), TIME: np.arange(n_times)}
    coords |= {dim: params.get_index(dim) for dim in (ROW, COL)}
    return with_own_labels(
        xr.Dataset({"y": (PANEL_DIMS, y), STATE: ((UNIT, TIME), states)}, coords)
    )


def _draw_states(
    arrays: ParameterArrays, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    # The last row leads out of an imaginary state before the first time.
    edges = np.vstack([arrays.transition, arrays.initial]).cumsum(axis=1)
    edges /= edges[:, -1:]
    uniforms, states = rng.random(shape), np.empty(shape, dtype=np.int64)
    current = np.full(shape[0], arrays.n_states)
    for t in range(shape[1]):
        current = states[:, t] = (uniforms[:, t, None] >= edges[current]).sum(axis=1)
    return states


def _draw_inflation(
    arrays: ParameterArrays, states: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw the factor on each matrix's covariance: every family is a scale mixture of normals."""
    tails = {name: values[states] for name, values in arrays.tails.items()}
    if arrays.emission == "t":
        return tails["nu"] / rng.chisquare(tails["nu"])
    if arrays.emission == "contaminated":
        return np.where(rng.random(states.shape) < tails["typical_prob"], 1, tails["inflation"])
    return np.ones(states.shape)
