"""What all units share at a time is measured, and drawn afresh in each replicate."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pm_mvhmm as mv
from benchmarks.simulated import Scenario
from pm_mvhmm.panel.dims import PANEL_DIMS
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.shocks.moves import find_move_shock
from pm_mvhmm.results.shocks.process import Changes, Shock, _moments, log_p_of_sharing
from pm_mvhmm.results.shocks.values import Residuals, ValueShock, find_value_shock
from tests.models import EMISSIONS, hide, random_params, with_regression
from tests.resampling.test_bootstrap import bootstrap
from tests.results.known import fit_at

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*left out for a missing")
SHOCKED = Scenario(100, 15, distance=3.0, slope=0.5, x_is_by_time=True, shock=0.1)


def fitted(scenario, seed, **options):
    """Fit from the truth, which saves the search."""
    terms = {
        "lags": int(scenario.lag_slope != 0),
        "covariates": ["x"] * (scenario.slope != 0),
        "transition_covariates": ["x"] * (scenario.log_odds != 0),
        "emission": scenario.emission,
    }
    y = scenario.draw(seed)
    return mv.fit(y, scenario.n_states, "VEE-EE", **terms | options, init=scenario.params)


def shock_in(fit, find=find_value_shock):
    return find(fit._fitted.evaluate(), np.arange(len(fit.y)))


@pytest.mark.parametrize("lasting_levels", [0, 5])
def test_a_slope_by_time_has_the_error_of_a_regression_on_the_yearly_averages(lasting_levels):
    rng, shape = np.random.default_rng(0), (60, 20, 1, 1)
    x, values = rng.normal(size=20), rng.normal(size=shape) + 0.5 * rng.normal(size=shape[1:])
    values += lasting_levels * rng.normal(size=(60, 1, 1, 1))
    fit = mv.fit(xr.DataArray(values, {"x": ("time", x)}, PANEL_DIMS), 1, covariates=["x"])
    averages = sm.OLS(values.mean(axis=0).ravel(), sm.add_constant(x)).fit()
    _, se, lower, upper = fit.summary(bootstrap(fit, 600)).loc["slope[0, x, 0, 0]"]
    assert se == pytest.approx(averages.bse[1], rel=0.15)
    assert upper - lower == pytest.approx(np.ptp(averages.conf_int()[1]), rel=0.15)
    assert se > 3 / np.sqrt(60 * 20) / x.std()


def test_without_a_shock_nothing_is_added():
    fits = [fitted(replace(SHOCKED, shock=0.0), seed) for seed in range(30)]
    for find in (find_value_shock, find_move_shock):
        assert sum(shock_in(fit, find) is not None for fit in fits) <= 4  # 1.5 are expected.


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"shock_is_one_number": True, "lag_slope": 0.5},
        {"shock_is_one_number": True, "emission": "t", "missing": 0.2},
        {"emission": "contaminated"},
        {"shape": (7, 7), "n_units": 30, "distance": 6.0},
    ],
    ids=str,
)
def test_the_variance_of_a_shock_is_found_though_the_states_overlap(changes):
    scenario = replace(SHOCKED, n_times=30, **changes)
    params = scenario.params
    variance = (params["row_cov"][:, 0, 0].mean() * params["col_cov"][0, 0, 0]).item() / 9
    shocks = [shock_in(fitted(scenario, seed)) for seed in range(8)]
    found = np.mean([(each.shock.loadings**2).sum(axis=0) for each in shocks])
    assert found == pytest.approx(variance, rel=0.25)


@pytest.mark.parametrize("emission", EMISSIONS)
def test_the_response_of_the_residuals_is_their_derivative(emission):
    params = random_params(emission=emission, spread=0.5)
    fit = fit_at(params, hide(mv.simulate(params, 40, 1, random_seed=0)["y"], 0.2))
    y = fit.y
    found = Residuals.of(Evaluation(y, fit._fitted.params))
    for cell, step in enumerate(1e-6 * np.eye(6)):
        moved = Residuals.of(Evaluation(y + step.reshape(2, 3), fit._fitted.params))
        change = (moved.values - found.values).sum(axis=(0, 1)) / found.probs.sum(axis=(0, 1))
        assert_allclose(
            found.response[..., cell], change / 1e-6 * found.scales[:, [cell]], atol=1e-4
        )


@pytest.mark.parametrize("lag_form", ["cell", "matrix"])
def test_an_added_shock_passes_through_the_lags_and_leaves_the_errors_alone(lag_form):
    truth = with_regression(random_params(), lags=2, lag_form=lag_form)
    fit = fit_at(truth, hide(mv.simulate(truth, 20, 9, random_seed=0)["y"], 0.04))
    before, shocks = fit._fitted.evaluate(), np.random.default_rng(0).normal(size=(7, 2, 2, 3))
    states = before.best_paths()
    given = np.arange(20), before.y.values, before.regressors, fit._fitted.params
    values, regressors = ValueShock(None, np.eye(2)[states]).added(shocks, *given)

    whole = fit.y.copy()
    whole[:, 2:] = np.where(np.isnan(values), whole[:, 2:], values)
    after = fit._fitted.applied_to(whole)
    assert_allclose(regressors.of_mean["lags"], after.regressors.of_mean["lags"], atol=1e-12)
    errors = [
        model.y.values
        - model.mean_at(np.arange(140))[np.arange(140), states.ravel()].reshape(values.shape)
        for model in (before, after)
    ]
    assert_allclose(errors[1], errors[0] + shocks[np.arange(7), states], atol=1e-10)


def test_a_lasting_shock_is_drawn_as_one():
    rng, n_times, rho = np.random.default_rng(0), 400, 0.6
    truth = Shock(
        np.zeros((n_times, 2)), np.ones(n_times, bool), np.diag([1.0, 2.0]), rho, 0.0, 0.0
    )
    residuals = truth.draw(rng) + rng.normal(size=(30, n_times, 2))
    constant = np.full((n_times, 1), n_times**-0.5)
    found = Shock.of(Changes.of(residuals, np.full((n_times, 2), 30), constant), np.arange(30))
    assert found.persistence == pytest.approx(rho, abs=0.1)
    assert_allclose(found.loadings.T @ found.loadings, np.diag([1, 4]), atol=0.2, rtol=0.25)
    averages = [truth.draw(rng).mean(axis=0) for _ in range(400)]
    assert_allclose(truth.sd_of_average, np.std(averages, axis=0), rtol=0.12)


def test_what_the_patterns_leave_of_a_process_is_as_by_dense_matrices():
    patterns = np.linalg.qr(np.vander(np.arange(9.0), 3))[0]
    rest, lags = np.eye(9) - patterns @ patterns.T, abs(np.subtract.outer(*[np.arange(9)] * 2))
    left = rest @ 0.7**lags @ rest
    assert_allclose(_moments(patterns, 0.7), [np.trace(left, 1), np.trace(left)])


@pytest.mark.parametrize("groups", [None, np.arange(40) // 4], ids=["all", "clusters"])
def test_the_test_keeps_its_level_with_memory_and_unlike_scales(groups):
    rng, scales = np.random.default_rng(0), np.repeat(np.geomspace(1, 4, 10), 4)[:, None]
    panels = (scales * rng.standard_t(5, (40, 12)).cumsum(axis=1) for _ in range(600))
    p_values = np.exp([log_p_of_sharing(each, 12, groups) for each in panels])
    assert stats.binomtest(int((p_values < 0.05).sum()), 600, 0.05).pvalue > 0.01


@pytest.mark.parametrize("dims", [["state", "next_state"], ["next_state"]])
def test_a_shock_to_the_moves_that_follows_a_covariate_changes_only_its_slope(dims):
    scenario = replace(SHOCKED, shock=0.0, slope=0.0, log_odds=0.3, move_shock=1.0)
    fit = fitted(scenario, 0, transition_covariates={"x": dims})
    found, x = shock_in(fit, find_move_shock), fit._fitted.regressors.by_step[0]
    change = found.basis @ np.tensordot(found.response, 0.2 + x * [1, -1])
    assert_allclose(change, [[[0, 0.2], [0.2, 0]], [[0, 1], [-1, 0]]], atol=1e-9)


def test_with_a_shock_to_the_moves_a_slope_has_the_error_of_a_quasi_binomial_regression():
    scenario = replace(SHOCKED, shock=0.0, slope=0.0, log_odds=0.3, move_shock=0.7, distance=10.0)
    fit = fitted(replace(scenario, n_times=40), 0)
    states, x = fit.decode().values, fit.y["x"].values[1:]
    counts = [((states[:, :-1] == 0) & (states[:, 1:] == k)).sum(axis=0) for k in (1, 0)]
    logit = sm.GLM(np.transpose(counts), sm.add_constant(x), sm.families.Binomial()).fit()
    dispersion = logit.pearson_chi2 / logit.df_resid
    se = fit.summary(bootstrap(fit, 200))["se"]["transition_slope[x, 0, 1]"]
    assert dispersion > 2.5
    assert se == pytest.approx(logit.bse[1] * np.sqrt(dispersion), rel=0.25)


def test_a_shock_to_the_values_is_not_counted_again_in_the_moves():
    scenario = replace(SHOCKED, shock_is_one_number=True)
    attrs = [bootstrap(fitted(scenario, seed), 1).posterior.attrs for seed in range(8)]
    assert all("value_shock_ratio" in each for each in attrs)
    assert sum("move_shock_ratio" in each for each in attrs) <= 2


def test_shocks_keep_the_draws_alike_on_any_workers_and_in_any_units():
    scenario = replace(SHOCKED, lag_slope=0.4, log_odds=0.3, move_shock=1.0, missing=0.05)
    fit = fitted(replace(scenario, n_clusters=1), 0)
    first = bootstrap(fit, 6, n_jobs=1).posterior
    assert {"value_shock_ratio", "move_shock_ratio"} <= first.attrs.keys()
    again = bootstrap(fit, 6, n_jobs=3).posterior
    for name in ("mean", "transition_slope"):
        assert_array_equal(again[name], first[name])
    terms = {"lags": 1, "covariates": ["x"], "transition_covariates": ["x"]}
    huge = bootstrap(mv.fit(1e50 * fit.y, 2, "VEE-EE", **terms, random_seed=0), 6).posterior
    assert huge.attrs["value_shock_ratio"] == pytest.approx(first.attrs["value_shock_ratio"], 1e-2)


def test_indicators_of_the_times_leave_no_shock_to_add():
    y = replace(SHOCKED, n_times=6).draw(0)
    y = y.assign_coords(year=y["time"].astype(str))
    fit = mv.fit(y, 2, "VEE-EE", covariates={"year": ["row", "col"]}, random_seed=0)
    assert shock_in(fit) is None


def one_cell(values, n_states=1):
    return mv.fit(values[..., None, None], n_states, random_seed=0)


def first_row(fit, name, n_draws=200):
    return fit.summary(bootstrap(fit, n_draws)).filter(regex=f"^{name}", axis=0).iloc[0]


def test_a_shock_to_one_state_alone_widens_that_states_interval():
    rng = np.random.default_rng(0)
    states, shock = (rng.random((100, 20)) < 0.15).cumsum(axis=1) % 2, rng.normal(size=20)
    fit = one_cell(
        np.where(states, 20 + shock, 0) + (1 + 2 * states) * rng.normal(size=(100, 20)), 2
    )
    se = fit.summary(bootstrap(fit, 200))["se"].filter(regex="^mean")
    assert_allclose(se, [1 / 1000**0.5, np.hypot(shock.std() / 20**0.5, 3 / 1000**0.5)], rtol=0.35)


@pytest.mark.parametrize("n_times", [2, 4])
def test_a_slight_shock_at_few_times_hardly_widens_a_mean_that_the_units_levels_decide(n_times):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(100, 1)) + 0.1 * rng.normal(size=(100, n_times))
    fit = one_cell(values + 0.03 * (-1) ** np.arange(n_times))
    _, se, lower, upper = first_row(fit, "mean")
    assert shock_in(fit) is not None
    assert 1.7 < (upper - lower) / 2 / se < 2.3


def test_blank_times_between_waves_change_no_shock():
    y = replace(SHOCKED, n_times=8, slope=0.0, distance=8.0, move_shock=0.8).draw(0).drop_vars("x")
    together, apart = (
        mv.fit(y.assign_coords(time=times).reindex(time=range(times[-1] + 1)), 2, random_seed=0)
        for times in (np.arange(8), np.r_[0:4, 14:18])
    )
    found = [shock_in(fit).shock for fit in (together, apart)]
    assert_allclose(found[0].sd_of_average, found[1].sd_of_average, rtol=0.05)
    assert shock_in(apart, find_move_shock).shock.loadings.max() < 1.5
    assert apart.summary(bootstrap(apart, 20)).notna().all(axis=None)


def test_a_few_times_are_not_taken_for_a_lasting_shock():
    for seed in range(10):
        fit = fitted(replace(SHOCKED, n_times=5, slope=0.0, shock=0.3), seed)
        assert shock_in(fit).shock.persistence == 0


def test_a_slope_by_time_that_the_cells_share_absorbs_the_shock_that_they_share():
    y = Scenario(n_times=6, n_states=1, shock=0.8, shock_is_one_number=True).draw(0)
    y = y.assign_coords(season=("time", list("abcdab")))
    own, shared = (mv.fit(y, 1, covariates={"season": dims}) for dims in (["row", "col"], []))
    assert first_row(shared, "slope")["se"] == pytest.approx(first_row(own, "slope")["se"], rel=0.2)
