"""The probabilities of each occasion's move, at a panel's covariates or at those a user sets."""

import math
from collections.abc import Mapping
from typing import Any, Final

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.term import ChainTerm
from pm_mvhmm.model.term_set import Terms, names_in
from pm_mvhmm.panel.covariates import (
    any_within,
    column_values,
    covariate_values,
    first_place,
    is_missing,
)
from pm_mvhmm.panel.dims import NEXT_STATE, STATE, TIME, UNIT
from pm_mvhmm.panel.given_covariates import attach_covariates, named_arrays
from pm_mvhmm.results.averages import draws_on, for_each_draw, with_draw_dims
from pm_mvhmm.results.draws import posterior_group
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.labelling import labelled_array
from pm_mvhmm.results.rare_moves import warn_of_blind_refits, warn_of_rare_moves
from pm_mvhmm.results.resampling.scheme import Scheme
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import show, show_some, suggest

_WORKING_COPIES: Final = 4  # of one draw's result, which the softmax holds at once


def moves_by_occasion(fit: Fitted, model: Evaluation, at: Any, posterior: Any) -> xr.DataArray:
    """Return the probabilities of the move into each time, (unit, time, state, next_state).

    `model` is `fit` on some panel. With a `posterior`, the dims of its draws come first.
    """
    y, terms = model.y, fit.model.terms
    columns = set_columns(y, terms, at)
    draws = draws_on(fit, model, posterior)
    shape = (*y.shape[:2], fit.model.n_states, fit.model.n_states)
    _require_room(shape, len(draws))
    covariates = _with_columns(model.regressors.transition, columns, terms.of_moves)
    probs = for_each_draw(lambda draw: _probs_at(draw, covariates), draws, shape)
    warn_of_rare_moves(fit, columns)
    scheme = Scheme.from_attrs({} if posterior is None else posterior_group(posterior).attrs)
    if scheme.kind:
        warn_of_blind_refits(fit, scheme, columns)
    dims, states = (UNIT, TIME, STATE, NEXT_STATE), np.arange(fit.model.n_states)
    first = labelled_array(y, "transition_probs", dims, probs[0], next_state=states)
    # The panel's own values would mislabel probabilities that were taken at others.
    first = first.drop_vars([n for n in at or () if n not in first.xindexes], errors="ignore")
    return first if posterior is None else with_draw_dims(probs, first, posterior)


def _require_room(shape: tuple[int, ...], n_draws: int) -> None:
    work, remedy = "A matrix for every occasion", "Ask for fewer units or times."
    if n_draws > 1:
        work = f"A matrix for every occasion and each of {n_draws:,} draws"
        remedy = (
            "Pass fewer draws, or a `y` of fewer units or times. If `at` sets every covariate to "
            "one value, all occasions are alike, and `fit.y[:1]` is enough."
        )
    require_memory(8 * (n_draws + _WORKING_COPIES) * math.prod(shape), work, remedy)


def _with_columns(
    covariates: np.ndarray, columns: dict[int, np.ndarray], term: ChainTerm | None
) -> np.ndarray:
    """Replace some columns of the centred (unit or 1, time or 1, column) `covariates`."""
    if term is None:
        return covariates
    occasions = np.broadcast_shapes(covariates.shape[:2], *(x.shape for x in columns.values()))
    changed = np.broadcast_to(covariates, (*occasions, covariates.shape[2])).copy()
    for place, values in columns.items():
        # What is missing is taken at its average, as the panel's own value there is.
        changed[:, :, place] = np.where(np.isnan(values), 0, values - term.centre[place])
    return changed


def _probs_at(params: Parameters, covariates: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        probs = params.transition_probs(covariates)
    if np.isnan(probs).any():
        raise ValueError(
            "A transition covariate is so large that the log-odds of a move overflow. Give values "
            "on the scale of the fitted ones."
        )
    return probs


def set_columns(y: xr.DataArray, terms: Terms, at: Any) -> dict[int, np.ndarray]:
    """Return the columns of the moves that `at` sets, by their positions among all.

    Each is (unit or 1, time or 1) over the scored panel `y`, and is not centred. It is NaN only
    where both `at` and `y` lack the covariate, as at the first time of one that was shifted.
    """
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise TypeError(
            "`at` must be a dict from the names of transition covariates to values, such as "
            f"{{'law': 1}}, not a {type(at).__name__}."
        )
    columns: dict[int, np.ndarray] = {}
    for name, value in at.items():
        columns |= _columns_at(y, _term_that_reads(name, terms), name, value)
    return columns


def _term_that_reads(name: Any, terms: Terms) -> ChainTerm:
    known = terms.of_moves.names if terms.of_moves else []
    if terms.of_moves and name in known:
        return terms.of_moves
    has = f"Its transition covariates are {show_some(known, 12)}." if known else "It has none."
    parts = {"the mean": terms.of_mean, "the first state": Terms.of([terms.of_first_state])}
    if acts_on := [part for part, own in parts.items() if name in names_in(own)]:
        raise ValueError(
            f"`at` sets {name!r}, which is a covariate of {' and '.join(acts_on)} only, so it does "
            "not change the moves. To let it, name it in `transition_covariates` and fit again."
        )
    raise ValueError(
        f"`at` sets {show(name)}, which is no transition covariate of the fit. {has}"
        f"{suggest(name, known)}"
    )


def _columns_at(y: xr.DataArray, moves: ChainTerm, name: str, value: Any) -> dict[int, np.ndarray]:
    """Return the columns of one covariate, with this `value`."""
    labels = {dim: y.get_index(dim) for dim in (UNIT, TIME)}
    given = named_arrays({name: value}, [name], labels)[name]
    is_one_value = given.ndim == 0
    if name in labels and is_one_value:  # A dim's own labels, as for a trend, cannot be a scalar.
        given = xr.DataArray(np.full(y.sizes[name], given.to_numpy()), dims=name)
    changed = attach_covariates(y, {name: given}, [name], labels)

    if pd.Index(given.to_numpy().ravel()).isin([np.inf, -np.inf]).any():
        raise ValueError(f"`at` sets {name!r} to an infinite value. Give a finite one.")
    is_lacking = is_missing(covariate_values(changed, name))
    if not is_one_value:
        is_lacking = _where_given(y, name, is_lacking)
    if is_lacking.any():
        raise ValueError(
            f"`at` has a missing value of {name!r}{first_place(changed, name, is_lacking)}. Give a "
            "value, or leave the covariate out of `at` to keep its own."
        )

    own = {place: column for place, column in enumerate(moves.columns) if column.name == name}
    values = column_values(changed, own.values(), np.ones((*y.shape[:2], 1, 1), bool))
    return {place: x[:, :, 0, 0] for place, x in zip(own, values, strict=True)}


def _where_given(y: xr.DataArray, name: str, marked: np.ndarray) -> np.ndarray:
    """Keep the marks at the occasions where `y` has a value of the covariate `name`."""
    has_value = ~is_missing(covariate_values(y, name)).all(axis=(2, 3), keepdims=True)
    return any_within(marked & has_value, marked.shape)
