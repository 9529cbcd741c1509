"""One check of parameters serves a start, a posterior and the PyMC distribution."""

import numpy as np
import pymc as pm
import pytest
from pymc.logprob.utils import ParameterValueError

import pm_mvhmm as mv
from tests.results.known import true_fit

SKEW = np.array([[0, 1.0], [0, 0]])

# Each parameter with its family, a value that passes narrowly, and one that fails narrowly.
EDGES = {
    "initial": ("normal", [0.5, 0.5 + 5e-6], [0.5, 0.5 + 2e-5]),
    "transition": ("normal", [1, 0], [1 + 1e-9, -1e-9]),
    "row_cov": ("normal", np.eye(2) + 5e-5 * SKEW, np.eye(2) + 2e-4 * SKEW),
    "col_cov": ("normal", np.diag([1, 1, 1e-12]), np.diag([1, 1, 0])),
    "nu": ("t", 0.5, 0),
    "typical_prob": ("contaminated", 1, 0),
    "inflation": ("contaminated", 1, 0.999),
}


def uses_of(fit, name, value):
    params = fit.params
    params[name].values[:] = value

    def logp():
        variable = mv.MatrixNormalHMM.dist(**params, shape=fit.y.shape)
        return pm.logp(variable, fit.y.to_numpy()).eval(mode="FAST_COMPILE")

    return [
        lambda: mv.simulate(params, 2, 3, random_seed=0)["y"],
        lambda: mv.posterior_state_probs(params.expand_dims(["chain", "draw"]), fit.y),
        logp,
    ]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", EDGES)
def test_every_way_in_draws_the_same_line(name):
    emission, valid, invalid = EDGES[name]
    fit = true_fit(n_units=2, n_times=3, emission=emission)
    for use in uses_of(fit, name, valid):
        assert np.isfinite(use()).all()
    for use in uses_of(fit, name, invalid):
        with pytest.raises((ValueError, ParameterValueError), match=name):
            use()
