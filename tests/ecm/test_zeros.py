"""Zeros that a user puts in a start's chain are part of the model. Those of an estimate are not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pm_mvhmm as mv
from tests.models import DATA, random_params, simulate_with_covariates

FORWARD = np.array([[0.7, 0.3, 0], [0, 0.7, 0.3], [0, 0, 1]])


@pytest.fixture(scope="module")
def truth():
    params = random_params(n_states=3, spread=0.1)
    params["mean"] += params["state"].copy(data=[8, 0, 4])  # The fit renumbers these.
    params["transition"][:], params["initial"][:] = FORWARD, [0.6, 0.4, 0]
    return params


@pytest.fixture(scope="module")
def y(truth):
    y = simulate_with_covariates(truth, 60, 8, 0)["y"]
    return y.assign_coords(x=(("unit", "time"), np.random.default_rng(0).normal(size=(60, 8))))


@pytest.fixture(scope="module")
def free(y):
    return mv.fit(y, 3, random_seed=0)


def test_fixed_zeros_are_not_counted_or_listed(y, truth, free, tmp_path):
    fit = mv.fit(y, 3, init=truth)
    assert fit.n_parameters == free.n_parameters - 5
    assert_allclose(fit.bic, fit.n_parameters * np.log(480) - 2 * fit.log_likelihood)
    assert mv.fit(y, 3, init=fit.params).n_parameters == fit.n_parameters

    fit.save(tmp_path / "fit.nc")
    loaded = mv.load(tmp_path / "fit.nc")
    draws = mv.bootstrap(loaded, 5, random_seed=0, progressbar=False)
    assert loaded.bic == fit.bic
    assert_array_equal(draws.posterior["initial"][0] == 0, [[False, True, False]] * 5)
    listed = loaded.summary(draws).filter(regex="^(initial|transition)", axis="index").index
    moves = [f"transition[{move}]" for move in ("0, 0", "0, 1", "2, 0", "2, 2")]
    assert listed.tolist() == ["initial[0]", "initial[2]", *moves]


def test_nor_are_their_slopes(y, truth):
    named = {"transition_covariates": ["x"], "initial_covariates": ["x"]}
    plain, fit = mv.fit(y, 3, init=truth), mv.fit(y, 3, init=truth, **named)
    assert fit.n_parameters == plain.n_parameters + 2 + 1
    assert fit.reason == ""
    assert (
        mv.bootstrap(fit, 3, random_seed=0, progressbar=False)
        .sample_stats["slopes_estimated"]
        .all()
    )


def test_a_prior_does_not_drop_them_in_silence(y, truth):
    with pytest.raises(ValueError, match=r"`init` has zeros.*a prior allows every move"):
        mv.fit(y, 3, init=truth, prior=mv.Prior())
    with pytest.raises(
        ValueError, match=r"holds zeros.*a posterior allows every first state and move"
    ):
        mv.sample(mv.fit(y, 3, init=truth))
    freed = truth.assign(transition=truth["transition"].clip(1e-12))
    assert mv.fit(y, 3, init=freed, prior=mv.Prior()).params["transition"].min() > 1e-3


def test_zeros_that_were_only_estimated_stay_free(y, free, tmp_path):
    longer = mv.fit(y, 3, init=free.params, tol=0, max_iter=30)
    longer.save(tmp_path / "fit.nc")
    params = mv.load(tmp_path / "fit.nc").params
    assert not params["transition"].all()
    assert mv.fit(y, 3, init=params).n_parameters == longer.n_parameters == free.n_parameters
    assert mv.fit(y, 3, init=params, prior=mv.Prior()).params["transition"].min() > 1e-3


@pytest.mark.parametrize("name", ["format_2_fixed_zero.nc", "format_4_fixed_zero.nc"])
def test_a_saved_fit_keeps_its_zero(name):
    fit = mv.load(DATA / name)
    unconstrained = mv.fit(fit.y, 2, fit.structure, lags=1, random_seed=0)
    assert fit.n_parameters == unconstrained.n_parameters - 1
    assert_allclose(fit.score().sum(), fit.log_likelihood)
