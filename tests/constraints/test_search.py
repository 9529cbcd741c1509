"""What each constraint does to an estimate, and how the search respects it."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.special import softmax

import pm_mvhmm as mv
from tests.models import (
    as_dataset,
    hide,
    random_params,
    simulate_with_covariates,
    two_states,
    with_logits,
    with_regression,
)
from tests.oracles import plain_forward, scipy_log_densities, stationary

pytestmark = pytest.mark.filterwarnings("ignore:.* observed cells are left out")

TERMS = {"lags": 1, "covariates": ["income"]}


def chain_of(levels, transition, initial=None):
    """Return states with unit noise about these `levels`, in 1×2 matrices."""
    size = len(levels)
    return as_dataset(
        initial=np.full(size, 1 / size) if initial is None else initial,
        transition=transition / np.sum(transition, axis=1, keepdims=True),
        mean=np.multiply.outer(levels, np.ones((1, 2))),
        row_cov=np.ones((size, 1, 1)),
        col_cov=np.tile(np.eye(2), (size, 1, 1)),
    )


@pytest.mark.parametrize(
    ("word", "levels"),
    [
        ("forward", [6, 0, 9, 3]),
        ("adjacent", [3, 12, 0, 9, 6]),
        pytest.param("forward", [9, 0, 15, 3, 18, 6, 12], marks=pytest.mark.slow),
    ],
)
def test_the_states_are_found_in_the_order_of_their_moves(word, levels):
    size = len(levels)
    transition = 4 * np.eye(size) + np.eye(size, k=1) + (word == "adjacent") * np.eye(size, k=-1)
    y = mv.simulate(chain_of(levels, transition), 100, 8, random_seed=0)["y"]
    fit = mv.fit(y, size, "EII-II", allowed_moves=word, random_seed=0)
    assert_allclose(fit.params["mean"].mean(["row", "col"]), levels, atol=0.3)


def test_only_the_states_that_are_never_known_are_sorted():
    drawn = mv.simulate(chain_of([8, 4, 0], 3 * np.eye(3) + 1), 40, 6, random_seed=0)
    known = drawn["state"].where((drawn["state"] == 0) & (drawn["unit"] < 3))
    y = drawn["y"].assign_coords(known=known)
    selection = mv.select(y, [1, 3], "EII-II", known_states="known", progressbar=False)
    assert_allclose(selection.best.params["mean"].mean(["row", "col"]), [8, 0, 4], atol=0.3)

    with pytest.warns(UserWarning, match="states"):
        selection = mv.select(
            y.assign_coords(known=known + 2),
            [2, 3],
            "EII-II",
            known_states="known",
            progressbar=False,
        )
    assert selection.table["reason"].iloc[-1].startswith("State 2 is known to occur")


def test_a_cohort_that_enters_late_has_its_move_recovered():
    truth = chain_of([0, 4], [[0.85, 0.15], [0, 1]], [1, 0])
    y = mv.simulate(truth, 1000, 20, random_seed=0)["y"]
    y[500:] = y[500:].shift(time=10).to_numpy()
    moves = [
        mv.fit(y, 2, "EII-II", chain_start=start, random_seed=0).params["transition"][0, 1]
        for start in ("entry", "panel")
    ]
    assert abs(moves[0] - 0.15) < 0.015
    assert moves[1] < 0.1


@pytest.mark.parametrize(("n_times", "moving"), [(8, 0.2), (2, 0.01), (3, 0.0), (1, 0.1)])
def test_a_general_optimiser_gains_nothing_on_a_stationary_start(n_times, moving):
    truth = chain_of([0, 3, 6], np.eye(3) + moving, [0.7, 0.2, 0.1])
    y = mv.simulate(truth, 300, n_times, random_seed=0)["y"]
    fit = mv.fit(y, 3, "EII-II", chain_start="stationary", random_seed=0)
    table, found = scipy_log_densities(y, fit.params), fit.params["transition"].to_numpy()

    def loss(logs):
        transition = softmax(logs.reshape(3, 3), axis=1)
        return -plain_forward(table, stationary(transition), transition).sum()

    best = optimize.minimize(loss, np.log(found.ravel() + 1e-4), bounds=[(-15, 5)] * 9)
    assert fit.status == "converged"
    assert fit.log_likelihood > -best.fun - 0.01
    assert_allclose(fit.params["initial"].to_numpy() @ found, fit.params["initial"], rtol=1e-9)


@pytest.fixture(scope="module")
def weighted():
    truth = with_logits(with_regression(random_params(emission="t"), **TERMS), 0, ["income"])
    y = hide(simulate_with_covariates(truth, 40, 7, 0)["y"], 0.05)
    return y.assign_coords(count=("unit", np.random.default_rng(0).integers(4, size=40)))


@pytest.mark.parametrize("prior", [None, mv.Prior()], ids=["no prior", "prior"])
def test_frequency_weights_are_repeated_units(weighted, prior):
    options = {"emission": "t", "transition_covariates": ["income"], "prior": prior, **TERMS}
    options |= {"tol": 1e-13, "random_seed": 0}
    repeated = weighted[np.repeat(np.arange(40), weighted["count"])].drop_vars("unit")
    expected = mv.fit(repeated, 2, "VEI-EE", **options)
    fit = mv.fit(weighted, 2, "VEI-EE", weights="count", weight_kind="frequency", **options)
    xr.testing.assert_allclose(fit.params.reset_coords(), expected.params.reset_coords(), atol=1e-4)
    assert_allclose([fit.bic, fit.icl], [expected.bic, expected.icl], rtol=0, atol=1e-3)
    assert_allclose(fit.state_shares(), expected.state_shares(), atol=1e-5)
    xr.testing.assert_allclose(fit.switches(), expected.switches(), atol=1e-3)
    assert_allclose(fit.dwell_times(), expected.dwell_times(), rtol=1e-4)


def test_the_scale_of_sampling_weights_changes_nothing(weighted):
    panels = weighted, weighted.assign_coords(count=1e6 * weighted["count"])
    one, other = (mv.fit(y, 2, "VEI-EE", weights="count", random_seed=0) for y in panels)
    xr.testing.assert_allclose(one.params, other.params, rtol=1e-9)
    assert_allclose(one.bic, other.bic, rtol=1e-12)
    weights = weighted["count"] / weighted["count"].where(weighted["count"] > 0).mean()
    assert_allclose(one.log_likelihood, (weights * one.score()).sum())


def test_units_of_weight_0_are_as_if_absent(weighted):
    has_weight = weighted["count"] > 0
    options = {"weights": "count", "prior": mv.Prior(), "tol": 1e-13, "random_seed": 0}
    panels = weighted.where(has_weight, 30 * weighted), weighted[has_weight]
    one, other = (mv.fit(y, 2, "VEI-EE", **options) for y in panels)
    xr.testing.assert_allclose(one.params, other.params, atol=1e-5)
    assert_allclose(one.bic, other.bic)
    assert_allclose(one.check()["statistic"], other.check()["statistic"], atol=0.01)


def test_a_rare_state_that_was_oversampled_is_kept():
    y = np.random.default_rng(0).normal(size=(100, 5, 2, 2))
    y[:30, 2:] += 6
    y = xr.DataArray(
        y, {"w": ("unit", np.repeat([1, 30], [30, 70]))}, ("unit", "time", "row", "col")
    )
    fit = mv.fit(y, 2, weights="w", random_seed=0)
    assert_allclose(fit.params["mean"].mean(["row", "col"]), [0, 6], atol=0.2)


def test_a_pilot_and_a_checkpoint_have_them_too(tmp_path):
    y = two_states(n_units=2400, n_times=8)
    y[::2, :3] = np.nan
    known = xr.where((y.mean(["row", "col"]) > 3) & (y["unit"] % 50 == 1), 0, np.nan)
    y = y.assign_coords(known=known, size=1 + y["unit"] % 3)
    options = {"known_states": "known", "weights": "size", "chain_start": "entry"}
    options |= {"checkpoint": tmp_path / "work", "progressbar": False}
    best = mv.select(y, 2, "EII-II", **options).best
    assert_array_equal(best.params["mean"].mean(["row", "col"]).round(1), [3, 0])
    with pytest.raises(ValueError, match="weights or known states"):
        mv.select(y.assign_coords(size=y["size"].roll(unit=1)), 2, "EII-II", **options)
