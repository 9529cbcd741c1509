"""Each check finds its own fault, stays quiet without it, and gives advice that works."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pm_mvhmm as mv
from benchmarks.checks import RIGHT, WRONG, failure_rates
from benchmarks.simulated import Scenario
from pm_mvhmm.results.checks.separability import _ratio
from pm_mvhmm.results.checks.standardised import by_state, squares, with_squares
from pm_mvhmm.results.checks.tails import geary_terms
from tests.models import EMISSIONS, random_panel, random_params
from tests.results.known import fit_at, true_fit

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*left out for a missing")
CHECKS = ["memory", "tails", "separability", "constant_transitions", "independence"]
CHECKS += ["unit_differences"]
FINDERS = [*CHECKS[:5], "independence", *3 * ["unit_differences"]]  # Of each fault, in order.


@pytest.mark.parametrize("emission", EMISSIONS)
def test_residuals_are_standard_normal_in_every_family_once_completed(emission):
    fit = true_fit(n_units=300, missing=0.3, n_states=1, emission=emission)
    fitted = fit._fitted.evaluate()
    (state,) = by_state(fitted, fitted.state_probs("filtered"))
    places = stats.chi2.cdf(squares(state.white), state.n_observed)
    assert stats.kstest(places, "uniform").pvalue > 0.001
    whole = state.completed(np.random.default_rng(0)).reshape(-1, 6)
    assert_allclose(np.cov(whole.T), np.eye(6), atol=0.09)


@pytest.mark.parametrize("n_cells", [1, 6, 400])
def test_gearys_terms_are_standardised_and_orthogonal_to_the_volume(n_cells):
    law = stats.chi2(n_cells)
    x = law.ppf((np.arange(200_000) + 0.5) / 200_000)
    terms = geary_terms(x, np.array(n_cells))
    assert_allclose([terms.mean(), terms.var(), np.corrcoef(terms, x)[0, 1]], [0, 1, 0], atol=2e-3)


def test_the_inseparable_part_is_what_least_squares_leaves():
    rng = np.random.default_rng(0)
    directions, weights = with_squares(rng.normal(size=(9, 2, 3)), 1.0), rng.random(9)
    separable = [np.kron(a, np.eye(3)) for a in np.eye(4).reshape(-1, 2, 2)]
    separable += [np.kron(np.eye(2), b) for b in np.eye(9).reshape(-1, 3, 3)]
    basis = np.reshape(separable, (13, 36)).T
    outer = np.array([np.outer(each, each).ravel() for each in directions])
    parts = weights[:, None] * (outer - outer @ basis @ np.linalg.pinv(basis))
    assert_allclose(_ratio(directions, weights), (parts.sum(axis=0) ** 2).sum() / (parts**2).sum())


def test_the_memory_is_the_usual_autocorrelation_for_one_state_and_one_cell():
    y = Scenario(shape=(1, 1), n_states=1, autocorrelation=0.5).draw(0)
    values = (y - y.mean()).values[..., 0, 0]
    expected = np.corrcoef(values[:, 1:].ravel(), values[:, :-1].ravel())[0, 1]
    assert (
        f"1 time apart have a correlation of {expected:.2f}"
        in mv.fit(y, 1).check()["advice"]["memory"]
    )


@pytest.mark.parametrize(
    "name", ["both, with 3 states", "a lag and covariates", "8×8, 30 units, 8 times"]
)
def test_under_the_right_model_the_checks_seldom_fail(name):
    scenario = replace(RIGHT[name], structure="VEE-EE")
    terms = {}
    if scenario.lag_slope:
        terms = {"lags": 1, "covariates": ["x"], "transition_covariates": ["x"]}
    fits = (
        mv.fit(scenario.draw(seed), scenario.n_states, "VEE-EE", **terms, init=scenario.params)
        for seed in range(40)
    )
    tables = pd.concat([fit.check() for fit in fits])
    assert (~tables["passed"]).groupby("check").sum().max() <= 5  # 1 is expected.
    assert 0.4 < tables["statistic"].mean() < 1.0  # A normal's is 0.8.


@pytest.mark.slow
@pytest.mark.parametrize("name", RIGHT)
def test_no_check_fails_more_than_7_per_cent_of_right_models(name):
    assert failure_rates(RIGHT[name], range(300)).max() <= 0.07


@pytest.mark.parametrize(
    ("fault", "check"), list(zip(WRONG, [*2 * FINDERS, "memory"], strict=True))
)
def test_each_check_finds_its_fault(fault, check):
    scenario = replace(WRONG[fault], structure="VEE-EE")
    assert failure_rates(scenario, range(3))[check] == 1


def test_states_that_only_sort_the_units_are_found():
    scenario = replace(WRONG["twofold spreads, hard"], structure="VEE-EE")
    fit = scenario.fit(0)
    assert fit.params["transition"].values.diagonal().min() > 0.99
    advice = fit.check()["advice"]["unit_differences"]
    assert advice.startswith("Try n_classes=2 or more: hardly any unit changes its state")
    mended = mv.fit(fit.y, 2, "VEE-EE", n_classes=2, class_effects="scale", random_seed=0)
    assert_allclose(mended.params["transition"].values.diagonal(), scenario.staying, atol=0.06)
    assert mended.check()["passed"]["unit_differences"]


def test_following_the_advice_mends_each_fault():
    def advice(scenario, check):
        fit = replace(scenario, structure="VEE-EE").fit(0)
        return fit.y, fit.check()["advice"][check]

    y, text = advice(Scenario(n_states=1, autocorrelation=0.3), "memory")
    assert text.startswith("Try lags=1:")
    assert mv.fit(y, 1, lags=1).check()["passed"]["memory"]

    y, text = advice(Scenario(degrees_of_freedom=5), "tails")
    assert text.startswith('Try emission="t"')
    assert mv.fit(y, 2, emission="t", random_seed=0).check()["passed"]["tails"]

    y, text = advice(Scenario(inseparable=0.5), "separability")
    stacked = eval(text.split(": ")[-1], {"y": y})
    assert "x" in stacked.coords
    assert mv.fit(stacked, 2, random_seed=0).bic < mv.fit(y, 2, random_seed=0).bic - 100

    y, text = advice(Scenario(staying=0.9, later_staying=0.6), "constant_transitions")
    assert re.match("Try transition_covariates.*grows commoner with time", text)
    mended = mv.fit(y, 2, transition_covariates=["late"], random_seed=0)
    assert mended.check()["passed"]["constant_transitions"]


def test_a_shock_at_one_time_is_named():
    params = Scenario().params
    slopes = params["transition"].copy(data=[[0, 2.5], [0, 0]])
    params["transition_slope"] = slopes.expand_dims(transition_covariate=["slump"])
    y = mv.simulate(params, 300, 11, covariates={"slump": ("time", np.eye(11)[5])}, random_seed=0)
    fit = mv.fit(y["y"].assign_coords(time=np.arange(2004, 2015)), 2, "VEE-EE", random_seed=0)
    assert "higher state are too many at time 2009" in fit.check()["advice"]["constant_transitions"]


def test_a_seasons_memory_is_found_at_its_lag():
    y = Scenario(n_states=1).draw(0)
    y += np.tile(np.random.default_rng(0).normal(size=(100, 4, 2, 3)), (1, 3, 1, 1))
    assert "up to lags=4" in mv.fit(y, 1).check()["advice"]["memory"]


def test_neither_heavy_tails_nor_a_strict_structure_look_inseparable():
    for scenario in (Scenario(degrees_of_freedom=3, distance=12.0), Scenario(distance=12.0)):
        fits = [
            mv.fit(scenario.draw(seed), 2, "EII-II", init=scenario.params) for seed in range(10)
        ]
        assert sum(not fit.check()["passed"]["separability"] for fit in fits) <= 2


@pytest.mark.parametrize(
    ("panel", "n_states", "check", "reason"),
    [
        ({"n_cols": 1}, 2, "separability", "one column"),
        ({"n_rows": 1}, 2, "separability", "one row"),
        ({"n_units": 2, "n_times": 3}, 1, "separability", "enough matrices"),
        ({}, 1, "constant_transitions", "one state"),
        ({"n_times": 2}, 2, "constant_transitions", "three scored times"),
        ({"n_units": 3, "n_times": 5}, 2, "constant_transitions", "too seldom"),
        ({"n_times": 1}, 2, "memory", "scored twice"),
        ({"n_times": 1}, 2, "independence", "no two times"),
        ({"n_units": 1, "n_times": 50}, 2, "independence", "only one unit"),
    ],
)
def test_a_check_that_does_not_apply_says_so(panel, n_states, check, reason):
    table = mv.fit(random_panel(**panel), n_states, "EII-II", random_seed=0).check()
    assert (list(table.index), list(table)) == (CHECKS, ["statistic", "passed", "advice"])
    assert table["passed"].dtype == bool
    statistic, passed, advice = table.loc[check]
    assert np.isnan(statistic)
    assert passed
    assert re.match(f"Does not apply: .*{reason}", advice)


@pytest.mark.parametrize("dim", ["row", "col"])
@pytest.mark.parametrize("weights", [(1, 0), (1, 1), (0, 0)], ids=["copy", "total", "constant"])
def test_dependent_rows_or_columns_leave_the_other_checks_standing(dim, weights):
    y = Scenario(40, shape=(3, 3)).draw(0)
    y[{dim: 2}] = 0.1 + weights[0] * y[{dim: 0}] + weights[1] * y[{dim: 1}]
    table = mv.fit(y, 2, "EII-II", random_seed=0).check()
    assert re.match(
        "Does not apply: in state 0 .* as a total does", table["advice"]["separability"]
    )
    assert np.isfinite(table["statistic"].drop("separability")).all()


def test_the_checks_of_a_degenerate_fit_come_with_its_reason():
    fit = fit_at(random_params(), random_panel(), status="degenerate", reason="It collapsed.")
    with pytest.warns(UserWarning, match="checks mean little. It collapsed."):
        assert list(fit.check().index) == CHECKS


def test_the_checks_ignore_order_units_and_padding():
    y = Scenario(distance=3.0).draw(0)
    other = (1e6 * y[::-1, :, ::-1, [1, 2, 0]] + 7).drop_vars("x").pad(unit=(1, 0), time=(0, 2))
    other = other.drop_vars(["unit", "time"])
    tables = [mv.fit(each, 2, random_seed=0, tol=1e-12).check() for each in (y, other)]
    assert_allclose(*(table["statistic"] for table in tables), atol=1e-3)


def test_zeros_in_the_chain_an_empty_state_and_far_outliers_leave_it_finite():
    params = random_params(n_states=3, emission="contaminated")
    params["initial"][:], params["transition"][:] = [1, 0, 0], [[0.8, 0.2, 0], [0, 1, 0], [0, 0, 1]]
    y = mv.simulate(params, 80, 8, random_seed=0)["y"]
    y[3, 3, 0, 0] = 1e4
    table = fit_at(params, y).check()
    assert np.isfinite(table["statistic"]).all()
    assert not table["passed"]["tails"]
