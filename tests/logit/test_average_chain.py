"""With covariates, the chain that is shown is the average over the panel's own moves."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.models import two_states


@pytest.fixture(scope="module")
def fit():
    """With an indicator for each country, of which some never stay in the high state."""
    y = two_states(apart=8, n_units=48)
    y[:8] = two_states(1, apart=0, n_units=8) + 8 * (y["time"] % 6 == 3)
    y[-1, 6:] = np.nan
    x = np.random.default_rng(0).normal(size=y.shape[:2])
    y = y.assign_coords(country=("unit", [f"c{n // 4:02}" for n in range(48)]), x=(y.dims[:2], x))
    named = {"transition_covariates": ["country", "x"], "initial_covariates": ["x"]}
    with pytest.warns(UserWarning, match="slopes that cannot be estimated"):
        return mv.fit(y, 2, "EII-II", **named, search="paper", random_seed=0)


def shares_of_moves(fit):
    states = fit.decode().where(fit.y.notnull()[..., 0, 0]).to_numpy()
    before, after = states[:, :-1], states[:, 1:]
    counts = np.array([[((before == j) & (after == k)).sum() for k in (0, 1)] for j in (0, 1)])
    return counts / counts.sum(axis=1, keepdims=True)


def test_what_is_printed_and_returned_is_the_share_of_the_moves(fit):
    moves = shares_of_moves(fit)
    assert abs(fit.params["transition"][1, 1] - moves[1, 1]) > 0.1
    assert_allclose(fit.dwell_times(), 1 / (1 - moves.diagonal()), rtol=1e-3)
    shares = fit.stationary_distribution().to_numpy()
    assert_allclose(shares @ moves, shares, rtol=1e-3)
    printed = np.loadtxt(repr(fit).splitlines()[-2:])
    assert_allclose(printed[:, 1], np.bincount(fit.decode()[:, 0]) / 48, atol=1e-3)
    assert_allclose(printed[:, 2], moves.diagonal(), atol=1e-3)


@pytest.mark.filterwarnings("ignore:This plot shows values")
def test_so_is_what_is_plotted(fit):
    (image,) = mv.plot_transitions(fit).images
    assert_allclose(image.get_array(), shares_of_moves(fit), atol=1e-3)

    line = mv.plot_transitions(fit, covariate="x")[1].lines[1]
    y = fit.y.assign_coords(x=line.get_xdata()[10])
    is_leaving = (fit.decode().shift(time=1) == 1) & fit.y.notnull()[..., 0, 0]
    staying = fit.transition_probs(y).sel(state=1, next_state=1).where(is_leaving).mean()
    assert_allclose(line.get_ydata()[10], staying, rtol=1e-6)
    plt.close("all")
