"""Whether a unit's residuals are correlated with its earlier ones."""

import math
from collections.abc import Iterable
from typing import Final, NamedTuple

import numpy as np
from scipy import special

from pm_mvhmm.model.parameters import Model
from pm_mvhmm.results.checks.finding import Finding, standard_errors
from pm_mvhmm.results.checks.standardised import StateResiduals
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.support.messages import counted

_MOST_LAGS: Final = 4  # a year of quarters


class Autocorrelation(NamedTuple):
    """That of the residuals at one lag, over all the cells."""

    lag: int
    value: float
    statistic: float  # allowing for the other lags that were tried

    def describe(self) -> str:
        """Say what it is, as a clause."""
        return f"residuals {counted(self.lag, 'time')} apart have a correlation of {self.value:.2f}"

    def remedy(self, lags: int) -> str:
        """Say what to try, for a model that has so many `lags`."""
        further = f", or up to lags={lags + self.lag}" * (self.lag > 1)
        return f"Try lags={lags + 1}{further}"


def check_memory(fitted: Evaluation, states: Iterable[StateResiduals], model: Model) -> Finding:
    """Test the first few autocorrelations, and name the clearest."""
    if not (found := autocorrelations(fitted, states, model)):
        return Finding.not_applicable(f"no unit is scored twice within {_MOST_LAGS + 1} times")
    clearest = max(found, key=lambda each: each.statistic)
    advice = (
        f"{clearest.remedy(model.terms.lags)}: {clearest.describe()}. Meanwhile, take intervals "
        "from the bootstrap by units."
    )
    return Finding.of(clearest.statistic, advice)


def autocorrelations(
    fitted: Evaluation, states: Iterable[StateResiduals], model: Model
) -> list[Autocorrelation]:
    """Measure each of the first few lags at which there are pairs of residuals."""
    y, n_cells = fitted.y, count_cells(fitted.y)
    residuals = np.zeros((n_cells.size, *y.shape[2:]))
    for state in states:
        residuals[state.occasions] += state.weights[:, None, None] * state.white
    residuals = residuals.reshape(*n_cells.shape, -1)
    sizes, n_coefficients = np.vecdot(residuals, residuals), model.n_of_mean(*y.shape[2:])
    found = []
    for lag in range(1, min(_MOST_LAGS + 1, y.shape[1])):
        products = np.vecdot(residuals[:, lag:], residuals[:, :-lag])
        if not products.any():
            continue
        n_pairs = np.minimum(n_cells[:, lag:], n_cells[:, :-lag])
        later, earlier = (x.sum(where=n_pairs > 0) for x in (sizes[:, lag:], sizes[:, :-lag]))
        # Each coefficient that was fitted can bias the correlation by about one pair's worth.
        allowance = n_coefficients / math.sqrt(n_pairs.sum())
        z = max(abs(products.sum()) / np.linalg.norm(products) - allowance, 0.0)
        found.append((lag, products.sum() / math.sqrt(later * earlier), special.log_ndtr(-z)))
    log_n_tails = math.log(2 * max(len(found), 1))
    return [Autocorrelation(lag, r, standard_errors(tail + log_n_tails)) for lag, r, tail in found]
