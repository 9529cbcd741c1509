"""Results built by hand from known parameters, so that their tests do not depend on ECM."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import stats

from pm_mvhmm import simulate
from pm_mvhmm.ecm.estimate import Estimate, Settings
from pm_mvhmm.model.datasets import read_parameters
from pm_mvhmm.model.design import Design
from pm_mvhmm.model.parameters import Model, Parameters
from pm_mvhmm.panel.checks import as_panel
from pm_mvhmm.results import Fit, Selection
from tests.models import as_dataset, hide, random_panel, random_params

SETTINGS = Settings(prior=None, search="thorough", tol=1e-8, max_iter=500, random_seed=7)


def estimate_at(params, structure="VVV-VV", log_likelihood=-100.0, status="converged", reason=""):
    arrays = read_parameters(params)
    model = arrays.model._replace(structure=structure)
    trace = log_likelihood - np.array([9.0, 1.0, 0.0])
    return Estimate(
        model, status, reason, Parameters(model, arrays), log_likelihood, 3.5, trace, 6, 4
    )


def failure(n_states, structure, reason, emission="normal"):
    model = Model(n_states, structure, emission)
    return Estimate(model, "failed", reason, None, np.nan, np.nan, np.empty(0), 2, 0)


def fit_at(params, y, settings=SETTINGS, **estimate):
    design = Design.of(read_parameters(params).terms)
    return Fit(as_panel(y), estimate_at(params, **estimate), replace(settings, design=design))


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


def labelled_fit(**options):
    fit = true_fit(**options)
    return fit_at(fit.params, with_labels(fit.y))


def scalar_params(initial, transition, means):
    """Return a model of 1×1 matrices with unit variance."""
    ones = np.ones((len(means), 1, 1))
    mean = np.reshape(means, ones.shape).astype(float)
    return as_dataset(
        initial=np.array(initial),
        transition=np.array(transition),
        mean=mean,
        row_cov=ones,
        col_cov=ones,
    )


def series(values):
    return np.reshape(values, (1, -1, 1, 1)).astype(float)


def mixed_selection():
    """Return a selection with every family and every status."""
    collapsed = {"status": "degenerate", "reason": "State 2 has collapsed."}
    estimates = [
        failure(9, "VVV-VV", "Too few matrices in 'Forlì'."),
        estimate_at(random_params(n_states=3), "VVV-VV", 50.0, **collapsed),
        estimate_at(random_params(n_states=1, emission="contaminated"), "EEE-EE", -400.0),
        estimate_at(random_params(emission="t"), "VVV-VV", -99.0, status="max_iter"),
        estimate_at(random_params(), "VVV-VV", -100.0),
    ]
    y = as_panel(with_labels(random_panel(n_units=5, n_times=4, missing=0.1)))
    return Selection(y, estimates, SETTINGS, "bic")


def cell_cdf(x, params):
    """Return SciPy's distribution function of each cell of `x` in each state, by dim name."""
    variances = [
        xr.apply_ufunc(
            lambda cov: np.einsum("...ii->...i", cov),
            params[f"{dim}_cov"],
            input_core_dims=[[dim, f"{dim}_aux"]],
            output_core_dims=[[dim]],
        )
        for dim in ("row", "col")
    ]
    z = (x - params["mean"]) / np.sqrt(variances[0] * variances[1])
    if "nu" in params:
        return xr.apply_ufunc(stats.t.cdf, z, params["nu"])
    share, inflation = params.get("typical_prob", 1), params.get("inflation", 1)
    typical, inflated = (xr.apply_ufunc(stats.norm.cdf, v) for v in (z, z / np.sqrt(inflation)))
    return typical * share + inflated * (1 - share)
