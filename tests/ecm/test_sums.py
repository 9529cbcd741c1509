"""The E-step's sums add up over blocks of units, in every family and with every term."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pm_mvhmm.compiled.jit import kernel
from pm_mvhmm.ecm import expectation, vectors
from pm_mvhmm.ecm.chunks.sums import sums_at
from pm_mvhmm.ecm.degeneracy.collapse import checked_factors
from pm_mvhmm.ecm.problem import Standardised
from pm_mvhmm.ecm.run import Runner
from pm_mvhmm.emissions.scatter import add_up_scatter
from pm_mvhmm.model.constraints import NO_CONSTRAINTS
from pm_mvhmm.model.covariance.eigen import covariances
from pm_mvhmm.model.datasets import as_start
from pm_mvhmm.model.design import specify
from pm_mvhmm.model.parameters import Model
from tests.models import (
    EMISSIONS,
    hide,
    random_params,
    simulate_with_covariates,
    with_logits,
    with_regression,
)
from tests.oracles import scipy_log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore:.* observed cells are left out")

OF_MEAN = {
    "constant": {},
    "covariates": {"covariates": {"income": ["row"], "share": ["state", "col"], "region": []}},
    "cell lags": {"lags": 2},
    "shared lags": {"lags": 1, "lag_dims": ["row"]},
    "matrix lags": {"lags": 1, "lag_form": "matrix", "covariates": ["income"]},
}
OF_CHAIN = {
    "constant": {},
    "by occasion": {"transition_covariates": ["income"], "initial_covariates": ["region"]},
    "by time": {"transition_covariates": {"cycle": ["next_state"]}},
}
DEFAULTS = dict.fromkeys(["covariates", "transition_covariates", "initial_covariates"])
DEFAULTS |= {"lags": 0, "lag_form": "cell", "lag_dims": ["state", "row", "col"]}
DEFAULTS |= NO_CONSTRAINTS._asdict()
N_UNITS = 37  # Neither half fills its last vector of lanes.


def runners(emission, of_mean, of_chain, shape=(2, 3)):
    """Return a runner for the whole panel and for each half, a vector, and its log-likelihood."""
    params = random_params(0, 3, *shape, emission=emission, spread=0.5)
    params = with_logits(with_regression(params, **of_mean), **of_chain)
    y = hide(simulate_with_covariates(params, N_UNITS, 7, 1)["y"], 0.05)
    y[3, -2:] = y[20, 4] = np.nan
    (terms,), _, scored, regressors, *_ = specify(y, [3], **DEFAULTS | of_mean | of_chain)
    model = Model(3, "VVV-VV", emission, terms)
    panel, times = Standardised.of(scored, None, regressors, [model]), np.arange(scored.shape[1])
    halves = np.array_split(np.random.default_rng(0).permutation(N_UNITS), 2)
    problems = [
        panel.problem(),
        *(panel.in_windows(half[:, None], times[None]).problem() for half in halves),
    ]
    vector = vectors.from_parameters(problems[0], as_start(params, y, model))
    log_likelihood = scipy_log_likelihood(y, params).sum() - problems[0].log_jacobian
    return [Runner(problem, model) for problem in problems], vector, log_likelihood


def leaves(record):
    if isinstance(record, tuple):
        return [leaf for field in record for leaf in leaves(field)]
    return [np.asarray(record)]


@pytest.mark.parametrize(("emission", "mean", "chain"), list(product(EMISSIONS, OF_MEAN, OF_CHAIN)))
def test_the_sums_of_two_halves_are_those_of_the_whole(emission, mean, chain):
    each, vector, log_likelihood = runners(emission, OF_MEAN[mean], OF_CHAIN[chain])
    whole, first, second = (sums_at(runner.problem, runner.model, vector) for runner in each)
    assert_allclose(whole.log_likelihood, log_likelihood, rtol=1e-10)
    assert whole.moments.second.any()
    assert whole.others.any() == (emission != "normal")
    assert whole.chain.transition.information.any() == (chain != "constant")
    for total, one, other in zip(*map(leaves, (whole, first, second)), strict=True):
        assert_allclose(one + other, total, rtol=1e-10, atol=1e-10)


@kernel
def scatters(spec, params, tables):
    cov = params.covariance
    factors, _ = checked_factors(cov, spec.panel.least_variance)
    found = expectation.smooth(spec, params, factors, tables)
    expectation.add_up(spec, params.family, found, tables)
    data, no_prior = found.data, np.empty((3, 0, 0))
    rows, cols = np.zeros(cov.row_axes.shape), np.zeros(cov.col_axes.shape)
    row_cov, col_cov = covariances(cov)
    add_up_scatter(data, no_prior, col_cov, True, rows)
    add_up_scatter(data, no_prior, row_cov, False, cols)
    return rows, cols


@pytest.mark.parametrize("emission", EMISSIONS)
def test_so_are_the_further_sums_of_large_matrices(emission):
    each, vector, _ = runners(emission, {}, {}, shape=(12, 9))
    sums = [sums_at(runner.problem, runner.model, vector) for runner in each]
    for runner in each:
        runner.diagnose(vector)
    further = [scatters(runner._spec, runner._params, runner._tables) for runner in each]
    for total, one, other in zip(*map(leaves, zip(sums, further, strict=True)), strict=True):
        assert_allclose(one + other, total, rtol=1e-10, atol=1e-10)
