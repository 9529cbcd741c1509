"""From what a search found to what the user is told about each model."""

import math
from functools import cache

import numpy as np
import xarray as xr

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.degeneracy import faults_in_data, remedy, shortage
from pm_mvhmm.ecm.estimate import CONVERGED, DEGENERATE, FAILED, Estimate, Model, Settings
from pm_mvhmm.ecm.grid import Grid
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run
from pm_mvhmm.ecm.search import Standings, best_contained
from pm_mvhmm.ecm.standings import Standing
from pm_mvhmm.messages import counted


def verdicts(
    y: xr.DataArray, problem: Problem, models: list[Model], standings: Standings, settings: Settings
) -> dict[Model, Estimate]:
    """Return an estimate for each of `models`. Any without a standing was too large to try."""
    is_ordered = settings.search == "thorough" and settings.prior is None
    grid = Grid(standings, problem.shape) if is_ordered else None
    faults = cache(lambda: faults_in_data(y))
    estimates = {}
    for model in models:
        standing = standings.get(model) or Standing(error=shortage(problem, model))
        run = standing.best.run if standing.best else standing.degenerate
        if run and grid and run.status == CONVERGED:
            run = _unless_outscored(run, grid, standings)
        reason = standing.error
        if run and run.status == DEGENERATE:
            reason = f"{run.reason} {faults() or remedy(problem)}"
        # Without an iteration there is only the start, which is worth keeping if it is the user's.
        if run and (len(run.trace) or (settings.search == "init" and math.isfinite(run.objective))):
            estimates[model] = _estimate(problem, run, standing, reason)
        else:
            estimates[model] = Estimate(
                model, FAILED, reason, None, math.nan, math.nan, np.empty(0), standing.n_starts, 0
            )
    return estimates


def _unless_outscored(run: Run, grid: Grid, standings: Standings) -> Run:
    """Mark a run that is no maximum, since a model that it contains does better."""
    model, collapsed = run.model, standings[run.model].degenerate
    rival = best_contained(standings, model, grid.nested[model] + grid.fewer[model])
    if not (rival and collapsed):
        return run
    n_states, structure, _ = rival.run.model
    reason = (
        f"It scores under {structure} with {counted(n_states, 'state')}, which it contains. "
        f"A restart from there did not mend that, and some runs degenerated. {collapsed.reason}"
    )
    return run._replace(status=DEGENERATE, reason=reason)


def _estimate(problem: Problem, run: Run, standing: Standing, reason: str) -> Estimate:
    model = run.model
    params = vectors.view(problem, run.vector, model.n_states)
    return Estimate(
        model,
        run.status,
        "" if run.is_sound else reason,
        vectors.to_parameters(problem, params, model.emission),
        run.log_likelihood + problem.log_jacobian,
        run.entropy,
        run.trace + problem.log_jacobian,
        standing.n_starts,
        standing.n_starts_at_best,
    )
