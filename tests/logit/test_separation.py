"""Slopes of the chain that have no estimate: separation, and moves that never occur."""

import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.api import Logit, add_constant

import pm_mvhmm as mv
from tests.logit.known import OPTIONS, showing
from tests.oracles import scipy_log_likelihood

MOVES = {"transition_covariates": ["x"]} | OPTIONS
ENTERING = MOVES | {"transition_covariates": {"x": ["next_state"]}}


def driven(rule, n_states=2, shape=(60, 10), x=None):
    """Return a panel whose moves are uniform, but where `rule` of the last state and x says."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=shape) if x is None else x
    states = rng.integers(n_states, size=shape)
    for t in range(1, shape[1]):
        states[:, t] = rule(states[:, t - 1], x[:, t], states[:, t])
    return showing(states, x=x)


def above(threshold):
    return lambda last, x, drawn: np.where(last == 0, x > threshold, drawn)


def never(*moves):
    def rule(last, x, drawn):
        for j, k in moves:
            drawn = np.where((last == j) & (drawn == k), 1, drawn)
        return drawn

    return rule


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings(action="error"):
        return mv.fit(*arguments, **options)


INDICATOR = np.random.default_rng(1).integers(2, size=(60, 10))
SEPARATED = {
    "at the average": driven(above(0)),
    "far from it": driven(above(1.5)),
    "beyond what a float can hold": driven(above(1.5), shape=(3000, 10)),
    "by an indicator": driven(above(0.5), x=INDICATOR),
    "at one of its values": driven(
        lambda j, x, k: np.where((j == 0) & (x == 0), 0, k), x=INDICATOR
    ),
}


@pytest.mark.parametrize("y", SEPARATED.values(), ids=SEPARATED)
def test_separation_is_named_and_the_prior_cures_it(y):
    message = (
        "do not bound the slope of 'x' on the move from state 0 to state 1, .* not an estimate"
    )
    with pytest.warns(UserWarning, match=message + r".*prior=Prior\(\).*'next_state'"):
        fit = mv.fit(y, 2, "EII-II", **MOVES)
    assert (fit.status, fit.params.attrs["warning"]) == ("separated", fit.reason)
    assert fit.reason in repr(fit)
    assert fit.n_iter < 200
    assert_allclose(fit.log_likelihood, scipy_log_likelihood(y, fit.params).sum(), rtol=1e-10)

    cured = quiet_fit(y, 2, "EII-II", prior=mv.Prior(), init=fit.params, **MOVES)
    assert (cured.status, cured.reason) == ("converged", "")
    assert 1 < cured.params["transition_slope"][0, 0, 1] < 30
    assert quiet_fit(y, 2, "EII-II", **ENTERING).status == "converged"


def test_a_move_that_never_occurs_is_named_and_has_no_slope():
    y = driven(never((0, 2)), 3)
    with pytest.warns(UserWarning, match="the move from state 0 to state 2 never occurs, so 'x'"):
        fit = mv.fit(y, 3, "EII-II", **MOVES)
    assert fit.status == "converged"
    assert fit.params["transition"][0, 2] == fit.params["transition_slope"][0, 0, 2] == 0
    assert_allclose(fit.trace[-1], scipy_log_likelihood(y, fit.params).sum(), rtol=1e-10)

    cured = quiet_fit(y, 3, "EII-II", prior=mv.Prior(), init=fit.params, **MOVES).params
    assert cured["transition"][0, 2] > 0
    assert abs(cured["transition_slope"]).max() < 1
    assert quiet_fit(y, 3, "EII-II", **ENTERING).reason == ""


def test_a_reference_that_never_occurs_is_named():
    y = driven(never((0, 0)), 3)
    with pytest.warns(UserWarning, match="staying in state 0 never occurs.* only differences"):
        fit = mv.fit(y, 3, "EII-II", **MOVES)
    assert abs(fit.params["transition_slope"]).max() < 1


def test_the_first_state_is_judged_too():
    y = driven(lambda last, x, drawn: drawn)
    y = y.assign_coords(first=("unit", (y[:, 0, 0, 0] > 10).to_numpy()), size=y["x"][:, 0].variable)
    with pytest.warns(UserWarning, match=r"'first' on starting in state 1.* prior=Prior\(\)\.$"):
        mv.fit(y, 2, "EII-II", initial_covariates=["first"], **MOVES)
    with pytest.warns(UserWarning, match="starting in state 1 never occurs, so 'size'"):
        mv.fit(y[~y["first"].to_numpy()], 2, "EII-II", initial_covariates=["size"], **OPTIONS)


def test_an_effect_on_entering_can_run_away_too():
    with pytest.warns(
        UserWarning, match=r"do not bound the slope of 'x' .* Pass prior=Prior\(\)\.$"
    ):
        mv.fit(driven(lambda last, x, drawn: x > 0), 2, "EII-II", **ENTERING)


@pytest.mark.parametrize("kind", ["steep", "an outlier", "nearly collinear", "a rare indicator"])
def test_a_finite_slope_is_not_mistaken_for_one(kind):
    rng = np.random.default_rng(2)
    y = driven(lambda j, x, k: (6 if kind == "steep" else 1) * x > rng.logistic(size=len(x)))
    x = y["x"].to_numpy().copy()
    x[0, 3] *= 300 if kind == "an outlier" else 1
    other = (
        x + 1e-3 * rng.normal(size=x.shape) if kind == "nearly collinear" else rng.random(x.shape)
    )
    other = other < 0.06 if kind == "a rare indicator" else other
    y = y.assign_coords(x=(y["x"].dims, x), other=(y["x"].dims, other))
    assert quiet_fit(y, 2, "EII-II", transition_covariates=["x", "other"], **OPTIONS).reason == ""


def test_a_selection_finishes_and_ranks_separated_models(tmp_path):
    with pytest.warns(UserWarning, match="do not bound the slope of 'x' on the move from state 0"):
        selection = mv.select(
            SEPARATED["far from it"], [1, 2, 3], "?II-II", progressbar=False, **MOVES
        )
    table = selection.table
    assert (selection.best.n_states, selection.best.status) == (2, "separated")
    assert set(table["status"]) == {"converged", "separated"}
    assert np.isfinite(table["bic"]).all()
    selection.save(tmp_path / "a.nc")
    assert mv.load(tmp_path / "a.nc").table.equals(table)


def test_a_steep_slope_that_many_moves_measure_is_an_estimate():
    rng = np.random.default_rng(3)
    y = driven(lambda j, x, k: 60 * x > rng.logistic(size=len(x)), shape=(400, 10))
    is_high, x = y.to_numpy()[..., 0, 0] > 10, y["x"].to_numpy()[:, 1:]
    left = ~is_high[:, :-1]
    expected = Logit(is_high[:, 1:][left], add_constant(x[left])).fit(disp=False).params[1]
    found = quiet_fit(y, 2, "EII-II", **MOVES).params["transition_slope"][0, 0, 1]
    assert_allclose(found, expected, rtol=1e-4)


def test_a_plot_of_a_separated_fit_says_so():
    with pytest.warns(UserWarning, match="cannot be estimated"):
        fit = mv.fit(SEPARATED["by an indicator"], 2, "EII-II", **MOVES)
    with pytest.warns(UserWarning, match="not estimates. The data do not bound the slope of 'x'"):
        axes = mv.plot_transitions(fit, covariate="x", ax=Figure().subplots())
    assert_allclose(axes[0].lines[1].get_ydata(), [0, 1], atol=1e-4)
