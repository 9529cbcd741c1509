"""Panels that are larger than their sample, in memory and in chunks."""

import warnings
from functools import cache

import numpy as np
import pytest

import pm_mvhmm as mv
from pm_mvhmm.model import survey
from pm_mvhmm.panel import chunks
from tests.models import (
    hide,
    random_params,
    simulate_with_covariates,
    with_classes,
    with_logits,
    with_regression,
)

N_UNITS, N_TIMES = 900, 7
EVERYTHING = {"emission": "t", "lags": 1, "covariates": ["income", "region"]}


@pytest.fixture(autouse=True)
def _small_samples(monkeypatch):
    """Make a sample and a slab small, so that small panels have several of each."""
    monkeypatch.setattr(survey, "_SAMPLE_MATRICES", 1200)
    monkeypatch.setattr(survey, "_LEAST_UNITS", 1)
    monkeypatch.setattr(chunks, "_SLAB_VALUES", 200 * N_TIMES * 6)


def drawn(model, missing=0.05, shape=(2, 3), n_units=N_UNITS):
    """Simulate the two states of a `model`, which is given as arguments of `fit`."""

    def some(*names):
        return {name: model[name] for name in names if name in model}

    params = random_params(1, 2, *shape, spread=1.0, **some("emission"))
    params = with_regression(params, 1, **some("lags", "lag_form", "covariates"))
    params = with_logits(params, 1, **some("transition_covariates", "initial_covariates"))
    params = with_classes(params, 1, **some("n_classes"))
    simulated = simulate_with_covariates(params, n_units, N_TIMES, 0)
    weights = np.random.default_rng(0).integers(0, 4, n_units)
    known = simulated["state"].where(np.arange(N_TIMES) == 3).where(simulated["unit"] % 5 == 0)
    y = hide(simulated["y"], missing).assign_coords(w=("unit", weights), known=known.variable)
    return y.assign_coords(unit=[f"u{at}" for at in range(n_units)])


def in_chunks(y, size=250):
    return y.chunk(unit=size)


def quietly(call, *arguments, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* observed cells are left out")
        return call(*arguments, **options)


@cache
def twins():
    """Return a chunked fit with everything, and its panel in memory."""
    y = drawn(EVERYTHING)
    return quietly(mv.fit, in_chunks(y), 2, "VVE-EE", random_seed=0, **EVERYTHING), y
