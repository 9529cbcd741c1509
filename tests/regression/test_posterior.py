"""Slopes and lags in PyMC: the prior, the sampler's coordinates, and the draws."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pm_mvhmm as mv
from pm_mvhmm.model.datasets import model_in
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.results.matching import best_orders
from tests.models import random_params, simulate_with_covariates, with_regression
from tests.results.known import fit_at
from tests.short_chains import SHORT, without_compiling  # noqa: F401 (a fixture)

COVARIATES = {"income": ["row"], "region": ["state", "col"]}
OPTIONS = {"lags": 2, "lag_form": "matrix", "covariates": COVARIATES}
TRUTH = with_regression(random_params(n_cols=2), **OPTIONS)
UNITS = xr.DataArray([1.0, 3.0], dims="col")


@pytest.fixture(scope="module")
def y():
    return simulate_with_covariates(TRUTH, 30, 8, 0)["y"] * UNITS


@pytest.fixture(scope="module")
def model(y):
    return mv.build_model(y, 2, "VII-EI", **OPTIONS)


@pytest.fixture(scope="module")
def mode(y):
    return mv.fit(y, 2, "VII-EI", prior=mv.Prior(), random_seed=0, tol=1e-14, **OPTIONS)


@pytest.mark.parametrize("lag_form", ["cell", "matrix"])
def test_ecm_finds_the_mode_of_the_pymc_model(y, lag_form):
    options = OPTIONS | {"lag_form": lag_form, "prior": mv.Prior(slope_scale=0.1, lag_scale=0.1)}
    model = mv.build_model(y, 2, "VII-EI", **options)
    gradient = model.compile_dlogp(jacobian=False)
    start = model.initial_point()
    # The coordinates are in posterior standard deviations, so this is nearly the distance to it.
    assert abs(gradient(start)).max() < 0.01
    assert abs(gradient({name: value + 0.3 for name, value in start.items()})).max() > 1


@pytest.mark.parametrize("name", ["slope", "row_lag", "col_lag"])
def test_the_coordinates_are_one_to_one(model, name):
    transform = model.rvs_to_transforms[model[name]]
    point = np.random.default_rng(0).normal(
        size=model.initial_point()[f"{name}_standardised__"].shape
    )
    assert_allclose(transform.forward(transform.backward(pt.constant(point))).eval(), point)


def standard_lags(y, rows, cols):
    """Return A's entries, which should be standard normal, and C's, uniform on a sphere."""
    log_sd = np.log(y[:, 1:].std(["unit", "time"]))
    row_sd, col_sd = (np.exp(log_sd.mean(dim)).to_numpy() for dim in ("col", "row"))
    rows, cols = rows * row_sd / row_sd[:, None], cols * col_sd / col_sd[:, None]
    norm = np.linalg.norm(cols, axis=(-2, -1), keepdims=True)
    return (rows * norm / np.sqrt(2)).reshape(-1, 4), (cols / norm).reshape(-1, 4)


def test_the_matrix_lags_have_one_prior_in_draws_and_in_density(y):
    y, names = y[:3, :4], ["row_lag", "col_lag"]
    model = mv.build_model(y, 1, "EII-II", lags=1, lag_form="matrix")
    rows, cols = pm.draw([model[name] for name in names], 2000, random_seed=0)
    assert_allclose(np.linalg.norm(cols, axis=(3, 4)), np.sqrt(2))
    normal, uniform = standard_lags(y, rows, cols)
    assert stats.kstest(normal.ravel(), "norm").pvalue > 1e-4
    assert_allclose(uniform.T @ uniform / 2000, np.eye(4) / 4, atol=0.025)

    # In the sampler's coordinates, the density is theirs times the volume that the map stretches.
    keys, point = [f"{name}_standardised__" for name in names], pt.vector()
    by_variable = zip(names, (point[:4], point[4:]), strict=True)
    lags = pytensor.function(
        [point], [model.rvs_to_transforms[model[n]].backward(x) for n, x in by_variable]
    )
    logp, differences = model.compile_logp([model[name] for name in names]), []

    def standard(x):
        return np.hstack(standard_lags(y, *lags(x)))[0]

    for x in np.random.default_rng(0).normal(size=(5, 7)):
        jacobian = np.array([standard(x + h) - standard(x - h) for h in 1e-5 * np.eye(7)])
        expected = (
            stats.norm.logpdf(standard(x)[:4]).sum()
            + np.linalg.slogdet(jacobian @ jacobian.T)[1] / 2
        )
        differences.append(
            logp(model.initial_point() | dict(zip(keys, np.split(x, [4]), strict=True))) - expected
        )
    assert np.ptp(differences) < 1e-6


def test_the_slopes_prior_is_scaled_to_the_data_and_shared(y, model):
    slopes = pm.draw(model["slope"], 2000, random_seed=0)
    assert (slopes[:, :, 0] == slopes[:, :1, 0, :, :1]).all()
    later = y[:, 2:]
    expected = 2.5 * np.sqrt(later.var(["unit", "time"]).mean("col") / later["income"].var())
    assert_allclose(slopes[:, 0, 0, :, 0].std(axis=0), expected, rtol=0.06)


def test_a_sample_has_all_that_is_needed_to_use_it(y, model, mode):
    idata = mv.sample(mode, random_seed=0, **SHORT)
    assert {name: idata.posterior[name].dims[2:] for name in idata.posterior.data_vars} == {
        name: values.dims for name, values in mode.params.items()
    }
    assert az.extract(idata).sizes["sample"] == 20
    draw = xr.Dataset(idata.posterior.data_vars).isel(chain=0, draw=-1, drop=True)
    logp = pm.logp(pm.do(model, {n: draw[n].to_numpy() for n in draw})["y"], y[:, 2:].to_numpy())
    assert_allclose(idata.log_likelihood["y"][0, -1], logp.eval())
    assert abs(mv.posterior_state_probs(idata) - mode.state_probs()).mean() < 0.02
    assert mode.forecast(2, posterior=idata, covariates={"income": 0})["sd"].notnull().all()
    with model.copy():  # PyMC 5 would add to the observed variables of the model itself.
        predicted = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=0)
    assert predicted.posterior_predictive["y"].shape == (1, 20, 30, 6, 2, 2)


def test_the_draws_of_pm_sample_need_their_panel(y, model, mode):
    idata = pm.sample(model=model, random_seed=0, **SHORT)
    assert abs(mv.posterior_state_probs(idata, y) - mode.state_probs()).mean() < 0.02
    assert_allclose(
        mv.posterior_state_probs(idata, y[:10]), mv.posterior_state_probs(idata, y)[:10]
    )
    with pytest.raises(ValueError, match="keep only the scored cells"):
        mv.posterior_state_probs(idata)
    with pytest.raises(ValueError, match="not the centres"):
        mv.posterior_state_probs(idata.posterior, y)
    draw = xr.Dataset(idata.posterior.data_vars).isel(chain=0, draw=0)
    with pytest.raises(ValueError, match="lack `covariate_centre`"):
        mv.simulate(draw, 30, 8, covariates=y.coords)
    assert mv.simulate(draw.assign_coords(mode.params.coords), 30, 8, covariates=y.coords)["y"].size


def test_states_that_differ_only_in_their_slopes_are_told_apart():
    params = with_regression(random_params().isel(state=[0, 0], next_state=[0, 0]), lags=1)
    params = params.drop_vars(["state", "next_state"])
    arrays = Parameters(model_in(params), {name: x.to_numpy() for name, x in params.items()})
    swapped = {name: x[None] for name, x in arrays.reordered(np.array([1, 0])).items()}
    assert best_orders(swapped, arrays, [{"lags": np.ones((1, 1, 2, 3))}]).tolist() == [[1, 0]]


def test_the_distribution_itself_says_that_it_takes_no_slopes():
    with pytest.raises(TypeError, match="takes no `slope`"):
        mv.MatrixNormalHMM.dist(**TRUTH, n_times=3)


def test_slopes_that_a_varying_mean_already_holds_are_not_added_again():
    params = with_regression(random_params(), covariates=["income"])
    y = simulate_with_covariates(params, 6, 5, 0)["y"]
    mean = params["mean"] + (params["slope"] * y["income"]).sum("covariate")
    draws = params.assign(mean=mean.reset_coords(drop=True)).expand_dims(chain=1, draw=1)
    assert_allclose(mv.posterior_state_probs(draws, y), fit_at(params, y).state_probs())
