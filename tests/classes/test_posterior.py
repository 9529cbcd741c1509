"""Classes in PyMC."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.logprob.utils import ParameterValueError
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import pm_mvhmm as mv
from tests.bayes.graphs import PYTHON, compiled_posterior, evaluate
from tests.classes.known import truth
from tests.short_chains import without_compiling  # noqa: F401 (a fixture)

PARAMS = truth(n_classes=3, apart=2.0)


@pytest.fixture(scope="module")
def fit():
    y = mv.simulate(PARAMS, 40, 6, random_seed=0)["y"]
    return mv.fit(y, 2, "VVI-EE", n_classes=3, prior=mv.Prior(), init=PARAMS, tol=1e-14)


@pytest.fixture(scope="module")
def model(fit):
    with pm.Model(coords=mv.coords(fit)) as model:
        mv.add_hmm(fit)
    return model


def test_the_fit_is_the_mode_of_the_model(model):
    slopes = model.compile_dlogp(jacobian=False, mode=PYTHON)(model.initial_point())
    assert abs(slopes).max() < 1e-4


def test_the_transforms_invert(model):
    rng, start = np.random.default_rng(0), model.initial_point()
    point = {name: x + rng.normal(size=x.shape) for name, x in start.items()}
    outputs = model.replace_rvs_by_values(model.free_RVs)
    values = model.compile_fn(outputs, inputs=model.value_vars, mode=PYTHON)(point)
    given = dict(zip(model.free_RVs, values, strict=True))
    found = pm.initial_point.make_initial_point_fn(model=model, overrides=given)(0)
    for name, coordinates in point.items():
        assert_allclose(found[name], coordinates, atol=1e-7)


def test_the_prior_of_the_effects_is_that_of_its_draws(fit, model):
    names = ["class_prob", "class_level", "class_scale"]
    prob, level, scale = pm.draw([model[n] for n in names], 2000, random_seed=0, mode=PYTHON)
    assert_allclose(np.einsum("dg,dgpr->dpr", prob, level), 0, atol=1e-10)
    assert_allclose((prob * np.log(scale)).sum(axis=1), 0, atol=1e-10)
    contrasts = np.linalg.svd(np.ones((1, 3)))[2][1:].T
    assert stats.kstest((np.log(scale) @ contrasts).ravel(), stats.norm(0, 1.5).cdf).pvalue > 1e-3
    sd = 2.5 * fit.y.std(["unit", "time"]).to_numpy()
    assert_allclose((level[:, 0] - level[:, 1]).std(axis=0), np.sqrt(2) * sd, rtol=0.06)
    plain = remove_value_transforms(model)
    logp = plain.compile_logp([plain[n] for n in names[1:]], sum=False, mode=PYTHON)
    point = {v.name: fit.params[v.name].values for v in plain.free_RVs}
    expected = (
        stats.norm.logpdf(np.tensordot(contrasts.T, point["class_level"], 1), 0, sd).sum(),
        stats.norm.logpdf(np.log(point["class_scale"]) @ contrasts, 0, 1.5).sum(),
    )
    assert_allclose(logp(point), expected)


def test_a_series_that_pymc_draws_stays_in_one_class():
    params = truth(n_states=1, apart=20.0)
    drawn = pm.draw(
        mv.MatrixNormalHMM.dist(**params, shape=(300, 3, 2, 2)), random_seed=0, mode=PYTHON
    )
    centres = (params["class_level"] + params["mean"][0]).to_numpy()
    nearest = np.linalg.norm(drawn[:, :, None] - centres, axis=(3, 4)).argmin(axis=2)
    assert (nearest == nearest[:, :1]).all()
    assert abs(nearest.mean() - params["class_prob"][1]) < 0.1


def test_the_distribution_takes_class_probabilities_by_unit(fit):
    given = {name: x.to_numpy() for name, x in fit.params.items()}
    by_class = [
        evaluate(
            pm.logp(
                mv.MatrixNormalHMM.dist(**given | {"class_prob": p}, n_times=6), fit.y.values[:3]
            )
        )
        for p in (*np.eye(3), np.eye(3))
    ]
    assert_allclose(by_class[-1], np.diagonal(by_class[:3]))
    with pytest.raises(ValueError, match="numbers of classes differ"):
        mv.MatrixNormalHMM.dist(**given | {"class_scale": [1.0, 2.0]}, n_times=6)
    with pytest.raises(ValueError, match="Classes need `class_prob`"):
        mv.MatrixNormalHMM.dist(**given | {"class_prob": None}, n_times=6)
    for name, values in {"class_prob": [0.5, 0.9, 0.1], "class_scale": [-1.0, 1, 1]}.items():
        wrong = mv.MatrixNormalHMM.dist(**given | {name: values}, n_times=6)
        with pytest.raises(ParameterValueError, match=name):
            evaluate(pm.logp(wrong, fit.y.values[:3]))


def test_the_compiled_gradient_is_the_slope_of_the_density(fit):
    posterior = compiled_posterior(fit)
    point, direction = np.random.default_rng(0).normal(size=(2, posterior.size))
    ahead, behind = (posterior(point + step * direction)[0] for step in (1e-5, -1e-5))
    assert_allclose(posterior(point)[1] @ direction, (ahead - behind) / 2e-5, rtol=1e-5)
