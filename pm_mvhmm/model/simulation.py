"""Drawing panels from a model."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model import chain
from pm_mvhmm.model.covariance.part import draw_residuals
from pm_mvhmm.model.logit import part as logit
from pm_mvhmm.model.parameters import Parameters, in_standard_order
from pm_mvhmm.model.regression.part import covariates_effect, with_lags
from pm_mvhmm.panel.alignment import Labels, align, labels_of, with_own_labels, without_labels
from pm_mvhmm.panel.checks import align_matrices
from pm_mvhmm.panel.chronology import in_time_order
from pm_mvhmm.panel.design import Design, Regressors
from pm_mvhmm.panel.dims import COL, PANEL_DIMS, ROW, STATE, TIME, UNIT
from pm_mvhmm.panel.given_covariates import (
    attach_covariates,
    named_arrays,
    require_complete,
)
from pm_mvhmm.support.arguments import whole_number
from pm_mvhmm.support.memory import require_memory


def simulate(
    params: xr.Dataset,
    n_units: int,
    n_times: int,
    *,
    covariates: Any = None,
    start: Any = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """Draw a panel, and its hidden states, from a model.

    Parameters
    ----------
    params : xarray.Dataset
        `initial` (state), `transition` (state, next_state), `mean` (state, row, col), `row_cov`
        (state, row, row_aux) and `col_cov` (state, col, col_aux), as in ``Fit.params``. With `nu`
        (state) the emission is t; with `typical_prob` and `inflation` (state), contaminated. Any
        slopes and lags are of regressors less the centres that `params` carries, or else less 0.
    n_units, n_times : int
        The size of the panel.
    covariates : xarray.Dataset or dict, optional
        The values of each covariate that has a slope, on any of the panel's dims. They are matched
        to each other and to `start` by label, with times in chronological order, and become
        coordinates of the result. The move into a time takes that time's values.
    start : array_like of shape (unit, lag, row, col), optional
        With lags, the first matrices, which the model conditions on. By default they are drawn
        without the lags' terms, in the state that the chain then starts in.
    random_seed : int or numpy.random.Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    xarray.Dataset
        `y` (unit, time, row, col), and `state` (unit, time), the position of the true state.
    """
    params = in_standard_order(params)
    arrays = Parameters.from_dataset(params)
    design = arrays.design_in(params)
    shape = (whole_number(n_units, "n_units"), whole_number(n_times, "n_times"))
    require_memory(32.0 * shape[0] * shape[1] * arrays["mean"][0].size, "Simulating this panel")
    design.require_times(n_times, "`n_times`")
    coords: dict[str, Any] = {UNIT: np.arange(n_units), TIME: np.arange(n_times)}
    coords |= {dim: params.get_index(dim) for dim in (ROW, COL)}
    blank = xr.DataArray(np.broadcast_to(0.0, shape + arrays["mean"].shape[1:]), coords, PANEL_DIMS)
    given, labels = _given(covariates, design.all_names, blank, start)
    blank = attach_covariates(without_labels(blank, UNIT, TIME), given, design.all_names, labels)
    require_complete(blank[:, design.lags :], design.names)
    blank = blank.assign_coords(
        {dim: coords[dim] for dim in (UNIT, TIME) if dim not in blank.coords}
    )

    rng, n_lags = np.random.default_rng(random_seed), design.lags
    later, scored = blank[:, n_lags:], np.ones((n_units, n_times - n_lags, 1, 1), bool)
    of_chain = Regressors((), (), *(each.values(later, scored) for each in design.chain))
    states = _draw_states(arrays, of_chain, later.shape[:2], rng)
    states = np.pad(states, ((0, 0), (n_lags, 0)), "edge")
    y = _draw_matrices(arrays, states, design.covariates_of(blank), rng)
    if start is not None:
        y[:, :n_lags] = _first_matrices(start, blank[:, :n_lags], labels[UNIT])
    if n_lags:
        _add_lags(y, states[:, n_lags:], arrays, design.lag_centre)
    variables = {"y": (PANEL_DIMS, y), STATE: ((UNIT, TIME), states)}
    return with_own_labels(
        xr.Dataset(variables, blank.drop_vars(variables, errors="ignore").coords)
    )


def _given(
    covariates: Any, names: list[str], blank: xr.DataArray, start: Any
) -> tuple[dict[str, xr.DataArray], Labels]:
    """Return the user's covariates, and the labels that stand for the `blank` panel's numbers."""
    if isinstance(covariates, xr.Dataset):  # All are needed, so no other can be one misspelt.
        covariates = covariates.drop_vars([name for name in covariates if name not in names])
    labels: Labels = {dim: blank.get_index(dim) for dim in PANEL_DIMS}
    given = named_arrays(covariates, names, labels)
    for name, array in given.items():
        if TIME in array.indexes:
            given[name] = in_time_order(array, f"the covariate {name!r}")
    for dim, holders in ((UNIT, [*given.values(), start]), (TIME, given.values())):
        found = (labels_of(holder, dim) for holder in holders)
        own = next((each for each in found if each is not None), labels[dim])
        if labels[dim].isin(own).all():
            continue
        if len(own) != len(labels[dim]):
            raise ValueError(
                f"`covariates` or `start` has {len(own)} labels along {dim!r}, but "
                f"{len(labels[dim])} are needed."
            )
        labels[dim] = own
    return given, labels


def redraw(
    params: Parameters,
    design: Design,
    values: np.ndarray,
    is_scored: np.ndarray,
    regressors: Regressors,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Regressors]:
    """Draw the scored cells of a panel's `values` afresh, and return them with their regressors.

    All that the likelihood conditions on stays: the covariates, the gaps, the first times, and any
    cell that is observed but not scored.
    """
    states = _draw_states(params, regressors, is_scored.shape[:2], rng)
    drawn = _draw_matrices(params, states, regressors.covariates, rng)
    if n_lags := params.terms.lags:
        # No scored cell depends on a missing one, so any number can stand in for that.
        whole = np.where(np.isnan(values), design.lag_centre[0], values)
        later = whole[:, design.lags :]
        held, later[:] = np.where(is_scored, np.nan, later).swapaxes(0, 1), drawn
        _add_lags(
            whole[:, design.lags - n_lags :], states, params, design.lag_centre[:n_lags], held
        )
        whole[np.isnan(values)] = np.nan
        drawn, regressors = later, regressors._replace(lagged=design.lags_of(whole))
    return np.where(is_scored, drawn, np.nan), regressors


def _draw_states(
    params: Parameters, regressors: Regressors, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    first = logit.initial_probs(params, regressors.initial)
    return chain.draw_states(first, logit.moves(params, regressors.by_step), shape, rng)


def _draw_matrices(
    params: Parameters,
    states: np.ndarray,
    covariates: tuple[np.ndarray, ...],
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw a matrix in each of the (unit, time) `states`, without the lags' terms."""
    y = draw_residuals(params, states, rng)
    y *= np.sqrt(params.family.draw_inflations(params, states, rng))[..., None, None]
    y += params["mean"][states]
    y += covariates_effect(params, states, covariates)
    return y


def _add_lags(
    y: np.ndarray,
    states: np.ndarray,
    params: Parameters,
    centre: np.ndarray,
    held: np.ndarray | None = None,
) -> None:
    """Add the lags' terms to `y` after its first times. `states` are those of the later ones."""
    n_lags = len(centre)
    later = zip(states.T, y.swapaxes(0, 1)[n_lags:], strict=True)
    matrices = with_lags(params, centre, y[:, n_lags - 1 :: -1], later, held)
    with np.errstate(over="ignore", invalid="ignore"):
        for t, values in enumerate(matrices, n_lags):
            y[:, t] = values
    if not np.isfinite(y).all():
        raise ValueError("The lags are explosive, and the series overflow. Simulate fewer times.")


def _first_matrices(start: Any, blank: xr.DataArray, units: pd.Index) -> np.ndarray:
    if not blank.size:
        raise ValueError("`start` is for a model with lags, and these parameters have none.")
    if isinstance(start, xr.DataArray) and start.sizes.get(UNIT) == len(units):
        start = align(start, {UNIT: units}, "`start`")
    values = align_matrices(start, blank.get_index(ROW), blank.get_index(COL)).to_numpy()
    if values.shape != blank.shape or np.isnan(values).any():
        raise ValueError(
            f"`start` must have one complete matrix for each unit and lag, of shape {blank.shape}, "
            f"but has shape {values.shape}, with {np.isnan(values).sum():,} cells missing."
        )
    return values
