"""The warning of probabilities that rest on almost no moves, and its advice."""

import re

import numpy as np
import pytest

import pm_mvhmm as mv
from tests.logit.known import KINDS, OPTIONS, known_fit, showing
from tests.results.known import fit_at, scalar_params, true_fit

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
STATES = (RNG.random((40, 10)) < 0.3).cumsum(axis=1) % 2
NOISE = RNG.uniform(size=STATES.shape)
BEFORE = np.roll(STATES, 1, axis=1)  # the state that each move leaves


def fitted(covariates=("x",), **values):
    y = showing(STATES, **values)
    return mv.fit(y, 2, "EII-II", transition_covariates=covariates, prior=mv.Prior(), **OPTIONS)


def warning_of(fit, *panel, **options):
    with pytest.warns(UserWarning, match="almost no occasions") as caught:
        fit.transition_probs(*panel, **options)
    (message,) = (str(each.message) for each in caught)
    assert len(re.findall(r"\.(?: |$)", message)) in (2, 3)
    return message


def rare_in_state_1():
    """Mark half of the moves out of state 0, and just two out of state 1."""
    is_marked = (BEFORE == 0) & (NOISE < 0.5)
    units, times = np.nonzero(BEFORE[:, 1:])
    is_marked[units[:2], times[:2] + 1] = True
    return is_marked


@pytest.mark.parametrize("kind", KINDS)
def test_ordinary_fits_are_quiet(kind):
    fit = known_fit(KINDS[kind], n_units=90, n_times=10, lags=1)
    values = {"income": 1, "region": "south", "cycle": 0}
    fit.transition_probs()
    fit.transition_probs(fit.y[:1, :2], at={n: values[n] for n in fit.transition_covariates})


def test_a_state_that_is_hardly_ever_left():
    states = STATES.copy()
    states[:3, 4] = states[3:9, -1] = 2  # No move follows the last time.
    y = showing(states)
    start = scalar_params([0.4, 0.4, 0.2], np.full((3, 3), 1 / 3), [0, 20, 40])
    fit = mv.fit(y, 3, "EII-II", init=start, **OPTIONS)
    message = warning_of(fit, showing(np.full((50, 9), 2)))  # Only the fitted panel counts.
    assert re.search(r"out of state 2 .* has (3.0|2.9) expected moves.* fewer states", message)
    mv.fit(y, 2, "EII-II", **OPTIONS).transition_probs()
    mv.fit(showing(np.tile(states, (3, 1))), 3, "EII-II", init=start, **OPTIONS).transition_probs()


def test_times_before_and_after_a_units_series_are_no_evidence():
    params = scalar_params([0.5, 0.5], [[0.5, 0.5], [0.5, 0.5]], [0, 20])
    y = showing(STATES)
    y[:, :5] = y[:, 6:] = np.nan
    assert "states 0, 1 " in warning_of(fit_at(params, y))


def test_a_row_that_is_certain_by_design_is_quiet():
    true_fit(n_states=1, n_units=1, n_times=2).transition_probs()
    states = np.zeros((20, 6), int)
    states[:5, -1] = 1
    start = scalar_params([1, 0], [[0.9, 0.1], [0, 1]], [0, 20])
    mv.fit(showing(states), 2, "EII-II", init=start, **OPTIONS).transition_probs()


@pytest.mark.parametrize(
    ("rare", "common"), [(1, 0), (0, 1), (True, False), ("a", "b"), ("b", "a")]
)
def test_a_level_that_is_rare_in_one_state(rare, common):
    x = np.where(rare_in_state_1(), rare, common)
    fit = fitted(x=x)
    message = warning_of(fit, at={"x": rare})
    shown = repr(rare) if isinstance(rare, str) else int(rare)
    assert re.search(rf"'x' is {shown}, .* out of state 1 .* has (2.0|1.9) such", message)
    fit.transition_probs(at={"x": common})
    assert "transition_covariates={'x': ['next_state']}" in message
    fitted({"x": ["next_state"]}, x=x).transition_probs(at={"x": rare})


@pytest.mark.parametrize("covariates", [["x"], {"x": ["next_state"]}])
def test_sharing_is_not_advised_for_a_level_that_is_rare_everywhere(covariates):
    x = np.where(NOISE < 0.5, "a", "b")
    x[:3, 5] = "c"
    message = warning_of(fitted(covariates, x=x), at={"x": "c"})
    assert "next_state" not in message
    assert "more occasions at it" in message
    x[:, 5] = "c"
    fitted(covariates, x=x).transition_probs(at={"x": "c"})


@pytest.mark.parametrize(("value", "where"), [(2, "state 1"), (-1, "states 0, 1")])
@pytest.mark.parametrize("scale", [1, 1e-7])
def test_a_value_outside_a_states_range(value, where, scale):
    fit = fitted(x=scale * np.where(BEFORE == 0, 3 * NOISE, NOISE))
    message = warning_of(fit, at={"x": scale * value})
    assert f"moves out of {where}." in message
    ends = re.search(r"from (\S+) to (\S+)\.$", message).groups()
    assert np.allclose(np.array(ends, float) / scale, [0, 1], atol=0.05)
    for end in ends:
        fit.transition_probs(at={"x": float(end)})


def test_states_whose_ranges_do_not_meet():
    x = NOISE + 2 * BEFORE
    assert "next_state" in warning_of(fitted(x=x), at={"x": 0.5})
    fitted({"x": ["next_state"]}, x=x).transition_probs(at={"x": 0.5})


def test_an_indicator_beyond_its_two_values():
    fit = fitted(x=1.0 * (NOISE < 0.5))
    fit.transition_probs(at={"x": 0.5})
    assert "from 0 to 1." in warning_of(fit, at={"x": 2})
