"""Results built by hand from known parameters, so that their tests do not depend on ECM."""

import numpy as np

from pm_mvhmm import simulate
from pm_mvhmm.ecm.estimate import Estimate, Model, Settings
from pm_mvhmm.panel.checks import as_panel
from pm_mvhmm.parameters import ParameterArrays
from pm_mvhmm.results import Fit
from tests.models import hide, random_params

SETTINGS = Settings(prior=None, search="thorough", tol=1e-8, max_iter=500, random_seed=7)


def estimate_at(params, structure="VVV-VV", log_likelihood=-100.0, status="converged", reason=""):
    arrays = ParameterArrays.from_dataset(params)
    model = Model(arrays.n_states, structure, arrays.emission)
    trace = log_likelihood - np.array([9.0, 1.0, 0.0])
    return Estimate(model, status, reason, arrays, log_likelihood, 3.5, trace, 6, 4)


def failure(n_states, structure, reason, emission="normal"):
    model = Model(n_states, structure, emission)
    return Estimate(model, "failed", reason, None, np.nan, np.nan, np.empty(0), 2, 0)


def fit_at(params, y, settings=SETTINGS, **estimate):
    return Fit(as_panel(y), estimate_at(params, **estimate), settings)


def true_fit(seed=0, n_units=20, n_times=10, missing=0.0, **model):
    """Return a fit whose parameters are those that its panel was drawn from."""
    params = random_params(seed, **model)
    y = simulate(params, n_units, n_times, random_seed=seed)["y"]
    return fit_at(params, hide(y, missing, seed))


def with_labels(y):
    return y.assign_coords(
        unit=[f"Forlì {i}" for i in range(y.sizes["unit"])],
        time=2004 + np.arange(y.sizes["time"]),
        row=["women", "men"],
        col=["<25", "25-34", "$35+"],
    )
