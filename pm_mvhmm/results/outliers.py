"""Matrices that are atypical of their state, by the rules of the R package MatrixHMM."""

import numpy as np
import xarray as xr
from scipy import special

from pm_mvhmm.model.classes.pairs import by_class
from pm_mvhmm.panel.dims import STATE, TIME, UNIT
from pm_mvhmm.results import components
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.support.arguments import probability


def find_outliers(model: Evaluation, threshold: float | None) -> xr.Dataset:
    """Score each matrix in its decoded state, and flag the scores above `threshold`.

    Distances and scores are averaged over the unit's classes, given its series and that state.
    """
    pairs = model.pairs
    parts, n_states = components.components_of(pairs.params), pairs.params.n_states
    is_mixture = len(parts.state) > n_states
    if threshold is None:
        threshold = 0.5 if is_mixture else 0.999
    threshold = probability(threshold, "threshold")
    paths = model.best_paths()
    distance, score = np.full((2, *paths.shape), np.nan)
    ones = np.broadcast_to(1.0, (*paths.shape, n_states))
    probs = pairs.smooth()[1] if model.params.model.classes else ones
    for occasions, found in pairs.densities(count_cells(model.y) > 0):
        if is_mixture:  # The probability of any component but the typical one.
            by_component = found.distance[:, parts.state]
            shares = components.shares_given(parts, by_component, found.n_observed)
            scores = shares.reshape(len(shares), -1, n_states)[:, 1:].sum(axis=1)
        else:
            scores = special.chdtr(found.n_observed, found.distance)
        tables = probs[np.divmod(occasions, paths.shape[1])], found.distance, scores
        own = np.arange(len(occasions)), slice(None), paths.flat[occasions]
        weights, *values = (by_class(x, model.params.n_states)[own] for x in tables)
        distance.flat[occasions], score.flat[occasions] = (
            np.average(x, 1, weights) for x in values
        )
    variables = {
        "outlier": score > threshold,
        "score": score,
        "distance": distance,
        **model.cell_counts(),
        STATE: paths,
    }
    result = labelled(model.y, {name: ((UNIT, TIME), array) for name, array in variables.items()})
    return result.assign_attrs(threshold=threshold)
