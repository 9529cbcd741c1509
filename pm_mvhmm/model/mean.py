"""The mean of a matrix in each state: its parameter, update and prior."""

import math
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, store, total
from pm_mvhmm.compiled.linking import Array1
from pm_mvhmm.emissions.distance import Factors, squared_distance
from pm_mvhmm.emissions.moments import Moments
from pm_mvhmm.model.declarations import Parameter
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.panel.dims import COL, ROW, STATE

MEAN: Final = Parameter(
    "mean", (STATE, ROW, COL), (), lambda sizes: sizes.n_states * sizes.n_rows * sizes.n_cols
)
PARAMETERS: Final = (MEAN,)

# Moving the centre of a scatter by many standard deviations cancels digits: at most 5 here.
LARGEST_CANCELLATION: Final = 1e5


class PseudoCounts(NamedTuple):
    """The matrix-normal prior, as if each state had `weight` more matrices equal to `centre`."""

    weight: float
    centre: Array1  # (cell,)

    @classmethod
    def of(cls, prior: Prior, origin: np.ndarray, scale: np.ndarray) -> "PseudoCounts":
        """Return the counts of `prior`, for the panel ``(y - origin) / scale``."""
        return cls(prior.mean_weight, ((prior.mean - origin) / scale).ravel())


@subroutine
def update(mean: np.ndarray, moments: Moments, prior: PseudoCounts) -> bool:
    """Move each (state, cell) `mean` to its weighted average, from the `moments` about it.

    The prior's matrices join the moments. The first moments then become averages, and the second
    are taken about those. Returns whether they are still accurate.
    """
    add_prior(mean, moments, prior)
    _, weight, first, second = moments
    (n_states, n_cells), n_entries, accurate = mean.shape, first.shape[1], True
    for k in range(n_states):
        total_weight, shift = weight[k] + prior.weight, first[k]
        for a in range(n_entries):
            shift[a] /= total_weight
        for a in range(n_cells):
            mean[k, a] += shift[a]
        if not second.size:
            continue
        for a in range(n_entries):
            for b in range(a + 1):
                second[k, a, b] -= total_weight * shift[a] * shift[b]
        for a in range(n_cells):
            if total_weight * shift[a] ** 2 > LARGEST_CANCELLATION * second[k, a, a]:
                accurate = False
    return accurate


@subroutine
def add_prior(mean: np.ndarray, moments: Moments, prior: PseudoCounts) -> None:
    """Add the prior's matrices, whose regressors are 0, to the first and second `moments`."""
    for k in range(len(mean)):
        for a in range(mean.shape[1]):
            pull = prior.weight * (prior.centre[a] - mean[k, a])
            moments.first[k, a] += pull
            if moments.second.size:
                for b in range(a + 1):
                    moments.second[k, a, b] += pull * (prior.centre[b] - mean[k, b])


@subroutine
def prior_residuals(mean: np.ndarray, prior: PseudoCounts) -> np.ndarray:
    """Return the residuals that the prior treats as data, (state, matrix, cell): one, or none."""
    residuals = np.empty((len(mean), 1 if prior.weight else 0, mean.shape[1]))
    if not prior.weight:
        return residuals
    for k in range(len(mean)):
        for cell in range(mean.shape[1]):
            residuals[k, 0, cell] = math.sqrt(prior.weight) * (prior.centre[cell] - mean[k, cell])
    return residuals


@subroutine
def log_prior(mean: np.ndarray, factors: Factors, prior: PseudoCounts) -> float:
    """Return the log prior density given the covariances, up to a constant."""
    extra, value = prior_residuals(mean, prior), 0.0
    lanes, scratch = np.empty((mean.shape[1], WIDTH)), np.empty((mean.shape[1], WIDTH))
    for k in range(len(extra)):
        whiteners = factors.row_whitener[k], factors.col_whitener[k]
        for matrix in range(extra.shape[1]):
            for cell in range(len(lanes)):  # Every lane gets the same residual.
                store(lanes, (cell, 0), extra[k, matrix, cell])
            distance = total(squared_distance(lanes, 0, whiteners, scratch)) / WIDTH
            value -= (factors.log_det[k] + distance) / 2
    return value
