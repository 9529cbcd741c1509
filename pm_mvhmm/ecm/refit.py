"""One run of ECM on a new panel, from an estimate: the work behind a bootstrap's replicate."""

from dataclasses import replace

import numpy as np

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.degeneracy.separation import judged
from pm_mvhmm.ecm.estimate import DEFAULT_MAX_ITER, DEFAULT_TOL, Settings
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run, run_ecm
from pm_mvhmm.ecm.search.grid import simplest
from pm_mvhmm.ecm.search.warm_start import off_the_bounds
from pm_mvhmm.model.parameters import Model, Parameters


def to_convergence(settings: Settings) -> Settings:
    """Tighten a loose stopping rule. A refit that stops early stays too near its start."""
    tol = min(settings.tol or DEFAULT_TOL, DEFAULT_TOL)
    return replace(settings, tol=tol, max_iter=max(settings.max_iter, DEFAULT_MAX_ITER))


def forbidden_moves(params: Parameters, settings: Settings) -> np.ndarray:
    """Mark the zeros of `transition` that are part of the model: those that `init` kept."""
    return (params["transition"] == 0) & (settings.search == "init" and settings.prior is None)


def refit(problem: Problem, model: Model, estimate: Parameters, settings: Settings) -> Run:
    """Fit `model` to `problem`, from just inside any bound that `estimate` lies on."""
    model = simplest(model, problem.shape)
    start = vectors.from_parameters(problem, estimate, model.emission, model.terms)
    if (inside := off_the_bounds(problem, model, start)) is not None:
        start, transition = inside, vectors.view(problem, inside, model.n_states).transition
        transition[forbidden_moves(estimate, settings)] = 0
        transition /= transition.sum(axis=1, keepdims=True)
    run = run_ecm(problem, model, start, settings.tol, settings.max_iter)
    return judged(problem, run, settings.design.chain, True) if run.is_sound else run
