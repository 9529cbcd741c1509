import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tests.models import EMISSIONS
from tests.results.known import true_fit


@pytest.mark.parametrize("emission", EMISSIONS)
def test_scores_agree_with_scipy(emission):
    fit = true_fit(n_units=5, missing=0.3, emission=emission)
    found, params = fit.outliers(), fit.params
    assert_array_equal(found["state"], fit.decode())
    for place in np.ndindex(5, 10):
        state = {name: array.values[found["state"].values[place]] for name, array in params.items()}
        residual = (fit.y.values[place] - state["mean"]).ravel()
        seen = ~np.isnan(residual)
        residual, cov = residual[seen], np.kron(state["row_cov"], state["col_cov"])[seen][:, seen]
        distance = residual @ np.linalg.solve(cov, residual)
        score = stats.chi2.cdf(distance, seen.sum())
        if emission == "contaminated":
            typical = state["typical_prob"] * stats.multivariate_normal(cov=cov).pdf(residual)
            inflated = stats.multivariate_normal(cov=state["inflation"] * cov).pdf(residual)
            score = 1 / (1 + typical / ((1 - state["typical_prob"]) * inflated))
        assert_allclose([found["distance"][place], found["score"][place]], [distance, score])


@pytest.mark.parametrize("emission", EMISSIONS)
def test_a_planted_outlier_is_flagged_and_a_missing_matrix_is_not(emission):
    fit = true_fit(emission=emission)
    y = fit.y
    y[3, 4, 0, 0] += 50
    y[3, 4, 1, 1] = y[5, 6] = np.nan
    found = fit.outliers(y)
    assert found["outlier"][3, 4]
    assert found["distance"][3, 4] == found["distance"].max()
    assert not found["outlier"][5, 6]
    assert np.isnan(found["score"][5, 6])


def test_the_threshold_sets_the_rate_of_false_alarms():
    fit = true_fit(n_units=1000, spread=5, missing=0.2)
    assert fit.outliers(threshold=0.95)["outlier"].mean() == pytest.approx(0.05, abs=0.01)
    assert fit.outliers()["outlier"].mean() < 0.003
    for wrong in (0, 95, np.nan, "high"):
        with pytest.raises(ValueError, match="`threshold` must be a probability"):
            fit.outliers(threshold=wrong)
