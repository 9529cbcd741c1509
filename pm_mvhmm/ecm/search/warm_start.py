"""ECM from given parameters: a user's own, or the estimate behind a bootstrap's replicate.

These are often an earlier fit's, and maximum likelihood leaves some on a bound: a first state or a
transition that never occurred, or a heavy-tailed state without outliers. ECM seldom leaves such a
bound, whatever the new data say. So a start that lies on one is also run from inside it.
"""

from dataclasses import replace

import numpy as np

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.estimate import DEFAULT_MAX_ITER, DEFAULT_TOL, Settings
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run, Runner, run_ecm
from pm_mvhmm.ecm.search.class_starts import Groups
from pm_mvhmm.ecm.search.final_estimates import judged
from pm_mvhmm.ecm.search.grid import simplest
from pm_mvhmm.ecm.search.optima import ModelRecord
from pm_mvhmm.ecm.search.plan import SHORTFALL, Performer, SearchState
from pm_mvhmm.ecm.search.split_merge import off_the_bounds
from pm_mvhmm.ecm.search.tasks import Task
from pm_mvhmm.model.classes.part import ONE_CLASS
from pm_mvhmm.model.parameters import Model, Parameters
from pm_mvhmm.model.zeros import Zeros
from pm_mvhmm.support.messages import warn

_WORTH_A_WARNING = 2.0  # Allowing a transition that never occurs can gain less by chance.
_N_DIVISIONS, _N_SHORT = 12, 10  # of the units, and iterations by which to rank those


def run_from(
    problem: Problem,
    model: Model,
    init: Parameters,
    holds_zeros: bool,
    settings: Settings,
    perform: Performer,
) -> SearchState:
    """Run `model` from `init`. Unless it `holds_zeros`, its chain may leave them."""
    start = vectors.from_parameters(problem, init)
    if init.model.classes != model.classes:
        start = _with_classes(replace(problem, whole=None), model, start)
    tasks = [Task(model, exact=(start,))]
    if settings.tol > 0 and (inside := off_the_bounds(problem, model, start)) is not None:
        tasks.append(Task(model, exact=(inside,)))
    records = [ModelRecord() for _ in tasks]
    for record, outcome in zip(records, perform("Fitting", tasks), strict=True):
        record.add(problem, outcome)
    given, freed = records[0], records[-1]
    if not freed.objective > given.objective + SHORTFALL:
        return {model: given}
    if not holds_zeros:
        return {model: freed}
    if given.best and freed.objective > given.objective + _WORTH_A_WARNING:
        warn(
            "`init` has zeros in `transition`, and they hold. With every first state and move "
            f"allowed, the objective is {freed.objective - given.objective:.1f} higher. If the "
            "zeros are not meant, replace them by 1e-12, or fit without `init`."
        )
    return {model: given}


def _with_classes(problem: Problem, model: Model, start: np.ndarray) -> np.ndarray:
    """Give the classes of `model` to a `start` that has none. ECM could not part equal ones."""
    groups = Groups(problem, model._replace(classes=ONE_CLASS), start, model.classes)
    runner, rng = Runner(problem, model), np.random.default_rng(0)
    starts = [groups.afresh(kind, rng) for kind in range(_N_DIVISIONS)]
    runs = [runner.begin(each, 0.0, _N_SHORT) for each in starts]
    return starts[np.argmax([run.objective if run.is_sound else -np.inf for run in runs])]


def to_convergence(settings: Settings) -> Settings:
    """Tighten a loose stopping rule. A refit that stops early stays too near its start."""
    tol = min(settings.tol or DEFAULT_TOL, DEFAULT_TOL)
    return replace(settings, tol=tol, max_iter=max(settings.max_iter, DEFAULT_MAX_ITER))


def start_inside(problem: Problem, estimate: Parameters, zeros: Zeros) -> np.ndarray:
    """Return the vector of `estimate`, from just inside any bound but its fixed `zeros`."""
    model, start = estimate.model, vectors.from_parameters(problem, estimate)
    if (inside := off_the_bounds(problem, model, start)) is None:
        return start
    params = vectors.view(problem, inside, model)
    for name, is_fixed in zeros.items():
        probs = getattr(params, name)
        probs[is_fixed] = 0
        probs /= probs.sum(axis=-1, keepdims=True)
    return inside


def refit(
    problem: Problem,
    estimate: Parameters,
    zeros: Zeros,
    settings: Settings,
    start: np.ndarray | None = None,
) -> Run:
    """Fit the model of `estimate` anew. Problems in the same units can share their `start`."""
    model = simplest(estimate.model, problem.shape)
    start = start_inside(problem, estimate, zeros) if start is None else start
    run = run_ecm(problem, model, start, settings.tol, settings.max_iter)
    return judged(problem, run, zeros, True) if run.is_sound else run
