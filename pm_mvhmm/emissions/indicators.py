"""The moments of indicators, from sums by level. Their cost does not grow with the levels."""

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.linking import linked
from pm_mvhmm.emissions.distance import Indicators, chunk_buffer, chunk_residuals
from pm_mvhmm.emissions.moments import Moments, WeightedResiduals


@linked
def with_indicators(data: WeightedResiduals, moments: Moments) -> Moments:
    """Return the `moments` with the indicators put between the residuals and other regressors."""
    indicators, n_cells = data.means.indicators, len(data.cells.values)
    (n_states, n_others), n = moments.first.shape, len(indicators.off)
    first = np.empty((n_states, n_others + n))
    second = np.zeros((n_states, n_others + n, n_others + n))
    for k in range(n_states):
        for a in range(n_others):
            place = a + n * (a >= n_cells)
            first[k, place] = moments.first[k, a]
            for b in range(a + 1):
                second[k, place, b + n * (b >= n_cells)] = moments.second[k, a, b]
        by_level = _sums_by_level(data, k)
        _add_joint_steps(indicators, data.weights[k], data.cells.n_occasions, second[k], n_cells)
        for i in range(n):
            off, step, place = indicators.off[i], indicators.step[i], n_cells + i
            when_on = step * by_level[i, n_others]
            first[k, place] = off * moments.weight[k] + when_on
            for a in range(n_others):
                entry = (place, a) if a < n_cells else (a + n, place)
                second[k][entry] = off * moments.first[k, a] + step * by_level[i, a]
            second[k, place, place] = step * when_on
            for j in range(i + 1):
                second[k, place, n_cells + j] += (
                    off * first[k, n_cells + j] + when_on * indicators.off[j]
                )
    return Moments(moments.size, moments.weight, first, second)


@subroutine
def _sums_by_level(data: WeightedResiduals, k: int) -> np.ndarray:
    """Sum the residuals, the other regressors and 1, as (indicator that is on, entry)."""
    (cells, means, conditionals, _, weights), n_cells = data, len(data.cells.values)
    regressors, levels, residuals = (
        means.regressors,
        means.indicators.levels,
        chunk_buffer(cells, 0),
    )
    sums = np.zeros((len(means.indicators.off) + 1, n_cells + len(regressors) + 1))
    for start in range(0, cells.n_occasions, cells.chunk):
        length = chunk_residuals(cells, start, means, conditionals.mean, k, residuals)
        for covariate in range(len(levels)):
            for at in range(length):
                level, weight = np.uintp(levels[covariate, start + at]), weights[k, start + at]
                for cell in range(n_cells):
                    sums[level, cell] += weight * residuals[cell, at]
                for series in range(len(regressors)):
                    sums[level, n_cells + series] += weight * regressors[series, start + at]
                sums[level, -1] += weight
    return sums


@subroutine
def _add_joint_steps(
    indicators: Indicators, weights: np.ndarray, n_occasions: int, second: np.ndarray, first: int
) -> None:
    """Add the products of the steps of two covariates' indicators, where both are on."""
    levels, _, step = indicators
    for later in range(len(levels)):
        for earlier in range(later):
            for at in range(n_occasions):
                i, j = int(levels[later, at]), int(levels[earlier, at])
                if i < len(step) and j < len(step):
                    second[first + i, first + j] += weights[at] * step[i] * step[j]
