"""JAX finds its versions of the Ops, in a process that has not used them yet."""

import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.models import random_panel

pytest.importorskip("jax")

SHORT = {"draws": 30, "tune": 30, "chains": 2, "cores": 2, "random_seed": 0, "quiet": True}

VECTORISED = """
import numpy as np, pytensor, pytensor.tensor as pt, pm_mvhmm as mv
tables = pt.tensor(shape=(3, 2, 2))
logp = pt.vectorize(lambda table: mv.forward_logp(table, [1, 0], np.eye(2)), "(t,k)->()")(tables)
print(*pytensor.function([tables], logp, mode="JAX")(np.arange(12.0).reshape(3, 2, 2)))
"""


def test_a_vectorised_op_may_be_the_first_graph():
    printed = subprocess.check_output([sys.executable, "-c", VECTORISED], text=True)
    assert_allclose([float(word) for word in printed.split()], [0 + 2, 4 + 6, 8 + 10])


@pytest.mark.parametrize(
    ("sampler", "way"),
    [
        ("pymc", {"backend": "jax"}),
        pytest.param("nutpie", {"nuts_sampler_kwargs": {"backend": "jax"}}, marks=pytest.mark.slow),
    ],
)
def test_a_sampler_runs_parallel_chains_on_jax(sampler, way):
    pytest.importorskip(sampler)
    fit = mv.fit(random_panel(), 2, "EII-II", random_seed=0)
    means = mv.sample(fit, nuts_sampler=sampler, **way, **SHORT).posterior["mean"]
    assert abs(means.mean("draw") - fit.params["mean"]).max() < 0.2
    assert (means.std("draw") > 0.01).all()


@pytest.mark.parametrize("way", [{"backend": "jax"}, {"nuts_sampler_kwargs": {"backend": "jax"}}])
def test_the_backend_that_is_asked_for_is_used(way, monkeypatch):
    def stop(*_, **__):
        raise RuntimeError("linked by JAX")

    monkeypatch.setattr("pytensor.link.jax.JAXLinker.jit_compile", stop)
    fit = mv.fit(random_panel(), 1, "EII-II", random_seed=0)
    for sampler in ("pymc", "nutpie"):
        pytest.importorskip(sampler)
        with pytest.raises(RuntimeError, match="linked by JAX"):
            mv.sample(fit, nuts_sampler=sampler, **way, **SHORT)
