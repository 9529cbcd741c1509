import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from scipy.stats import ortho_group

from pm_mvhmm import simulate
from tests.models import random_panel, random_params
from tests.oracles import enumerate_paths, scipy_log_densities
from tests.results.known import fit_at, labelled_fit, scalar_params, series, true_fit


def chain_fit(initial, transition):
    return fit_at(scalar_params(initial, transition, range(len(initial))), series([0]))


@pytest.mark.parametrize(
    ("initial", "transition", "expected"),
    [
        ([1, 0], [[0.9, 0.1], [0.3, 0.7]], [0.75, 0.25]),
        ([1, 0, 0], [[0, 1, 0], [0, 0, 1], [1, 0, 0]], [1 / 3] * 3),
        ([0.2, 0.8], np.eye(2), [0.2, 0.8]),
        ([0.5, 0.5, 0], [[0.6, 0.1, 0.3], [0, 1, 0], [0, 0, 1]], [0, 0.625, 0.375]),
        ([1, 0], [[1, 3e-200], [1e-200, 1]], [0.25, 0.75]),
    ],
    ids=["ergodic", "periodic", "frozen", "absorbing", "nearly reducible"],
)
def test_stationary_distribution(initial, transition, expected):
    assert_allclose(chain_fit(initial, transition).stationary_distribution(), expected, rtol=1e-12)


def test_stationary_distribution_and_dwell_times_describe_a_long_run():
    fit = true_fit(n_states=4, n_rows=1, n_cols=1)
    states = simulate(fit.params, 50, 2000, random_seed=0)["state"].values
    assert_allclose(
        fit.stationary_distribution(), np.bincount(states.ravel()) / states.size, atol=0.01
    )
    stays = np.bincount(states[:, 1:][states[:, 1:] != states[:, :-1]])
    assert_allclose(fit.dwell_times(), np.bincount(states.ravel()) / stays, rtol=0.04)


def test_dwell_times_of_sticky_and_absorbing_states():
    fit = chain_fit([1, 0, 0], [[0.75, 0.25, 0], [0, 1, 1e-20], [0, 0, 1]])
    assert_allclose(fit.dwell_times(), [4, 1e20, np.inf])


def test_switches_agree_with_enumeration():
    fit = labelled_fit(n_units=8, n_times=5, n_states=3, spread=0.5, missing=0.2)
    y, params = fit.y, fit.params
    y[0, 2] = y[1, 3:] = np.nan
    counted = np.ones((8, 4), dtype=bool)
    counted[0, 1:3] = counted[1, 2:] = False
    expected = np.zeros(4)
    for table, counts in zip(scipy_log_densities(y, params), counted, strict=True):
        paths, joint = enumerate_paths(table, params["initial"].values, params["transition"].values)
        expected += counts * (softmax(joint) @ (np.diff(paths) != 0))
    switches = fit.switches(y)
    assert switches["time"].values.tolist() == [2005, 2006, 2007, 2008]
    assert_allclose(switches["expected"], expected)
    assert_array_equal(switches["n_units"], counted.sum(axis=0))
    assert_array_equal(switches["decoded"], (counted * (np.diff(fit.decode(y)) != 0)).sum(axis=0))


def test_decomposition_rebuilds_general_covariances():
    fit = labelled_fit(n_states=3)
    parts = fit.decomposition()
    for side, volume in (("row", parts["volume"].values), ("col", np.ones(3))):
        shape, axes = parts[f"{side}_shape"].values, parts[f"{side}_orientation"].values
        assert_allclose(
            np.einsum("k,kia,ka,kja->kij", volume, axes, shape, axes), fit.params[f"{side}_cov"]
        )
        assert_allclose(shape.prod(axis=1), 1)
        assert (np.diff(shape) < 0).all()
    assert parts["row_orientation"].dims == ("state", "row", "row_axis")


def test_decomposition_keeps_shared_and_identity_axes():
    # Each axis is the longer in one state, and the second state alone has no unique axes.
    shapes, axes = (
        np.array([[4, 1, 0.25], [1, 1, 1], [1, 4, 0.25]]),
        ortho_group.rvs(3, random_state=0),
    )
    params = random_params(n_states=3, n_rows=3)
    params["row_cov"][:] = np.einsum("k,ia,ka,ja->kij", [1, 2, 3], axes, shapes, axes)
    params["col_cov"][:] = shapes[:, None] * np.eye(3)
    parts = fit_at(params, random_panel(n_rows=3), structure="VVE-VI").decomposition()
    assert_allclose(parts["volume"], [1, 2, 3])
    assert_allclose(parts["row_shape"], shapes[:, [1, 0, 2]])
    assert_allclose(abs(parts["row_orientation"]), [abs(axes[:, [1, 0, 2]])] * 3)
    assert_allclose(parts["col_shape"], shapes)
    assert_array_equal(parts["col_orientation"], [np.eye(3)] * 3)
