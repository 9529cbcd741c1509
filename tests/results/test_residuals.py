import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from pm_mvhmm.model.families.student import StudentLaw
from pm_mvhmm.results import components
from tests.models import EMISSIONS
from tests.oracles import scipy_log_likelihood
from tests.results.known import cell_cdf, fit_at, scalar_params, series, true_fit


@pytest.mark.parametrize("emission", EMISSIONS)
@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_residuals_are_standard_normal_under_the_model(emission, missing):
    fit = true_fit(0, 400, 10, missing, n_states=3, emission=emission, spread=0.7)
    residuals = fit.residuals()
    for values in (residuals["matrix"].values, *residuals["cell"].values.reshape(400, 10, 6).T.mT):
        assert stats.kstest(values.ravel(), "norm", nan_policy="omit").pvalue > 0.001
        assert abs(np.nanmean(values[:, 1:] * values[:, :-1])) < 4 / np.sqrt(3600 * 0.7**2)


@pytest.mark.parametrize("emission", EMISSIONS)
def test_cell_residuals_agree_with_scipy(emission):
    fit = true_fit(missing=0.5, emission=emission)
    cdf = (cell_cdf(fit.y, fit.params) * fit.state_probs(kind="predicted")).sum(
        "state", skipna=False
    )
    residuals = fit.residuals()
    assert_allclose(residuals["cell"], stats.norm.ppf(cdf), atol=1e-9)
    assert_array_equal(residuals["matrix"].isnull(), fit.y.isnull().all(["row", "col"]))


@pytest.mark.parametrize("emission", EMISSIONS)
def test_a_matrix_residual_agrees_with_integrating_the_likelihood(emission):
    fit = true_fit(2, 1, 2, n_rows=2, n_cols=2, emission=emission, spread=0.5)
    y, params = fit.y.values, fit.params
    y[0, 1, 0, 1] = np.nan
    nodes, weights = special.roots_legendre(200)
    squares = 0.0
    for cell in (0, 2, 3):
        before = y.copy()
        before[0, 1].flat[cell:] = np.nan
        trials = np.repeat(before, len(nodes), axis=0)
        trials[:, 1, cell // 2, cell % 2] = y[0, 1].flat[cell] - (1 + nodes) / (1 - nodes)
        density = np.exp(
            scipy_log_likelihood(trials, params) - scipy_log_likelihood(before, params)
        )
        squares += stats.norm.ppf(density @ (2 * weights / (1 - nodes) ** 2)) ** 2
    expected = stats.norm.ppf(stats.chi2.cdf(squares, 3))
    assert fit.residuals(y)["matrix"][0, 1] == pytest.approx(expected, abs=1e-7)


def test_with_one_normal_state_the_matrix_residual_is_the_mahalanobis_distance():
    fit = true_fit(n_states=1, missing=0.2)
    assert_allclose(fit.residuals()["matrix"], stats.norm.ppf(fit.outliers()["score"]))


def test_residuals_stay_accurate_far_into_the_tails():
    values = [-1e4, -50, 9, 300]
    residuals = fit_at(scalar_params([1], [[1]], [0]), series(values)).residuals()
    assert_allclose(residuals["cell"].values.ravel(), values)
    two_sided = -special.ndtri_exp(np.log(2) + stats.norm.logsf(np.abs(values)))
    assert_allclose(residuals["matrix"][0], two_sided)


def test_tails_that_underflow_agree_with_integration():
    def log_tail(dist, x, step):
        scaled, _ = integrate.quad(
            lambda u: np.exp(dist.logpdf(x + u * step) - dist.logpdf(x)), 0, 60
        )
        return dist.logpdf(x) + np.log(scaled * abs(step))

    _, above = components.log_tails(np.array([1e6]), StudentLaw(np.array([100.0])))
    assert_allclose(above, log_tail(stats.t(100), 1e6, 1e4))
    below, above = components.chi_squared_log_tails(np.array([100.0, 6000]), np.array(1600))
    assert_allclose(below[0], log_tail(stats.chi2(1600), 100, -0.1))
    assert_allclose(above[1], log_tail(stats.chi2(1600), 6000, 3))
