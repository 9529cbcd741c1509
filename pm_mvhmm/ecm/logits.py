"""The chain's covariates in ECM's terms: standardised, and laid out as the logits' patterns."""

from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.compiled.lanes import WIDTH
from pm_mvhmm.compiled.matrices import aligned
from pm_mvhmm.ecm.logit_steps import Logits
from pm_mvhmm.ecm.workspace import EigenParameters
from pm_mvhmm.markov.layout import table_length, table_positions
from pm_mvhmm.model.logit import part
from pm_mvhmm.model.logit.update import Logit
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.model.terms import Terms
from pm_mvhmm.panel.design import Regressors, for_units


class ChainCovariates(NamedTuple):
    """Those of a problem. Each pair is of the first state, and then of the moves."""

    tables: tuple[np.ndarray, ...]  # (term, pattern)
    sd: tuple[np.ndarray, ...]  # (column,) what they were divided by
    by_unit: bool  # whether the moves' vary so
    by_time: bool
    ridge: float


def standard_deviations(y: xr.DataArray, regressors: Regressors) -> tuple[np.ndarray, ...]:
    """Return those of each logit's columns, where the scored panel `y` needs them."""
    return tuple(np.sqrt(each.diagonal()) for each in part.spreads(y, regressors))


def pack(
    covariates: tuple[np.ndarray, ...],
    sd: tuple[np.ndarray, ...],
    units: np.ndarray,
    n_times: int,
    prior: Prior | None,
) -> ChainCovariates:
    """Lay out both logits' (unit or 1, time or 1, column) `covariates`, for some `units`."""
    initial, moves = (for_units(x, units) / own for x, own in zip(covariates, sd, strict=True))
    moves = moves[:, 1:n_times] if moves.shape[1] > 1 and n_times > 1 else moves[:, :1]
    by_unit, by_time = len(moves) > 1, moves.shape[1] > 1
    n_lanes = len(units) if by_unit else min(WIDTH, len(units))
    tables = _table(initial, len(units)), _table(moves, n_lanes)
    return ChainCovariates(tables, sd, by_unit, by_time, prior.log_odds_scale**-2 if prior else 0.0)


def _table(values: np.ndarray, n_units: int) -> np.ndarray:
    _, n_times, n_columns = values.shape
    table = aligned(1 + n_columns, table_length(n_units * n_times))
    table[0], table[1:] = 1, 0
    table[1:].T[table_positions(n_units, n_times)] = values
    return table


def in_windows(values: np.ndarray, units: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return (unit or 1, time or 1, column) `values` at some (window, 1) `units` and `times`."""
    return values[units if len(values) > 1 else [[0]], times if values.shape[1] > 1 else [[0]]]


def for_run(covariates: ChainCovariates, terms: Terms, n_states: int) -> Logits:
    """Return the logits of one run, with room for its sums."""
    if not terms.has_logits or n_states == 1:
        return _inactive()
    logits = []
    for parameter, table, n_rows in zip(
        part.PARAMETERS, covariates.tables, (1, n_states), strict=True
    ):
        is_shared = np.array([False, *part.shared_columns(parameter, terms)], np.int64)
        weights, sums = aligned(n_rows, table.shape[1]), np.empty((len(table), n_rows, n_states))
        logits.append(Logit(table, is_shared, covariates.ridge, weights, sums))
    return Logits(True, covariates.by_unit, covariates.by_time, *logits)


def to_parameters(params: EigenParameters, covariates: ChainCovariates) -> dict[str, np.ndarray]:
    """Return any slopes, in the data's units."""
    return {
        each.name: (getattr(params, each.name).T / sd).T
        for each, sd in zip(part.PARAMETERS, covariates.sd, strict=True)
        if len(sd)
    }


def from_parameters(
    given: Parameters, params: EigenParameters, covariates: ChainCovariates, terms: Terms
) -> None:
    """Invert `to_parameters`, as nearly as `terms` allow, by writing to `params`."""
    for each, sd in zip(part.PARAMETERS, covariates.sd, strict=True):
        if each.name in given:
            slopes, is_shared = getattr(params, each.name), part.shared_columns(each, terms)
            slopes[:] = (each.rebased(given[each.name]).T * sd).T
            rows, is_possible = part.as_rows(slopes), np.atleast_2d(given[part.ACTS_ON[each]] > 0)
            rows[:] = part.smallest_equivalent(rows, is_shared, is_possible)


@cache
def _inactive() -> Logits:
    empty = Logit(
        np.empty((0, 0)), np.empty(0, np.int64), 0.0, np.empty((0, 0)), np.empty((0,) * 3)
    )
    return Logits(False, False, False, empty, empty)
