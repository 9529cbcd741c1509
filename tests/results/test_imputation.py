import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from pm_mvhmm import simulate
from tests.models import EMISSIONS, hide, random_params
from tests.oracles import scipy_log_likelihood
from tests.results.known import fit_at, true_fit


@pytest.mark.parametrize("emission", EMISSIONS)
def test_moments_agree_with_integrating_the_likelihood(emission):
    fit = true_fit(4, 1, 3, n_rows=2, n_cols=2, emission=emission, spread=0.6)
    y, params = fit.y.values, fit.params
    y[0, 0, 0, 0] = y[0, 0, 1, 1] = y[0, 1] = y[0, 2, 0, 1] = np.nan
    imputed = fit.impute(y)
    nodes, weights = special.roots_legendre(400)
    values = 3 * np.tan(np.pi / 2 * nodes)
    for place in map(tuple, np.argwhere(np.isnan(y))):
        trials = np.repeat(y, len(values), axis=0)
        trials[:, *place[1:]] = values
        mass = np.exp(scipy_log_likelihood(trials, params)) * weights * (9 + values**2)
        mean = np.average(values, weights=mass)
        assert_allclose(imputed["mean"][place], mean, rtol=1e-6)
        assert_allclose(
            imputed["sd"][place] ** 2, np.average((values - mean) ** 2, weights=mass), rtol=1e-5
        )


def test_observed_cells_are_kept():
    fit = true_fit(missing=0.3)
    imputed = fit.impute()
    assert_array_equal(imputed["missing"], fit.y.isnull())
    assert_array_equal(imputed["mean"].where(~imputed["missing"]), fit.y)
    assert_array_equal(imputed["sd"] > 0, imputed["missing"])


def test_errors_have_the_stated_size_and_beat_the_cell_means():
    params = random_params(n_states=3)
    y = simulate(params, 500, 8, random_seed=0)["y"]
    imputed = fit_at(params, hide(y, 0.3)).impute()
    errors = (imputed["mean"] - y).where(imputed["missing"])
    assert ((errors / imputed["sd"]) ** 2).mean() == pytest.approx(1, abs=0.1)
    assert (errors**2).mean() < y.var(["unit", "time"]).mean() / 2


def test_a_unit_with_no_data_gets_the_chains_own_distribution():
    fit = true_fit()
    imputed, params = fit.impute(np.full((1, 2, 2, 3), np.nan)), fit.params
    assert_allclose(imputed["mean"][0, 0], params["initial"].dot(params["mean"]))


def test_rows_and_columns_that_are_both_nearly_collinear():
    params = random_params(n_states=1, n_rows=3, n_cols=3)
    params["row_cov"][0] = params["col_cov"][0] = np.ones((3, 3)) + 1e-10 * np.eye(3)
    y = simulate(params, 300, 1, random_seed=0)["y"]
    hidden = y.copy()
    hidden[..., 1, 1] = np.nan
    imputed = fit_at(params, hidden).impute()
    errors = (imputed["mean"] - y)[..., 1, 1] / imputed["sd"][..., 1, 1]
    assert errors.std() == pytest.approx(1, abs=0.15)
