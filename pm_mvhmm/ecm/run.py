"""One run of ECM, from one start."""

import math
from typing import NamedTuple

import numpy as np

from pm_mvhmm.ecm.degeneracy import collapse_reason, small_state_reason
from pm_mvhmm.ecm.estimate import CONVERGED, DEGENERATE, MAX_ITER, Model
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
    vector = start.copy()
    end, trace, objective, log_likelihood, entropy, sizes = loop.iterate(
        problem.panel,
        parse_structure(model.structure),
        FAMILY_CODES[model.emission],
        problem.prior,
        loop.Stopping(tol * problem.n_matrices, max_iter, target, _HORIZON, problem.interrupt),
        _tables(model.n_states, len(problem.panel.cells.n_observed)),
        vector,
    )
    status, reason = _STATUS[end], ""
    if status == DEGENERATE:
        reason = collapse_reason(sizes)
    elif len(trace) and (reason := small_state_reason(problem, model, sizes)):
        status = DEGENERATE
    return Run(model, status, reason, objective, log_likelihood, entropy, vector, sizes, trace)


def _tables(n_states: int, length: int) -> Tables:
    """Return zeros that begin on a cache line, so that no vector of them straddles two."""
    size = 3 * n_states * length
    room = np.zeros(size + _CACHE_LINE // 8)
    first = -room.ctypes.data % _CACHE_LINE // 8
    return Tables(*room[first : first + size].reshape(3, n_states, length))


def resume(problem: Problem, run: Run, tol: float, max_iter: int, target: float = -math.inf) -> Run:
    """Carry on with `run`. Its iterations so far count towards `max_iter`."""
    if len(run.trace) >= max_iter:
        return run._replace(status=MAX_ITER) if run.is_sound else run
    onward = run_ecm(problem, run.model, run.vector, tol, max_iter - len(run.trace), target)
    return onward._replace(trace=np.concatenate([run.trace, onward.trace]))
