"""From a fit to its posterior, by NUTS."""

import warnings
from typing import Any

import pymc as pm
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pm_mvhmm.bayes.anchor import anchor_at
from pm_mvhmm.bayes.model import anchored_model, coords_of
from pm_mvhmm.bayes.options import sampling_arguments
from pm_mvhmm.bayes.relabel import relabel
from pm_mvhmm.bayes.states import log_likelihood_draws
from pm_mvhmm.compat import arviz_container, arviz_groups
from pm_mvhmm.dims import DRAW_DIMS, PANEL_DIMS, PARAMETER_DIMS, UNIT
from pm_mvhmm.fitting import fit as fit_by_ecm
from pm_mvhmm.messages import show_some, warn
from pm_mvhmm.parameters import ParameterArrays
from pm_mvhmm.priors import Prior, scale_prior
from pm_mvhmm.results import Fit
from pm_mvhmm.results.export import storable
from pm_mvhmm.structures import parse_structure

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
    return anchored_model(y, structure, fit.emission, prior, anchor_at(mode, prior))


def _nearest_mode(fit: Fit) -> Fit:
    """Climb under `Prior()` from a maximum-likelihood fit, whose states may have collapsed."""
    if fit.status == "degenerate":
        warn("The fit is degenerate, so the posterior under `Prior()` may lie far from it.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # A start need not have converged.
        return fit_by_ecm(
            fit.y,
            fit.n_states,
            fit.structure,
            emission=fit.emission,
            prior=Prior(),
            init=fit.params,
        )


def _complete_draws(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Cut the chains to one length: when interrupted, nutpie pads the shorter ones with NaN."""
    for prefix in ("", "warmup_"):
        if (posterior := groups.get(f"{prefix}posterior")) is None or "mean" not in posterior:
            continue
        drawn = posterior["mean"].notnull().all(PARAMETER_DIMS["mean"])
        chains = drawn.any("draw").to_numpy()
        kept = {"chain": chains, "draw": drawn[chains].all("chain").to_numpy()}
        for name in {f"{prefix}posterior", f"{prefix}sample_stats"}.intersection(groups):
            groups[name] = groups[name].isel(kept)
    return groups


def _finished(groups: dict[str, xr.Dataset], fit: Fit) -> dict[str, xr.Dataset]:
    """Align the sampler's groups with the fit, add the likelihood, and put the labels back."""
    y, params = fit.y, fit.params
    for name in _POSTERIORS:
        if name in groups and groups[name].data_vars:
            groups[name] = relabel(groups[name][list(params)], ParameterArrays.from_dataset(params))
    posterior = groups["posterior"]
    by_unit = log_likelihood_draws(posterior, xr.DataArray(y.to_numpy(), dims=PANEL_DIMS))
    draws = {dim: posterior[dim] for dim in DRAW_DIMS}
    groups["log_likelihood"] = xr.Dataset({"y": ((*DRAW_DIMS, UNIT), by_unit)}, draws)
    groups["observed_data"] = xr.Dataset({"y": (PANEL_DIMS, y.to_numpy())})
    labels = coords_of(y, fit.n_states)
    return {
        name: storable(group.assign_coords({d: (d, labels[d]) for d in labels if d in group.dims}))
        for name, group in groups.items()
        if group.data_vars
    }


def _report_convergence(groups: dict[str, xr.Dataset], model: pm.Model) -> None:
    """Run PyMC's checks, which would have been misled by labels that switch."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Fixed entries have an R-hat of 0/0.
        found = run_convergence_checks(arviz_container(xr.DataTree.from_dict(groups)), model)
    log_warnings(found)
