"""`lag_dims`: lags whose slopes the states or the cells share."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from statsmodels.regression.linear_model import GLS

import pm_mvhmm as mv
from tests.models import DATA, random_params, simulate_with_covariates, with_regression
from tests.oracles import scipy_log_likelihood
from tests.short_chains import SHORT, without_compiling  # noqa: F401 (a fixture)

OPTIONS = {"n_jobs": 1, "random_seed": 0}


@pytest.fixture(scope="module")
def y():
    truth = with_regression(random_params(), lags=1, lag_dims=["row"], covariates=["income"])
    return simulate_with_covariates(truth, 40, 8, 0)["y"]


@pytest.fixture(scope="module")
def fit(y):
    return mv.fit(y, 2, "VEI-EE", lags=1, lag_dims=["row"], covariates=["income"], **OPTIONS)


@pytest.mark.parametrize("structure", ["EII-II", "VVV-VV"])
@pytest.mark.parametrize(
    "dims", [[], ["state"], ["row"], ["state", "col"], ["row", "col"]], ids=str
)
def test_one_state_matches_least_squares(y, dims, structure):
    fit = mv.fit(y, 1, structure, lags=2, lag_dims=dims, tol=0, max_iter=200, **OPTIONS)
    sides = (np.eye(y.sizes[d]) if d in dims else np.ones((y.sizes[d], 1)) for d in ("row", "col"))
    sharing, values = np.kron(*sides), y.to_numpy().reshape(40, 8, 6, 1)
    blocks = [np.tile(np.eye(6), (240, 1))]
    blocks += [(values[:, 2 - lag : -lag] * sharing).reshape(1440, -1) for lag in (1, 2)]
    cov = np.kron(fit.params["row_cov"][0], fit.params["col_cov"][0])
    expected = GLS(values[:, 2:].ravel(), np.hstack(blocks), np.kron(np.eye(240), cov)).fit()
    slopes = expected.params[6:].reshape(2, -1) @ sharing.T
    assert_allclose(fit.params["lag_slope"][0].to_numpy().reshape(2, 6), slopes, atol=1e-9)
    assert_allclose(fit.log_likelihood, expected.llf, rtol=1e-10)
    without_lags = mv.fit(y, 1, structure, **OPTIONS)
    assert fit.n_parameters == without_lags.n_parameters + 2 * sharing.shape[1]


def test_a_shared_slope_is_one_number_in_the_fit_its_draws_and_its_table(fit):
    assert fit.lag_dims == ["row"]
    assert "Cell lags are shared by: states, columns" in repr(fit)
    assert json.loads(fit.to_arviz().attrs["terms"])["lag_dims"] == ["row"]
    draws = mv.bootstrap(fit, 20, progressbar=False, **OPTIONS)
    for slopes in (fit.params["lag_slope"], draws.posterior["lag_slope"]):
        assert_allclose(slopes.std(["state", "col"]), 0, atol=1e-12)
    names = fit.summary(draws).index
    assert list(names[names.str.startswith("lag")]) == ["lag_slope[1, 0]", "lag_slope[1, 1]"]


@pytest.mark.usefixtures("without_compiling")
def test_a_posterior_shares_it_too(fit):
    idata = mv.sample(fit, **SHORT, random_seed=0)
    assert_allclose(idata.posterior["lag_slope"].std(["state", "col"]), 0, atol=1e-12)
    last = fit.params.assign({name: idata.posterior[name].variable[0, -1] for name in fit.params})
    assert not np.allclose(last["lag_slope"], fit.params["lag_slope"])
    assert_allclose(idata.log_likelihood["y"][0, -1], scipy_log_likelihood(fit.y, last))


def test_a_start_with_slopes_of_its_own_reaches_the_same_fit(y, fit):
    terms = {"lags": 1, "covariates": ["income"]}
    free = mv.fit(y, 2, "VEI-EE", init=fit.params, **terms)
    again = mv.fit(y, 2, "VEI-EE", init=free.params, lag_dims="row", **terms)
    assert free.log_likelihood > again.log_likelihood
    assert_allclose(again.log_likelihood, fit.log_likelihood, atol=1e-3)


def test_a_selection_shares_its_cell_lags_and_is_saved_so(y, tmp_path):
    lags = {"lags": [0, 1, 2], "lag_form": ["cell", "matrix"], "lag_dims": []}
    selection = mv.select(y, 1, "EII-II", progressbar=False, **lags, **OPTIONS)
    selection.save(tmp_path / "selection.nc")
    loaded = mv.load(tmp_path / "selection.nc")
    assert "shared by: states, rows, columns" in repr(loaded)
    assert loaded.table.equals(selection.table)
    counts = loaded.table.set_index(["lag_form", "lags"])["n_parameters"].sort_index()
    assert counts.tolist() == [7, 8, 9, 19, 31]
    cell, matrix = (loaded.get(1, "EII-II", lags=1, lag_form=form) for form in ("cell", "matrix"))
    assert (cell.lag_dims, matrix.lag_dims) == ([], ["state", "row", "col"])
    xr.testing.assert_identical(
        cell.score(), selection.get(1, "EII-II", lags=1, lag_form="cell").score()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lag_dims": ["unit"]}, r"`lag_dims` may have any of .* not \['unit'\]"),
        ({"lag_dims": None}, "`lag_dims` may have any of"),
        ({"lag_dims": ["row"], "lag_form": "matrix"}, "shares the slopes of lag_form='cell'"),
    ],
)
def test_dims_that_cannot_be_used_are_refused(y, options, message):
    with pytest.raises(ValueError, match=message):
        mv.fit(y, 1, lags=1, **options)


def test_a_covariate_may_repeat_one_cells_past_if_other_cells_share_its_slope(y):
    y = y.assign_coords(lead=y[:, :, 0, 0].shift(time=1).variable)
    with pytest.raises(ValueError, match="'lead' and the lags are collinear"):
        mv.fit(y, 1, lags=1, covariates=["lead"])
    assert mv.fit(y, 1, lags=1, lag_dims=[], covariates=["lead"], **OPTIONS).status == "converged"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_nickells_bias_counts_against_the_smaller_error_of_a_shared_slope():
    params = random_params(n_states=1, n_rows=3, n_cols=4)
    params = with_regression(params, lags=1).assign(lag_slope=lambda p: 0 * p["lag_slope"] + 0.3)
    y = mv.simulate(params, 10, 80, random_seed=0)["y"]
    y = y.assign_coords(own=("unit", list("abcdefghij")))
    own, shared = (
        mv.fit(y, 1, lags=1, lag_dims=dims, covariates=["own"], **OPTIONS)
        for dims in (["row", "col"], [])
    )
    assert len(own.summary(mv.bootstrap(own, 5, progressbar=False, **OPTIONS)))
    with pytest.raises(ValueError, match="Nickell"):
        shared.summary()


def test_the_sample_of_version_5_opens():
    selection = mv.load(DATA / "format_5_selection.nc")
    fit = selection.get(2, "EII-II", "t", lags=1, lag_form="cell")
    assert (len(selection.table), fit.lag_dims) == (12, ["row"])
    assert (fit.transition_covariates, fit.initial_covariates) == (
        {"cycle": ["next_state"]},
        ["region"],
    )
    assert_allclose(scipy_log_likelihood(fit.y, fit.params).sum(), fit.log_likelihood)
