"""The objective that ECM maximises, at given parameters."""

import xarray as xr

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.problem import prepare
from pm_mvhmm.ecm.run import run_ecm
from pm_mvhmm.model.datasets import as_start, model_in
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.panel.checks import as_panel


def log_posterior(
    y: xr.DataArray, params: xr.Dataset, structure: str, prior: Prior | None
) -> float:
    """Return what `Fit.trace` records, at `params`, which must obey `structure`."""
    y = as_panel(y)
    problem, model = prepare(y, prior), model_in(params)._replace(structure=structure)
    start = vectors.from_parameters(problem, as_start(params, y, model))
    return run_ecm(problem, model, start, 0.0, 0).objective + problem.log_jacobian
