from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from pm_mvhmm import simulate
from pm_mvhmm.model.families.normal import NormalLaw
from pm_mvhmm.model.families.student import StudentLaw
from pm_mvhmm.results.forecast.quantiles import Scalars, mixture_quantiles
from pm_mvhmm.support.versions import arviz_container
from tests.models import EMISSIONS, hide, random_params
from tests.oracles import scipy_log_likelihood
from tests.results.known import cell_cdf, fit_at, labelled_fit, scalar_params, series, true_fit


def as_posterior(draws, n_chains=2):
    chains = [xr.concat(draws[first::n_chains], "draw") for first in range(n_chains)]
    return arviz_container(xr.DataTree.from_dict({"posterior": xr.concat(chains, "chain")}))


def nearby_draws(fit, n_draws):
    """Return other models with the labels and the family of `fit`."""
    others = (random_params(10 + seed, emission=fit.emission) for seed in range(n_draws))
    draws = [fit_at(params, fit.y).params for params in others]
    return [each.assign(mean=fit.params["mean"] + each["mean"] / 10) for each in draws]


@pytest.mark.parametrize("emission", EMISSIONS)
def test_forecast_agrees_with_a_large_simulation(emission):
    params, n = random_params(3, n_states=3, emission=emission, spread=0.7), 100_000
    if emission == "t":
        params["nu"] += 6  # so that a simulated standard deviation settles
    fit = fit_at(params, hide(simulate(params, 2, 5, random_seed=0)["y"], 0.3))
    forecast = fit.forecast(3).isel(unit=1)
    latest = fit.state_probs(kind="filtered").values[1, -1]
    onward = simulate(params.assign(initial=("state", latest)), n, 4, random_seed=1)
    future, states = onward["y"].values[:, 1:], onward["state"].values[:, 1:]

    assert_allclose(forecast["state_probs"], np.eye(3)[states].mean(axis=0), atol=4 * 0.5 / n**0.5)
    assert (abs(forecast["mean"] - future.mean(axis=0)) < 4 * forecast["sd"] / n**0.5).all()
    assert_allclose(forecast["sd"], future.std(axis=0), rtol=0.02)
    for level, quantile in zip((0.05, 0.5, 0.95), forecast["quantiles"].values, strict=True):
        assert_allclose(
            (future < quantile).mean(axis=0), level, atol=4 * (level * (1 - level) / n) ** 0.5
        )


@pytest.mark.parametrize("emission", EMISSIONS)
@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_ninety_percent_intervals_cover(emission, missing):
    params = random_params(n_states=3, emission=emission)
    y = simulate(params, 4000, 7, random_seed=0)["y"]
    low, high = (
        fit_at(params, hide(y[:, :4], missing))
        .forecast(3, quantiles=[0.05, 0.95])["quantiles"]
        .values
    )
    covered = ((low < y.values[:, 4:]) & (y.values[:, 4:] < high)).mean(axis=(0, 2, 3))
    assert ((covered > 0.88) & (covered < 0.92)).all()


@pytest.mark.parametrize("emission", EMISSIONS)
def test_quantiles_invert_scipys_mixture(emission):
    fit = true_fit(n_units=5, n_states=3, emission=emission, spread=4)
    levels = [1e-6, 0.3, 0.05, 0.999]
    forecast = fit.forecast(2, quantiles=levels)
    for level in levels:
        by_state = cell_cdf(forecast["quantiles"].sel(quantile=level), fit.params)
        assert_allclose((by_state * forecast["state_probs"]).sum("state"), level, rtol=1e-8)


@pytest.mark.parametrize("nu", [None, np.array([0.7, 2.01, 5, 100])])
def test_quantiles_of_awkward_mixtures(nu):
    rng = np.random.default_rng(0)
    law = NormalLaw() if nu is None else StudentLaw(nu)
    parts = Scalars(np.array([0, 1e6, 1, 1.001]), np.array([1, 1, 1e-6, 1e4]), law)
    weights = np.vstack([np.eye(4), [0.5, 0.5, 0, 0], rng.dirichlet(np.full(4, 0.3), 200)])
    levels = np.array([0.001, 0.25, 0.5, 0.9])
    z = (mixture_quantiles(weights, parts, levels)[..., None] - parts.centre) / parts.scale
    cdf = stats.norm.cdf(z) if nu is None else stats.t.cdf(z, nu)
    assert_allclose((cdf * weights).sum(axis=2) / levels[:, None], 1, rtol=1e-8)


@pytest.mark.parametrize("means", [[1e8, 1e8 + 1], [0, 1e8], [-1e12, 1e12]])
def test_forecasts_stay_accurate_far_from_zero(means):
    fit = fit_at(scalar_params([0.5, 0.5], np.eye(2), means), series([means[1]] * 100))
    forecast = fit.forecast(1, quantiles=0.975)
    assert_allclose(forecast["sd"], 1)
    width = forecast["quantiles"] - means[1]
    assert_allclose(width, NormalDist().inv_cdf(0.975), atol=1e-7 + np.spacing(means[1]))


def test_forecast_is_labelled_and_takes_new_data():
    fit = labelled_fit()
    forecast = fit.forecast(3, fit.y.isel(unit=[4], col=[2, 1, 0]))
    assert forecast["state_probs"].dims == ("unit", "step", "state")
    assert forecast["quantiles"].dims == ("quantile", "unit", "step", "row", "col")
    assert forecast["step"].values.tolist() == [1, 2, 3]
    xr.testing.assert_allclose(forecast, fit.forecast(3).sel(unit=["Forlì 4"]), atol=1e-7)
    assert fit.forecast(1, quantiles=()).sizes["quantile"] == 0


@pytest.mark.parametrize("emission", EMISSIONS)
def test_a_forecast_is_the_imputation_of_times_to_come(emission):
    fit = true_fit(missing=0.3, emission=emission)
    imputed, forecast = fit.impute(fit.y.reindex(time=range(12))), fit.forecast(2)
    for name in ("mean", "sd"):
        assert_allclose(forecast[name], imputed[name][:, 10:])


@pytest.mark.parametrize("emission", EMISSIONS)
def test_a_posterior_forecast_mixes_the_draws(emission):
    fit = labelled_fit(n_units=4, missing=0.2, emission=emission)
    draws = nearby_draws(fit, 6)
    mixed = fit.forecast(2, quantiles=0.9, posterior=as_posterior(draws))
    each = xr.concat([fit_at(draw, fit.y).forecast(2, quantiles=()) for draw in draws], "draw")
    for name in ("state_probs", "mean"):
        assert_allclose(mixed[name], each[name].mean("draw"))
    assert_allclose(mixed["sd"] ** 2, (each["sd"] ** 2).mean("draw") + each["mean"].var("draw"))
    cdf = cell_cdf(mixed["quantiles"], xr.concat(draws, "draw")) * each["state_probs"].drop_vars(
        "quantile", errors="ignore"
    )
    assert_allclose(cdf.sum("state").mean("draw"), 0.9)


def test_a_posterior_is_matched_by_label_or_else_by_position():
    fit = labelled_fit(n_units=3)
    posterior = fit.params.expand_dims(chain=1, draw=2)
    shuffled = posterior.isel(row=[1, 0], col_aux=[2, 0, 1]).transpose("col", ...)
    unnamed = xr.Dataset({
        name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(array.ndim - 2))), array.values)
        for name, array in posterior.items()
    })  # fmt: skip
    for form in (fit.to_arviz(), fit.to_arviz().posterior, shuffled, unnamed):
        xr.testing.assert_allclose(fit.forecast(2, posterior=form), fit.forecast(2), atol=1e-7)


def test_a_posterior_whose_labels_became_text_is_matched():
    plain, ages = true_fit(n_units=3), pd.interval_range(15, 45, 3)
    fit = fit_at(plain.params, plain.y.assign_coords(col=ages))
    text = [str(age) for age in ages]
    posterior = plain.params.assign_coords(col=text, col_aux=text).isel(col=[2, 0, 1])
    posterior = posterior.expand_dims(chain=1, draw=1)
    assert_allclose(fit.forecast(1, posterior=posterior)["sd"], plain.forecast(1)["sd"])


def test_a_posterior_may_share_a_parameter_between_states():
    fit = true_fit(n_units=3)
    shared = fit.params["col_cov"].isel(state=0, drop=True)
    repeated = fit_at(fit.params.assign(col_cov=shared.expand_dims(state=2)), fit.y)
    posterior = fit.params.assign(col_cov=shared).expand_dims(chain=1, draw=1)
    xr.testing.assert_allclose(fit.forecast(1, posterior=posterior), repeated.forecast(1))


def test_tails_too_heavy_for_a_variance_give_an_infinite_sd():
    fit = true_fit(n_units=2, emission="t")
    posterior = fit.params.assign(nu=("state", [1.5, 4])).expand_dims(chain=1, draw=1)
    forecast = fit.forecast(1, posterior=posterior)
    assert np.isposinf(forecast["sd"]).all()
    assert np.isfinite(forecast["quantiles"]).all()


def test_a_rare_state_with_overflowing_quantiles_does_not_spoil_the_rest():
    parts = Scalars(np.zeros(2), np.ones(2), StudentLaw(np.array([5, 1e-4])))
    quantile = mixture_quantiles(np.array([[0.99, 0.01]]), parts, np.array([0.05, 0.95]))
    assert_allclose(stats.t.cdf(quantile, parts.law.nu) @ [0.99, 0.01], [0.05, 0.95])


def spoil(name, value):
    def change(posterior):
        posterior[name][1, 2] = value
        return posterior

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.drop_vars("row_cov"), "lacks 'row_cov'"),
        (lambda p: p.assign(nu=p["initial"] + 3), "'nu', so its emission family"),
        (lambda p: p.isel(state=[0], next_state=[0]), r"`initial` has the shape \(1,\)"),
        (lambda p: p.isel(state=[0]), "1 along 'state' but . along 'next_state'"),
        (lambda p: p.isel(chain=0, draw=0), "no draws"),
        (
            lambda p: p.assign_coords(row=["a", "b"]),
            "row labels that `mean` does not know.*'a', 'b'",
        ),
        (spoil("mean", np.nan), "`mean` is not finite in the posterior, at chain 1, draw 2"),
        (spoil("transition", 0.7), "`transition` is not a probability distribution"),
        (spoil("row_cov", np.array([[1, 2], [2, 1]])), "`row_cov` is not positive definite"),
    ],
)
def test_a_wrong_posterior_is_explained(change, message):
    fit = labelled_fit(n_units=2)
    posterior = fit.params.expand_dims(chain=2, draw=3).copy(deep=True)
    with pytest.raises(ValueError, match=message):
        fit.forecast(1, posterior=change(posterior))


def test_wrong_arguments_are_explained():
    fit = true_fit()
    with pytest.raises(ValueError, match="`steps` must be at least 1"):
        fit.forecast(0)
    with pytest.raises(TypeError, match="this Fit has none"):
        fit.forecast(1, posterior=fit)
    with pytest.raises(MemoryError, match="fewer steps"):
        fit.forecast(10**12)
    for quantiles in ([5, 95], [0.0, 0.5], [0.5, 0.5], np.nan, "median", None):
        with pytest.raises(ValueError, match="`quantiles` must be distinct probabilities"):
            fit.forecast(1, quantiles=quantiles)


@pytest.mark.parametrize("emission", EMISSIONS)
def test_predictive_score_is_the_gain_in_log_likelihood(emission):
    known = true_fit(n_units=4, n_times=6, missing=0.3, emission=emission)
    y = known.y
    y[1, 4] = np.nan
    scores = fit_at(known.params, y[:, :3]).predictive_score(y)
    totals = [scipy_log_likelihood(y[:, :end], known.params) for end in range(1, 7)]
    assert_allclose(scores.fillna(0), np.diff(totals, axis=0, prepend=0).T, atol=1e-10)
    assert np.argwhere(np.isnan(scores.values)).tolist() == [[1, 4]]


def test_held_out_times_without_their_history_get_a_warning():
    known = labelled_fit()
    with pytest.warns(UserWarning, match="pass the whole series"):
        fit_at(known.params, known.y[:, :6]).predictive_score(known.y[:, 6:])
