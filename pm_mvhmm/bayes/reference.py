"""The point at which a model starts, and on which its sampler's coordinates are centred."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.estimate import FAILED
from pm_mvhmm.fitting import select
from pm_mvhmm.model.chain import concentrations
from pm_mvhmm.model.families import FAMILIES
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.priors import Prior, cell_moments
from pm_mvhmm.panel.dims import PANEL_DIMS
from pm_mvhmm.results import Fit

# On a model of `build_model`, jitter starts the chains up to about this many posterior standard
# deviations from the mode: far enough apart for R-hat to be a test.
_SPREAD = 3

# With the default prior, jitter then spreads the means about as widely as the data.
_COUNT_WITHOUT_A_FIT = 0.1


class ReferencePoint(NamedTuple):
    """Parameters inside their ranges. They have no effect on the posterior."""

    params: Parameters
    counts: np.ndarray  # (state,) the matrices that each is taken to hold, which set the scales


def find_reference(
    y: xr.DataArray, n_states: int, structure: str, emission: str, prior: Prior
) -> ReferencePoint:
    """Return the point at ECM's mode under the scaled `prior`, or else at the prior's centre."""
    if cell_moments(y.to_numpy())[1].any():  # ECM refuses a constant panel.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # A start need not have converged.
            options: Any = {"emission": emission, "prior": prior, "progressbar": False}
            # Unlike `fit`, this reports a model that cannot be fitted, and raises only for errors.
            found = select(y, n_states, structure, random_seed=0, **options)
        if found.table["status"].item() != FAILED:
            params, counts = reference_at(found.get(n_states, structure), prior)
            return ReferencePoint(params, counts / _SPREAD**2)
    return _centre_of_prior(prior, n_states, emission)


def reference_at(mode: Fit, prior: Prior) -> ReferencePoint:
    """Return the point at a fit under `prior`."""
    observed = mode.y.notnull().mean(PANEL_DIMS[2:]).to_numpy()
    counts = np.einsum("utk,ut->k", mode.state_probs().to_numpy(), observed)
    params = Parameters.from_dataset(mode.params)
    return ReferencePoint(_inside_ranges(params, prior, len(observed), counts), counts)


def _inside_ranges(
    params: Parameters, prior: Prior, n_units: int, counts: np.ndarray
) -> Parameters:
    """Move what may lie at the end of its range, where its coordinate would be infinite."""
    inside = Parameters(params)
    for name, a in concentrations(prior, params.n_states).items():
        # Half a count is less than the default prior adds, so its mode stays where it is.
        totals = (n_units if name == "initial" else counts) + a.sum(axis=-1)
        probs = np.maximum(params[name], 0.5 / totals[..., None])
        inside[name] = probs / probs.sum(axis=-1, keepdims=True)
    for parameter in params.family.parameters:
        inside[parameter.name] = np.clip(params[parameter.name], *parameter.interior)
    return inside


def _centre_of_prior(prior: Prior, n_states: int, emission: str) -> ReferencePoint:
    assert prior.volume_scale is not None
    n_rows, n_cols = prior.mean.shape
    one_state = {
        "initial": 1 / n_states,
        "transition": np.full(n_states, 1 / n_states),
        "mean": prior.mean,
        "row_cov": np.eye(n_rows) * prior.volume_scale / prior.volume_shape,
        "col_cov": np.eye(n_cols),
    }
    one_state |= {p.name: p.prior_centre or p.start for p in FAMILIES[emission].parameters}
    centre = Parameters({name: np.array([value] * n_states) for name, value in one_state.items()})
    return ReferencePoint(centre, np.full(n_states, _COUNT_WITHOUT_A_FIT))
