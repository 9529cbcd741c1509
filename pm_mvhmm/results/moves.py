"""The probabilities of each occasion's move, at a panel's covariates or at those a user sets."""

import math
from typing import Any, Final

import numpy as np
import xarray as xr

from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.term import ChainTerm
from pm_mvhmm.panel.dims import NEXT_STATE, STATE, TIME, UNIT
from pm_mvhmm.results.draws import for_each_draw, matched_draws, posterior_group, with_draw_dims
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.labelling import labelled_array
from pm_mvhmm.results.rare_moves import warn_of_blind_refits, warn_of_rare_moves
from pm_mvhmm.results.resampling.scheme import Scheme
from pm_mvhmm.results.set_covariates import set_columns
from pm_mvhmm.support.memory import require_memory

_WORKING_COPIES: Final = 4  # of one draw's result, which the softmax holds at once


def moves_by_occasion(fit: Fitted, model: Evaluation, at: Any, posterior: Any) -> xr.DataArray:
    """Return the probabilities of the move into each time, (unit, time, state, next_state).

    `model` is `fit` on some panel. With a `posterior`, the dims of its draws come first.
    """
    y, terms = model.y, fit.model.terms
    columns = set_columns(y, terms, at)
    draws = [model.params] if posterior is None else matched_draws(fit, posterior, model.panel)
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
