"""The PyMC model of any structure, under the prior that ECM maximises."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr

from pm_mvhmm import priors
from pm_mvhmm.arguments import one_of, whole_number
from pm_mvhmm.bayes.charts import CovarianceChart, MeanChart, SimplexChart
from pm_mvhmm.bayes.distribution import MatrixNormalHMM
from pm_mvhmm.bayes.prior_distributions import CovariancePrior, MeanPrior
from pm_mvhmm.bayes.sides import Side, sides_of
from pm_mvhmm.dims import (
    COL,
    COL_AUX,
    EMISSIONS,
    NEXT_STATE,
    PANEL_DIMS,
    PARAMETER_DIMS,
    ROW,
    ROW_AUX,
    STATE,
    TAIL_PARAMETERS,
)
from pm_mvhmm.panel.checks import as_fittable_panel
from pm_mvhmm.parameters import ParameterArrays
from pm_mvhmm.priors import Prior, scale_prior, shape_concentration
from pm_mvhmm.structures import Structure, parse_structure

# With the default prior, jitter then spreads the means about as widely as the data.
_COUNT_WITHOUT_A_FIT = 0.1


class Anchor(NamedTuple):
    """Where the sampler's coordinates are centred. It has no effect on the posterior."""

    params: ParameterArrays
    counts: np.ndarray  # (state,) the number of matrices in each


def build_model(
    y: Any,
    n_states: int,
    structure: str = "VVV-VV",
    *,
    emission: str = "normal",
    prior: Prior | None = None,
) -> pm.Model:
    """Return the PyMC model whose posterior mode ``fit(..., prior=prior)`` finds.

    Parameters
    ----------
    y : DataArray or array_like, shape (unit, time, row, col)
        The panel. NaN marks a cell that is missing at random, which is marginalised exactly.
    n_states : int
        The number of hidden states.
    structure : str
        One of the 98 `STRUCTURES`.
    emission : {"normal", "t", "contaminated"}
        The distribution of a matrix given its state.
    prior : Prior, optional
        By default ``Prior()``, since a model needs a proper prior.

    Returns
    -------
    pymc.Model
        Its variables have the names and dims of ``Fit.params``, and the observed one is ``"y"``.
        ``pm.sample`` on it starts from no fit, and its chains may number the states differently
        or find different modes. `sample` starts at a fit, and aligns the states.

    Examples
    --------
    >>> import pm_mvhmm as mv
    >>> build_model(mv.load_example(), 3, "VEV-EE").free_RVs
    [initial, transition, row_cov, col_cov, mean]
    """
    y = as_fittable_panel(y)
    n_states = whole_number(n_states, "n_states")
    emission = one_of(emission, "emission", EMISSIONS)
    prior = scale_prior(Prior() if prior is None else prior, y)
    assert prior.volume_scale is not None
    n_rows, n_cols = y.shape[2:]
    centre = ParameterArrays(
        np.full(n_states, 1 / n_states),
        np.full((n_states, n_states), 1 / n_states),
        np.tile(prior.mean, (n_states, 1, 1)),
        np.tile(np.eye(n_rows) * prior.volume_scale / prior.volume_shape, (n_states, 1, 1)),
        np.tile(np.eye(n_cols), (n_states, 1, 1)),
    )
    anchor = Anchor(centre, np.full(n_states, _COUNT_WITHOUT_A_FIT))
    return anchored_model(y, parse_structure(structure), emission, prior, anchor)


def anchored_model(
    y: xr.DataArray, structure: Structure, emission: str, prior: Prior, anchor: Anchor
) -> pm.Model:
    """Return the model of the checked panel `y`, under a `prior` that is scaled to it."""
    centre, counts = anchor
    n_states, n_rows, n_cols = centre.mean.shape
    rows, cols = sides_of(structure, n_states, n_rows, n_cols)
    # The charts keep every parameter valid, and checks take time to compile.
    with pm.Model(coords=coords_of(y, n_states), check_bounds=False, model=None) as model:
        params = _chain(prior, anchor, len(y))
        row_cov = _covariances("row_cov", rows, prior, centre.row_cov, n_cols * counts)
        col_cov = _covariances("col_cov", cols, prior, centre.col_cov, n_rows * counts)
        mean = MeanPrior(
            "mean",
            np.array(prior.mean),
            row_cov,
            col_cov,
            prior.mean_weight,
            shape=centre.mean.shape,
            dims=PARAMETER_DIMS["mean"],
            default_transform=MeanChart(
                centre.mean, centre.row_cov, centre.col_cov, counts + prior.mean_weight
            ),
        )
        params |= {"mean": mean, "row_cov": row_cov, "col_cov": col_cov}
        params |= {name: _tail(name, n_states) for name in TAIL_PARAMETERS[emission]}
        MatrixNormalHMM("y", **params, observed=y.to_numpy(), shape=y.shape, dims=PANEL_DIMS)
    return model


def coords_of(y: xr.DataArray, n_states: int) -> dict[str, Any]:
    """Return the labels of every dimension of the panel and the parameters."""
    coords = {dim: y.get_index(dim).to_flat_index() for dim in PANEL_DIMS}
    states = np.arange(n_states)
    return coords | {STATE: states, NEXT_STATE: states, ROW_AUX: coords[ROW], COL_AUX: coords[COL]}


def chain_concentrations(prior: Prior, n_states: int) -> dict[str, np.ndarray]:
    """Return the parameters of the Dirichlet priors on `initial` and `transition`."""
    initial = np.full(n_states, prior.concentration)
    return {"initial": initial, "transition": initial + prior.stickiness * np.eye(n_states)}


def _constant(name: str, value: np.ndarray) -> Any:
    """Record a parameter that the structure fixes, so that every posterior has the same names."""
    tensor = pt.constant(value.astype(pytensor.config.floatX))
    return pm.Deterministic(name, tensor, dims=PARAMETER_DIMS[name])


def _chain(prior: Prior, anchor: Anchor, n_units: int) -> dict[str, Any]:
    counts = {"initial": np.minimum(n_units, anchor.counts.sum()), "transition": anchor.counts}
    variables = {}
    for name, a in chain_concentrations(prior, len(anchor.counts)).items():
        if len(a) == 1:
            variables[name] = _constant(name, np.ones(a.shape))
            continue
        chart = SimplexChart(getattr(anchor.params, name), counts[name])
        variables[name] = pm.Dirichlet(
            name,
            a.astype(pytensor.config.floatX),
            shape=a.shape,
            dims=PARAMETER_DIMS[name],
            default_transform=chart,
        )
    return variables


def _covariances(
    name: str, side: Side, prior: Prior, anchor: np.ndarray, counts: np.ndarray
) -> Any:
    if not side.copies(side.volume) + side.copies(side.shape):
        return _constant(name, np.tile(np.eye(side.size), (side.n_states, 1, 1)))
    return CovariancePrior(
        name,
        side,
        shape_concentration(prior, side.size),
        prior.volume_shape,
        prior.volume_scale,
        dims=PARAMETER_DIMS[name],
        default_transform=CovarianceChart(side, anchor, counts),
    )


def _tail(name: str, n_states: int) -> Any:
    if name == "nu":
        family, (lower, upper) = pm.Gamma.dist(*priors.NU_GAMMA), priors.NU_RANGE
    elif name == "typical_prob":
        family, (lower, upper) = pm.Beta.dist(*priors.TYPICAL_PROB_BETA), priors.TYPICAL_PROB_RANGE
    else:
        family = pm.InverseGamma.dist(*priors.INFLATION_INVERSE_GAMMA)
        lower, upper = priors.MIN_INFLATION, None
    with warnings.catch_warnings():
        # PyMC 5 takes its own uniform draw, on the way to the inverse gamma's, for a user's slip.
        warnings.filterwarnings("ignore", "RandomVariables .* were found in the derived graph")
        return pm.Truncated(name, family, lower=lower, upper=upper, shape=n_states, dims=STATE)
