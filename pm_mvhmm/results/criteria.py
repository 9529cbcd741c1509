"""Information criteria. For all of them, lower is better."""

import math
from typing import Final, NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.estimate import DEGENERATE, Estimate


class Criteria(NamedTuple):
    """One model's criteria: +inf if it is degenerate, NaN if it failed."""

    bic: float
    aic: float
    icl: float


CRITERIA: Final = Criteria._fields


def observed_occasions(values: np.ndarray) -> np.ndarray:
    """Return whether each of the (..., row, col) matrices has an observed cell."""
    return np.asarray(~np.isnan(values).all(axis=(-2, -1)))


def count_occasions(y: xr.DataArray) -> int:
    """Return BIC's sample size: the occasions with an observed cell."""
    return int(observed_occasions(y.to_numpy()).sum())


def criteria_of(estimate: Estimate, n_parameters: int, n_occasions: int) -> Criteria:
    """Penalise the log-likelihood of `estimate`."""
    if estimate.status == DEGENERATE:
        return Criteria(math.inf, math.inf, math.inf)
    deviance = -2 * float(estimate.log_likelihood)
    bic = deviance + n_parameters * math.log(n_occasions)
    return Criteria(bic, deviance + 2 * n_parameters, bic + 2 * float(estimate.entropy))
