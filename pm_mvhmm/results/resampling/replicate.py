"""One replicate: a new panel like the fitted one, and the model refitted to it.

It depends on the fit, the seed and its number alone, so replicates may run anywhere, in any order.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.estimate import FAILED, Settings
from pm_mvhmm.ecm.problem import Problem, Standardised
from pm_mvhmm.ecm.search.warm_start import refit, start_inside, to_convergence
from pm_mvhmm.model.design import Regressors
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.priors import scale_prior
from pm_mvhmm.model.simulation import redraw
from pm_mvhmm.model.term import Term
from pm_mvhmm.model.zeros import Zeros
from pm_mvhmm.panel import marks
from pm_mvhmm.panel.dims import COL, PANEL_DIMS, ROW, UNIT
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.matching import matched, some_regressors
from pm_mvhmm.results.resampling.narrowing import Columns, Narrowing, columns_of
from pm_mvhmm.results.resampling.scheme import UNITS, clusters_of
from pm_mvhmm.results.shocks.values import ValueShock
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import show


class Original(NamedTuple):
    """What the replicates of one bootstrap share. It has only the units with a scored cell."""

    kind: str
    values: np.ndarray  # (unit, time, row, col) with the times that are conditioned on
    scored: xr.DataArray  # with labels only for its rows and columns, and its marks
    regressors: Regressors
    params: Parameters
    zeros: Zeros  # as in `Estimate`
    settings: Settings  # of the refits, with the bootstrap's seed
    interrupt: np.ndarray  # (1,) set it to end all runs
    # The rest serve the kind that resamples units.
    clusters: np.ndarray  # (unit,) numbered from 0
    columns: dict[Term, Columns]
    are_repeats: bool  # whether each of the units that a weight counts is drawn on its own
    value_shock: ValueShock | None = None
    template: Standardised | None = None  # ECM's units, for any resample with the same terms
    start: np.ndarray | None = None  # in those

    @classmethod
    def of(cls, fit: Fitted, kind: str, cluster: str | None, seed: int) -> "Original":
        """Gather it from `fit`. Every replicate keeps that one's centres and its prior."""
        scored, regressors, settings = fit.scored, fit.regressors, to_convergence(fit.settings)
        weights, are_repeats = marks.weights_of(scored), fit.model.constraints.are_repeats
        copies = (marks.informative(scored).any(axis=1) & (weights > 0)).astype(int)
        if are_repeats and kind != UNITS:  # Each of them is drawn on its own.
            copies *= np.ceil(weights).astype(int)
            require_memory(32.0 * copies.sum() * fit.y[0].size, "Simulating every repeated unit")
            weights = weights / np.maximum(copies, 1)
        scored = scored.assign_coords({marks.WEIGHT: (UNIT, weights)})
        units = np.repeat(np.arange(len(copies)), copies)
        labels = {dim: (dim, list(map(str, scored.get_index(dim)))) for dim in (ROW, COL)}
        prior = settings.prior and scale_prior(settings.prior, scored)
        kept = xr.DataArray(scored.to_numpy(), labels | marks.marks_of(scored), PANEL_DIMS)[units]
        regressors = regressors.of_units(units)
        found = cls(
            kind,
            fit.y.to_numpy()[units],
            kept,
            regressors,
            fit.params,
            fit.estimate.zeros,
            replace(settings, prior=prior, random_seed=seed),
            np.zeros(1, np.bool_),
            np.unique(clusters_of(fit.y, cluster)[units], return_inverse=True)[1],
            columns_of(kept, regressors, fit.model.terms),
            are_repeats and cluster is None,
        )
        if kind != UNITS:
            return found
        problem = found.problem(kept, regressors)
        start = start_inside(problem, fit.params, found.zeros)
        return found._replace(template=Standardised.like(problem), start=start)

    @property
    def n_clusters(self) -> int:
        """The number that a resample draws."""
        return (
            math.ceil(marks.weights_of(self.scored).sum())
            if self.are_repeats
            else self.clusters.max() + 1
        )

    def rng(self, number: int, *purpose: int) -> np.random.Generator:
        """Return the random numbers of one replicate."""
        return np.random.default_rng([self.settings.random_seed or 0, number, *purpose])

    def simulated(self, rng: np.random.Generator) -> tuple[xr.DataArray, Regressors]:
        """Draw the scored cells afresh from the model."""
        return redraw(self.params, self.values, self.scored, self.regressors, rng)

    def problem(self, y: xr.DataArray, regressors: Regressors) -> Problem:
        """Lay out a panel like this one for ECM."""
        if self.template:
            panel = self.template.with_panel(y, regressors)
        else:
            panel = Standardised.of(y, self.settings.prior, regressors, [self.params.model])
        return panel.problem().with_interrupt(self.interrupt)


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
    y, regressors, counts = _resample(original, rng)
    if (narrowing := Narrowing.of(original.columns, counts)) is None:
        return _refitted(original, y, regressors)
    narrowed = original._replace(
        params=narrowing.params(original.params), template=None, start=None
    )
    regressors = narrowing.regressors(regressors)
    found = _refitted(narrowed, y, regressors)
    if found.params is None:
        return found
    # The slopes that were left out go back to their own states.
    start = Evaluation(y, narrowed.params, regressors)
    (params,), _ = matched([found.params], start.params, some_regressors(start))
    return found._replace(params=narrowing.widened(params, original.params))


def _refitted(original: Original, y: xr.DataArray, regressors: Regressors) -> Replicate:
    try:
        _require_every_cell(y)
        problem = original.problem(y, regressors)
    except ValueError as refusal:  # `fit` would refuse this panel too. The user is told how often.
        return Replicate(FAILED, str(refusal))
    run = refit(problem, original.params, original.zeros, original.settings, original.start)
    if not run.is_usable:
        return Replicate(run.status, run.reason)
    params = vectors.to_parameters(problem, run.vector, original.params.model)
    return Replicate(run.status, run.reason, params, len(run.trace))


def _resample(
    original: Original, rng: np.random.Generator
) -> tuple[xr.DataArray, Regressors, np.ndarray]:
    """Draw whole clusters, with another history of common shocks, and count each unit's copies."""
    y, n_clusters = original.scored, original.n_clusters
    weights = marks.weights_of(y)
    if original.are_repeats:
        counts = rng.multinomial(n_clusters, weights / weights.sum())
        weights = np.full(len(y), weights.sum() / n_clusters)
    else:
        counts = np.bincount(rng.integers(n_clusters, size=n_clusters), minlength=n_clusters)
        counts = counts[original.clusters]
    # A weight does the work of several copies, except where the rules of degeneracy count units.
    model = original.params.model
    are_counted = not model.constraints.are_repeats and (model.constraints.weights or model.classes)
    copies = counts if are_counted else np.minimum(counts, 1)
    units = np.repeat(np.arange(len(counts)), copies)
    y, regressors = y[units], original.regressors.of_units(units)
    y.coords.variables[marks.WEIGHT].data = weights[units] * (counts[units] / copies[units])
    if common := original.value_shock:
        change = common.shock.draw(rng) - common.shock.found
        values, regressors = common.added(change, units, y.to_numpy(), regressors, original.params)
        y = y.copy(deep=False, data=values)
    return y, regressors, counts


def _simulated(original: Original, rng: np.random.Generator) -> Replicate:
    try:
        y, regressors = original.simulated(rng)
    except ValueError as overflow:  # of explosive lags
        return Replicate(FAILED, str(overflow))
    return _refitted(original, y, regressors)


def _require_every_cell(y: xr.DataArray) -> None:
    if len(never := np.argwhere(np.isnan(y.to_numpy()).all(axis=(0, 1)))):
        row, col = (y.get_index(dim)[at] for dim, at in zip((ROW, COL), never[0], strict=True))
        raise ValueError(
            f"No unit that was drawn has the cell at row {show(row)}, col {show(col)}."
        )
