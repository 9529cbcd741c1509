"""Information criteria. For all of them, lower is better."""

import math
from typing import Final, NamedTuple

from pm_mvhmm.ecm.estimate import DEGENERATE, Estimate


class Criteria(NamedTuple):
    """One model's criteria: +inf if it is degenerate, NaN if it failed."""

    bic: float
    aic: float
    icl: float


CRITERIA: Final = Criteria._fields


def criteria_of(estimate: Estimate, n_parameters: int, n_occasions: int) -> Criteria:
    """Penalise the log-likelihood of `estimate`."""
    if estimate.status == DEGENERATE:
        return Criteria(math.inf, math.inf, math.inf)
    deviance = -2 * float(estimate.log_likelihood)
    bic = deviance + n_parameters * math.log(n_occasions)
    return Criteria(bic, deviance + 2 * n_parameters, bic + 2 * float(estimate.entropy))
