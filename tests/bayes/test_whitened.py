"""The one Op that `sample` uses for the paper's models, against the model's own graph."""

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from pm_mvhmm.bayes import whitened
from pm_mvhmm.bayes.ops.posterior import log_posterior
from pm_mvhmm.bayes.sampling import model_at, whitened_at
from tests.bayes.graphs import PYTHON
from tests.models import hide, random_panel, random_params

PRIOR = mv.Prior(concentration=1.5, stickiness=2, mean=1, mean_weight=0.5, shape_weight=2)
# Every kind of side, with each volume; then sizes at which parts of a structure vanish.
CASES = [(code, 2, (3, 4)) for code in ("EII-VV", "VEI-EV", "EVI-VE", "VEE-II", "EVE-EI")]
CASES += [
    ("VEV-VI", 3, (3, 2)),
    ("VVV-EE", 1, (2, 3)),
    ("VVV-VV", 2, (1, 1)),
    ("VVE-EV", 2, (11, 10)),
]


def fit_of(structure, n_states, shape):
    params = random_params(0, n_states, *shape)
    y = hide(mv.simulate(params, 18, 5, random_seed=0)["y"], 0.05)
    return mv.fit(y, n_states, structure, prior=PRIOR, init=params)


def assert_same_posterior(fit):
    posterior, model = whitened_at(fit._fitted), model_at(fit._fitted)
    whitener = posterior.whitener if posterior.whitener.size else np.eye(posterior.size)
    logp, names = model.logp(), list(fit.params)
    outputs = [logp, model.dlogp(), *model.replace_rvs_by_values([model[name] for name in names])]
    function = pytensor.function(model.value_vars, outputs, mode=PYTHON)
    shapes = [value.shape for value in model.initial_point().values()]
    points, offsets = np.random.default_rng(0).normal(size=(3, posterior.size)), []
    draws = xr.Dataset({whitened.COORDINATES: (("chain", "draw", "i"), points[None])})
    parameters = posterior.parameters(draws)
    for draw, point in enumerate(points):
        parts = np.split(whitener @ point, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        expected, gradient, *values = function(*map(np.reshape, parts, shapes))
        found, slopes = log_posterior(point, posterior.constants)
        assert_allclose(slopes, whitener @ gradient, atol=1e-8)
        offsets.append(found[0] - expected)
        for name, value in zip(names, values, strict=True):
            assert_allclose(parameters[name][0, draw], value, atol=1e-12)
    assert np.ptp(offsets) < 1e-7


@pytest.mark.parametrize(("structure", "n_states", "shape"), CASES, ids=str)
def test_it_has_the_models_density_gradient_and_parameters(structure, n_states, shape):
    assert_same_posterior(fit_of(structure, n_states, shape))


def test_a_model_that_is_too_large_to_whiten_has_them_too(monkeypatch):
    monkeypatch.setattr(whitened, "_MOST_COORDINATES", 5)
    assert_same_posterior(fit_of("VEV-EE", 2, (2, 3)))


def test_a_mode_without_finite_curvature_is_not_whitened(monkeypatch):
    monkeypatch.setattr(whitened, "log_posterior", lambda x, _: (0, x * np.nan))
    assert whitened_at(fit_of("EII-II", 1, (2, 2))._fitted).whitener.size == 0


def test_the_density_is_nearly_a_standard_normal():
    posterior = whitened_at(mv.fit(random_panel(), 2, "VVV-VV", random_seed=0)._fitted)
    point = 1e-3 * np.random.default_rng(0).normal(size=posterior.size)
    ahead, behind = (log_posterior(x, posterior.constants)[1] for x in (point, -point))
    assert_allclose((behind - ahead) / 2, point, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "is_whitened", "tune"),
    [
        ({"target_accept": 0.95, "nuts_sampler": "nutpie"}, True, 400),
        ({"tune": 7, "backend": "numba"}, True, 7),
        ({"initvals": {}}, False, None),
        ({"callback": print}, False, None),
        ({"nuts_sampler_kwargs": {"scaling": [1.0]}}, False, None),
    ],
)
def test_options_that_concern_the_variables_get_the_models_own(
    options, is_whitened, tune, monkeypatch
):
    def stop(**given):
        raise InterruptedError(
            [rv.name for rv in pm.modelcontext(None).free_RVs], given.get("tune")
        )

    monkeypatch.setattr(pm, "sample", stop)
    with pytest.raises(InterruptedError) as reached:
        mv.sample(fit_of("EII-II", 1, (2, 2)), **options)
    assert reached.value.args == (["coordinates"] if is_whitened else ["row_cov", "mean"], tune)
