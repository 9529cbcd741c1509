"""The levels' update by generalised least squares, with the states' means solved out.

The normal equations would have a row for each class and cell. A few conjugate gradients need only
products with Σ⁻¹ and Ψ⁻¹. Each of them gains, and they are exact if the states share those.
"""

from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.matrices import add_multiple, add_product, dot, precision_from, whiten
from pm_mvhmm.emissions.distance import Factors
from pm_mvhmm.model.classes.steps import middle_level

# Where no unit moves, a level can stand in for a state's mean. Rounding must not then move both.
_DAMPING: Final = 1e-8
_SOLVED: Final = 1e-8  # the share of the first step's gain that is not worth another
_SPARE_STEPS: Final = 2


class LevelSums(NamedTuple):
    """Each state's residuals in each class, and last in the middle one, which is the prior's."""

    weight: np.ndarray  # (state, unit_class + 1) over the class's scale
    first: np.ndarray  # (state, unit_class + 1, cell) the weighted sums
    factors: Factors
    precision: np.ndarray  # (cell,) of the prior on a level


@subroutine
def gradient(sums: LevelSums, level: np.ndarray) -> np.ndarray:
    """Return that for the (unit_class, cell) `level`, at which the `sums` were taken."""
    return _pulls(sums, sums.first, level, 0.0)


@subroutine
def best_change(sums: LevelSums, level: np.ndarray) -> np.ndarray:
    """Return the change in the (unit_class, cell) `level` at which the `sums` were taken."""
    change, direction = np.zeros(level.shape), np.zeros(level.shape)
    rows = _pooled_covariance(sums, sums.factors.row_precision)
    cols = _pooled_covariance(sums, sums.factors.col_precision)
    slope, first_gain, last_gain = _pulls(sums, sums.first, level, 1.0), 0.0, 1.0
    for step in range(len(level) + _SPARE_STEPS):
        guess = np.zeros(level.shape)
        for g in range(len(level)):
            weight = 1.0
            for k in range(len(sums.weight)):
                weight += sums.weight[k, g]
            add_product(1 / weight, rows, slope[g], cols, guess[g].reshape((len(rows), len(cols))))
        gain = dot(guess.ravel(), slope.ravel())
        first_gain = first_gain if step else gain
        if not gain > _SOLVED * first_gain:
            break
        add_multiple(guess, gain / last_gain, direction)
        direction, last_gain = guess, gain
        bend = _times_information(sums, direction)
        length = dot(direction.ravel(), slope.ravel()) / dot(direction.ravel(), bend.ravel())
        add_multiple(change, length, direction)
        add_multiple(slope, -length, bend)
    return change


@subroutine
def _times_information(sums: LevelSums, change: np.ndarray) -> np.ndarray:
    """Return what the slope loses by a `change` in the levels."""
    (n_classes, n_cells), middle = change.shape, middle_level(change)
    first, opposite = np.empty(sums.first.shape), np.zeros(change.shape)
    add_multiple(opposite, -1.0, change)
    for k in range(len(first)):
        for g in range(n_classes + 1):
            for cell in range(n_cells):
                own = change[g, cell] if g < n_classes else middle[cell]
                first[k, g, cell] = sums.weight[k, g] * own
    return _pulls(sums, first, opposite, 1 - _DAMPING)


@subroutine
def _pulls(sums: LevelSums, first: np.ndarray, level: np.ndarray, share: float) -> np.ndarray:
    """Return the slope for some `first` moments, once each mean has gone a `share` of its way."""
    (n_classes, n_cells), factors = level.shape, sums.factors
    slope, middle = np.empty(level.shape), middle_level(level)
    pull, shift = np.empty(n_cells), np.empty(n_cells)
    for g in range(n_classes):
        for cell in range(n_cells):
            slope[g, cell] = sums.precision[cell] * (middle[cell] - level[g, cell])
    for k in range(len(first)):
        weight, rows, cols = sums.weight[k], factors.row_precision[k], factors.col_precision[k]
        for cell in range(n_cells):
            total = mass = 0.0
            for g in range(n_classes + 1):
                total += first[k, g, cell]
                mass += weight[g]
            shift[cell] = share * total / mass if mass > 0 else 0.0
        for g in range(n_classes):
            own = weight[g] + weight[n_classes] / n_classes
            for cell in range(n_cells):
                pull[cell] = first[k, g, cell] + first[k, n_classes, cell] / n_classes
                pull[cell] -= own * shift[cell]
            add_product(1.0, rows, pull, cols, slope[g].reshape((len(rows), len(cols))))
    return slope


@subroutine
def _pooled_covariance(sums: LevelSums, precision: np.ndarray) -> np.ndarray:
    """Invert the states' weighted sum of one side's `precision`. Its size does not matter."""
    size, mass = precision.shape[1], 0.0
    pooled, cov = np.zeros((size, size)), np.empty((size, size))
    for k in range(len(precision)):
        for g in range(sums.weight.shape[1]):
            mass += sums.weight[k, g]
    for k in range(len(precision)):
        for g in range(sums.weight.shape[1]):
            add_multiple(pooled, sums.weight[k, g] / mass, precision[k])
    whiten(pooled, size)
    precision_from(pooled, size, cov)
    return cov
