"""Where models start: those of `build_model` and `sample`."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from pymc.initial_point import make_initial_point_fn
from pymc.model.transform.optimization import freeze_dims_and_data

import pm_mvhmm as mv
from examples import covariates
from pm_mvhmm.bayes.sampling import model_at
from tests.models import random_panel

pytestmark = pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")


def values_at(model, points, names):
    """Return the named variables at each of the sampler's `points`."""
    variables = model.replace_rvs_by_values([model[name] for name in names])
    function = model.compile_fn(variables, inputs=model.value_vars, on_unused_input="ignore")
    return [dict(zip(names, function(point), strict=True)) for point in points]


@pytest.mark.parametrize(
    ("n_states", "structure", "emission", "scale", "origin", "prior"),
    [
        (2, "EII-II", "normal", 1, 0, mv.Prior()),
        (3, "VEV-EE", "normal", 1e-8, 0, mv.Prior(stickiness=5)),
        (2, "EVE-EV", "t", 1e6, 1e9, mv.Prior()),
        (2, "VVV-VV", "contaminated", 0.01, 5, mv.Prior(concentration=1)),
    ],
)
def test_find_map_reaches_the_mode_of_ecm(n_states, structure, emission, scale, origin, prior):
    y = origin + scale * random_panel(missing=0.1, n_states=n_states, emission=emission)
    fit = mv.fit(y, n_states, structure, emission=emission, prior=prior, random_seed=1)
    with mv.build_model(y, n_states, structure, emission=emission, prior=prior):
        mode = pm.find_MAP(progressbar=False)
    units = {"mean": scale, "row_cov": scale**2, "nu": 10, "inflation": 10}
    for name, values in fit.params.items():
        assert_allclose(mode[name], values, rtol=0, atol=1e-3 * units.get(name, 1), err_msg=name)


def test_jitter_leaves_the_start_near_the_mode():
    y = random_panel() / 100
    fit = mv.fit(y, 2, "EII-II", prior=mv.Prior(), random_seed=0)
    model = mv.build_model(y, 2, "EII-II")
    jittered = make_initial_point_fn(model=model, jitter_rvs=set(model.free_RVs))
    sd = np.sqrt(fit.params["row_cov"].to_numpy()[0, 0, 0])
    for start in values_at(model, map(jittered, range(8)), ["mean"]):
        assert 0 < abs(start["mean"] - fit.params["mean"]).max() < sd / 2


def with_a_total():
    y = random_panel().to_numpy()
    y[..., 2] = y[..., 0] + y[..., 1]
    return y


@pytest.mark.parametrize(
    "y",
    [np.zeros((4, 3, 2, 3)), random_panel(0, 1, 2), with_a_total()],
    ids=["constant", "too few matrices", "degenerate"],
)
def test_a_model_is_built_quietly_where_ecm_has_no_mode(y):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model = mv.build_model(y, 3, emission="t", prior=mv.Prior(volume_scale=0.1))
    assert np.isfinite(model.compile_logp()(model.initial_point()))


def test_an_error_in_ecm_is_not_taken_for_a_panel_without_a_mode(monkeypatch):
    def fail(*_, **__):
        raise ValueError("a damaged cache")

    monkeypatch.setattr("pm_mvhmm.fitting.estimate_models", fail)
    with pytest.raises(ValueError, match="a damaged cache"):
        mv.build_model(random_panel(), 2, "EII-II")


@pytest.mark.parametrize("source", ["build_model", "sample"])
def test_the_start_survives_pymc_copying_the_model(source):
    y = random_panel(emission="t")
    fit = mv.fit(y, 2, "VEI-II", emission="t", prior=mv.Prior(), random_seed=0)
    model = (
        model_at(fit._fitted)
        if source == "sample"
        else mv.build_model(y, 2, "VEI-II", emission="t")
    )
    for copy in (freeze_dims_and_data(model), pm.observe(model, {"y": y.to_numpy()[::-1]})):
        (start,) = values_at(copy, [copy.initial_point()], list(fit.params))
        for name, values in fit.params.items():
            assert_allclose(start[name], values, rtol=1e-9, err_msg=name)


def test_the_example_with_covariates_is_the_same_model_in_any_units():
    y, shock = covariates.simulate(4, 3, random_seed=0)
    gradients = []
    for panel in (y, 5 + y / 100):
        model = freeze_dims_and_data(covariates.build(panel, shock))
        with pytensor.config.change_flags(cxx=""):
            gradients.append(model.compile_dlogp()(model.initial_point()))
    assert_allclose(*gradients, atol=1e-8, equal_nan=False)
