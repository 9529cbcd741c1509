"""From a fit to its posterior, by NUTS."""

import warnings
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.pytensorf import extract_obs_data
from pymc.stats import compute_log_likelihood, compute_log_prior
from pymc.stats.convergence import WarningType, log_warnings, run_convergence_checks

from pm_mvhmm.bayes.compiled import COORDINATES, CompiledPosterior
from pm_mvhmm.bayes.data import has_data_of
from pm_mvhmm.bayes.model import model_around, require_no_zeros
from pm_mvhmm.bayes.options import ignore_the_variables, sampling_arguments, without_jitter
from pm_mvhmm.bayes.reference import ReferencePoint, reference_of
from pm_mvhmm.bayes.start import initial_values, start_near
from pm_mvhmm.model.families import FAMILY_PARAMETERS
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.panel.centres import centre_name, centres_as_attribute
from pm_mvhmm.panel.dims import DRAW_DIMS
from pm_mvhmm.results.advice import warn_of_memory
from pm_mvhmm.results.draws import require_same_centres
from pm_mvhmm.results.export import completed_groups, storable
from pm_mvhmm.results.fit import Fit, record_of
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.modes import find_modes, warn_of_other_modes
from pm_mvhmm.results.origin import has_panel_of
from pm_mvhmm.results.relabelling import renumbered
from pm_mvhmm.support.messages import show_some, warn
from pm_mvhmm.support.versions import arviz_container, arviz_groups

Groups = dict[str, xr.Dataset]

_POSTERIORS = ("posterior", "warmup_posterior")
_TUNE_IF_WHITENED = 400


def sample(
    fit: Fit, *, model: pm.Model | None = None, prior: Prior | None = None, **kwargs: Any
) -> Any:
    """Draw from the posterior of a fitted model by NUTS, starting near its mode.

    The chains seldom leave that mode. If they mix poorly, a warning reports any others that they
    reached. A posterior trusts its model, so there is also a warning if the fit leaves strong
    memory in its residuals. `bootstrap` then gives more honest intervals.

    Parameters
    ----------
    fit : Fit
    model : pymc.Model, optional
        A model of your own, in which you called ``add_hmm(fit)``. Your variables start where the
        parameters that they make are nearest to the fit's, unless they have an `initval`.
    prior : Prior, optional
        By default the fit's, or ``Prior()`` for a maximum-likelihood fit. A `model` has its own.
    **kwargs
        For ``pm.sample``, such as `draws`, `chains`, `random_seed` and `nuts_sampler`.
        `step` is refused, and so is a name that the sampler does not know.
        The sampler's own options may be keywords too, or be in `nuts` or `nuts_sampler_kwargs`.
        `target_accept` is 0.9 by default. `tune` is 400 where the mode's curvature sets the
        sampler's scales, as it usually does without a `model`.
        ``idata_kwargs={"log_prior": True}`` adds the group `log_prior`.

    Returns
    -------
    DataTree, or InferenceData with PyMC 5
        `posterior` has the variables of ``fit.params`` and any of the `model`, with the states and
        classes numbered as in the fit. `log_likelihood` has ``"y"`` by unit, so that ``az.loo``
        leaves out one unit at a time. `observed_data` has ``"y"``, with NaN where it is missing,
        and its covariates. If the chains mix poorly, `modes` has the `log_posterior`, the `share`
        of the draws and the parameters of each mode. Labels that netCDF cannot hold, such as
        periods, become text.
    """
    fitted = record_of(fit, "`sample`", " For a PyMC model, pass model= beside its fit.")
    if model is None:
        require_no_zeros(fitted, reversed(fitted.params))
    else:
        _require_model_of(fitted, model, prior)
    if not kwargs.get("return_inferencedata", True):
        raise ValueError("`sample` relabels the draws, so it cannot return a bare trace.")
    names = [p.name for p in fitted.model.parameters] if model is None else _names_in(model)
    kept = _names_to_keep(kwargs.pop("var_names", None), names)
    check, with_prior = kwargs.pop("compute_convergence_checks", True), _pop_log_prior(kwargs)
    arguments, reference = sampling_arguments(kwargs), reference_of(fitted, prior)
    if fitted.model.constraints.are_sampled:
        warn(
            "With sampling weights this is a pseudo-posterior, whose intervals are too narrow "
            "where the weights vary much. Those of bootstrap(fit) allow for that."
        )
    if model is None:
        too_narrow = "So the posterior is too narrow, unlike the intervals of bootstrap(fit)."
        warn_of_memory(fitted.scored, fitted.regressors, fitted.estimate, too_narrow)
        groups = _draws_of_fit(fitted, reference, arguments)
    else:
        groups = _draws_of_model(model, reference, arguments)
    groups = _with_only(_complete_draws(groups), names)
    if with_prior:
        own = model_at(fitted, reference) if model is None else model
        groups["log_prior"] = _log_density(compute_log_prior, groups, own)
    if model is not None:
        groups["log_likelihood"] = _log_density(compute_log_likelihood, groups, model)
    drawn, groups = groups["posterior"], renumbered(groups, fitted)
    if model is not None:
        _warn_if_asymmetric(model, drawn, groups["posterior"])
    is_of_fit = model is None or (
        has_panel_of(fitted, groups["observed_data"].get("y"))
        and has_data_of(model, fitted.y, fitted.design, fitted.model.constraints)
    )
    groups = completed_groups(groups, fitted, is_of_fit)
    if check and _mix_poorly(groups, fitted, model, kwargs.get("quiet")) and is_of_fit:
        modes = find_modes(fitted, groups["posterior"], reference.params, reference.prior)
        groups["modes"] = centres_as_attribute(storable(modes))
        warn_of_other_modes(groups["modes"], model is not None)
    return arviz_container(xr.DataTree.from_dict(_with_only(groups, kept)))


def _require_model_of(fit: Fitted, model: Any, prior: Any) -> None:
    """Refuse a `model` whose draws `fit` could not read, before any time is spent on them."""
    if not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a pymc.Model, not a {type(model).__name__}.")
    if prior is not None:
        raise ValueError("A `model` holds its own priors. Give `prior` to `add_hmm` instead.")
    if absent := [name for name in fit.params if name not in model.named_vars]:
        raise ValueError(
            f"The model lacks {show_some(absent)}. Call add_hmm(fit) in it, with this fit, and "
            "give the model no name."
        )
    if foreign := [n for n in FAMILY_PARAMETERS if n in model.named_vars and n not in fit.params]:
        raise ValueError(
            f"The model has a variable {foreign[0]!r}, which results would take for a parameter of "
            "another emission family. Rename it."
        )
    for dim, size in fit.model.sizes(*fit.y.shape[2:]).items():
        if len(labels := model.coords.get(dim) or range(size)) != size:
            raise ValueError(
                f"The model has {len(labels)} along {dim!r}, but the fit has {size}. Sample it "
                "with the fit that was given to `add_hmm`."
            )
    centres = {
        name: (term.centre_dims, extract_obs_data(model[name]))
        for term in fit.model.terms
        if (name := centre_name(term.dim)) in model.named_vars
    }
    require_same_centres(xr.Dataset(coords=centres), fit.model, {}, "model")


def _names_in(model: pm.Model) -> list[str]:
    return [variable.name for variable in model.unobserved_RVs]


def _names_to_keep(var_names: Any, names: list[str]) -> list[str]:
    if var_names is None:
        return names
    wanted = [var_names] if isinstance(var_names, str) else list(var_names)
    if unknown := [name for name in wanted if name not in names]:
        raise ValueError(f"`var_names` has {show_some(unknown)}, but the variables are {names}.")
    return wanted


def _with_only(groups: Groups, names: list[str]) -> Groups:
    posteriors = (name for name in _POSTERIORS if name in groups and groups[name].data_vars)
    return groups | {name: groups[name][names] for name in posteriors}


def _pop_log_prior(kwargs: dict[str, Any]) -> bool:
    """Say whether the log prior is wanted. PyMC would compute it for some samplers only."""
    others = dict(kwargs.pop("idata_kwargs", None) or {})
    others.pop("log_likelihood", None)  # The result always has that.
    is_wanted = bool(others.pop("log_prior", False))
    kwargs |= {"idata_kwargs": others} if others else {}
    return is_wanted


def _draws(model: pm.Model, arguments: dict[str, Any]) -> Groups:
    with model:
        drawn = pm.sample(compute_convergence_checks=False, **arguments)
    # NumPyro leaves JAX's arrays in its groups.
    return {name: group.as_numpy() for name, group in arviz_groups(drawn).items()}


def _draws_of_fit(fit: Fitted, reference: ReferencePoint, arguments: dict[str, Any]) -> Groups:
    if not ignore_the_variables(arguments):
        groups = _draws(freeze_dims_and_data(model_at(fit, reference)), arguments)
    else:
        posterior = CompiledPosterior(reference)
        if posterior.whitener.size and arguments.get("tune") is None:
            arguments = arguments | {"tune": _TUNE_IF_WHITENED}
        groups = {
            name: posterior.parameters(x) if name in _POSTERIORS and COORDINATES in x else x
            for name, x in _draws(posterior.model(), arguments).items()
        }
    return {name: x for name, x in groups.items() if name not in ("constant_data", "observed_data")}


def _draws_of_model(
    model: pm.Model, reference: ReferencePoint, arguments: dict[str, Any]
) -> Groups:
    with initial_values(model, start_near(model, reference.params)):
        return _draws(model, without_jitter(arguments, bool(model.discrete_value_vars)))


def model_at(fit: Fitted, reference: ReferencePoint | None = None) -> pm.Model:
    """Return the fit's model, set to start at `reference`, or else at its mode."""
    return model_around(reference or reference_of(fit, None), fit.y, fit.design)


def _log_density(compute: Any, groups: Groups, model: pm.Model) -> xr.Dataset:
    """Compute a log-density of the draws as they were drawn: a prior may tell the states apart."""
    drawn = arviz_container(xr.DataTree.from_dict({"posterior": groups["posterior"]}))
    with initial_values(model, dict.fromkeys(model.free_RVs)):  # PyMC 5 refuses a model with any.
        return compute(drawn, model=model, extend_inferencedata=False, progressbar=False)


def _warn_if_asymmetric(model: pm.Model, drawn: xr.Dataset, aligned: xr.Dataset) -> None:
    """Say if renumbered draws of the free variables no longer make the others."""
    changes = (drawn[name] != aligned[name] for name in ("mean", "class_prob") if name in drawn)
    is_moved = reduce(or_, (each.any(set(each.dims) - set(DRAW_DIMS)) for each in changes))
    if not (model.deterministics and is_moved.any()):
        return
    chain, draw = np.argwhere(is_moved.to_numpy())[-1]
    one = aligned.isel(chain=[chain], draw=[draw])
    made = pm.compute_deterministics(
        one, model=model, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    if unlike := [name for name in made if not np.allclose(made[name], one[name], 1e-4, 0)]:
        warn(
            f"The states or classes of {int(is_moved.sum()):,} draws were renumbered, but the "
            f"model treats them differently in {show_some(unlike)}. The fit's methods are right on "
            "these draws, but PyMC's own functions, such as sample_posterior_predictive, are not. "
            "For those, draw with pm.sample."
        )


def _complete_draws(groups: Groups) -> Groups:
    """Cut the chains to one length: when interrupted, nutpie pads the shorter ones with NaN."""
    for prefix in ("", "warmup_"):
        if (posterior := groups.get(f"{prefix}posterior")) is None or "mean" not in posterior:
            continue
        drawn = (mean := posterior["mean"]).notnull().all(set(mean.dims) - set(DRAW_DIMS))
        chains = drawn.any("draw").to_numpy()
        kept = {"chain": chains, "draw": drawn[chains].all("chain").to_numpy()}
        for name in {f"{prefix}posterior", f"{prefix}sample_stats"}.intersection(groups):
            groups[name] = groups[name].isel(kept)
    return groups


def _mix_poorly(groups: Groups, fit: Fitted, model: pm.Model | None, quiet: Any) -> bool:
    """Run PyMC's checks, which would have been misled by labels that switch."""
    if model is None:
        with pm.Model(model=None) as model:  # The checks read only the names of its variables.
            for parameter in fit.model.parameters:
                if fit.model.n_free([parameter], *fit.y.shape[2:]):
                    pm.Flat(parameter.name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Fixed entries have an R-hat of 0/0.
        found = run_convergence_checks(arviz_container(xr.DataTree.from_dict(groups)), model)
    if not quiet:
        log_warnings(found)
    return any(warning.kind == WarningType.CONVERGENCE for warning in found)
