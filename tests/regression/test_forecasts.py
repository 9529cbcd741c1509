"""Forecasts and simulations with lags and covariates."""

import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pm_mvhmm as mv
from tests.models import EMISSIONS, random_params, simulate_with_covariates, with_regression
from tests.oracles import plain_means
from tests.results.known import fit_at

COVARIATES = ["income", "share", "cycle", "region"]


def split(emission="normal", n_units=6, steps=3, **terms):
    """Return a fit at the truth, its panel with `steps` more times, and their covariates."""
    params = with_regression(random_params(2, emission=emission, spread=1.0), 2, **terms)
    whole = simulate_with_covariates(params, n_units, 6 + steps, 0)["y"]
    future = whole[:, 6:].coords.to_dataset().rename(time="step").drop_vars("step")
    return fit_at(params, whole[:, :6]), whole, future


def mixture_cdf(params, probs, means, x):
    """Return each cell's distribution function, from (unit, state, row, col) `means`."""
    sd = np.sqrt(np.einsum("kpp,krr->kpr", params["row_cov"], params["col_cov"]))
    z = (x[:, None] - means) / sd
    own = {name: params[name].values[:, None, None] for name in params if params[name].ndim == 1}
    cdf = stats.t.cdf(z, own["nu"]) if "nu" in own else stats.norm.cdf(z)
    if "inflation" in own:
        share = own["typical_prob"]
        cdf = share * cdf + (1 - share) * stats.norm.cdf(z / np.sqrt(own["inflation"]))
    return np.einsum("uk,ukpr->upr", probs, cdf)


@pytest.mark.parametrize("emission", EMISSIONS)
@pytest.mark.parametrize(("lags", "lag_form"), [(0, "cell"), (2, "cell"), (1, "matrix")])
def test_a_step_with_known_regressors_is_exact(emission, lags, lag_form):
    fit, whole, future = split(emission, lags=lags, lag_form=lag_form, covariates=COVARIATES)
    forecast = fit.forecast(3, covariates=future, quantiles=[0.001, 0.4, 0.95])
    blind = whole.where(whole["time"] < 6)
    for step in range(1 if lags else 3):
        ahead, means = forecast.isel(step=step), plain_means(whole, fit.params)[:, step - 3]
        probs = fit.state_probs(blind, "predicted").isel(time=step - 3).to_numpy()
        assert_allclose(ahead["state_probs"], probs, atol=1e-12)
        assert_allclose(ahead["mean"], np.einsum("uk,ukpr->upr", probs, means), atol=1e-12)
        for level, x in zip(ahead["quantile"].values, ahead["quantiles"].values, strict=True):
            assert_allclose(mixture_cdf(fit.params, probs, means, x), level, rtol=1e-7)


@pytest.mark.parametrize(
    ("emission", "lags", "lag_form"), [("t", 1, "cell"), ("contaminated", 2, "matrix")]
)
def test_later_steps_are_calibrated(emission, lags, lag_form):
    terms = {"lags": lags, "lag_form": lag_form, "covariates": ["income"]}
    fit, whole, future = split(emission, 400, 4, **terms)
    forecast, truth = fit.forecast(4, covariates=future), whole[:, 6:].to_numpy()
    below = (truth < forecast["quantiles"]).mean(["unit", "row", "col"])
    assert_allclose(below, np.tile([[0.05], [0.5], [0.95]], 4), atol=0.035)
    z = ((truth - forecast["mean"]) / forecast["sd"]).to_numpy()
    assert_allclose([z.mean(), z.std()], [0, 1], atol=0.08)


def test_one_state_has_the_moments_of_an_autoregression():
    params = with_regression(random_params(n_states=1, emission="t"), lags=1)
    params["nu"][:] = 2.1  # Sampling such a t would miss most of its variance.
    fit = fit_at(params, mv.simulate(params, 3, 4, random_seed=0)["y"])
    state, forecast = params.isel(state=0, lag=0), fit.forecast(4)
    slope, mean, variance = state["lag_slope"].values, fit.y.values[:, -1], 0
    for step in range(4):
        mean = state["mean"].values + slope * mean
        noise = 21 * np.outer(np.diag(state["row_cov"]), np.diag(state["col_cov"]))
        variance = slope**2 * variance + noise
        assert_allclose(forecast["mean"][:, step], mean, atol=1e-10)
        assert_allclose(forecast["sd"][:, step], np.tile(np.sqrt(variance), (3, 1, 1)), rtol=0.07)


def test_a_forecast_repeats_with_its_seed():
    fit, *_ = split(lags=1)
    xr.testing.assert_identical(fit.forecast(2), fit.forecast(2))
    other = fit.forecast(2, random_seed=1)
    xr.testing.assert_identical(other.sel(step=1), fit.forecast(1).sel(step=1))
    assert not other.equals(fit.forecast(2))


def test_the_last_lags_alone_are_enough_of_a_history():
    fit, *_ = split(lags=2)
    assert_allclose(fit.forecast(1, fit.y[:, -2:])["state_probs"][0, 0], fit.params["initial"])
    with pytest.raises(ValueError, match="needs the last 2 times, but y has 1"):
        fit.forecast(1, fit.y[:, -1:])


def test_a_posterior_widens_the_forecast_by_its_spread():
    fit, _, future = split(lags=1, covariates=["income"])
    shifts = xr.DataArray(np.resize([-3.0, 3.0], (1, 40)), dims=("chain", "draw"))
    draws = fit.params.expand_dims(chain=1, draw=40)
    draws = draws.assign(mean=draws["mean"] + shifts)
    blind = fit.y[:, -1:]  # The draws then agree on the states.
    plain, mixed = (
        fit.forecast(1, blind, covariates=future[["income"]].isel(step=[0]), posterior=p)
        for p in (None, draws)
    )
    assert abs((mixed["mean"] - plain["mean"]) / plain["sd"]).max() < 0.1
    assert_allclose(mixed["sd"], np.hypot(plain["sd"], 3), rtol=0.05)

    with pytest.raises(ValueError, match="`lag_centre` is not this fit's"):
        fit.score(posterior=draws.assign_coords(lag_centre=draws["lag_centre"] + 1))
    with pytest.raises(ValueError, match="has 'slope', which this fit's mean lacks"):
        split(lags=1)[0].forecast(1, posterior=draws)


def test_future_covariates_are_matched_by_label_and_may_be_plain():
    fit, _, future = split(covariates=["income", "cycle", "region"])
    expected = fit.forecast(3, covariates=future)
    labelled = future.assign_coords(step=[1, 2, 3]).isel(unit=slice(None, None, -1), step=[2, 0, 1])
    xr.testing.assert_allclose(fit.forecast(3, covariates=labelled), expected)
    xr.testing.assert_allclose(fit.forecast(2, covariates=labelled), expected.isel(step=[0, 1]))
    plain = {
        "income": (("unit", "step"), future["income"].values),
        "cycle": future["cycle"].to_numpy().tolist(),
    }
    xr.testing.assert_allclose(fit.forecast(3, covariates=plain), expected)

    moved = fit.forecast(3, covariates=plain | {"region": "north"})["mean"]
    is_same = (moved == expected["mean"]).all(["step", "row", "col"])
    assert (is_same == (fit.y["region"] == "north")).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "needs values of 'income', 'cycle'"),
        ({"income": 1.0}, "needs values of 'cycle'"),
        ({"income": 1, "cycle": 1, "cylce": 2}, "no covariate 'cylce'"),
        (xr.Dataset({"income": 1, "cycle": 1, "regoin": "east"}), "Did you mean 'region'"),
        ({"income": 1, "cycle": [1, 2]}, "'cycle' has 2 values along 'step', but 3 are needed"),
        ({"income": np.ones(6), "cycle": 1}, "'income' has 6 values along 'step', but 3"),
        (xr.Dataset({"income": 1, "cycle": ("step", [1] * 4)}, {"step": range(4)}), "has a step 0"),
        ({"income": 1, "cycle": [1, np.nan, 3]}, "'cycle' is missing at step 2"),
        ({"income": [1, 2, np.inf], "cycle": 1}, "'income' is inf at step 3"),
        ({"income": 1, "cycle": 1, "region": "west"}, "'region' is 'west', a level that the fit"),
        ({"income": "high", "cycle": 1}, "'income' is numeric in the model"),
        ({"income": xr.DataArray([1, 2, 3], dims="time"), "cycle": 1}, "'income' has the dims"),
    ],
)
def test_bad_future_covariates_are_named(given, message):
    fit, *_ = split(covariates=["income", "cycle", "region"])
    with pytest.raises((ValueError, TypeError), match=message):
        fit.forecast(3, covariates=given)


def test_a_trend_in_the_time_itself_is_asked_for():
    y = mv.simulate(random_params(), 20, 6, random_seed=0)["y"]
    fit = mv.fit(y + y["time"], 1, covariates=["time"])
    with pytest.raises(ValueError, match="needs values of 'time'"):
        fit.forecast(2)
    mean = fit.forecast(2, covariates={"time": [6, 7]})["mean"]
    assert_allclose(mean[0, 1] - mean[0, 0], fit.params["slope"][0, 0])


@pytest.mark.parametrize("lag_form", ["cell", "matrix"])
def test_explosive_lags_are_warned_of(lag_form):
    fit, *_ = split(lags=2, lag_form=lag_form)
    with warnings.catch_warnings(action="error"):
        fit.forecast(1)
    params, name = fit.params, "lag_slope" if lag_form == "cell" else "row_lag"
    params[name][1] = 0.6 * (1 if lag_form == "cell" else np.eye(2))
    if lag_form == "matrix":
        params["col_lag"][1] = np.eye(3)
    root = max(abs(np.roots([1, -0.6, -0.6])))
    with pytest.warns(UserWarning, match=f"state 1 are explosive: .* is {root:.4g}"):
        fit_at(params, fit.y).forecast(1)


@pytest.mark.parametrize("lag_form", ["cell", "matrix"])
def test_simulated_residuals_have_the_states_covariance(lag_form):
    params = with_regression(random_params(), 0, 2, lag_form, COVARIATES)
    params = params.assign_coords(
        lag_centre=(("lag", "row", "col"), np.arange(12.0).reshape(2, 2, 3))
    )
    drawn = simulate_with_covariates(params, 1000, 8, 0)
    errors = drawn["y"].to_numpy()[:, 2:, None] - plain_means(drawn["y"], params)
    for k in range(2):
        own = errors[:, :, k][drawn["state"][:, 2:] == k].reshape(-1, 6)
        root = np.linalg.cholesky(np.kron(params["row_cov"][k], params["col_cov"][k]))
        white = np.linalg.solve(root, own.T)
        assert_allclose(white @ white.T / len(own), np.eye(6), atol=0.12)


def test_a_simulation_may_go_on_from_given_matrices():
    params, start = with_regression(random_params(), lags=2), np.full((3, 2, 2, 3), 1e3)
    y = mv.simulate(params, 3, 4, start=start, random_seed=0)["y"]
    assert_allclose(y[:, :2], start)
    assert (y[:, 2] > 150).all()
    with pytest.raises(ValueError, match=r"`start` must have .* \(3, 2, 2, 3\)"):
        mv.simulate(params, 3, 4, start=start[:, :1])
    with pytest.raises(ValueError, match="3 times or more, but `n_times` has 2"):
        mv.simulate(params, 3, 2)
    with pytest.raises(ValueError, match="needs values of 'income'"):
        mv.simulate(with_regression(params, covariates=["income"]), 3, 4)
