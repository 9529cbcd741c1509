"""The compiled backends against the Python one, which the other tests check."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.bayes.graphs import PYTHON, arrays_of, hard_cases, hmm_logp, with_gradients
from tests.models import random_panel

pytestmark = pytest.mark.filterwarnings("error:Numba will use object mode", "ignore:Skipping .* Op")

# Each takes up to a minute to compile, so CI runs each on one version of PyMC only.
C = pytensor.compile.mode.Mode("cvm", "fast_run")
ON_PYMC_5 = pm.__version__.startswith("5.")
BACKENDS = [
    pytest.param(C, id="C", marks=() if ON_PYMC_5 else pytest.mark.slow),
    pytest.param("NUMBA", id="Numba", marks=pytest.mark.slow if ON_PYMC_5 else ()),
    pytest.param("JAX", id="JAX", marks=pytest.mark.slow if ON_PYMC_5 else ()),
]


def assert_same(found, expected):
    assert_allclose(found[0], expected[0], rtol=1e-10, equal_nan=False)
    for name, gradient in expected[1].items():
        assert_allclose(
            found[1][name], gradient, rtol=1e-6, atol=1e-7, equal_nan=False, err_msg=name
        )


@pytest.mark.parametrize("mode", BACKENDS)
def test_hard_cases(mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    cases = hard_cases()
    function, plain = (
        with_gradients(hmm_logp, cases["sharp"], own, static=False) for own in (mode, PYTHON)
    )
    for name, values in cases.items():
        if mode == "JAX" and ON_PYMC_5:  # It needs known shapes there, as in sampling.
            function = with_gradients(hmm_logp, values, mode)
        found, expected = function(**values), plain(**values)
        # These saturate, at a value that is only roughly the same.
        for side in (
            (found, expected) if name in ("forced into the wrong state", "late evidence") else ()
        ):
            assert all(np.isfinite(gradient).all() for gradient in side[1].values())
            side[1].update({n: np.minimum(side[1][n], 1e290) for n in ("initial", "transition")})
        assert_same(found, expected)
    if mode != "JAX":
        with pytest.raises((ValueError, AssertionError), match=r"states|SpecifyShape"):
            function(**values | {"col_cov": values["col_cov"][[0, 1, 1]]})


@pytest.mark.slow
@pytest.mark.parametrize("mode", BACKENDS)
@pytest.mark.parametrize("emission", ["t", "contaminated"])
def test_parameters_by_unit_and_time(mode, emission):
    units = [arrays_of(seed=unit, emission=emission) for unit in range(5)]
    values = {name: np.array([own[name] for own in units]) for name in units[0]}
    values |= {
        name: np.stack([values[name]] * n, axis=1) for name, n in [("mean", 4), ("transition", 3)]
    }
    values["y"] = random_panel(0, 5, 4, 0.3).to_numpy()

    def build(**inputs):
        return hmm_logp(**inputs, time_varying=["mean", "transition"])

    assert_same(*(with_gradients(build, values, own)(**values) for own in (mode, PYTHON)))


@pytest.mark.parametrize(
    ("structure", "emission"),
    [("VEV-VV", "t"), pytest.param("EVE-VI", "contaminated", marks=pytest.mark.slow)],
)
def test_jax_differentiates_a_whole_model_as_its_samplers_do(structure, emission):
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    model = mv.build_model(random_panel(n_rows=3, missing=0.2), 2, structure, emission=emission)
    rng, start = np.random.default_rng(0), model.initial_point()
    point = [rng.normal(size=start[value.name].shape) for value in model.value_vars]
    logp = model.logp()
    outputs = [logp, *pt.grad(logp, model.value_vars)]
    expected = pytensor.function(model.value_vars, outputs, mode=PYTHON)(*point)
    found, gradients = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))(point)
    for own, right in zip([found, *gradients], expected, strict=True):
        assert_allclose(own, right, rtol=1e-8, atol=1e-8, equal_nan=False)
