"""The hidden states and the likelihood, given each draw of a posterior."""

from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.model.mean import MEAN
from pm_mvhmm.model.terms import NO_TERMS
from pm_mvhmm.panel.alignment import labels_of, without_labels
from pm_mvhmm.panel.centres import ALL_CENTRES
from pm_mvhmm.panel.checks import align_matrices
from pm_mvhmm.panel.design import Design, Regressors, warn_of_cells_left_out
from pm_mvhmm.panel.dims import CHAIN_DIMS, COL, COVARIATE, DRAW_DIMS, ROW, STATE, TIME, UNIT
from pm_mvhmm.panel.new_data import refuse_fills, require_labels, with_fitted_order
from pm_mvhmm.results.draws import draw_shape, evaluate_draws, posterior_group, template_of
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
        ``"unit"``, and the last two a dim of times. The states of all draws are matched to
        each other. With `y`, the posterior group alone will do.
    y : DataArray or array_like, shape (unit, time, row, col), optional
        By default, ``idata.observed_data["y"]``. With lags or covariates, a posterior from
        ``pm.sample`` needs the panel that `build_model` was given.

    Returns
    -------
    DataArray of shape (unit, time, state)
    """
    posterior, y, regressors = _posterior_and_panel(idata, y)
    total = sum(model.smooth()[1] for model in evaluate_draws(posterior, y, regressors))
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
    posterior, y, regressors = _posterior_and_panel(idata, y)
    shape, rng = (*draw_shape(posterior), *y.shape[:2]), np.random.default_rng(random_seed)
    remedy = "Thin the draws, with idata.isel(draw=slice(None, None, 10))."
    require_memory(8 * np.prod(shape, dtype=float), "Drawing these paths", remedy)
    paths = np.empty(shape, dtype=np.int64)
    models = evaluate_draws(posterior, y, regressors)
    for at, model in zip(np.ndindex(shape[:2]), models, strict=True):
        paths[at] = model.sample_paths(rng)
    draws = {dim: posterior[dim].to_numpy() for dim in DRAW_DIMS}
    return labelled_array(y, STATE, (*DRAW_DIMS, UNIT, TIME), paths, **draws)


def _posterior_and_panel(idata: Any, given: Any) -> tuple[xr.Dataset, xr.DataArray, Regressors]:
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
    observed = (arviz_groups(idata) if is_whole else {}).get("observed_data", xr.Dataset()).get("y")
    if (y := observed if given is None else given) is None:
        raise ValueError("`idata` has no observed variable called 'y', so pass the panel as `y`.")
    # Once checked, a panel is numbered from 0 where it has no labels. Those are not to be matched.
    posterior = without_labels(posterior, *(d for d in (UNIT, TIME) if labels_of(y, d) is None))
    if isinstance(y, xr.DataArray):
        y = without_labels(y, *(d for d in (ROW, COL) if labels_of(posterior, d) is None))
    rows, cols = posterior.get_index(ROW), posterior.get_index(COL)
    panel = align_matrices(with_fitted_order(y, observed), rows, cols)
    design = _design(posterior, panel, observed)
    scored, regressors = design.apply(panel)
    if given is not None:
        require_labels(given, observed, design)
        refuse_fills(panel, observed, design)
        warn_of_cells_left_out(panel, scored)
    return posterior, scored, regressors


def _design(posterior: xr.Dataset, y: xr.DataArray, observed: xr.DataArray | None) -> Design:
    """Return the design that a posterior carries, or else find it again from its panel `y`."""
    template = template_of(posterior, y)
    if (terms := template.terms) == NO_TERMS or ALL_CENTRES & posterior.coords.keys():
        return template.design_in(posterior).with_attrs(posterior.attrs)
    labels: list[list[str]] = [
        posterior.get_index(dim).astype(str).tolist() if template.sizes[dim] else []
        for dim in (COVARIATE, *CHAIN_DIMS)
    ]
    of_mean, *of_chain = (_names_behind(own, y) for own in labels)
    design = Design.of(y, of_mean, terms.lags, terms.matrix_lags > 0).with_chain(y, of_chain)
    found = [[column.label for column in columns] for columns in design.all_columns]
    scored = design.apply(y)[0].to_numpy()
    sampled = np.asarray(observed, float)
    is_sampled = sampled.shape == scored.shape and np.allclose(scored, sampled, 1e-6, 0, True)
    if not (is_sampled and found == labels):
        raise ValueError(
            "The posterior has slopes or lags, but not the centres of their regressors, which "
            "pm.sample does not keep. Pass all that it returned, and as `y` the panel that was "
            "given to `build_model`. Or copy the centres from a fit of that panel, with "
            "posterior.assign_coords(fit.params.coords)."
        )
    return design


def _names_behind(labels: list[str], y: xr.DataArray) -> list[str]:
    names = (n for label in labels for n in y.coords if f"{label}=".startswith(f"{n}="))
    return list(dict.fromkeys(map(str, names)))
