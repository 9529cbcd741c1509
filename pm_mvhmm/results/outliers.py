"""Matrices that are atypical of their state, by the rules of the R package MatrixHMM."""

from numbers import Real
from typing import Final

import numpy as np
import xarray as xr
from scipy import special

from pm_mvhmm.dims import STATE, TIME, UNIT
from pm_mvhmm.parameters import ParameterArrays
from pm_mvhmm.results import components
from pm_mvhmm.results.conditioning import condition
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.results.states import best_paths, count_cells

_DEFAULT_THRESHOLDS: Final = {"normal": 0.999, "t": 0.999, "contaminated": 0.5}


def find_outliers(y: xr.DataArray, params: ParameterArrays, threshold: float | None) -> xr.Dataset:
    """Score each matrix in its decoded state, and flag the scores above `threshold`."""
    threshold = _DEFAULT_THRESHOLDS[params.emission] if threshold is None else threshold
    if not (isinstance(threshold, Real) and 0 < threshold < 1):
        raise ValueError(f"`threshold` must be a probability between 0 and 1, not {threshold!r}.")
    paths, n_observed = best_paths(y, params), count_cells(y)
    distance, score = np.full((2, *paths.shape), np.nan)
    for batch in condition(y.to_numpy(), n_observed > 0, params):
        own_state = np.arange(len(batch.occasions)), paths.flat[batch.occasions]
        distances = batch.distance
        distance.flat[batch.occasions] = distances[own_state]
        score.flat[batch.occasions] = _scores(distances, batch.n_observed, params)[own_state]
    variables = {
        "outlier": score > threshold,
        "score": score,
        "distance": distance,
        "n_observed": n_observed,
        STATE: paths,
    }
    result = labelled(y, {name: ((UNIT, TIME), array) for name, array in variables.items()})
    return result.assign_attrs(threshold=float(threshold))


def _scores(distance: np.ndarray, n_observed: np.ndarray, params: ParameterArrays) -> np.ndarray:
    """Return how atypical each matrix would be in each state, (occasion, state), from 0 to 1."""
    if params.emission != "contaminated":
        return special.chdtr(n_observed, distance)
    parts = components.components_of(params.n_states, params.tails)
    shares = components.shares_given(parts, distance[:, parts.state], n_observed)
    return shares[:, params.n_states :]
