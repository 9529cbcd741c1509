"""The PyMC model of any structure, under the prior that ECM maximises."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.transforms import Interval

from pm_mvhmm import priors
from pm_mvhmm.arguments import one_of, whole_number
from pm_mvhmm.bayes.anchor import Anchor, chain_concentrations, find_anchor
from pm_mvhmm.bayes.charts import CovarianceChart, MeanChart, SimplexChart
from pm_mvhmm.bayes.distribution import MatrixNormalHMM
from pm_mvhmm.bayes.prior_distributions import CovariancePrior, MeanPrior
from pm_mvhmm.bayes.sides import Side, sides_of
from pm_mvhmm.bayes.start import add_variable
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
from pm_mvhmm.priors import Prior, scale_prior, shape_concentration
from pm_mvhmm.structures import Structure, parse_structure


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
        It starts at the mode that ``fit(..., prior=prior, random_seed=0)`` finds, so
        ``pm.find_MAP`` returns that mode, and ``pm.sample`` begins near it. Unlike `sample`,
        ``pm.sample`` does not align the states of the draws.

    Notes
    -----
    Building the model runs that fit. Where ECM has no estimate, as for a constant panel or one with
    fewer matrices than states, every state starts at the centre of the prior. Give
    ``pm.find_MAP`` a start of your own then, since it cannot separate states that begin equal.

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
    parsed = parse_structure(structure)
    anchor = find_anchor(y, n_states, parsed.code, emission, prior)
    return anchored_model(y, parsed, emission, prior, anchor)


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
        mean = add_variable(
            "mean",
            MeanPrior.dist(
                np.array(prior.mean), row_cov, col_cov, prior.mean_weight, shape=centre.mean.shape
            ),
            centre.mean,
            PARAMETER_DIMS["mean"],
            MeanChart(centre.mean, centre.row_cov, centre.col_cov, counts + prior.mean_weight),
        )
        params |= {"mean": mean, "row_cov": row_cov, "col_cov": col_cov}
        params |= {name: _tail(name, centre.tails[name]) for name in TAIL_PARAMETERS[emission]}
        MatrixNormalHMM("y", **params, observed=y.to_numpy(), shape=y.shape, dims=PANEL_DIMS)
    return model


def coords_of(y: xr.DataArray, n_states: int) -> dict[str, Any]:
    """Return the labels of every dimension of the panel and the parameters."""
    coords = {dim: y.get_index(dim).to_flat_index() for dim in PANEL_DIMS}
    states = np.arange(n_states)
    return coords | {STATE: states, NEXT_STATE: states, ROW_AUX: coords[ROW], COL_AUX: coords[COL]}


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
        start = getattr(anchor.params, name)
        dirichlet = pm.Dirichlet.dist(a.astype(pytensor.config.floatX), shape=a.shape)
        chart = SimplexChart(start, counts[name])
        variables[name] = add_variable(name, dirichlet, start, PARAMETER_DIMS[name], chart)
    return variables


def _covariances(
    name: str, side: Side, prior: Prior, anchor: np.ndarray, counts: np.ndarray
) -> Any:
    if not side.copies(side.volume) + side.copies(side.shape):
        return _constant(name, np.tile(np.eye(side.size), (side.n_states, 1, 1)))
    assert prior.volume_scale is not None
    alpha = shape_concentration(prior, side.size)
    structured = CovariancePrior.dist(side, alpha, prior.volume_shape, prior.volume_scale)
    chart = CovarianceChart(side, anchor, counts)
    return add_variable(name, structured, anchor, PARAMETER_DIMS[name], chart)


def _tail(name: str, start: np.ndarray) -> Any:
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
        truncated = pm.Truncated.dist(family, lower=lower, upper=upper, shape=start.shape)
    return add_variable(name, truncated, start, STATE, Interval(lower, upper))
