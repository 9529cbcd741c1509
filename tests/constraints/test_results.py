"""All that a fit does, under every constraint at once."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pm_mvhmm as mv
from tests.models import two_states
from tests.oracles import enumerated_posterior, plain_models
from tests.short_chains import SHORT, without_compiling  # noqa: F401 (a fixture)
from tests.test_consistency import NORMAL, case, draw_panel

pytestmark = pytest.mark.filterwarnings(
    "ignore:.* observed cells are left out", "ignore:.* known states come before"
)

TOLD = {"allowed_moves": "adjacent", "known_states": "known", "weights": "weight"}
CASES = {
    "entry": TOLD | {"chain_start": "entry", "transition_covariates": ["income"], "lags": 1},
    "stationary": TOLD | {"chain_start": "stationary", "weight_kind": "frequency"},
}
QUIET = {"random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module", params=CASES)
def told(request):
    return case("", (2, 1), 0.1, NORMAL, "VII-II", 3, prior=mv.Prior(), **CASES[request.param])


@pytest.fixture(scope="module")
def fit(told):
    return mv.fit(draw_panel(told, 60, 5, 0), **told.options, init=told.truth(told, 0))


def test_the_states_and_the_forecast_are_those_of_an_enumeration(fit, told):
    probs, paths, own = fit.state_probs().to_numpy(), fit.decode().to_numpy(), fit.params
    for unit, model in enumerate(plain_models(fit.y, own, **told.options)):
        _, smoothed, path = enumerated_posterior(*model)
        assert_allclose(probs[unit, -len(path) :], smoothed, atol=1e-12)
        if model[0][-1].any():  # A path is chosen up to the last time that tells anything.
            assert_array_equal(paths[unit, -len(path) :], path)
    assert_allclose(fit.predictive_score().sum("time"), fit.score())
    if not fit.lags:
        ahead = fit.forecast(1)["state_probs"][:, 0]
        assert_allclose(ahead, probs[:, -1] @ own["transition"].to_numpy())


def test_a_selections_forecast_starts_each_chain_where_its_likelihood_does():
    y = two_states(apart=0.7, n_times=5)
    y[::2, :2] = np.nan
    fit = mv.select(y, 2, "EII-II", lags=[0, 1], chain_start="entry", **QUIET).get(
        2, "EII-II", lags=0
    )
    expected = fit.state_probs().to_numpy()[:, -1] @ fit.params["transition"].to_numpy()
    assert_allclose(fit.forecast(1)["state_probs"][:, 0], expected, rtol=1e-12)


def test_known_states_count_in_any_panel_that_carries_them(fit):
    bare = fit.y.drop_vars(["known", "weight"])
    assert (fit.score(bare) >= fit.score()).all()
    assert (fit.score(bare) > fit.score()).any()
    wrong = fit.y.assign_coords(known=("time", np.resize([0, 2], fit.y.shape[1])))
    with pytest.raises(ValueError, match="is impossible"):
        fit.state_probs(wrong)


def test_a_known_state_guides_the_imputation_and_the_forecast(fit):
    y = fit.y[:1].copy()
    y[:, -2:] = np.nan
    future = dict.fromkeys(fit.transition_covariates, 0)
    imputed, ahead = [], []
    for state in (0, 2):
        known = y.assign_coords(known=("time", [*[np.nan] * (y.shape[1] - 1), state]))
        imputed.append(fit.impute(known)["mean"][0, -1])
        ahead.append(fit.forecast(1, known, covariates=future)["state_probs"][0, 0, 2 - state])
    gap = (fit.params["mean"][2] - fit.params["mean"][0]).to_numpy()
    assert (np.sign(imputed[1] - imputed[0]) == np.sign(gap)).all()
    assert_allclose(ahead, 0, atol=1e-100)


def test_no_private_coordinate_reaches_the_user(fit):
    results = [fit.y, fit.state_probs(), fit.residuals(), fit.impute(), fit.outliers()]
    names = {name for each in results for name in each.coords} | {*fit.to_dataframe()}
    assert not [name for name in names if name.startswith("_")]
    assert "Allowed moves: adjacent" in repr(fit)
    assert fit.check()["passed"].all()


@pytest.mark.parametrize("kind", ["units", "parametric", "posterior"])
def test_draws_obey_them_and_list_no_fixed_entry(fit, kind):
    if kind == "posterior":
        idata = mv.sample(fit, **SHORT, random_seed=0)
    else:
        idata = mv.bootstrap(fit, 20, kind=kind, **QUIET)
    initial, transition = (
        idata.posterior[name].to_numpy()[0] for name in ("initial", "transition")
    )
    assert not transition[:, [0, 2], [2, 0]].any()
    assert abs(idata.posterior["mean"].mean("draw") - fit.params["mean"]).max() < 0.5
    if fit.chain_start == "stationary":
        assert_allclose((initial[:, None] @ transition)[:, 0], initial)
    names = fit.summary(idata).index
    assert names.str.startswith("transition[").sum() == 7
    assert names.str.startswith("transition_slope").sum() == 4 * len(fit.transition_covariates)
    assert names.str.startswith("initial").any() == (fit.chain_start == "entry")
    assert_allclose(mv.posterior_state_probs(idata), fit.state_probs(posterior=idata))


def test_the_draws_of_pm_sample_need_the_fit_to_tell_their_states(fit):
    with pm.Model(coords=mv.coords(fit)):
        mv.add_hmm(fit)
        idata = pm.sample(**SHORT | {"draws": 3, "tune": 1}, random_seed=0)
        prior = pm.sample_prior_predictive(3, random_seed=0).prior["transition"].to_numpy()
    assert not prior[..., [0, 2], [2, 0]].any()
    with pytest.raises(ValueError, match=r"Pass relabel\(idata, fit\)"):
        mv.posterior_state_probs(idata, fit.y)
    found = mv.posterior_state_probs(mv.relabel(idata, fit), fit.y)
    xr.testing.assert_allclose(found, fit.state_probs(posterior=idata))


def test_a_posterior_under_sampling_weights_says_what_it_is(told):
    y = draw_panel(told, 20, 5, 0)
    with pytest.warns(UserWarning, match="pseudo-posterior"):
        mv.sample(mv.fit(y, 1, "EII-II", weights="weight"), **SHORT | {"draws": 2, "tune": 1})


def test_frequency_weights_have_the_standard_errors_of_repeated_units():
    y = np.random.default_rng(0).normal(size=(12, 1, 1, 1))
    y = xr.DataArray(y, {"count": ("unit", 10 * np.arange(1, 13))}, ("unit", "time", "row", "col"))
    fit = mv.fit(y, 1, weights="count", weight_kind="frequency")
    values = np.repeat(y.to_numpy().ravel(), y["count"])
    for kind in ("units", "parametric"):
        _, se, lower, upper = fit.summary(mv.bootstrap(fit, 300, kind=kind, **QUIET)).iloc[0]
        assert_allclose([se, (upper - lower) / 3.92], values.std() / len(values) ** 0.5, rtol=0.15)
