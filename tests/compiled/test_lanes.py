import numba
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from pm_mvhmm.compiled import lanes
from pm_mvhmm.compiled.lanes import WIDTH, lane_numbers, load, maximum, store, total, where


@numba.njit
def exp_and_log(exponents, positives):
    result = np.empty((2, len(exponents)))
    for at in range(0, len(exponents), WIDTH):
        store(result, (0, at), lanes.exp(load(exponents, at)))
        store(result, (1, at), lanes.log(load(positives, at)))
    return result


def test_exp_and_log_agree_with_numpy_over_their_whole_range():
    rng = np.random.default_rng(0)
    exponents = np.concatenate([rng.uniform(-690, 690, 1600), rng.normal(0, 1e-3, 1600)])
    exp, log = exp_and_log(exponents, np.exp(exponents))
    assert_allclose(exp, np.exp(exponents), rtol=1e-15)
    assert_allclose(log, np.log(np.exp(exponents)), rtol=1e-15)


def test_lanes_compute_like_arrays():
    @numba.njit
    def compute(x):
        result, lanes = np.empty(WIDTH), load(x, 1)
        store(result, 0, where(lane_numbers() < 5, maximum(lanes, 3), 1 / (2.0 - lanes * lanes)))
        return result, total(lanes)

    x = np.arange(WIDTH + 1.0)
    result, summed = compute(x)
    assert_array_equal(result, np.where(x[1:] <= 5, np.maximum(x[1:], 3), 1 / (2 - x[1:] ** 2)))
    assert summed == x.sum()
