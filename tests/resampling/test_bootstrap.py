"""The bootstrap's draws, against closed forms, whole refits and LMest."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

import arviz as az
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal

import pm_mvhmm as mv
from benchmarks.simulated import Scenario
from benchmarks.standard_errors import WITH_ERRORS, ratios_to_lmest
from pm_mvhmm.model.simulation import redraw
from tests.models import (
    hide,
    random_panel,
    random_params,
    simulate_with_covariates,
    with_logits,
    with_regression,
)
from tests.r_fits import name_of
from tests.results.known import fit_at, with_labels

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*left out for a missing")
KINDS = ("units", "parametric")


def bootstrap(fit, draws=40, **options):
    return mv.bootstrap(fit, draws, **{"random_seed": 0, "progressbar": False} | options)


@cache
def plain_fit():
    return mv.fit(with_labels(random_panel(n_units=40, missing=0.05)), 2, "VEE-EE", random_seed=0)


def test_with_one_state_each_kind_has_its_textbook_standard_error():
    y = Scenario(60, 8, (1, 1), n_states=1, unit_levels=1.0).draw(0)
    fit = mv.fit(y, 1)
    by_units, parametric = (bootstrap(fit, 600, kind=kind).posterior["mean"] for kind in KINDS)
    assert_allclose(by_units.std(), y.mean("time").std() / np.sqrt(60), rtol=0.1)
    assert_allclose(parametric.std(), y.std() / np.sqrt(60 * 8), rtol=0.1)
    assert by_units.std() > 1.8 * parametric.std()


def test_a_replicate_is_the_fit_of_its_units_at_the_original_centres():
    y = Scenario(40, lag_slope=0.5, slope=0.5, log_odds=0.5, missing=0.03).draw(0)
    terms = {"lags": 1, "covariates": ["x"], "transition_covariates": ["x"]}
    fit = mv.fit(y, 2, "VEE-EE", **terms, random_seed=0)
    drawn = bootstrap(fit, 3, random_seed=5).posterior["mean"][0, 2]
    units = np.random.default_rng([5, 2]).integers(40, size=40)
    whole = mv.fit(y[units].drop_vars("unit"), 2, "VEE-EE", **terms, random_seed=0).params
    mean = whole["mean"].to_numpy()
    for slope, dim in (("slope", "covariate"), ("lag_slope", "lag")):
        shift = fit.params[f"{dim}_centre"].values - whole[f"{dim}_centre"].values
        mean = mean + (whole[slope].values * shift).sum(axis=1)
    assert_allclose(drawn, mean, atol=1e-3)
    assert abs(whole["mean"].values - mean).max() > 0.01


CASES = {
    "t": ("t", {}, {}, {}),
    "contaminated, prior": ("contaminated", {}, {}, {"prior": mv.Prior(mean=np.ones((2, 3)))}),
    "cell lags": ("normal", {"lags": 2, "covariates": {"cycle": ["row"], "region": []}}, {}, {}),
    "matrix lag": ("normal", {"lags": 1, "lag_form": "matrix", "covariates": ["share"]}, {}, {}),
    "chain": (
        "normal",
        {},
        {"transition_covariates": {"income": ["next_state"]}, "initial_covariates": ["income"]},
        {},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", CASES)
def test_the_draws_of_every_model_scatter_around_the_fit_as_it_does_around_the_truth(case, kind):
    emission, of_mean, of_chain, options = CASES[case]
    truth = with_logits(with_regression(random_params(emission=emission), **of_mean), **of_chain)
    y = hide(simulate_with_covariates(truth, 80, 10, 0)["y"], 0.03)
    y[0], y[1, 6:] = np.nan, np.nan
    fit = mv.fit(y, 2, emission=emission, **of_mean, **of_chain, **options, init=truth)
    draws = bootstrap(fit, 60, kind=kind)
    table = fit.summary(draws)
    assert (table["se"] > 0).all()
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    # The covariances do not depend on the centring. The true states may come in either order.
    errors = (fit.params["row_cov"].values - truth["row_cov"].values[::step] for step in (1, -1))
    z = min(errors, key=np.linalg.norm) / draws.posterior["row_cov"].std(["chain", "draw"])
    assert 0.2 < np.sqrt((z**2).mean()) < 2.5


@pytest.mark.parametrize("lag_form", ["cell", "matrix"])
def test_a_parametric_panel_keeps_all_that_the_likelihood_conditions_on(lag_form):
    truth = with_regression(random_params(n_states=1), lags=2, lag_form=lag_form)
    y = hide(mv.simulate(truth, 30, 9, random_seed=0)["y"], 0.04)
    exact = truth.assign(row_cov=1e-20 * truth["row_cov"])
    fit = fit_at(exact, y)
    scored, regressors = fit._fitted.scored, fit._fitted.regressors
    is_scored = scored.notnull().values
    rng = np.random.default_rng(0)
    drawn, lagged = redraw(fit._fitted.params, y.values, scored, regressors, rng)

    # Without noise, each scored cell is its mean given the new past.
    expected = y.values.copy()
    for t in range(2, 9):
        mean = truth["mean"].values[0]
        for lag in (1, 2):
            past, own = np.nan_to_num(expected[:, t - lag]), truth.sel(lag=lag, state=0)
            if lag_form == "cell":
                mean = mean + own["lag_slope"].values * past
            else:
                mean = mean + own["row_lag"].values @ past @ own["col_lag"].values.T
        expected[:, t] = np.where(is_scored[:, t - 2], mean, expected[:, t])
    again, again_lagged = fit._fitted.design.apply(y.copy(data=expected))
    assert_allclose(drawn, again, atol=1e-8)
    assert_allclose(lagged.of_mean["lags"], again_lagged.of_mean["lags"], atol=1e-8)


@pytest.mark.filterwarnings("ignore:The best model has")
@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_from_a_selection_over_lags_keeps_its_cells(kind):
    y = Scenario(40, lag_slope=0.5, missing=0.05).draw(0)
    selection = mv.select(y, 2, "VEE-EE", lags=[0, 1, 2], progressbar=False, random_seed=0)
    for lags in (0, 1):
        fit = selection.get(2, "VEE-EE", lags=lags)
        draws = bootstrap(fit, kind=kind)
        assert_allclose(
            draws.posterior["mean"].mean(["chain", "draw"]), fit.params["mean"], atol=0.1
        )
        assert mv.posterior_state_probs(draws).shape == fit.state_probs().shape


@pytest.mark.parametrize("reference", WITH_ERRORS, ids=name_of)
def test_parametric_errors_are_those_of_lmest(reference):
    assert np.median(np.concatenate([*ratios_to_lmest(reference, 150).values()])) == pytest.approx(
        1, abs=0.15
    )


@pytest.mark.parametrize("kind", KINDS)
def test_one_seed_gives_the_same_draws_on_any_workers(kind):
    threads, fit = set(threading.enumerate()), plain_fit()
    first = bootstrap(fit, 12, kind=kind, n_jobs=1).posterior["mean"]
    assert_array_equal(bootstrap(fit, 12, kind=kind, n_jobs=3).posterior["mean"], first)
    assert set(threading.enumerate()) <= threads
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "units" else ProcessPoolExecutor(1, spawn) as executor:
        assert_array_equal(
            bootstrap(fit, 12, kind=kind, executor=executor).posterior["mean"], first
        )
    assert_array_equal(bootstrap(fit, 5, kind=kind).posterior["mean"], first[:, :5])
    assert (bootstrap(fit, 12, kind=kind, random_seed=1).posterior["mean"] != first).all()


def test_it_runs_on_dask_and_a_drawn_seed_repeats_it():
    distributed = pytest.importorskip("distributed")
    first = bootstrap(plain_fit(), 6, random_seed=None).posterior
    with distributed.Client(processes=False, dashboard_address=None) as client:
        again = bootstrap(
            plain_fit(), 6, executor=client, random_seed=int(first.attrs["random_seed"])
        )
    assert_array_equal(again.posterior["mean"], first["mean"])


def test_the_draws_go_wherever_a_posterior_goes(tmp_path, capsys):
    plt.switch_backend("agg")
    fit = plain_fit()
    draws = bootstrap(fit, progressbar=True)
    assert "40/40 replicates" in capsys.readouterr().err
    assert list(draws.posterior.data_vars) == list(fit.params)
    assert "mean[0, women, <25]" in az.summary(draws, var_names=["mean"], kind="stats").index
    assert_allclose(fit.forecast(2, posterior=draws)["mean"], fit.forecast(2)["mean"], atol=0.3)
    assert abs(mv.posterior_state_probs(draws) - fit.state_probs()).mean() < 0.01
    assert mv.sample_states(draws, random_seed=0).shape == (1, 40, 40, 10)
    one = fit.params.copy(data={name: draws.posterior[name].values[0, 7] for name in fit.params})
    assert_allclose(draws.log_likelihood["y"][0, 7], fit_at(one, fit.y).score())
    for plot in (mv.plot_means, mv.plot_covariances, mv.plot_transitions, mv.plot_switches):
        plot(fit, posterior=draws)
    plt.close("all")
    draws.to_netcdf(tmp_path / "draws.nc")
    saved = az.from_netcdf(tmp_path / "draws.nc")
    assert fit.summary(saved).equals(fit.summary(draws))


def test_states_keep_their_numbers_when_their_grand_means_cross():
    truth = random_params()
    truth["mean"][1] = -truth["mean"][0] + 2 * truth["mean"][0].mean()
    fit = mv.fit(mv.simulate(truth, 40, 10, random_seed=0)["y"], 2, random_seed=0)
    means = bootstrap(fit).posterior["mean"]
    assert 0 < (means.sum(["row", "col"]).diff("state") < 0).mean() < 1
    assert abs(means - fit.params["mean"]).max() < 0.6


def test_a_move_that_the_estimate_rules_out_may_occur_in_a_refit_unless_init_forbade_it():
    truth = random_params(spread=0.6)
    y = mv.simulate(truth, 40, 10, random_seed=0)["y"]
    truth["transition"][0] = [1, 0]
    assert (bootstrap(fit_at(truth, y), 10).posterior["transition"] > 0.02).all()

    fit = mv.fit(mv.simulate(truth, 60, 10, random_seed=0)["y"], 2, init=truth)
    draws = bootstrap(fit, 10)
    assert (draws.posterior["transition"].values[..., fit.params["transition"] == 0] == 0).all()
    assert len(fit.summary(draws).filter(like="transition", axis=0)) == 2


def test_a_loose_stopping_rule_does_not_narrow_the_draws():
    fit = plain_fit()
    loose = mv.fit(fit.y, 2, "VEE-EE", init=fit.params, tol=10.0)
    xr.testing.assert_allclose(
        *(bootstrap(each, 5).posterior["mean"] for each in (fit, loose)), atol=1e-3
    )


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"draws": 0}, ValueError, "`draws` must be at least 1"),
        ({"draws": 2.5}, TypeError, "`draws` must be a whole number"),
        ({"draws": 10**13}, MemoryError, "A bootstrap of"),
        ({"kind": "blocks"}, ValueError, "'units', 'parametric'"),
        ({"executor": 2}, TypeError, "`executor` must be"),
        ({"random_seed": -1}, ValueError, "`random_seed`"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        bootstrap(plain_fit(), **arguments)


def test_it_takes_only_a_fit():
    with pytest.raises(TypeError, match=r"selection\.best"):
        mv.bootstrap(plain_fit().params)
