"""From a fit to its posterior, by NUTS."""

import warnings
from typing import Any

import pymc as pm
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pm_mvhmm.bayes.model import model_around
from pm_mvhmm.bayes.options import ignore_the_variables, sampling_arguments
from pm_mvhmm.bayes.reference import ReferencePoint, reference_at
from pm_mvhmm.bayes.whitened import COORDINATES, WhitenedPosterior, can_whiten
from pm_mvhmm.fitting import find_mode
from pm_mvhmm.model.mean import MEAN
from pm_mvhmm.model.priors import Prior, ScaledPrior, scale_prior
from pm_mvhmm.panel.dims import PANEL_DIMS
from pm_mvhmm.results.advice import warn_of_memory
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.export import completed_groups
from pm_mvhmm.results.fit import Fit, record_of
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.matching import relabel, some_regressors
from pm_mvhmm.support.messages import show_some, warn
from pm_mvhmm.support.versions import arviz_container, arviz_groups

_POSTERIORS = ("posterior", "warmup_posterior")
_TUNE_IF_WHITENED = 400


def sample(fit: Fit, **kwargs: Any) -> Any:
    """Draw from the posterior of a fitted model by NUTS, starting near its mode.

    Chains that start at one mode describe that mode. They say nothing of any other.
    A posterior trusts its model, so there is a warning if the fit leaves strong memory in its
    residuals. `bootstrap` then gives more honest intervals.

    Parameters
    ----------
    fit : Fit
        Its `prior` is the prior. For a maximum-likelihood fit, that is ``Prior()``.
    **kwargs
        For ``pm.sample``, such as `draws`, `chains`, `random_seed` and `nuts_sampler`.
        `step` and `model` are refused, and so is a name that the sampler does not know.
        The sampler's own options may be keywords too, or be in `nuts` or `nuts_sampler_kwargs`.
        `target_accept` is 0.9 by default. `tune` is 400 where the mode's curvature sets the
        sampler's scales, as it usually does for normal states without lags or covariates.

    Returns
    -------
    DataTree, or InferenceData with PyMC 5
        `posterior` has the variables of ``fit.params``, with the states of every draw numbered
        as in the fit. `log_likelihood` has ``"y"`` by unit, so that ``az.loo`` leaves out one unit
        at a time. `observed_data` has ``"y"``, with NaN where it is missing, and its covariates.
        Labels that netCDF cannot hold, such as periods, become text.
    """
    fitted = record_of(fit, "`sample`", " For a PyMC model, use pm.sample.")
    if fitted.estimate.zeros:
        raise ValueError(
            "The fit holds zeros in `transition` from its `init`, but a posterior allows every "
            "move. To keep the zeros, use bootstrap(fit). To free them, fit without `init`."
        )
    if not kwargs.get("return_inferencedata", True):
        raise ValueError("`sample` relabels the draws, so it cannot return a bare trace.")
    kept = _names_to_keep(kwargs.pop("var_names", None), fitted)
    check = kwargs.pop("compute_convergence_checks", True)
    arguments = sampling_arguments(kwargs)
    too_narrow = "So the posterior is too narrow, unlike the intervals of bootstrap(fit)."
    warn_of_memory(fitted.scored, fitted.regressors, fitted.estimate, too_narrow)
    if can_whiten(fitted.model) and ignore_the_variables(arguments):
        groups = _whitened_draws(fitted, arguments)
    else:
        groups = _draws(model_at(fitted), arguments)
    groups = _finished(_complete_draws(groups), fitted)
    if check and not kwargs.get("quiet"):
        _report_convergence(groups, fitted)
    groups |= {name: groups[name][kept] for name in _POSTERIORS if name in groups}
    return arviz_container(xr.DataTree.from_dict(groups))


def _names_to_keep(var_names: Any, fit: Fitted) -> list[Any]:
    names = [parameter.name for parameter in fit.model.parameters]
    if var_names is None:
        return names
    wanted = [var_names] if isinstance(var_names, str) else list(var_names)
    if unknown := [name for name in wanted if name not in names]:
        raise ValueError(f"`var_names` has {show_some(unknown)}, but the variables are {names}.")
    return wanted


def _draws(model: pm.Model, arguments: dict[str, Any]) -> dict[str, xr.Dataset]:
    with model:
        drawn = pm.sample(compute_convergence_checks=False, **arguments)
    # NumPyro leaves JAX's arrays in its groups.
    return {name: group.as_numpy() for name, group in arviz_groups(drawn).items()}


def _whitened_draws(fit: Fitted, arguments: dict[str, Any]) -> dict[str, xr.Dataset]:
    posterior = whitened_at(fit)
    if posterior.whitener.size and arguments.get("tune") is None:
        arguments = arguments | {"tune": _TUNE_IF_WHITENED}
    groups = _draws(posterior.model(), arguments)
    return {
        name: posterior.parameters(group) if name in _POSTERIORS and COORDINATES in group else group
        for name, group in groups.items()
    }


def whitened_at(fit: Fitted) -> WhitenedPosterior:
    """Return the posterior of `model_at`, for a model that `can_whiten`."""
    y, structure = fit.scored.to_numpy(), fit.model.structure
    return WhitenedPosterior(y, structure, *_prior_and_reference(fit))


def model_at(fit: Fitted) -> pm.Model:
    """Return the fit's model, without labels, centred on its mode and set to start there."""
    y = xr.DataArray(fit.scored.to_numpy(), dims=PANEL_DIMS)
    return model_around(y, fit.regressors, *_prior_and_reference(fit))


def _prior_and_reference(fit: Fitted) -> tuple[ScaledPrior, ReferencePoint]:
    y, regressors, model, mode = fit.scored, fit.regressors, fit.model, fit.params
    prior = scale_prior(fit.settings.prior or Prior(), y)
    # Climb from a maximum-likelihood fit, whose states may have collapsed.
    if fit.settings.prior is None:
        if fit.estimate.status == "degenerate":
            warn(
                "The fit is degenerate, so the posterior under `Prior()` may lie far from it. "
                f"{fit.estimate.reason}"
            )
        mode = find_mode(y, regressors, model, prior, init=mode) or mode
    return prior, reference_at(Evaluation(y, mode, regressors), prior)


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


def _finished(groups: dict[str, xr.Dataset], fit: Fitted) -> dict[str, xr.Dataset]:
    """Match the states of the sampler's draws to the fit's, and complete its groups."""
    regressors = some_regressors(fit.evaluate())
    for name in _POSTERIORS:
        if name in groups and groups[name].data_vars:
            groups[name] = relabel(groups[name][_names_to_keep(None, fit)], fit.params, regressors)
    return completed_groups(groups, fit)


def _report_convergence(groups: dict[str, xr.Dataset], fit: Fitted) -> None:
    """Run PyMC's checks, which would have been misled by labels that switch."""
    with pm.Model(model=None) as named:  # The checks read only the names of its variables.
        for parameter in fit.model.parameters:
            if fit.model.n_free([parameter], *fit.y.shape[2:]):
                pm.Flat(parameter.name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Fixed entries have an R-hat of 0/0.
        found = run_convergence_checks(arviz_container(xr.DataTree.from_dict(groups)), named)
    log_warnings(found)
