"""Results from draws with an offset, and averages over draws.

An offset is a covariate whose slope is known. So draws that hold one must give just what the fit
with that covariate does.
"""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import pm_mvhmm as mv
from tests.models import (
    hide,
    random_panel,
    random_params,
    simulate_with_covariates,
    with_regression,
)
from tests.oracles import scipy_log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore:.* observed cells are left out")

SHARED = {"income": ["col"]}  # The states share it, as they do an offset.


@pytest.fixture(scope="module", params=[(0, "t"), (1, "normal")], ids=["t", "lag"])
def twins(request):
    """A fit with a covariate, the fit without it, and draws that make the second the first."""
    lags, emission = request.param
    truth = with_regression(random_params(emission=emission), lags=lags, covariates=SHARED)
    y = simulate_with_covariates(truth, 12, 7, 0)["y"]
    y[0, 3, 0, 1] = y[1, -1, 1] = y[2, 2] = np.nan
    options = {"lags": lags, "emission": emission, "prior": mv.Prior(), "random_seed": 0}
    known, plain = (mv.fit(y, 2, "VII-II", covariates=c, **options) for c in (SHARED, None))
    draw = known.params.drop_dims("covariate").assign(
        hmm_offset=effect(known, y["income"][:, lags:])
    )
    draw = draw.assign_coords(plain.params.coords)
    return known, plain, draw.expand_dims(chain=[0], draw=[0])


def effect(known, income):
    params = known.params.isel(state=0, covariate=0, row=0, drop=True)
    centre = params["covariate_centre"].reset_coords(drop=True)
    return params["slope"].reset_coords(drop=True) * (income.reset_coords(drop=True) - centre)


@pytest.mark.parametrize("method", ["score", "predictive_score", "state_probs"])
def test_it_scores_as_the_covariate_does(twins, method):
    known, plain, draws = twins
    expected = getattr(known, method)()
    assert_allclose(getattr(plain, method)(posterior=draws), expected, atol=1e-10)
    some = getattr(plain, method)(plain.y[[5, 2]], posterior=draws)
    assert_allclose(some, expected[[5, 2]], atol=1e-10)


def test_it_imputes_and_draws_paths_as_the_covariate_does(twins):
    known, plain, draws = twins
    found, expected = plain.impute(posterior=draws), known.impute()
    assert_allclose(found[["mean", "sd"]].to_dataarray(), expected[["mean", "sd"]].to_dataarray())
    assert_allclose(mv.posterior_state_probs(draws, plain.y), known.state_probs(), atol=1e-10)


def test_it_forecasts_as_the_covariate_does(twins):
    known, plain, draws = twins
    income = xr.DataArray(np.random.default_rng(0).normal(size=(12, 2)), dims=("unit", "step"))
    found = plain.forecast(2, posterior=draws, offset=effect(known, income))
    expected = known.forecast(2, covariates={"income": income})
    for name in ("state_probs", "mean", "sd", "quantiles"):
        assert_allclose(found[name], expected[name], atol=1e-8, err_msg=name)


def test_an_offset_that_does_not_cover_the_panel_is_refused(twins):
    _, plain, draws = twins
    with pytest.raises(ValueError, match="offset"):
        plain.score(plain.y.assign_coords(time=plain.y["time"] + 3), posterior=draws)
    with pytest.raises(ValueError, match="`offset` has 5 values along 'step'"):
        plain.forecast(2, posterior=draws, offset=np.zeros((5, 1, 1)))


def test_draws_are_mixed():
    fit = mv.fit(hide(random_panel(), 0.1), 2, "VVV-VV", random_seed=0)
    points = [fit.params.assign(mean=fit.params["mean"] + shift) for shift in (-0.2, 0.3)]
    draws = xr.concat(points, "draw").expand_dims("chain")
    scores = [scipy_log_likelihood(fit.y, point) for point in points]
    assert_allclose(fit.score(posterior=draws), logsumexp(scores, axis=0) - np.log(2))

    each = xr.concat([fit.impute(posterior=draws.isel(draw=[at])) for at in (0, 1)], "draw")
    mixed = fit.impute(posterior=draws)
    assert_allclose(mixed["mean"], each["mean"].mean("draw"))
    variance = (each["sd"] ** 2).mean("draw") + each["mean"].var("draw")
    assert_allclose(mixed["sd"] ** 2, variance, atol=1e-12)
