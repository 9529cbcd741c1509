"""The chain's slopes in PyMC: the prior, the gradient, the sampler's coordinates, and the draws."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from pm_mvhmm.model.datasets import read_parameters
from tests.logit.known import KINDS, panel, truth
from tests.oracles import scipy_log_likelihood
from tests.short_chains import SHORT, without_compiling  # noqa: F401 (a fixture)

NAMED = {
    "transition_covariates": {"income": ["next_state"], "region": ["state", "next_state"]},
    "initial_covariates": ["income"],
}
MODEL = {"n_states": 3, "structure": "EII-II"}


@pytest.fixture(scope="module")
def y():
    y = panel(truth(NAMED, spread=4.0), 40, 5)
    y[3, 3:] = y["income"].values[3, 3:] = np.nan
    return y.assign_coords(income=1e4 * y["income"])


@pytest.fixture(scope="module")
def model(y):
    return mv.build_model(y, **MODEL, **NAMED)


@pytest.fixture(scope="module")
def mode(y):
    return mv.fit(y, **MODEL, prior=mv.Prior(), random_seed=0, **NAMED)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow  # The consistency suite ties the graph to ECM too.
def test_the_gradient_matches_finite_differences_and_vanishes_at_the_mode(kind):
    y, prior = panel(truth(KINDS[kind], spread=4.0), 20, 5), mv.Prior(2, 3, log_odds_scale=0.5)
    model = mv.build_model(y, **MODEL, **KINDS[kind], prior=prior)
    start, rng = model.initial_point(), np.random.default_rng(0)
    # The coordinates are in posterior standard deviations, so this is nearly the distance to it.
    assert abs(model.compile_dlogp(jacobian=False)(start)).max() < 0.01

    point = {name: value + rng.normal(0, 0.3, value.shape) for name, value in start.items()}
    logp, differences = model.compile_logp(), []
    for name in (variable.name for variable in model.value_vars):
        for step in 1e-5 * np.eye(point[name].size).reshape(-1, *point[name].shape):
            up, down = (logp(point | {name: point[name] + each}) for each in (step, -step))
            differences.append((up - down) / 2e-5)
    assert_allclose(model.compile_dlogp()(point), differences, rtol=1e-6, atol=1e-6)


def test_the_prior_treats_every_state_alike(y, model):
    moves, first = pm.draw([model["transition_slope"], model["initial_slope"]], 4000, random_seed=0)
    assert_allclose(moves[:, 0], moves[:, 0, :1] - moves[:, 0, 0, :, None], atol=1e-15)
    expected = 2.5 / np.array([y["income"][:, 1:].std(), np.sqrt(2 / 9), np.sqrt(2 / 9)])
    assert_allclose(moves.std(axis=0), np.multiply.outer(expected, 1 - np.eye(3)), rtol=0.06)
    differences = (first[:, 0, :, None] - first[:, 0, None]).std(axis=0)
    assert_allclose(differences, 2.5 / float(y["income"][:, 0].std()) * (1 - np.eye(3)), rtol=0.06)


@pytest.mark.parametrize("name", ["transition_slope", "initial_slope"])
def test_the_coordinates_are_one_to_one(model, name):
    transform, shape = model.rvs_to_transforms[model[name]], (2, -1)
    size = model.initial_point()[f"{name}_standardised__"].size
    points = np.random.default_rng(0).normal(size=2 * size).reshape(shape)
    assert_allclose(transform.forward(transform.backward(pytensor.shared(points))).eval(), points)


def test_a_sample_has_all_that_is_needed_to_use_it(y, model, mode):
    idata = mv.sample(mode, random_seed=0, **SHORT)
    assert az.extract(idata).sizes["sample"] == 20
    draw = xr.Dataset(idata.posterior.data_vars).isel(chain=0, draw=-1, drop=True)
    expected = scipy_log_likelihood(y, draw.assign_coords(mode.params.coords))
    assert_allclose(idata.log_likelihood["y"][0, -1], expected)
    assert abs(mv.posterior_state_probs(idata) - mode.state_probs()).mean() < 0.03
    assert mv.sample_states(idata).shape == (1, 20, 40, 5)
    with model.copy():  # PyMC 5 would add to the observed variables of the model itself.
        predicted = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=0)
    assert predicted.posterior_predictive["y"].shape == (1, 20, *y.shape)
    other = mv.fit(y[5:], **MODEL, prior=mv.Prior(), init=mode.params, **NAMED)
    with pytest.raises(ValueError, match="_covariate_centre` is not this fit's"):
        other.forecast(1, covariates={"income": 0}, posterior=idata)


def test_the_draws_of_pm_sample_need_their_panel(y, model, mode):
    idata = pm.sample(model=model, random_seed=0, **SHORT)
    assert abs(mv.posterior_state_probs(idata, y) - mode.state_probs()).mean() < 0.03
    with pytest.raises(ValueError, match="keep only the scored cells"):
        mv.posterior_state_probs(idata)


def test_relabelled_draws_keep_their_references(mode):
    arrays = read_parameters(mode.params)
    swapped = arrays.reordered(np.array([2, 0, 1]))
    draws = xr.Dataset({name: (mode.params[name].dims, x) for name, x in swapped.items()})
    aligned = mv.relabel(draws.expand_dims(chain=1, draw=1), mode)
    for name, values in arrays.items():
        assert_allclose(aligned[name][0, 0], values, atol=1e-15)


def test_one_state_has_no_free_slope(y):
    model = mv.build_model(y, 1, "EII-II", **NAMED)
    assert not model["transition_slope"].eval().any()
    assert np.isfinite(model.compile_logp()(model.initial_point()))


def test_the_distribution_itself_says_that_it_takes_no_slopes(mode):
    with pytest.raises(TypeError, match=r"no `transition_slope`.* time_varying='transition'"):
        mv.MatrixNormalHMM.dist(**mode.params.drop_vars("initial_slope"), n_times=3)
