"""One run of ECM, from one start."""

import math
from typing import NamedTuple

import numpy as np

from pm_mvhmm.ecm.degeneracy import (
    collapse_reason,
    fall_reason,
    small_state_reason,
    variance_reason,
)
from pm_mvhmm.ecm.estimate import CONVERGED, DEGENERATE, MAX_ITER, Model
from pm_mvhmm.ecm.evaluation import Evaluation
from pm_mvhmm.ecm.kernels import loop
from pm_mvhmm.ecm.kernels.state import Tables
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.emissions.families import FAMILY_CODES
from pm_mvhmm.structures import parse_structure

ABANDONED = "abandoned"

# A run is abandoned when so many more iterations at its present pace would not reach its target.
_HORIZON = 30.0
_CACHE_LINE = 64  # bytes

_STATUS = {
    loop.SETTLED: CONVERGED,
    loop.OUT_OF_ITERATIONS: MAX_ITER,
    loop.COLLAPSED: DEGENERATE,
    loop.ABANDONED: ABANDONED,
}


class Run(NamedTuple):
    """Where ECM got to, in the standardised units of its `Problem`."""

    model: Model
    status: str
    reason: str  # why it is degenerate; otherwise empty
    objective: float
    log_likelihood: float
    entropy: float
    vector: np.ndarray  # the last sound parameters
    sizes: np.ndarray  # (state,) expected numbers of matrices
    trace: np.ndarray  # (iteration,)

    @property
    def is_sound(self) -> bool:
        """Whether the run may stand as a result."""
        return self.status in (CONVERGED, MAX_ITER)


def run_ecm(
    problem: Problem,
    model: Model,
    start: np.ndarray,
    tol: float,
    max_iter: int,
    target: float = -math.inf,
) -> Run:
    """Iterate from the vector `start`, until a step gains less than `tol` for each matrix."""
    run, evaluation = _iterate(problem, model, start, tol, max_iter, target)
    return _condemned_for(run, variance_reason(model, evaluation)) if run.is_sound else run


def try_out(problem: Problem, model: Model, start: np.ndarray, tol: float, n_iter: int) -> Run:
    """Take the first few steps of a run, whose variances it is too early to judge."""
    return _iterate(problem, model, start, tol, n_iter, -math.inf)[0]


def resume(problem: Problem, run: Run, tol: float, max_iter: int, target: float = -math.inf) -> Run:
    """Carry on with `run`. Its iterations so far count towards `max_iter`."""
    if len(run.trace) >= max_iter:
        return judged_again(problem, run._replace(status=MAX_ITER)) if run.is_sound else run
    onward = run_ecm(problem, run.model, run.vector, tol, max_iter - len(run.trace), target)
    onward = onward._replace(trace=np.concatenate([run.trace, onward.trace]))
    return _condemned_for(onward, onward.reason or fall_reason(problem, onward.trace))


def judged_again(problem: Problem, run: Run) -> Run:
    """Apply the rules to a sound `run` that was only tried out, or that an earlier release made."""
    reason = variance_reason(run.model, evaluate(problem, run.model, run.vector))
    return _condemned_for(run, reason or fall_reason(problem, run.trace))


def evaluate(problem: Problem, model: Model, vector: np.ndarray) -> Evaluation:
    """Take one E-step at `vector`."""
    return _iterate(problem, model, vector, 0.0, 0, -math.inf)[1]


def _condemned_for(run: Run, reason: str) -> Run:
    return run._replace(status=DEGENERATE, reason=reason) if reason else run


def _iterate(
    problem: Problem, model: Model, start: np.ndarray, tol: float, max_iter: int, target: float
) -> tuple[Run, Evaluation]:
    vector, tables = start.copy(), _tables(model.n_states, len(problem.panel.cells.n_observed))
    end, trace, objective, log_likelihood, entropy, sizes = loop.iterate(
        problem.panel,
        parse_structure(model.structure),
        FAMILY_CODES[model.emission],
        problem.prior,
        loop.Stopping(tol * problem.n_matrices, max_iter, target, _HORIZON, problem.interrupt),
        tables,
        vector,
    )
    status, reason = _STATUS[end], ""
    if status == DEGENERATE:
        reason = collapse_reason(sizes)
    elif len(trace):
        reason = small_state_reason(problem, model, sizes) or fall_reason(problem, trace)
    run = Run(model, status, "", objective, log_likelihood, entropy, vector, sizes, trace)
    return _condemned_for(run, reason), Evaluation(problem, vector, tables.probs)


def _tables(n_states: int, length: int) -> Tables:
    """Return zeros that begin on a cache line, so that no vector of them straddles two."""
    size = 3 * n_states * length
    room = np.zeros(size + _CACHE_LINE // 8)
    first = -room.ctypes.data % _CACHE_LINE // 8
    return Tables(*room[first : first + size].reshape(3, n_states, length))
