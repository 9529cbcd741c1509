"""From what a search found to what the user is told about each model."""

import math
from collections.abc import Callable

import numpy as np
import xarray as xr

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.degeneracy.causes import Causes
from pm_mvhmm.ecm.degeneracy.rules import reason_infeasible
from pm_mvhmm.ecm.degeneracy.separation import judge_separation
from pm_mvhmm.ecm.estimate import CONVERGED, DEGENERATE, FAILED, Estimate, Settings
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run, run_ecm
from pm_mvhmm.ecm.search.grid import Grid
from pm_mvhmm.ecm.search.optima import ModelRecord
from pm_mvhmm.ecm.search.plan import SHORTFALL, SearchState, best_contained
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.zeros import Zeros, renumbered

# Each looks for estimates of one kind of term that a sound run does not support.
_JUDGES: list[Callable[[Problem, Run, Zeros, bool], Run]] = [
    judge_separation,
]


def judged(problem: Problem, run: Run, zeros: Zeros, is_settled: bool) -> Run:
    """Return a sound `run` with a `reason` for any parameter that is no estimate.

    `zeros` are those that its start fixes. If it `is_settled`, it was run to convergence.
    """
    for judge in _JUDGES:
        run = judge(problem, run, zeros, is_settled)
    return run


def final_estimates(
    y: xr.DataArray,
    problem: Problem,
    models: list[Model],
    records: SearchState,
    settings: Settings,
    zeros: Zeros,
) -> dict[Model, Estimate]:
    """Return an estimate for each of `models`. Any without a record was too large to try.

    `zeros` are those that a start of the user's fixes.
    """
    is_ordered = settings.search == "thorough" and settings.prior is None
    grid = Grid(records, problem.shape) if is_ordered else None
    causes, wanted = Causes(y, problem, settings.prior), set(models)
    estimates = {}
    for model in models:
        record = records.get(model) or ModelRecord()
        run = record.best.run if record.best else record.degenerate
        if run and grid and run.status == CONVERGED:
            run = _unless_outscored(run, grid, records, wanted, causes)
            run = _unless_under_normal(problem, run, grid, records)
        reason = reason_infeasible(problem, model)
        held = _as_reported(zeros, problem, run) if run else {}
        if run and run.status == DEGENERATE:
            reason = causes.explain(run.reason, record.degenerate or run)
        elif run and run.is_sound:
            run = judged(problem, run, zeros, settings.tol > 0)
            reason = run.reason
        # Without an iteration there is only the start, which is worth keeping if it is the user's.
        if run and (len(run.trace) or (settings.search == "init" and math.isfinite(run.objective))):
            estimates[model] = _estimate(problem, run, record, reason, held)
        else:
            estimates[model] = Estimate(
                model, FAILED, reason, None, math.nan, math.nan, np.empty(0), record.n_starts, 0
            )
    return estimates


def _unless_outscored(
    run: Run, grid: Grid, records: SearchState, wanted: set[Model], causes: Causes
) -> Run:
    """Mark a run that is no maximum, since a model that it contains does better."""
    model, collapsed = run.model, records[run.model].degenerate
    # A restart from a nested model falls short only if it degenerates. One from a model with
    # fewer states may do so by chance, so those count only beside a degenerate run.
    contained = grid.nested[model] + (grid.fewer[model] if collapsed else [])
    better = best_contained(records, model, [other for other in contained if other in wanted])
    # A model that was not asked for often gains by a state on one outlier, so it needs more proof.
    if not better and (neighbour := best_contained(records, model, contained)):
        better = neighbour if causes.ties_behind(collapsed or neighbour.run) else None
    return _outscored(run, better.run.model.name, collapsed) if better else run


def _unless_under_normal(problem: Problem, run: Run, grid: Grid, records: SearchState) -> Run:
    """Mark a heavy-tailed run that scores under its own model at the normal's optimum."""
    model = run.model
    if not run.is_sound or not (normal := best_contained(records, model, grid.normal[model])):
        return run
    nearest = vectors.converted(problem, normal.run.vector, normal.run.model, model)
    if run_ecm(problem, model, nearest, 0.0, 0).objective < run.objective + SHORTFALL:
        return run
    return _outscored(run, f"the normal {model.name}", records[model].degenerate)


def _outscored(run: Run, better: str, collapsed: Run | None) -> Run:
    reason = f"It scores under {better}, which it contains, even after a restart from there"
    if collapsed:
        reason += f", and in other runs {collapsed.reason[0].lower()}{collapsed.reason[1:]}"
    else:
        reason += "."
    return run._replace(status=DEGENERATE, reason=reason)


def _as_reported(zeros: Zeros, problem: Problem, run: Run) -> Zeros:
    """Return the masks of the start of `run`, with the states as they are reported."""
    if not zeros:
        return {}
    return renumbered(zeros, vectors.final_order(problem, run.vector, run.model))


def _estimate(
    problem: Problem, run: Run, record: ModelRecord, reason: str, zeros: Zeros
) -> Estimate:
    model = run.model
    return Estimate(
        model,
        run.status,
        reason,
        vectors.to_parameters(problem, run.vector, model),
        run.log_likelihood + problem.log_jacobian,
        run.entropy,
        run.trace + problem.log_jacobian,
        record.n_starts,
        record.n_starts_at_best,
        zeros,
    )
