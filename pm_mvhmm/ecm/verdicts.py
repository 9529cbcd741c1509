"""From what a search found to what the user is told about each model."""

import math

import numpy as np
import xarray as xr

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.causes import Causes
from pm_mvhmm.ecm.degeneracy import shortage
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
    causes, wanted = Causes(y, problem), set(models)
    estimates = {}
    for model in models:
        standing = standings.get(model) or Standing()
        run = standing.best.run if standing.best else standing.degenerate
        if run and grid and run.status == CONVERGED:
            run = _unless_outscored(run, grid, standings, wanted, causes)
        reason = shortage(problem, model)
        if run and run.status == DEGENERATE:
            reason = f"{run.reason} {causes.of(standing.degenerate or run)}"
        # Without an iteration there is only the start, which is worth keeping if it is the user's.
        if run and (len(run.trace) or (settings.search == "init" and math.isfinite(run.objective))):
            estimates[model] = _estimate(problem, run, standing, reason)
        else:
            estimates[model] = Estimate(
                model, FAILED, reason, None, math.nan, math.nan, np.empty(0), standing.n_starts, 0
            )
    return estimates


def _unless_outscored(
    run: Run, grid: Grid, standings: Standings, wanted: set[Model], causes: Causes
) -> Run:
    """Mark a run that is no maximum, since a model that it contains does better."""
    model, collapsed = run.model, standings[run.model].degenerate
    # A restart from a nested model can only fall short by degenerating. A split can by chance.
    contained = grid.nested[model] + (grid.fewer[model] if collapsed else [])
    rival = best_contained(standings, model, [other for other in contained if other in wanted])
    # A mere neighbour often gains by a state on one outlier, which is no fault of this model.
    if not rival and (neighbour := best_contained(standings, model, contained)):
        rival = neighbour if causes.ties_behind(collapsed or neighbour.run) else None
    if not rival:
        return run
    n_states, structure, _ = rival.run.model
    reason = (
        f"It scores under {structure} with {counted(n_states, 'state')}, which it contains. "
        "A restart from there did not mend that, and some runs degenerated. "
        f"{collapsed.reason if collapsed else ''}"
    )
    return run._replace(status=DEGENERATE, reason=reason.strip())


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
