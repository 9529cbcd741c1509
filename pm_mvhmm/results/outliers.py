"""Matrices that are atypical of their state, by the rules of the R package MatrixHMM."""

import numpy as np
import xarray as xr
from scipy import special

from pm_mvhmm.panel.dims import STATE, TIME, UNIT
from pm_mvhmm.results import components
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.support.arguments import probability


def find_outliers(model: Evaluation, threshold: float | None) -> xr.Dataset:
    """Score each matrix in its decoded state, and flag the scores above `threshold`."""
    parts, n_states = components.components_of(model.params), model.params.n_states
    is_mixture = len(parts.state) > n_states
    if threshold is None:
        threshold = 0.5 if is_mixture else 0.999
    threshold = probability(threshold, "threshold")
    paths = model.best_paths()
    distance, score = np.full((2, *paths.shape), np.nan)
    for occasions, found in model.densities(count_cells(model.y) > 0):
        if is_mixture:  # The probability of any component but the typical one.
            by_component = found.distance[:, parts.state]
            shares = components.shares_given(parts, by_component, found.n_observed)
            scores = shares.reshape(len(shares), -1, n_states)[:, 1:].sum(axis=1)
        else:
            scores = special.chdtr(found.n_observed, found.distance)
        own = np.arange(len(occasions)), paths.flat[occasions]
        distance.flat[occasions], score.flat[occasions] = found.distance[own], scores[own]
    variables = {
        "outlier": score > threshold,
        "score": score,
        "distance": distance,
        **model.cell_counts(),
        STATE: paths,
    }
    result = labelled(model.y, {name: ((UNIT, TIME), array) for name, array in variables.items()})
    return result.assign_attrs(threshold=threshold)
