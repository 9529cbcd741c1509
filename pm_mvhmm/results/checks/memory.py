"""Whether a unit's residuals are correlated with its earlier ones."""

import math
from collections.abc import Iterable
from typing import Final, NamedTuple

import numpy as np
from scipy import special

from pm_mvhmm.model.mean import MEAN
from pm_mvhmm.results.checks.finding import Finding, standard_errors
from pm_mvhmm.results.checks.standardised import StateResiduals, averaged, without_common_shock
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.intervals.leverage import Sample
from pm_mvhmm.results.intervals.nickell import nickell_bias
from pm_mvhmm.results.projection import Projection
from pm_mvhmm.support.messages import counted

#: A correlation that makes the variance of an average at least 1.4 times as large.
STRONG_MEMORY: Final = 0.2

_MOST_LAGS: Final = 4  # a year of quarters
# How far the correlation that the covariates leave may be from that of least squares, as a share
# of it. A lag beside them is biased, and its error offsets that correlation, or more.
_DOUBT: Final = 0.1
_DOUBT_WITH_LAGS: Final = 1.5


class Autocorrelation(NamedTuple):
    """That of the residuals at one lag, over all the cells."""

    lag: int
    value: float
    statistic: float  # allowing for the other lags that were tried

    def describe(self) -> str:
        """Say what it is, as a clause."""
        return f"residuals {counted(self.lag, 'time')} apart have a correlation of {self.value:.2f}"

    def remedy(self, fitted: Evaluation) -> str:
        """Say what to do about it, in the model that was `fitted`."""
        lags, n_times = fitted.params.terms.reach, fitted.y.shape[1]
        n_more = max(self.lag - lags, 1)
        if nickell_bias(fitted, Sample.plain(np.arange(len(fitted.y))), abs(self.value)):
            return "A lag would be biased beside covariates that fit each unit's level, so add none"
        # What a lag could explain is set against the share of the panel that it would cost.
        if abs(self.value) < min(n_more / n_times, STRONG_MEMORY):
            return f"More lags are not worth {n_more} of the {n_times} scored times, so add none"
        further = f", or up to lags={lags + n_more}" if n_more > 1 else ""
        return f"Try lags={lags + 1}{further}"


def check_memory(fitted: Evaluation, states: Iterable[StateResiduals]) -> Finding:
    """Test the first few autocorrelations, and name the clearest."""
    if not (found := autocorrelations(fitted, states)):
        return Finding.not_applicable(f"no unit is scored twice within {_MOST_LAGS + 1} times")
    clearest = max(found, key=lambda each: each.statistic)
    advice = f"{clearest.remedy(fitted)}: {clearest.describe()}."
    if len(fitted.y) > 1:
        advice += " The intervals of the bootstrap by units allow for that."
    return Finding.of(clearest.statistic, advice)


def autocorrelations(fitted: Evaluation, states: Iterable[StateResiduals]) -> list[Autocorrelation]:
    """Measure each of the first few lags at which there are pairs of residuals."""
    y, n_cells = fitted.y, count_cells(fitted.y)
    residuals = without_common_shock(averaged(fitted, states), n_cells > 0)
    sizes, hat = np.vecdot(residuals, residuals), _hat_diagonals(fitted)
    model, past = fitted.params.model, fitted.params.terms.past
    of_means = [MEAN, *(past.parameters if past else ()), *model.classes.parameters]
    n_coefficients = model.n_free(of_means, *y.shape[2:])
    doubt, found = _DOUBT_WITH_LAGS if past else _DOUBT, []
    for lag in range(1, len(hat)):
        products = np.vecdot(residuals[:, lag:], residuals[:, :-lag])
        if not products.any():
            continue
        n_pairs = np.minimum(n_cells[:, lag:], n_cells[:, :-lag])
        later, earlier = (x.sum(where=n_pairs > 0) for x in (sizes[:, lag:], sizes[:, :-lag]))
        # Residuals about a unit's own level add up to 0, so even the right model's are correlated.
        variances = sizes / np.maximum(1 - hat[0], 1 / y.shape[1])
        expected = -hat[lag] * (variances[:, lag:] + variances[:, :-lag]) / 2
        products -= expected
        # Each other coefficient can bias the correlation by about one pair's worth.
        allowance = n_coefficients / math.sqrt(n_pairs.sum())
        z = (abs(products.sum()) - doubt * abs(expected.sum())) / np.linalg.norm(products)
        tail = special.log_ndtr(-max(z - allowance, 0.0))
        found.append((lag, products.sum() / math.sqrt(later * earlier), tail))
    log_n_tails = math.log(2 * max(len(found), 1))
    return [Autocorrelation(lag, r, standard_errors(tail + log_n_tails)) for lag, r, tail in found]


def _hat_diagonals(fitted: Evaluation) -> list[np.ndarray]:
    """Return the covariates' hat matrix at each lag from 0, as (unit, time − lag)."""
    n_units, n_times = fitted.y.shape[:2]
    hat = [np.zeros((n_units, n_times - lag)) for lag in range(min(_MOST_LAGS + 1, n_times))]
    if fitted.params.terms.exogenous:
        projection = Projection.of_mean(fitted, fitted.smooth()[1])
        for units, rows in projection.by_occasion():
            for lag, diagonal in enumerate(hat):
                diagonal[units] = (rows[:, lag:] * rows[:, : n_times - lag]) @ projection.per_cell
    return hat
