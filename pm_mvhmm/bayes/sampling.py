"""From a fit to its posterior, by NUTS."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks
from scipy.optimize import linear_sum_assignment

from pm_mvhmm.bayes.model import centred_model, coords_of
from pm_mvhmm.bayes.options import sampling_arguments
from pm_mvhmm.bayes.reference import reference_at
from pm_mvhmm.fitting import fit as fit_by_ecm
from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.density import densities
from pm_mvhmm.model.mean import MEAN
from pm_mvhmm.model.parameters import DECLARED, Parameters
from pm_mvhmm.model.priors import Prior, scale_prior
from pm_mvhmm.panel.dims import DRAW_DIMS, PANEL_DIMS, STATE_DIMS, UNIT
from pm_mvhmm.results import Fit
from pm_mvhmm.results.draws import draw_shape, evaluate_draws
from pm_mvhmm.results.export import storable
from pm_mvhmm.support.messages import show_some, warn
from pm_mvhmm.support.underflow import ignores_underflow
from pm_mvhmm.support.versions import arviz_container, arviz_groups

_POSTERIORS = ("posterior", "warmup_posterior")


def sample(fit: Fit, **kwargs: Any) -> Any:
    """Draw from the posterior of a fitted model by NUTS, starting near its mode.

    Chains that start at one mode describe that mode. They say nothing of any other.

    Parameters
    ----------
    fit : Fit
        Its `prior` is the prior. For a maximum-likelihood fit, that is ``Prior()``.
    **kwargs
        For ``pm.sample``, such as `draws`, `chains`, `random_seed` and `nuts_sampler`.
        The sampler's own options may be keywords too, or be in `nuts` or `nuts_sampler_kwargs`.
        `target_accept` is 0.9 by default.

    Returns
    -------
    DataTree, or InferenceData with PyMC 5
        `posterior` has the variables of ``fit.params``, with the states of every draw numbered
        as in the fit. `log_likelihood` has ``"y"`` by unit, so that ``az.loo`` leaves out one unit
        at a time. `observed_data` has ``"y"``, with NaN where it is missing. Labels that netCDF
        cannot hold, such as periods, become text.
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            f"`sample` takes a Fit, such as `selection.best`, not a {type(fit).__name__}. For a "
            "PyMC model, use pm.sample."
        )
    if not kwargs.get("return_inferencedata", True):
        raise ValueError("`sample` relabels the draws, so it cannot return a bare trace.")
    kept = _names_to_keep(kwargs.pop("var_names", None), fit)
    check = kwargs.pop("compute_convergence_checks", True)
    arguments = sampling_arguments(kwargs)
    with model_at(fit) as model:
        drawn = pm.sample(compute_convergence_checks=False, **arguments)
    # NumPyro leaves JAX's arrays in its groups.
    groups = {name: group.as_numpy() for name, group in arviz_groups(drawn).items()}
    groups = _finished(_complete_draws(groups), fit)
    if check and not kwargs.get("quiet"):
        _report_convergence(groups, model)
    groups |= {name: groups[name][kept] for name in _POSTERIORS if name in groups}
    return arviz_container(xr.DataTree.from_dict(groups))


def _names_to_keep(var_names: Any, fit: Fit) -> list[Any]:
    names = list(fit.params)
    if var_names is None:
        return names
    wanted = [var_names] if isinstance(var_names, str) else list(var_names)
    if unknown := [name for name in wanted if name not in names]:
        raise ValueError(f"`var_names` has {show_some(unknown)}, but the variables are {names}.")
    return wanted


def model_at(fit: Fit) -> pm.Model:
    """Return the fit's model, without labels, centred on its mode and set to start there."""
    prior = scale_prior(fit.prior or Prior(), fit.y)
    mode = fit if fit.prior is not None else _nearest_mode(fit)
    y = xr.DataArray(fit.y.to_numpy(), dims=PANEL_DIMS)
    structure = parse_structure(fit.structure)
    return centred_model(y, structure, prior, reference_at(mode, prior))


def _nearest_mode(fit: Fit) -> Fit:
    """Climb under `Prior()` from a maximum-likelihood fit, whose states may have collapsed."""
    if fit.status == "degenerate":
        warn("The fit is degenerate, so the posterior under `Prior()` may lie far from it.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # A start need not have converged.
        options: Any = {"emission": fit.emission, "prior": Prior(), "init": fit.params}
        return fit_by_ecm(fit.y, fit.n_states, fit.structure, **options)


def _complete_draws(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Cut the chains to one length: when interrupted, nutpie pads the shorter ones with NaN."""
    for prefix in ("", "warmup_"):
        if (posterior := groups.get(f"{prefix}posterior")) is None or "mean" not in posterior:
            continue
        drawn = posterior["mean"].notnull().all(MEAN.dims)
        chains = drawn.any("draw").to_numpy()
        kept = {"chain": chains, "draw": drawn[chains].all("chain").to_numpy()}
        for name in {f"{prefix}posterior", f"{prefix}sample_stats"}.intersection(groups):
            groups[name] = groups[name].isel(kept)
    return groups


@ignores_underflow
def _finished(groups: dict[str, xr.Dataset], fit: Fit) -> dict[str, xr.Dataset]:
    """Align the sampler's groups with the fit, add the likelihood, and put the labels back."""
    y, params = fit.y, fit.params
    for name in _POSTERIORS:
        if name in groups and groups[name].data_vars:
            groups[name] = relabel(groups[name][list(params)], Parameters.from_dataset(params))
    posterior = groups["posterior"]
    models = evaluate_draws(posterior, xr.DataArray(y.to_numpy(), dims=PANEL_DIMS))
    by_unit = np.reshape([model.smooth()[0] for model in models], (*draw_shape(posterior), len(y)))
    draws = {dim: posterior[dim] for dim in DRAW_DIMS}
    groups["log_likelihood"] = xr.Dataset({"y": ((*DRAW_DIMS, UNIT), by_unit)}, draws)
    groups["observed_data"] = xr.Dataset({"y": (PANEL_DIMS, y.to_numpy())})
    labels = coords_of(y, fit.n_states)
    return {
        name: storable(group.assign_coords({d: (d, labels[d]) for d in labels if d in group.dims}))
        for name, group in groups.items()
        if group.data_vars
    }


def relabel(posterior: xr.Dataset, reference: Parameters) -> xr.Dataset:
    """Permute the states of each draw to match those of `reference`.

    The match minimises the summed Kullback–Leibler divergence between the states' matrix normals.
    So it weighs whole matrices, and tells apart states that differ only in their covariances.
    """
    means, row_covs, col_covs = (
        posterior[name].transpose(*DRAW_DIMS, *DECLARED[name].dims).to_numpy()
        for name in ("mean", "row_cov", "col_cov")
    )
    # The costs are by (draw's state, fit's state). Every match has the same sum of determinants.
    found = densities(means.reshape(-1, *means.shape[3:]), reference["mean"][None], reference)
    costs = found.distance.reshape(*means.shape[:3], reference.n_states)
    costs += np.einsum("jpq,cdkpq->cdkj", np.linalg.inv(reference["row_cov"]), row_covs) * (
        np.einsum("jrs,cdkrs->cdkj", np.linalg.inv(reference["col_cov"]), col_covs)
    )
    orders = np.empty(means.shape[:3], dtype=np.int64)
    for at in np.ndindex(orders.shape[:2]):
        orders[at] = linear_sum_assignment(costs[at].T)[1]

    def permuted(variable: xr.Variable) -> xr.Variable:
        dims = variable.dims
        for dim in STATE_DIMS.intersection(dims):
            variable = variable.isel({dim: xr.Variable((*DRAW_DIMS, dim), orders)})
        return variable.transpose(*dims)

    return posterior.assign({name: permuted(posterior.variables[name]) for name in posterior})


def _report_convergence(groups: dict[str, xr.Dataset], model: pm.Model) -> None:
    """Run PyMC's checks, which would have been misled by labels that switch."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Fixed entries have an R-hat of 0/0.
        found = run_convergence_checks(arviz_container(xr.DataTree.from_dict(groups)), model)
    log_warnings(found)
