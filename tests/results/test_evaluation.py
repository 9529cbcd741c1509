"""Results hold when the chain and the means vary by unit and time."""

from itertools import product

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from pm_mvhmm.model.datasets import read_parameters
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.gaps.imputation import impute_exactly
from pm_mvhmm.results.outliers import find_outliers
from pm_mvhmm.results.residuals import pseudo_residuals
from pm_mvhmm.results.switches import count_switches
from tests.models import random_panel, random_params
from tests.oracles import scipy_log_densities

MODEL = {"n_states": 3, "emission": "contaminated", "spread": 0.5}
PARAMS = random_params(**MODEL)
ARRAYS = read_parameters(PARAMS)
LENGTHS = [5, 4, 3, 1]


def varying(**values):
    return Parameters(ARRAYS.model, ARRAYS, values)


@pytest.fixture
def y():
    y = random_panel(n_units=4, n_times=5, missing=0.2, **MODEL)
    return y.where(y["time"] < xr.DataArray(LENGTHS, dims="unit"))


@pytest.mark.parametrize("n_chains", [1, 4])
def test_a_varying_chain_matches_enumeration(y, n_chains):
    rng = np.random.default_rng(0)
    initial, transition = (rng.dirichlet([1] * 3, n) for n in (n_chains, (n_chains, 4, 3)))
    model = Evaluation(y, varying(initial=initial, transition=transition))
    paths, switches = np.array(list(product(range(3), repeat=5))), np.zeros(4)
    for unit, (table, length) in enumerate(
        zip(scipy_log_densities(y, PARAMS), LENGTHS, strict=True)
    ):
        steps = transition[unit % n_chains, range(4), paths[:, :-1], paths[:, 1:]]
        moves = np.log(np.column_stack([initial[unit % n_chains, paths[:, 0]], steps]))
        emitted = table[range(5), paths]
        for kind, ends in (
            ("smoothed", [5] * 5),
            ("filtered", range(1, 6)),
            ("predicted", range(5)),
        ):
            for t, end in enumerate(ends):
                weights = softmax(moves.sum(axis=1) + emitted[:, :end].sum(axis=1))
                assert_allclose(model.state_probs(kind)[unit, t], np.bincount(paths[:, t], weights))
        joint = moves + emitted
        switches += softmax(joint.sum(axis=1)) @ (np.diff(paths) != 0) * (np.arange(1, 5) < length)
        seen = joint[:, :length].sum(axis=1)
        best = paths[np.where(seen == seen.max(), joint.sum(axis=1), -np.inf).argmax()]
        assert_array_equal(model.best_paths()[unit], best)
    assert_allclose(count_switches(model)["expected"], switches)


@pytest.mark.parametrize("sizes", [(4, 5), (1, 5), (4, 1)])
def test_moving_the_data_with_the_means_changes_nothing(y, sizes):
    shift = np.random.default_rng(0).normal(size=(*sizes, 2, 3))
    plain, moved = (
        Evaluation(y, ARRAYS),
        Evaluation(y + shift, varying(mean=ARRAYS["mean"] + shift[:, :, None])),
    )
    assert_allclose(moved.log_emission, scipy_log_densities(y, PARAMS), atol=1e-12)
    xr.testing.assert_allclose(pseudo_residuals(moved), pseudo_residuals(plain))
    xr.testing.assert_allclose(find_outliers(moved, None), find_outliers(plain, None))
    mean, sd = impute_exactly(plain)
    assert_allclose(impute_exactly(moved), (mean + shift, sd))
