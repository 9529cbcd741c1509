"""The criteria that rank results."""

import math

from pm_mvhmm.ecm.estimate import DEGENERATE, Criteria, Estimate


def criteria_of(estimate: Estimate, n_parameters: int, n_occasions: int) -> Criteria:
    """Return the criteria: NaN if `estimate` failed, and +inf if it is degenerate."""
    if estimate.status == DEGENERATE:
        return Criteria(math.inf, math.inf, math.inf)
    log_likelihood, entropy = float(estimate.log_likelihood), float(estimate.entropy)
    return Criteria.of(log_likelihood, entropy, n_parameters, n_occasions)
