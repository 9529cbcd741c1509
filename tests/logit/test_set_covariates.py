"""`transition_probs` at covariates that are set, and for each draw, on simulated panels."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pm_mvhmm as mv
from tests.logit.known import KINDS, OPTIONS, known_fit, panel, truth
from tests.models import hide, two_states
from tests.oracles import plain_chain
from tests.plots.looks import scattered_posterior
from tests.results.known import fit_at, true_fit

pytestmark = pytest.mark.filterwarnings("ignore:.*almost no occasions")


def by_hand(y, params, **covariates):
    """Return the probabilities of all moves but that into the first time, by a plain softmax."""
    return plain_chain(y.assign_coords(covariates), params)[1]


def varied_posterior(fit):
    draws = scattered_posterior(fit, 6).posterior.to_dataset()
    factors = xr.DataArray(np.linspace(0.5, 2, 6).reshape(2, 3), dims=("chain", "draw"))
    draws["transition_slope"] = draws["transition_slope"] * factors
    return draws.assign_coords(chain=[3, 5], draw=[10, 20, 30])


@pytest.mark.parametrize(
    "at", [{}, {"income": 0.7}, {"region": "east"}, {"region": "south", "income": -1}]
)
@pytest.mark.parametrize("mean", [{}, {"lags": 1, "covariates": ["income"]}])
def test_some_are_set_and_the_rest_keep_their_values(at, mean):
    fit = known_fit(**mean)
    probs = fit.transition_probs(at=at)
    assert_allclose(probs[:, 1:], by_hand(fit.y, fit.params, **at))
    assert {"income", "region"} - set(probs.coords) == set(at)


def test_values_are_matched_by_label():
    fit = known_fit(lags=1)
    y = fit.y.assign_coords(unit=list("abcde"))
    income, region = 2 * y["income"], y["region"].copy(data=["south"] * 2 + ["east"] * 3)
    probs = fit.transition_probs(y, at={"income": income[::-1, ::-1].T, "region": region[::-1]})
    expected = by_hand(y, fit.params, income=income.variable, region=region.variable)
    assert_allclose(probs[:, 1:], expected)
    with pytest.raises(ValueError, match="unit labels that the covariate 'income' does not know"):
        fit.transition_probs(y, at={"income": income[1:]})


def test_an_array_may_lack_only_what_the_panel_lacks():
    fit = known_fit(KINDS["entering"])
    y = fit.y.assign_coords(income=fit.y["income"].shift(time=1).variable)
    probs = fit.transition_probs(y, at={"income": y["income"]})
    assert_array_equal(probs, fit.transition_probs(y))
    with pytest.raises(ValueError, match="missing value of 'income' at unit 0, time 1"):
        fit.transition_probs(y, at={"income": y["income"].shift(time=1)})


def test_a_trend_can_be_set():
    fit = mv.fit(two_states(), 2, "EII-II", transition_covariates=["time"], **OPTIONS)
    probs = fit.transition_probs(at={"time": 4})
    assert_allclose(probs[:, 9], fit.transition_probs()[:, 4])
    assert list(probs["time"]) == list(range(12))


def test_each_draw_has_its_own_probabilities_with_states_matched():
    fit = known_fit(spread=4.0)
    draws, new = varied_posterior(fit), panel(fit.params, 3, 4, seed=5)
    shuffled = draws.drop_vars(["state", "next_state"], errors="ignore")
    shuffled = shuffled.isel(state=[2, 0, 1], next_state=[2, 0, 1])
    shuffled["initial_slope"] = shuffled["initial_slope"] - shuffled["initial_slope"].isel(state=0)
    probs = fit.transition_probs(new, at={"income": 1}, posterior=shuffled.transpose("draw", ...))
    assert probs.dims == ("chain", "draw", "unit", "time", "state", "next_state")
    for chain in (3, 5):
        for draw in (10, 20, 30):
            own = {"chain": chain, "draw": draw}
            assert_allclose(probs.sel(own)[:, 1:], by_hand(new, draws.sel(own), income=1))


def test_stacked_and_selected_draws_keep_their_labels():
    fit = known_fit()
    draws = varied_posterior(fit)
    probs = fit.transition_probs(posterior=draws)
    stacked = fit.transition_probs(posterior=draws.stack(sample=("chain", "draw")))
    assert stacked.dims[:2] == ("sample", "unit")
    xr.testing.assert_equal(stacked.unstack("sample").transpose(*probs.dims), probs)
    one_chain = fit.transition_probs(posterior=draws.sel(chain=5))
    xr.testing.assert_equal(one_chain, probs.sel(chain=5, drop=True))


@pytest.mark.filterwarnings("ignore:.*replicates")
@pytest.mark.parametrize("prior", [None, mv.Prior()])
def test_a_bootstrap_with_heavy_tails_gaps_and_a_prior_or_a_fixed_zero(prior):
    chain = {"transition_covariates": ["income"]}
    params = truth(chain, spread=3.0)
    if prior is None:
        params["transition"][0] = [0.7, 0.3, 0]
    y = hide(panel(params, 60, 8), 0.1)
    start = params.assign(nu=("state", [8.0] * 3))
    fit = mv.fit(y, 3, "VVV-VV", emission="t", init=start, prior=prior, **chain, **OPTIONS)
    draws = mv.bootstrap(fit, 4, progressbar=False, **OPTIONS)
    probs = fit.transition_probs(at={"income": 1}, posterior=draws)
    last = draws.posterior.isel(chain=0, draw=-1)
    last = fit.params.assign({name: last[name].variable for name in fit.params})
    assert_allclose(probs[0, -1, :, 1:], by_hand(y, last, income=1))
    is_ruled_out = (probs == 0).all(("chain", "draw", "unit", "time"))
    assert is_ruled_out.sum() == (1 if prior is None else 0)


def test_a_chain_without_covariates():
    fit = true_fit()
    draws = scattered_posterior(fit, 4)
    assert (fit.transition_probs(posterior=draws) == draws.posterior["transition"]).all()
    with pytest.raises(ValueError, match=r"no transition covariate of the fit\. It has none"):
        fit.transition_probs(at={"law": 1})


@pytest.mark.parametrize(
    ("at", "error", "message"),
    [
        ([("income", 1)], TypeError, "`at` must be a dict"),
        ({"incme": 1}, ValueError, "no transition covariate.* Did you mean 'income'"),
        ({"cycle": 1}, ValueError, "covariate of the mean only"),
        ({"region": "soth"}, ValueError, "never saw.* Did you mean 'south'"),
        ({"region": None}, ValueError, "missing value of 'region'"),
        ({"income": np.nan}, ValueError, "missing value of 'income'"),
        ({"income": -np.inf}, ValueError, "infinite"),
        ({"income": "high"}, TypeError, "numeric in the model"),
        ({"income": [0, 1]}, ValueError, "2 values along 'time'"),
        ({"income": xr.DataArray([0, 1], dims="row")}, ValueError, "may have only"),
    ],
)
def test_bad_values(at, error, message):
    with pytest.raises(error, match=message):
        known_fit(covariates=["cycle"]).transition_probs(at=at)


def test_log_odds_that_overflow():
    fit = known_fit()
    params = fit.params.assign(transition_slope=10 * fit.params["transition_slope"])
    with pytest.raises(ValueError, match="overflow"):
        fit_at(params, fit.y).transition_probs(at={"income": 1e308})


def test_memory_is_checked_and_the_remedy_works(monkeypatch):
    fit = known_fit(n_units=200, n_times=20)
    options = {"at": {"income": 0, "region": "east"}, "posterior": scattered_posterior(fit, 100)}
    monkeypatch.setenv("PM_MVHMM_MEMORY_GB", "0.02")
    with pytest.raises(MemoryError, match=r"each of 100 draws.* `fit.y\[:1\]` is enough"):
        fit.transition_probs(**options)
    assert fit.transition_probs(fit.y[:1], **options).sizes["unit"] == 1
