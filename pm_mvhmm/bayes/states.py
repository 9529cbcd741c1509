"""The hidden states and the likelihood, given each draw of a posterior."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.bayes.data import AT_ENTRY, KNOWN_STATES, data_name
from pm_mvhmm.model.constraints import NO_CONSTRAINTS, Constraints
from pm_mvhmm.model.datasets import model_in, with_centres_in
from pm_mvhmm.model.design import Design, Regressors, fitted_to, warn_of_cells_left_out
from pm_mvhmm.model.mean import MEAN
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.term_set import Terms
from pm_mvhmm.panel.alignment import labels_of, without_labels
from pm_mvhmm.panel.centres import centre_name
from pm_mvhmm.panel.checks import align_matrices
from pm_mvhmm.panel.covariates import Column
from pm_mvhmm.panel.dims import COL, DRAW_DIMS, ROW, STATE, TIME, UNIT
from pm_mvhmm.panel.new_data import refuse_fills, require_labels, with_fitted_order
from pm_mvhmm.results.draws import draw_shape, evaluate_draws, posterior_group, without_namesakes
from pm_mvhmm.results.labelling import labelled_array
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.versions import arviz_groups


def posterior_state_probs(idata: Any, y: Any = None) -> xr.DataArray:
    """Return the probability of each state, averaged over the draws of a posterior.

    Unlike ``Fit.state_probs``, it includes the uncertainty of the parameters.

    Parameters
    ----------
    idata : DataTree or InferenceData
        What `sample` or `bootstrap` returns, or ``pm.sample`` with variables that have the names
        and dims of ``Fit.params``. `initial`, `transition` and `mean` may also have the dim
        ``"unit"``, and the last two a dim of times. Any offset of `add_hmm` is used. The states of
        all draws are matched to each other. With `y`, the posterior group alone will do.
    y : DataArray or array_like, shape (unit, time, row, col), optional
        By default, ``idata.observed_data["y"]``. With lags or covariates, draws from
        ``pm.sample`` need it, since they keep only the scored cells.

    Returns
    -------
    DataArray of shape (unit, time, state)
    """
    posterior, model, y, regressors = _posterior_and_panel(idata, y)
    total = sum(each.smooth()[1] for each in evaluate_draws(posterior, model, y, regressors))
    probs = np.asarray(total) / np.prod(draw_shape(posterior))
    return labelled_array(y, "state_probs", (UNIT, TIME, STATE), probs)


def sample_states(idata: Any, y: Any = None, *, random_seed: Any = None) -> xr.DataArray:
    """Draw one path of states for each unit and each draw of a posterior.

    The paths are joint draws, by forward filtering and backward sampling. So any function of
    them, such as a unit's number of switches, has its posterior distribution.

    Parameters
    ----------
    idata, y
        As for `posterior_state_probs`.
    random_seed : int or numpy.random.Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataArray of shape (chain, draw, unit, time)
    """
    posterior, model, y, regressors = _posterior_and_panel(idata, y)
    shape, rng = (*draw_shape(posterior), *y.shape[:2]), np.random.default_rng(random_seed)
    remedy = "Thin the draws, with idata.isel(draw=slice(None, None, 10))."
    require_memory(8 * np.prod(shape, dtype=float), "Drawing these paths", remedy)
    paths = np.empty(shape, dtype=np.int64)
    models = evaluate_draws(posterior, model, y, regressors)
    for at, each in zip(np.ndindex(shape[:2]), models, strict=True):
        paths[at] = each.sample_paths(rng)
    draws = {dim: posterior[dim].to_numpy() for dim in DRAW_DIMS}
    return labelled_array(y, STATE, (*DRAW_DIMS, UNIT, TIME), paths, **draws)


def _posterior_and_panel(
    idata: Any, given: Any
) -> tuple[xr.Dataset, Model, xr.DataArray, Regressors]:
    posterior, is_whole = posterior_group(idata), hasattr(idata, "posterior")
    if absent := [dim for dim in DRAW_DIMS if dim not in posterior.dims]:
        if not is_whole:
            raise TypeError(
                "`idata` must be what `sample` or `pm.sample` returns, or its posterior group, "
                f"but this {type(idata).__name__} lacks the dims {absent}."
            )
        raise ValueError(f"The posterior lacks the dims {absent}. Select with lists: chain=[0].")
    if "mean" not in posterior or not set(MEAN.dims) <= set(posterior["mean"].dims):
        raise ValueError(
            f"The posterior needs `mean`, with the dims {MEAN.dims}. In a model of "
            "your own, give each parameter the name and the dims that it has in `Fit.params`."
        )
    groups = arviz_groups(idata) if is_whole else {}
    observed = groups.get("observed_data", xr.Dataset()).get("y")
    if (y := observed if given is None else given) is None:
        raise ValueError("`idata` has no observed variable called 'y', so pass the panel as `y`.")
    # Once checked, a panel is numbered from 0 where it has no labels. Those are not to be matched.
    posterior = without_labels(posterior, *(d for d in (UNIT, TIME) if labels_of(y, d) is None))
    if isinstance(y, xr.DataArray):
        y = without_labels(y, *(d for d in (ROW, COL) if labels_of(posterior, d) is None))
    rows, cols = posterior.get_index(ROW), posterior.get_index(COL)
    panel = align_matrices(with_fitted_order(y, observed), rows, cols)
    model = _model_of(posterior, panel, observed)
    # PyMC's own group, which names its library, has just the scored cells.
    is_pymcs = "inference_library" in groups.get("observed_data", xr.Dataset()).attrs
    if given is None and model.terms and is_pymcs:
        raise ValueError(
            "These draws keep only the scored cells of their panel, without its lags and "
            "covariates. Pass the whole panel as `y`."
        )
    constraints = Constraints.from_attrs(posterior.attrs)
    has_marks = {AT_ENTRY, data_name(KNOWN_STATES)} & {*groups.get("constant_data", ())}
    if is_pymcs and has_marks and (given is None or constraints == NO_CONSTRAINTS):
        raise ValueError(
            "These draws do not keep their model's known states or entries. Pass "
            "relabel(idata, fit), and the whole panel as `y`."
        )
    model, panel = (
        model._replace(constraints=constraints),
        constraints.marked(panel, model.n_states),
    )
    design = Design.of(model.terms).with_attrs(posterior.attrs)
    scored, regressors = design.apply(panel)
    if given is not None:
        require_labels(given, observed, model.terms.names)
        refuse_fills(panel, observed, model.terms.names)
        warn_of_cells_left_out(panel, scored)
    return posterior, model, scored, regressors


def _model_of(posterior: xr.Dataset, y: xr.DataArray, observed: xr.DataArray | None) -> Model:
    """Return the model that a posterior carries. Any centres that it lacks are found in `y`."""
    model = model_in(without_namesakes(posterior))
    if not model.terms or any(centre_name(term.dim) in posterior.coords for term in model.terms):
        # PyMC keeps only the columns' labels, which are not names where they have a level.
        if any(name not in y.coords for name in model.terms.names):
            model = model._replace(terms=_found_again(model.terms, y) or model.terms)
        return with_centres_in(posterior, model)
    terms = _found_again(model.terms, y)
    if terms is None or not _is_sampled(Design.of(terms).apply(y)[0], observed):
        raise ValueError(
            "The posterior has slopes or lags, but not the centres of their regressors. Pass all "
            "that pm.sample returned, and as `y` the panel that was sampled. Or copy the centres "
            "from a fit of that panel, with posterior.assign_coords(fit.params.coords)."
        )
    return model._replace(terms=terms)


def _is_sampled(scored: xr.DataArray, observed: xr.DataArray | None) -> bool:
    sampled = np.asarray(observed, float)
    return sampled.shape == scored.shape and np.allclose(scored, sampled, 1e-6, 0, equal_nan=True)


def _found_again(labelled: Terms, y: xr.DataArray) -> Terms | None:
    """Return terms with these labels and the centres of `y`, or None if `y` has other labels."""
    asked = []
    for term in labelled:
        names = [str(name) for column in term.columns for name in y.coords if _is_of(column, name)]
        if term.columns and not names:
            return None
        asked.append(replace(term, columns=tuple(map(Column, dict.fromkeys(names)))))
    (terms,) = fitted_to(y, [Terms(asked)])
    return terms if [t.labels for t in terms] == [t.labels for t in labelled] else None


def _is_of(column: Column, name: Any) -> bool:
    """Whether a label is a coordinate's name, or that and a level, as in ``region=south``."""
    return column.label == name or column.label.startswith(f"{name}=")
