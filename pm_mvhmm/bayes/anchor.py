"""The point at which a model starts, and on which its sampler's coordinates are centred."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm import priors
from pm_mvhmm.dims import PANEL_DIMS, TAIL_PARAMETERS
from pm_mvhmm.ecm.estimate import FAILED
from pm_mvhmm.fitting import select
from pm_mvhmm.parameters import ParameterArrays
from pm_mvhmm.priors import Prior, cell_moments
from pm_mvhmm.results import Fit

# On a model of `build_model`, jitter starts the chains up to about this many posterior standard
# deviations from the mode: far enough apart for R-hat to be a test.
_SPREAD = 3

# With the default prior, jitter then spreads the means about as widely as the data.
_COUNT_WITHOUT_A_FIT = 0.1
_TAILS_WITHOUT_A_FIT = {"nu": 20.0, "typical_prob": 0.8, "inflation": 15.0}

_TAIL_STARTS = {
    "nu": (priors.NU_RANGE[0] + 0.5, priors.NU_RANGE[1] / 2),
    "typical_prob": (priors.TYPICAL_PROB_RANGE[0] + 0.05, 0.99),
    "inflation": (priors.MIN_INFLATION + 0.5, np.inf),
}


class Anchor(NamedTuple):
    """Parameters inside their ranges. They have no effect on the posterior."""

    params: ParameterArrays
    counts: np.ndarray  # (state,) the matrices that each is taken to hold, which set the scales


def find_anchor(
    y: xr.DataArray, n_states: int, structure: str, emission: str, prior: Prior
) -> Anchor:
    """Return the anchor at ECM's mode under the scaled `prior`, or the prior's own without one."""
    if cell_moments(y.to_numpy())[1].any():  # ECM refuses a constant panel.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # A start need not have converged.
            # Unlike `fit`, this reports a model that cannot be fitted, and raises only for errors.
            found = select(
                y,
                n_states,
                structure,
                emission=emission,
                prior=prior,
                random_seed=0,
                progressbar=False,
            )
        if found.table["status"].item() != FAILED:
            params, counts = anchor_at(found.get(n_states, structure), prior)
            return Anchor(params, counts / _SPREAD**2)
    return _anchor_of_prior(prior, n_states, emission)


def anchor_at(mode: Fit, prior: Prior) -> Anchor:
    """Return the anchor at a fit under `prior`."""
    observed = mode.y.notnull().mean(PANEL_DIMS[2:]).to_numpy()
    counts = np.einsum("utk,ut->k", mode.state_probs().to_numpy(), observed)
    params = ParameterArrays.from_dataset(mode.params)
    return Anchor(_inside_ranges(params, prior, len(observed), counts), counts)


def chain_concentrations(prior: Prior, n_states: int) -> dict[str, np.ndarray]:
    """Return the parameters of the Dirichlet priors on `initial` and `transition`."""
    initial = np.full(n_states, prior.concentration)
    return {"initial": initial, "transition": initial + prior.stickiness * np.eye(n_states)}


def _inside_ranges(
    params: ParameterArrays, prior: Prior, n_units: int, counts: np.ndarray
) -> ParameterArrays:
    """Move what may lie at the end of its range, where its coordinate would be infinite."""
    # Half a count is less than the default prior adds, so its mode stays where it is.
    concentrations = chain_concentrations(prior, params.n_states)
    initial = np.maximum(params.initial, 0.5 / (n_units + concentrations["initial"].sum()))
    totals = counts + concentrations["transition"].sum(axis=1)
    transition = np.maximum(params.transition, 0.5 / totals[:, None])
    return replace(
        params,
        initial=initial / initial.sum(),
        transition=transition / transition.sum(axis=1, keepdims=True),
        tails={name: np.clip(values, *_TAIL_STARTS[name]) for name, values in params.tails.items()},
    )


def _anchor_of_prior(prior: Prior, n_states: int, emission: str) -> Anchor:
    assert prior.volume_scale is not None
    n_rows, n_cols = prior.mean.shape
    centre = ParameterArrays(
        np.full(n_states, 1 / n_states),
        np.full((n_states, n_states), 1 / n_states),
        np.tile(prior.mean, (n_states, 1, 1)),
        np.tile(np.eye(n_rows) * prior.volume_scale / prior.volume_shape, (n_states, 1, 1)),
        np.tile(np.eye(n_cols), (n_states, 1, 1)),
        {name: np.full(n_states, _TAILS_WITHOUT_A_FIT[name]) for name in TAIL_PARAMETERS[emission]},
    )
    return Anchor(centre, np.full(n_states, _COUNT_WITHOUT_A_FIT))
