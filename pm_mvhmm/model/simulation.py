"""Drawing panels from a model."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model import chain
from pm_mvhmm.model.classes.pairs import pairs_of
from pm_mvhmm.model.covariance.part import draw_residuals
from pm_mvhmm.model.datasets import in_standard_order, read_parameters
from pm_mvhmm.model.design import NO_REGRESSORS, Design, Regressors
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.term import PastTerm
from pm_mvhmm.model.term_set import names_in
from pm_mvhmm.panel import marks
from pm_mvhmm.panel.alignment import Labels, align, labels_of, with_own_labels, without_labels
from pm_mvhmm.panel.checks import align_matrices
from pm_mvhmm.panel.chronology import in_time_order
from pm_mvhmm.panel.dims import COL, PANEL_DIMS, ROW, STATE, TIME, UNIT, UNIT_CLASS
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
        With `class_prob`, each unit is in a class, which has its `class_level` and `class_scale`.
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
        With classes, `unit_class` (unit) is likewise that of the true class.
    """
    params = in_standard_order(params)
    arrays = pairs_of(read_parameters(params))
    terms, reach = arrays.terms, arrays.terms.reach
    shape = (whole_number(n_units, "n_units"), whole_number(n_times, "n_times"))
    require_memory(32.0 * shape[0] * shape[1] * arrays["mean"][0].size, "Simulating this panel")
    Design.of(terms).require_times(n_times, "`n_times`")
    coords: dict[str, Any] = {UNIT: np.arange(n_units), TIME: np.arange(n_times)}
    coords |= {dim: params.get_index(dim) for dim in (ROW, COL)}
    blank = xr.DataArray(np.broadcast_to(0.0, shape + arrays["mean"].shape[1:]), coords, PANEL_DIMS)
    given, labels = _given(covariates, terms.names, blank, start)
    blank = attach_covariates(without_labels(blank, UNIT, TIME), given, terms.names, labels)
    require_complete(blank[:, reach:], names_in(terms.of_mean))
    blank = blank.assign_coords(
        {dim: coords[dim] for dim in (UNIT, TIME) if dim not in blank.coords}
    )

    rng, regressors = np.random.default_rng(random_seed), NO_REGRESSORS
    for term in terms.of_chain:
        values = term.values(blank, np.ones((n_units, n_times - reach, 1, 1), bool))
        regressors = regressors.with_term(term, values)
    for each in terms.exogenous:  # The first matrices, which are drawn too, have these.
        regressors = regressors.with_term(each, each.future_values(blank))
    states = _draw_states(arrays, regressors, (n_units, n_times - reach), rng, np.zeros(1))
    states = np.pad(states, ((0, 0), (reach, 0)), "edge")
    y = _draw_matrices(arrays, states, regressors, rng)
    if start is not None:
        y[:, :reach] = _first_matrices(start, blank[:, :reach], labels[UNIT])
    if terms.past:
        _add_past(y, states[:, reach:], arrays, terms.past)
    classes, states = np.divmod(states, arrays.unpaired.n_states)
    variables: dict[str, Any] = {"y": (PANEL_DIMS, y), STATE: ((UNIT, TIME), states)}
    if arrays.unpaired.model.classes:
        variables[UNIT_CLASS] = (UNIT,), classes[:, 0]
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
    values: np.ndarray,
    scored: xr.DataArray,
    regressors: Regressors,
    rng: np.random.Generator,
) -> tuple[xr.DataArray, Regressors]:
    """Draw the `scored` cells of a panel's `values` afresh, and return them with their regressors.

    All that the likelihood conditions on stays: the covariates, the gaps, the first times, and any
    cell that is observed but not scored. Where a state was known, the one that is drawn is.
    """
    is_scored, params = ~np.isnan(scored.to_numpy()), pairs_of(params)
    states = _draw_states(params, regressors, scored.shape[:2], rng, marks.entries_of(scored))
    if (known := marks.known_of(scored)) is not None:
        known = np.where(known == marks.UNKNOWN, known, states % params.unpaired.n_states)
        scored = scored.assign_coords({marks.KNOWN: ((UNIT, TIME), known)})
    drawn = _draw_matrices(params, states, regressors, rng)
    if past := params.terms.past:
        # No scored cell depends on a missing one, so any number can stand in for that.
        whole = np.where(np.isnan(values), past.centre[0], values)
        n_first = whole.shape[1] - is_scored.shape[1]
        later = whole[:, n_first:]
        held = np.where(is_scored, np.nan, later).swapaxes(0, 1)
        later[:] = drawn
        _add_past(whole[:, n_first - past.size :], states, params, past, held)
        whole[np.isnan(values)] = np.nan
        drawn, regressors = later, regressors.with_term(past, past.values(whole, is_scored))
    return scored.copy(deep=False, data=np.where(is_scored, drawn, np.nan)), regressors


def _draw_states(
    params: Parameters,
    regressors: Regressors,
    shape: tuple[int, ...],
    rng: np.random.Generator,
    entries: np.ndarray,
) -> np.ndarray:
    first, moves = params.initial_probs(regressors.initial), params.moves(regressors.by_step)
    if entries.any():
        moves = (chain.held_until(entries, x[:, None], t)[:, 0] for t, x in enumerate(moves))
    return chain.draw_states(first, moves, shape, rng)


def _draw_matrices(
    params: Parameters, states: np.ndarray, regressors: Regressors, rng: np.random.Generator
) -> np.ndarray:
    """Draw a matrix in each of the (unit, time) `states`, without any effect of earlier ones."""
    y = draw_residuals(params, states, rng)
    y *= np.sqrt(params.family.draw_inflations(params, states, rng))[..., None, None]
    y += params["mean"][states]
    for term in params.terms.exogenous:
        y += term.effect_in(params, states, regressors.of_term(term))
    return y


def _add_past(
    y: np.ndarray,
    states: np.ndarray,
    params: Parameters,
    past: PastTerm,
    held: np.ndarray | None = None,
) -> None:
    """Add the effect of the `past` to `y` after its first times. `states` are the later ones'."""
    later = zip(states.T, y.swapaxes(0, 1)[past.size :], strict=True)
    matrices = past.run_forward(params, y[:, past.size - 1 :: -1], later, held)
    with np.errstate(over="ignore", invalid="ignore"):
        for t, values in enumerate(matrices, past.size):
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
