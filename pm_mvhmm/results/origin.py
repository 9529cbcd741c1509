"""Which fit some draws came from. Another's would put its intervals round this one's estimate."""

import json
from collections.abc import Mapping
from typing import Any, Final

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.search.tasks import SAME_OPTIMUM
from pm_mvhmm.model.covariance.eigen import letters_of
from pm_mvhmm.model.covariance.structures import Structure, parse_structure
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.priors import cell_moments
from pm_mvhmm.panel.alignment import find_labels
from pm_mvhmm.panel.dims import PANEL_DIMS
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.support.versions import arviz_groups

_ATTRIBUTE: Final = "fit"
# Another machine may round the panel and the fit differently, and a sampler may use float32.
_ROUNDING: Final = 1e-6


def origin_attrs(fit: Fitted) -> dict[str, str]:
    """Return the attributes by which a posterior names its `fit`, and keeps its constraints."""
    return {_ATTRIBUTE: json.dumps(_describe(fit)), **fit.model.constraints.attrs()}


def require_origin(fit: Fitted, idata: Any, posterior: xr.Dataset, draw: Parameters) -> None:
    """Check that `idata`, with this `posterior` group and first `draw`, belongs to `fit`."""
    if _ATTRIBUTE in posterior.attrs:
        other = _difference(json.loads(posterior.attrs[_ATTRIBUTE]), _describe(fit))
    else:
        other = _difference_in_content(fit, idata, posterior, draw)
    if other:
        raise ValueError(
            f"The draws come from another fit, with {other}. Use them with their own fit, or draw "
            "from this one with `bootstrap` or `sample`."
        )


def _describe(fit: Fitted) -> dict[str, Any]:
    y, model = fit.scored, fit.model
    sizes = model.n_states, y.shape[2], y.shape[3]
    structure = parse_structure(model.structure).simplest_equivalent(*sizes)
    means, variances = cell_moments(y.to_numpy())
    return {
        "model": f"{model._replace(structure=structure.code).name}, {model.emission}",
        "n_parameters": fit.n_parameters,
        "covariates": [column.label for term in model.terms for column in term.columns],
        "covariate_sizes": _sizes(fit),
        "method": fit.settings.method,
        "constraints": "; ".join(model.constraints.summary_lines),
        "log_likelihood": float(fit.estimate.log_likelihood),
        "n_values": int(y.count()),
        "cell_means": means.ravel().tolist(),
        "cell_sds": np.sqrt(variances).ravel().tolist(),
    }


def _sizes(fit: Fitted) -> list[float]:
    """Return each covariate's largest departure from its centre, which shows its unit and sign."""
    terms, regressors = fit.model.terms, fit.regressors
    of_chain = (column for term in terms.of_chain for column in regressors.of_term(term).T)
    columns = (*regressors.series(terms.exogenous), *of_chain)
    return [float(x.flat[(abs(x) >= (1 - _ROUNDING) * abs(x).max()).argmax()]) for x in columns]


def _difference(theirs: dict[str, Any], ours: dict[str, Any]) -> str:
    """Say in what two descriptions differ, if they do."""
    sds = np.array(ours["cell_sds"])
    for name in ("n_values", "cell_means", "cell_sds"):
        slack = 0 if name == "n_values" else _ROUNDING * sds
        if np.shape(theirs[name]) != np.shape(ours[name]):
            return "another panel"
        if not np.allclose(theirs[name], ours[name], 1e-12, slack):
            return "another panel, or other scored cells"
    theirs = {"constraints": ""} | theirs  # Earlier releases had none.
    for name in ("model", "method", "covariates", "constraints"):
        if theirs[name] != ours[name]:
            return f"the {name} {theirs[name]!r}, and not {ours[name]!r}"
    if not np.allclose(theirs["covariate_sizes"], ours["covariate_sizes"], 10 * _ROUNDING, 0):
        return "other values of a covariate"
    if theirs["n_parameters"] != ours["n_parameters"]:
        return f"{theirs['n_parameters']} parameters, and not {ours['n_parameters']}"
    found, own = theirs["log_likelihood"], ours["log_likelihood"]
    if abs(found - own) > SAME_OPTIMUM:
        return f"a log-likelihood of {found:.2f}, and not {own:.2f}"
    return ""


def _difference_in_content(fit: Fitted, idata: Any, posterior: xr.Dataset, draw: Parameters) -> str:
    """Judge draws that name no fit, such as those of ``pm.sample``, by what they hold."""
    groups = arviz_groups(idata) if hasattr(idata, "posterior") else {}
    observed = groups.get("observed_data", xr.Dataset()).get("y")
    if observed is None:
        return ""
    if not any(_is_same_panel(observed, y) for y in (fit.y, fit.scored)):
        return "another panel"
    if posterior.data_vars.keys() != draw.keys():
        return ""  # A model of the user's has variables of its own, and any covariances.
    sizes = draw["mean"].shape
    found, own = (structure_of(each).simplest_equivalent(*sizes) for each in (draw, fit.params))
    allowed = parse_structure(fit.model.structure)
    if own.is_nested_in(found) and found.is_nested_in(allowed):
        return ""
    return f"the structure {found.code}, and not {fit.model.structure}"


def has_panel_of(fit: Fitted, observed: xr.DataArray | None) -> bool:
    """Whether a model `observed` just the scored cells of `fit`, in the same order."""
    if observed is None or observed.shape != fit.scored.shape:
        return False
    for dim in (dim for dim in PANEL_DIMS if dim in observed.indexes):
        positions = find_labels(fit.scored.get_index(dim), observed.get_index(dim))
        if (positions != np.arange(len(positions))).any():
            return False
    return np.allclose(observed, fit.scored, _ROUNDING, 0, equal_nan=True)


def structure_of(params: Mapping[str, np.ndarray]) -> Structure:
    """Return the simplest structure that the covariances of `params` obey."""
    return Structure(*letters_of(params["row_cov"]), *letters_of(params["col_cov"])[1:])


def _is_same_panel(observed: xr.DataArray, y: xr.DataArray) -> bool:
    if observed.size != y.size:
        return False
    if set(observed.dims) == set(PANEL_DIMS):
        observed = observed.transpose(*PANEL_DIMS)
        if observed.shape != y.shape:
            return False
        for dim in PANEL_DIMS:
            if ((positions := find_labels(y.get_index(dim), observed.get_index(dim))) >= 0).all():
                observed = observed.isel({dim: positions})
    # Without its labels, a model of the user's may have had the values in any order.
    is_labelled = set(PANEL_DIMS) <= observed.indexes.keys()
    theirs, ours = (np.ravel(x) if is_labelled else np.sort(x, axis=None) for x in (observed, y))
    return np.allclose(theirs, ours, _ROUNDING, 0, equal_nan=True)
