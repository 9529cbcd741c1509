"""`simulate` draws from the model that its parameters describe."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pm_mvhmm as mv
from tests.models import EMISSIONS, random_params, with_logits, with_regression


def test_the_states_follow_the_chain():
    params = random_params(n_states=3)
    states = mv.simulate(params, 20_000, 4, random_seed=0)["state"].values
    np.testing.assert_allclose(np.bincount(states[:, 0]) / 20_000, params["initial"], atol=0.015)
    moves = np.zeros((3, 3))
    np.add.at(moves, (states[:, :-1], states[:, 1:]), 1)
    np.testing.assert_allclose(moves / moves.sum(axis=1)[:, None], params["transition"], atol=0.015)


@pytest.mark.parametrize("emission", EMISSIONS)
def test_distances_have_their_familys_distribution(emission):
    params = random_params(emission=emission)
    draw, state = mv.simulate(params, 1000, 10, random_seed=0), params.isel(state=1)
    residuals = (draw["y"].values[draw["state"] == 1] - state["mean"].values).reshape(-1, 6)
    precision = np.linalg.inv(np.kron(state["row_cov"].values, state["col_cov"].values))
    distances = np.einsum("na,ab,nb->n", residuals, precision, residuals)
    uniforms = stats.chi2(6).cdf(distances)
    if emission == "t":
        uniforms = stats.f(6, float(state["nu"])).cdf(distances / 6)
    if emission == "contaminated":
        share, inflated = float(state["typical_prob"]), distances / float(state["inflation"])
        uniforms = share * uniforms + (1 - share) * stats.chi2(6).cdf(inflated)
    assert stats.kstest(uniforms, "uniform").pvalue > 0.001


def test_a_seed_repeats_the_draw():
    first, second = (mv.simulate(random_params(), 3, 4, random_seed=1) for _ in range(2))
    xr.testing.assert_identical(first, second)
    assert (first["y"] != mv.simulate(random_params(), 3, 4, random_seed=2)["y"]).all()


@pytest.mark.parametrize(
    ("name", "factor", "message"),
    [
        ("initial", 2, "`initial` must be non-negative and sum to 1"),
        ("transition", -1, "Row 0 of `transition`"),
        ("row_cov", -1, "`row_cov` of state 0 is not positive definite"),
        ("mean", np.nan, "`mean` is not finite"),
    ],
)
def test_invalid_parameters_are_named(name, factor, message):
    params = random_params()
    with pytest.raises(ValueError, match=message):
        mv.simulate(params.assign({name: factor * params[name]}), 3, 4)


@pytest.mark.parametrize("dim", ["covariate", "lag", "initial_covariate", "transition_covariate"])
def test_a_term_without_regressors_has_no_effect(dim):
    options = {"lag": {"lags": 1}}.get(dim, {f"{dim}s": ["income"]})
    add = with_regression if dim in ("covariate", "lag") else with_logits
    params = random_params()
    emptied = add(params, **options).isel({dim: []})
    drawn = (mv.simulate(each, 4, 5, random_seed=0)["y"] for each in (emptied, params))
    np.testing.assert_array_equal(*drawn)
