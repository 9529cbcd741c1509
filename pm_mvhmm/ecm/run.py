"""One run of ECM, from one start."""

import math
from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.linking import link
from pm_mvhmm.ecm import logit_steps, logits, loop, slopes, vectors
from pm_mvhmm.ecm.degeneracy.diagnostics import Diagnostics
from pm_mvhmm.ecm.degeneracy.rules import (
    collapse_reason,
    fall_reason,
    small_state_reason,
    variance_reason,
)
from pm_mvhmm.ecm.estimate import CONVERGED, DEGENERATE, MAX_ITER
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.steps import Specification
from pm_mvhmm.ecm.workspace import Tables
from pm_mvhmm.emissions.distance import Means, subtract_terms
from pm_mvhmm.emissions.scatter import link_for
from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.families.kernels import compile_family
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.regression import update as regression

ABANDONED = "abandoned"

# A run is abandoned when so many more iterations at its present pace would not reach its target.
_HORIZON = 30.0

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
    reason: str  # as in `Estimate`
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
    run, diagnostics = _iterate(problem, model, start, tol, max_iter, target)
    return _degenerate_if(run, variance_reason(model, diagnostics)) if run.is_sound else run


def short_run(problem: Problem, model: Model, start: np.ndarray, tol: float, n_iter: int) -> Run:
    """Take the first few steps of a run, whose variances it is too early to judge."""
    return _iterate(problem, model, start, tol, n_iter, -math.inf)[0]


def resume(problem: Problem, run: Run, tol: float, max_iter: int, target: float = -math.inf) -> Run:
    """Carry on with `run`. Its iterations so far count towards `max_iter`."""
    if len(run.trace) >= max_iter:
        return rechecked(problem, run._replace(status=MAX_ITER)) if run.is_sound else run
    onward = run_ecm(problem, run.model, run.vector, tol, max_iter - len(run.trace), target)
    onward = onward._replace(trace=np.concatenate([run.trace, onward.trace]))
    return _degenerate_if(onward, onward.reason or fall_reason(problem, onward.trace))


def rechecked(problem: Problem, run: Run) -> Run:
    """Apply all the rules to a sound `run`: a short run, or one that an earlier release made."""
    reason = variance_reason(run.model, diagnose(problem, run.model, run.vector))
    return _degenerate_if(run, reason or fall_reason(problem, run.trace))


def diagnose(problem: Problem, model: Model, vector: np.ndarray) -> Diagnostics:
    """Take one E-step at `vector`."""
    return _iterate(problem, model, vector, 0.0, 0, -math.inf)[1]


def link_parts(problem: Problem, model: Model) -> None:
    """Compile what a run needs beyond the loop and its family."""
    link_for(problem.panel.cells)
    if model.terms.has_regression:
        link(subtract_terms, regression.write_slopes, regression.update, regression.log_prior)
    if model.terms.has_logits:
        link(*logit_steps.LINKED)


def _degenerate_if(run: Run, reason: str) -> Run:
    return run._replace(status=DEGENERATE, reason=reason) if reason else run


def _iterate(
    problem: Problem, model: Model, start: np.ndarray, tol: float, max_iter: int, target: float
) -> tuple[Run, Diagnostics]:
    params, cells = vectors.view(problem, start.copy(), model.n_states), problem.panel.cells
    link_parts(problem, model)
    if params.coefficients.size:
        slopes.share(params.coefficients, model.terms, problem.shape)
    family, least_gain = compile_family(model.emission), tol * problem.n_matrices
    structure, (packed, series) = parse_structure(model.structure), problem.regression(model)
    by_term, regressors = np.empty((model.n_states, *series.shape)), problem.regressors
    means = Means(params.mean[..., None], by_term, series.ravel(), regressors[: packed.n_series])
    of_chain = logits.for_run(problem.chain_covariates, model.terms, model.n_states)
    spec = Specification(problem.panel, structure, family, problem.prior, packed, means, of_chain)
    stopping = loop.Stopping(least_gain, max_iter, target, _HORIZON, problem.interrupt)
    tables = Tables.zeros(model.n_states, len(cells.n_observed))
    result = loop.iterate(spec, stopping, tables, params)
    end, trace, objective, log_likelihood, entropy, sizes = result
    status, reason = _STATUS[end], ""
    if status == DEGENERATE:
        reason = collapse_reason(sizes)
    elif len(trace):
        reason = small_state_reason(problem, model, sizes) or fall_reason(problem, trace)
    run = Run(model, status, "", objective, log_likelihood, entropy, params.vector, sizes, trace)
    diagnostics = Diagnostics(problem, params, tables.probs, means, model.terms.lags > 0, of_chain)
    return _degenerate_if(run, reason), diagnostics
