"""One replicate: a new panel like the fitted one, and the model refitted to it.

It depends on the fit, the seed and its number alone, so replicates may run anywhere, in any order.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.estimate import FAILED, SEPARATED, Settings
from pm_mvhmm.ecm.problem import Problem, prepare
from pm_mvhmm.ecm.search.warm_start import refit, to_convergence
from pm_mvhmm.model.design import Regressors
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.priors import scale_prior
from pm_mvhmm.model.simulation import redraw
from pm_mvhmm.model.term import Term
from pm_mvhmm.model.zeros import Zeros
from pm_mvhmm.panel.dims import COL, PANEL_DIMS, ROW
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.matching import matched, some_regressors
from pm_mvhmm.results.resampling.narrowing import Columns, Narrowing, columns_of
from pm_mvhmm.results.resampling.scheme import UNITS
from pm_mvhmm.results.shocks.values import ValueShock
from pm_mvhmm.support.messages import show


class Original(NamedTuple):
    """What the replicates of one bootstrap share. It has only the units with a scored cell."""

    kind: str
    values: np.ndarray  # (unit, time, row, col) with the times that are conditioned on
    scored: xr.DataArray  # with labels only for its rows and columns
    regressors: Regressors
    params: Parameters
    zeros: Zeros  # as in `Estimate`
    settings: Settings  # of the refits, with the bootstrap's seed
    interrupt: np.ndarray  # (1,) set it to end all runs
    # The rest serve the kind that resamples units.
    clusters: np.ndarray  # (unit,) numbered from 0
    columns: dict[Term, Columns]
    value_shock: ValueShock | None = None

    @classmethod
    def of(cls, fit: Fitted, kind: str, clusters: np.ndarray, seed: int) -> "Original":
        """Gather it from `fit`. Every replicate keeps that one's centres and its prior."""
        scored, regressors, settings = fit.scored, fit.regressors, to_convergence(fit.settings)
        units = np.flatnonzero(count_cells(scored).any(axis=1))
        labels = {dim: (dim, list(map(str, scored.get_index(dim)))) for dim in (ROW, COL)}
        prior = settings.prior and scale_prior(settings.prior, scored)
        values, regressors = scored.to_numpy()[units], regressors.of_units(units)
        return cls(
            kind,
            fit.y.to_numpy()[units],
            xr.DataArray(values, labels, PANEL_DIMS),
            regressors,
            fit.params,
            fit.estimate.zeros,
            replace(settings, prior=prior, random_seed=seed),
            np.zeros(1, np.bool_),
            np.unique(clusters[units], return_inverse=True)[1],
            columns_of(~np.isnan(values), regressors, fit.model.terms),
        )

    def rng(self, number: int, *purpose: int) -> np.random.Generator:
        """Return the random numbers of one replicate."""
        return np.random.default_rng([self.settings.random_seed or 0, number, *purpose])

    def panel(self, values: np.ndarray) -> xr.DataArray:
        """Label a replicate's `values`. With clusters, it may have another number of units."""
        scored = self.scored
        if len(values) != len(scored):
            scored = scored[np.zeros(len(values), int)]
        return scored.copy(deep=False, data=values)

    def problem(self, y: xr.DataArray, regressors: Regressors) -> Problem:
        """Lay out a panel like this one for ECM."""
        problem = prepare(y, self.settings.prior, None, regressors, [self.params.model])
        return replace(problem, interrupt=self.interrupt)


class Replicate(NamedTuple):
    """What came of one. Its states are not yet matched to the fit's."""

    status: str  # as in `Estimate`
    reason: str
    params: Parameters | None = None  # None if it failed, or is degenerate
    n_iter: int = 0


def replicate(original: Original, number: int) -> Replicate:
    """Draw the panel of this `number`, and refit it."""
    rng = original.rng(number)
    if original.kind != UNITS:
        return _simulated(original, rng)
    values, regressors, counts = _resample(original, rng)
    if (narrowing := Narrowing.of(original.columns, counts)) is None:
        return _refitted(original, values, regressors)
    narrowed = original._replace(params=narrowing.params(original.params))
    regressors = narrowing.regressors(regressors)
    found = _refitted(narrowed, values, regressors)
    if found.params is None:
        return found
    # The slopes that were left out go back to their own states.
    start = Evaluation(original.panel(values), narrowed.params, regressors)
    (params,), _ = matched([found.params], start.params, some_regressors(start))
    return found._replace(params=narrowing.widened(params, original.params))


def _refitted(original: Original, values: np.ndarray, regressors: Regressors) -> Replicate:
    y = original.panel(values)
    try:
        _require_every_cell(y)
        problem = original.problem(y, regressors)
    except ValueError as refusal:  # `fit` would refuse this panel too. The user is told how often.
        return Replicate(FAILED, str(refusal))
    run = refit(problem, original.params, original.zeros, original.settings)
    if not (run.is_sound or run.status == SEPARATED):
        return Replicate(run.status, run.reason)
    params = vectors.to_parameters(problem, run.vector, original.params.model)
    return Replicate(run.status, run.reason, params, len(run.trace))


def _resample(
    original: Original, rng: np.random.Generator
) -> tuple[np.ndarray, Regressors, np.ndarray]:
    """Draw whole clusters, with another history of common shocks, and count each unit's copies."""
    n_clusters = original.clusters.max() + 1
    counts = np.bincount(rng.integers(n_clusters, size=n_clusters), minlength=n_clusters)
    counts = counts[original.clusters]
    units = np.repeat(np.arange(len(counts)), counts)
    values, regressors = original.scored.to_numpy()[units], original.regressors.of_units(units)
    if common := original.value_shock:
        change = common.shock.draw(rng) - common.shock.found
        values, regressors = common.added(change, units, values, regressors, original.params)
    return values, regressors, counts


def _simulated(original: Original, rng: np.random.Generator) -> Replicate:
    is_scored = ~np.isnan(original.scored.to_numpy())
    try:
        values, regressors = redraw(
            original.params, original.values, is_scored, original.regressors, rng
        )
    except ValueError as overflow:  # of explosive lags
        return Replicate(FAILED, str(overflow))
    return _refitted(original, values, regressors)


def _require_every_cell(y: xr.DataArray) -> None:
    if len(never := np.argwhere(np.isnan(y.to_numpy()).all(axis=(0, 1)))):
        row, col = (y.get_index(dim)[at] for dim, at in zip((ROW, COL), never[0], strict=True))
        raise ValueError(
            f"No unit that was drawn has the cell at row {show(row)}, col {show(col)}."
        )
