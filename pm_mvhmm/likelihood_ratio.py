"""`likelihood_ratio_test`: one model against a larger one, by a parametric bootstrap."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pm_mvhmm.ecm.execution.workers import Resources
from pm_mvhmm.results.fit import Fit, record_of
from pm_mvhmm.results.resampling.nesting import observed_statistic, require_nested
from pm_mvhmm.results.resampling.ratios import simulated_statistics
from pm_mvhmm.support.arguments import as_seed, whole_number

# Many statistics are 0, but for where ECM stopped, which must not decide their order.
_TIED = 1e-3


@dataclass(frozen=True, eq=False)
class LikelihoodRatioTest:
    """What `likelihood_ratio_test` returns.

    Attributes
    ----------
    statistic : float
        Twice the larger model's gain in log-likelihood.
    p_value : float
        The share of the statistics that are at least as large, counting this one among them. So it
        is never under 1 / (draws + 1).
    simulated : ndarray of shape (draw,)
        The statistic of each panel that was simulated from the smaller model.
    """

    statistic: float
    p_value: float
    simulated: np.ndarray = field(repr=False)


def likelihood_ratio_test(
    smaller: Fit,
    larger: Fit,
    draws: int = 200,
    *,
    n_jobs: int | None = None,
    executor: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> LikelihoodRatioTest:
    """Test a model against a larger one, such as K states against K + 1, or a constraint.

    The statistic is not chi-squared where the smaller model lies on the edge of the larger. So this
    simulates panels from the smaller, and fits both to each. That takes about as long as fitting
    the larger model `draws` times.

    Parameters
    ----------
    smaller, larger : Fit
        Maximum-likelihood fits of one family to the same cells, with the same lags, weights and
        known states. The larger may have more states, fewer constraints, a wider structure, or
        covariates of a kind that the smaller lacks.
    draws : int
        The number of panels to simulate.
    n_jobs, executor, random_seed, progressbar
        As for `bootstrap`.

    Returns
    -------
    LikelihoodRatioTest

    Examples
    --------
    >>> import pm_mvhmm as mv
    >>> two, three = (mv.fit(mv.load_example()[:20], k, "EII-II", random_seed=0) for k in (2, 3))
    >>> mv.likelihood_ratio_test(two, three, 9, random_seed=0, progressbar=False).p_value
    0.1
    """
    fits = [record_of(fit, "`likelihood_ratio_test`") for fit in (smaller, larger)]
    draws, resources = whole_number(draws, "draws"), Resources.of(n_jobs, executor, progressbar)
    seed = as_seed(np.random.default_rng() if random_seed is None else random_seed)
    require_nested(*fits)
    statistic = observed_statistic(*fits)
    simulated = simulated_statistics(fits[0], fits[1], draws, resources, seed or 0)
    p_value = (1 + np.count_nonzero(simulated >= statistic - _TIED)) / (1 + len(simulated))
    return LikelihoodRatioTest(statistic, float(p_value), simulated)
