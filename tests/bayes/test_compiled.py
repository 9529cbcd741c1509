"""The one Op that `sample` uses for a fit's own model, against that model's graph.

The consistency suite makes the same comparison for each family and term.
"""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from pm_mvhmm.bayes import compiled
from tests.bayes.graphs import assert_same_posterior, compiled_posterior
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


@pytest.mark.parametrize(("structure", "n_states", "shape"), CASES, ids=str)
def test_it_has_the_models_density_gradient_and_parameters(structure, n_states, shape):
    assert_same_posterior(fit_of(structure, n_states, shape))


def test_a_model_that_is_too_large_to_whiten_has_them_too(monkeypatch):
    monkeypatch.setattr(compiled, "_MOST_COORDINATES", 5)
    assert_same_posterior(fit_of("VEV-EE", 2, (2, 3)))


def test_a_mode_without_finite_curvature_is_not_whitened(monkeypatch):
    monkeypatch.setattr(compiled, "log_density", lambda x, *_: ([0], x * np.nan))
    assert compiled_posterior(fit_of("EII-II", 1, (2, 2))).whitener.size == 0


def test_the_density_is_nearly_a_standard_normal():
    posterior = compiled_posterior(mv.fit(random_panel(), 2, "VVV-VV", random_seed=0))
    point = 1e-3 * np.random.default_rng(0).normal(size=posterior.size)
    ahead, behind = (posterior(x)[1] for x in (point, -point))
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
