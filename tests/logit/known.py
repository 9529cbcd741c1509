"""Simulated panels whose chains have covariates."""

import numpy as np
import xarray as xr

from tests.models import random_params, simulate_with_covariates, with_logits, with_regression
from tests.results.known import fit_at

OPTIONS = {"n_jobs": 1, "random_seed": 0}
BOTH = {"transition_covariates": ["income", "region"], "initial_covariates": ["income"]}
KINDS = {
    "by occasion": BOTH,
    "by time": {"transition_covariates": ["cycle"]},
    "by unit": {"transition_covariates": ["region"], "initial_covariates": ["region"]},
    "first state": {"initial_covariates": ["income"]},
    "entering": {"transition_covariates": {"income": ["next_state"], "cycle": ["next_state"]}},
}


def truth(chain=BOTH, n_states=3, spread=1.0, **mean):
    params = random_params(1, n_states, 2, 1, spread=spread)
    return with_logits(with_regression(params, 1, **mean), 1, **chain)


def panel(params, n_units, n_times, seed=0):
    return simulate_with_covariates(params, n_units, n_times, seed)["y"]


def known_fit(chain=BOTH, n_units=5, n_times=5, **model):
    """Return a fit whose parameters are those that its panel was drawn from."""
    params = truth(chain, **model)
    return fit_at(params, panel(params, n_units, n_times))


def showing(states, **covariates):
    """Return a panel that leaves no doubt of its (unit, time) `states`."""
    values = 20.0 * states + np.random.default_rng([0, 6]).normal(size=states.shape)
    coords = {name: (("unit", "time"), x) for name, x in covariates.items()}
    return xr.DataArray(values[..., None, None], coords, ("unit", "time", "row", "col"))
