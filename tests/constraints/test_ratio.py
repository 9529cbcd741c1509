"""The likelihood-ratio test."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pm_mvhmm as mv
from tests.models import two_states

QUIET = {"random_seed": 0, "progressbar": False}
Y = two_states(n_units=60, n_times=5)[:, :, :1, :2]
Y = Y.assign_coords(x=("unit", np.random.default_rng(0).normal(size=60)), w=1 + Y["unit"] % 2)


@cache
def fit(n_states=2, structure="EII-II", times=5, **options):
    return mv.fit(Y[:, :times], n_states, structure, **{"random_seed": 0} | options)


def test_a_state_that_is_there_is_found_and_no_statistic_is_negative():
    test = mv.likelihood_ratio_test(fit(1), fit(), 9, **QUIET)
    assert_allclose(test.statistic, 2 * (fit().log_likelihood - fit(1).log_likelihood))
    assert test.p_value == 0.1
    assert ((test.simulated >= 0) & (test.simulated < 25)).all()
    with ThreadPoolExecutor(2) as executor:
        again = mv.likelihood_ratio_test(fit(1), fit(), 3, executor=executor, **QUIET)
    assert_array_equal(again.simulated, test.simulated[:3])


@pytest.mark.parametrize("smaller", [{"chain_start": "stationary"}, {}], ids=["start", "slope"])
def test_a_regular_hypothesis_has_wilkss_distribution(smaller):
    larger = fit(search="paper") if smaller else fit(search="paper", initial_covariates=("x",))
    test = mv.likelihood_ratio_test(fit(**smaller), larger, 40, **QUIET)
    assert stats.kstest(test.simulated, stats.chi2(1).cdf).pvalue > 0.001


def test_a_forbidden_move_that_occurs_is_rejected():
    test = mv.likelihood_ratio_test(fit(allowed_moves="forward"), fit(), 4, **QUIET)
    assert test.statistic > 100
    assert ((test.simulated >= 0) & (test.simulated < 12)).all()


@pytest.mark.parametrize(
    ("smaller", "larger", "message"),
    [
        ({}, {"n_states": 1}, "not nested.*2 states, against 1"),
        ({}, {}, "not nested.*parameters, against"),
        ({"structure": "VII-II"}, {"n_states": 3}, "VII-II is no case of EII-II"),
        ({}, {"n_states": 3, "allowed_moves": "forward"}, "a move that the other forbids"),
        ({}, {"n_states": 3, "chain_start": "stationary"}, "'panel' is no case of 'stationary'"),
        ({"covariates": ("x",)}, {"n_states": 3}, "only it has `covariates`"),
        ({"covariates": ("x",)}, {"covariates": ("x", "w")}, "cannot compare.*in `covariates`"),
        ({"n_states": 1}, {"times": 4}, "not on the same cells.*shapes"),
        ({"n_states": 1}, {"weights": "w"}, "weights differ at unit 0"),
        ({"n_states": 1, "prior": mv.Prior()}, {}, "`smaller` has a prior"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(smaller, larger, message):
    with pytest.raises(ValueError, match=message):
        mv.likelihood_ratio_test(fit.__wrapped__(**smaller), fit(**larger))
