"""Recognising a covariance that has collapsed, in terms that do not depend on the data's units."""

import math
from typing import Final

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.matrices import diagonals_of
from pm_mvhmm.emissions.distance import Factors, factorise
from pm_mvhmm.model.covariance.eigen import Eigen, covariances

#: The least share of a row's or column's variance that the others may leave unexplained.
LEAST_UNEXPLAINED: Final = 1e-9
#: The least ratio of a cell's variance in one state to its geometric mean over the states.
LEAST_VARIANCE_RATIO: Final = 1e-8


@subroutine
def checked_factors(eigen: Eigen, least_variance: np.ndarray) -> tuple[Factors, bool]:
    """Factor the covariances, and say whether all of them are sound."""
    row_cov, col_cov = covariances(eigen)
    row_variance, col_variance = diagonals_of(row_cov), diagonals_of(col_cov)
    factors = factorise(row_cov, col_cov)
    sound = (
        _is_regular(row_variance, factors.row_precision)
        and _is_regular(col_variance, factors.col_precision)
        and _has_spread(row_variance, col_variance, least_variance)
    )
    return factors, sound


@subroutine
def _is_regular(variance: np.ndarray, precision: np.ndarray) -> bool:
    regular = True  # NaN fails every comparison, here and below.
    for k in range(len(variance)):
        for i in range(variance.shape[1]):
            regular &= variance[k, i] * precision[k, i, i] < 1 / LEAST_UNEXPLAINED
    return regular


@subroutine
def _has_spread(row_variance: np.ndarray, col_variance: np.ndarray, least: np.ndarray) -> bool:
    usual_row, usual_col = _geometric_means(row_variance), _geometric_means(col_variance)
    spread = True
    for p in range(len(usual_row)):
        for r in range(len(usual_col)):
            floor = LEAST_VARIANCE_RATIO * usual_row[p] * usual_col[r]
            floor += least[p * len(usual_col) + r]
            for k in range(len(row_variance)):
                spread &= row_variance[k, p] * col_variance[k, r] > floor
    return spread


@subroutine
def _geometric_means(variance: np.ndarray) -> np.ndarray:
    means = np.empty(variance.shape[1])
    for i in range(len(means)):
        logs = 0.0
        for k in range(len(variance)):
            logs += math.log(variance[k, i])
        means[i] = math.exp(logs / len(variance))
    return means
