"""What users should be told about a fit or a selection before they rely on it."""

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.ecm.degeneracy.causes import doubts_about
from pm_mvhmm.ecm.estimate import DEGENERATE, FAILED, MAX_ITER, Estimate, Settings
from pm_mvhmm.model.design import Regressors
from pm_mvhmm.results.checks.memory import STRONG_MEMORY, autocorrelations
from pm_mvhmm.results.checks.standardised import by_state
from pm_mvhmm.results.classes import doubts_about_classes
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.support.messages import counted, warn

_BEYOND_CHANCE = 4.0  # standard errors
# Strong memory shows in a small part of a panel.
_MOST_VALUES = 2**17
_LEAST_OCCASIONS = 512
_NOUNS = {"n_states": ("state", "states"), "n_classes": ("class", "classes")}


def warn_about_estimate(
    y: xr.DataArray, regressors: Regressors, estimate: Estimate, settings: Settings
) -> None:
    """Say what the scored panel `y` does not measure in a sound `estimate`."""
    if estimate.status == DEGENERATE or estimate.params is None:
        return
    if estimate.reason:
        warn(f"{estimate.model.name} has slopes that cannot be estimated. {estimate.reason}")
    # Looking for ties costs more than one run from `init`, whose states the user has chosen.
    may_be_doubted = settings.prior or (estimate.model.n_states > 1 and settings.search != "init")
    if may_be_doubted and (doubts := doubts_about(y, regressors, estimate, settings.prior)):
        warn(doubts)
    if estimate.model.classes:
        for doubts in doubts_about_classes(Evaluation(y, estimate.params, regressors)):
            warn(doubts)
    if estimate.model.terms.exogenous and not settings.prior:
        probs = Evaluation(y, estimate.params, regressors).smooth()[1]
        for term in estimate.model.terms:
            if doubts := term.doubts(y, regressors.of_term(term), probs):
                warn(doubts)


def warn_of_memory(
    y: xr.DataArray, regressors: Regressors, estimate: Estimate, consequence: str
) -> None:
    """Say if a sound `estimate` leaves strong memory in the residuals of the scored panel `y`."""
    if estimate.status == DEGENERATE or estimate.params is None:
        return
    y, regressors = _some_occasions(y, regressors)
    fitted = Evaluation(y, estimate.params, regressors)
    states = by_state(fitted.pairs, fitted.pairs.state_probs("filtered"))
    found = autocorrelations(fitted, states)
    if strong := [a for a in found if a.value > STRONG_MEMORY and a.statistic > _BEYOND_CHANCE]:
        strongest = max(strong, key=lambda each: each.value)
        warn(
            f"{estimate.model.name} leaves strong memory: {strongest.describe()}. {consequence} "
            f"{strongest.remedy(fitted)}, and see check()."
        )


def _some_occasions(y: xr.DataArray, regressors: Regressors) -> tuple[xr.DataArray, Regressors]:
    """Return the fullest stretch of a large panel, in units spread evenly through it."""
    n_occasions = max(_LEAST_OCCASIONS, _MOST_VALUES // y[0, 0].size)
    if y.shape[0] * y.shape[1] <= n_occasions:
        return y, regressors
    n_times, is_observed = min(y.shape[1], n_occasions), count_cells(y) > 0
    units = np.flatnonzero(is_observed.any(axis=1))
    units = units[:: -(-len(units) * n_times // n_occasions)]
    so_far = np.append(0, is_observed[units].sum(axis=0).cumsum())
    first = (so_far[n_times:] - so_far[:-n_times]).argmax()
    times = slice(first, first + n_times)
    return y[units, times], regressors.of_units(units, times)


def warn_about_ranking(table: pd.DataFrame, settings: Settings) -> None:
    """Say if a selection's `table` may not show the best model."""
    best = table.iloc[0]
    if best["status"] in (DEGENERATE, FAILED):
        warn(f"No model could be fitted soundly. For {best['structure']}: {best['reason']}")
        return
    if settings.tol > 0 and (n_unfinished := (table["status"] == MAX_ITER).sum()):
        warn(
            f"{n_unfinished} of {len(table)} models did not converge in "
            f"max_iter={settings.max_iter} iterations: see `status` in the table. Raise `max_iter`."
        )
    sound = table[~table["status"].isin([DEGENERATE, FAILED])]
    for name in (name for name in _NOUNS if name in table):
        _warn_about_edge(name, best[name], sorted(set(table[name])), sound[name].tolist())


def _warn_about_edge(name: str, best: int, tried: list[int], sound: list[int]) -> None:
    """Say when the criterion was still improving at the last number that it saw."""
    start = f"The best model has {counted(best, *_NOUNS[name])}, the"
    if best == max(sound) < tried[-1]:
        warn(
            f"{start} most that could be fitted soundly, so it is at the edge of the range and the "
            "criterion has not settled. See `reason` in the table for those with more."
        )
    elif len(tried) > 1 and best > 1 and best in (tried[0], tried[-1]):
        warn(
            f"{start} {'most' if best == tried[-1] else 'fewest'} that were tried. One beyond the "
            f"edge of the range may be better still: widen `{name}`."
        )
    elif best == min(sound) > tried[0]:
        warn(
            f"{start} fewest that could be fitted soundly, so it is at the edge of the range. See "
            "`reason` in the table for those with fewer."
        )
