"""Starting from an earlier fit, whose parameters may lie on bounds that new data do not suit."""

import warnings

import numpy as np
import pytest

import pm_mvhmm as mv


def switching_series(n_times=200, gap=3.0):
    noise = np.random.default_rng(0).normal(size=(1, n_times, 2, 3))
    return noise + gap * (np.arange(n_times) // 20 % 2)[:, None, None]


@pytest.mark.parametrize("prior", [None, mv.Prior(concentration=1)], ids=["ML", "MAP"])
def test_rolling_windows_reach_the_fresh_optimum(prior):
    y, options = switching_series(), {"structure": "EII-II", "prior": prior}
    fit = mv.fit(y[:, :100], 2, random_seed=0, **options)
    for first in range(10, 70, 10):
        window = y[:, first : first + 100]
        fit = mv.fit(window, 2, init=fit.params, **options)
        fresh = mv.fit(window, 2, random_seed=0, **options)
        assert fit.trace[-1] == pytest.approx(fresh.trace[-1], abs=1e-3)


def with_transition(params, transition):
    return params.assign(transition=params["transition"].copy(data=transition))


def test_a_move_that_was_all_but_ruled_out_is_found_again():
    y = switching_series(gap=1.5)
    fresh = mv.fit(y, 2, "EII-II", random_seed=0)
    start = with_transition(fresh.params, [[0.9, 0.1], [1e-300, 1.0]])
    fit = mv.fit(y, 2, "EII-II", init=start)
    assert fit.log_likelihood == pytest.approx(fresh.log_likelihood, abs=1e-3)


def test_zeros_in_the_transitions_hold_and_their_cost_is_said():
    y = switching_series()
    start = with_transition(mv.fit(y, 2, "EII-II", random_seed=0).params, [[0.9, 0.1], [0, 1]])
    with pytest.warns(UserWarning, match="zeros in `transition`, and they hold"):
        fit = mv.fit(y, 2, "EII-II", init=start)
    assert (fit.params["transition"] == 0).sum() == 1
    with warnings.catch_warnings(action="error"):
        fit = mv.fit(y[:, :40], 2, "EII-II", init=start)
    assert fit.params["transition"][1, 0] == 0


def test_a_contaminated_start_without_inflation_finds_the_outliers():
    y, options = switching_series(), {"structure": "EII-II", "emission": "contaminated"}
    y[:, ::7] += 2 * np.random.default_rng(1).normal(size=y[:, ::7].shape)
    start = mv.fit(y, 2, "EII-II", random_seed=0).params
    start = start.assign(typical_prob=("state", [0.9, 0.9]), inflation=("state", [1 + 1e-9] * 2))
    fit, fresh = mv.fit(y, 2, init=start, **options), mv.fit(y, 2, random_seed=0, **options)
    assert fit.log_likelihood == pytest.approx(fresh.log_likelihood, abs=1e-3)


def test_a_t_fit_to_clean_data_finds_later_outliers():
    y, options = switching_series(400), {"structure": "EII-II", "emission": "t"}
    y[:, 200::9] *= 3
    fit = mv.fit(y[:, :100], 2, random_seed=0, **options)
    for first in range(10, 300, 30):
        window = y[:, first : first + 100]
        fit = mv.fit(window, 2, init=fit.params, **options)
        fresh = mv.fit(window, 2, random_seed=0, **options)
        assert fit.log_likelihood > fresh.log_likelihood - 0.01, first
