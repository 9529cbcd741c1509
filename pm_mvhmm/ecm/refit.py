"""One run of ECM on a new panel, from an estimate: the work behind a bootstrap's replicate."""

from dataclasses import replace

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.estimate import DEFAULT_MAX_ITER, DEFAULT_TOL, Settings
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run, run_ecm
from pm_mvhmm.ecm.search.final_estimates import judged
from pm_mvhmm.ecm.search.grid import simplest
from pm_mvhmm.ecm.search.split_merge import off_the_bounds
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.zeros import Zeros


def to_convergence(settings: Settings) -> Settings:
    """Tighten a loose stopping rule. A refit that stops early stays too near its start."""
    tol = min(settings.tol or DEFAULT_TOL, DEFAULT_TOL)
    return replace(settings, tol=tol, max_iter=max(settings.max_iter, DEFAULT_MAX_ITER))


def refit(
    problem: Problem,
    estimate: Parameters,
    zeros: Zeros,
    settings: Settings,
) -> Run:
    """Fit the model of `estimate` anew, from just inside any bound but its fixed `zeros`."""
    model = simplest(estimate.model, problem.shape)
    start = vectors.from_parameters(problem, estimate)
    if (inside := off_the_bounds(problem, model, start)) is not None:
        start, params = inside, vectors.view(problem, inside, model)
        for name, is_fixed in zeros.items():
            probs = getattr(params, name)
            probs[is_fixed] = 0
            probs /= probs.sum(axis=-1, keepdims=True)
    run = run_ecm(problem, model, start, settings.tol, settings.max_iter)
    return judged(problem, run, zeros, True) if run.is_sound else run
