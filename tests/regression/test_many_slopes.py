"""Many slopes are found without their normal equations, and many levels without their series."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from pm_mvhmm.ecm import regressors
from tests.models import (
    hide,
    random_params,
    simulate_with_covariates,
    with_classes,
    with_regression,
)
from tests.oracles import told_log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore:.* observed cells are left out")

LARGE = (11, 10)
SHARED = {"income": ["row"], "share": ["state", "col"], "region": ["row", "col"]}
LEVELS = {"town": ["state", "row", "col"], "income": ["state"], "trade": ["row"]}
CASES = {
    "one lag of large matrices": (LARGE, {"lags": 1}),
    "two lags of large matrices": (LARGE, {"lags": 2, "lag_dims": ["row", "col"]}),
    "covariates of large matrices": (LARGE, {"lags": 1, "covariates": SHARED, "emission": "t"}),
    "many slopes of small matrices": ((5, 6), {"lags": 2, "covariates": SHARED}),
    "levels": ((2, 3), {"covariates": ["town"]}),
    "two factors": ((2, 3), {"covariates": LEVELS, "lags": 1, "emission": "t"}),
    "levels and matrix lags": ((2, 3), {"covariates": LEVELS, "lags": 1, "lag_form": "matrix"}),
    "levels and classes": ((2, 3), {"covariates": {"town": ["row", "col"]}, "n_classes": 2}),
}


def drawn(name):
    """Return a simulated panel with two states, and a start that has no slopes."""
    shape, model = CASES[name]
    start = random_params(0, 2, *shape, model.get("emission", "normal"), spread=1.0)
    start = with_classes(start, 0, model.get("n_classes", 1))
    truth = with_regression(start, 0, lags=1, covariates=SHARED)
    y = hide(simulate_with_covariates(truth, 60, 12, 0)["y"], 0.002 if shape == LARGE else 0.02)
    rng = np.random.default_rng(0)
    town, trade = rng.integers(20, size=y.shape[:2]), rng.integers(10, size=len(y))
    y += rng.normal(0, 0.3, (20, *shape))[town]
    by_occasion = ("unit", "time"), town.astype(str)
    return y.assign_coords(town=by_occasion, trade=("unit", trade.astype(str))), start


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_is_scipys_and_is_level_at_the_estimate(name):
    y, start = drawn(name)
    fit = mv.fit(y, 2, init=start, tol=1e-11, **CASES[name][1])
    assert fit.status == "converged"
    assert_allclose(fit.log_likelihood, told_log_likelihood(y, fit.params).sum(), rtol=1e-10)
    for slope in sorted({"slope", "lag_slope"}.intersection(fit.params)):
        # A power of the slopes shares whatever they share.
        step = 1e-4 * fit.params[slope] ** 2
        up, down = (
            told_log_likelihood(y, fit.params.assign({slope: fit.params[slope] + by})).sum()
            for by in (step, -step)
        )
        gradient, curvature = (up - down) / 2, 2 * fit.log_likelihood - up - down
        assert gradient**2 / (2 * curvature) < 1e-5  # What a step that way would gain.


@pytest.mark.parametrize("prior", [None, mv.Prior()], ids=["likelihood", "posterior"])
@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_that_of_the_dense_equations(name, prior, monkeypatch):
    y, start = drawn(name)
    options = {"init": start, "prior": prior, "tol": 1e-11} | CASES[name][1]
    found = mv.fit(y, 2, **options)
    monkeypatch.setattr(regressors, "_MANY_SLOPES", np.inf)
    monkeypatch.setattr(regressors, "_LEAST_INDICATORS", np.inf)
    expected = mv.fit(y, 2, **options)
    assert_allclose(found.trace[-1], expected.trace[-1], rtol=1e-9)
    assert len(found.trace) < 1.5 * len(expected.trace)
    assert_allclose(found.params["mean"], expected.params["mean"], atol=1e-3)
