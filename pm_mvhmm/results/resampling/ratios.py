"""The likelihood-ratio statistics of panels that are simulated from the smaller of two models."""

from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from pm_mvhmm.ecm.driver import compile_parts, require_room
from pm_mvhmm.ecm.estimate import Settings
from pm_mvhmm.ecm.execution.workers import Resources
from pm_mvhmm.ecm.problem import Problem, prepare
from pm_mvhmm.ecm.run import Run
from pm_mvhmm.ecm.search.grid import simplest
from pm_mvhmm.ecm.search.plan import paper_search, thorough_search
from pm_mvhmm.ecm.search.tasks import Outcome, Task, perform
from pm_mvhmm.ecm.search.warm_start import refit
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.resampling.refits import perform_replicates
from pm_mvhmm.results.resampling.replicate import Original
from pm_mvhmm.results.resampling.scheme import PARAMETRIC
from pm_mvhmm.support.messages import warn

_FRESH_STARTS = 10  # for the smaller model, besides the truth
_EFFORT = 2


def simulated_statistics(
    smaller: Fitted, larger: Fitted, n_draws: int, resources: Resources, seed: int
) -> np.ndarray:
    """Return those of the replicates in which the smaller model has an estimate, (draw,)."""
    # The larger has every regressor, and any entries that matter.
    original = Original.of(larger, PARAMETRIC, None, seed)._replace(params=smaller.params)
    search = "paper" if larger.settings.search == "paper" else "thorough"
    require_room(original.scored, original.regressors, [larger.model], resources)
    compile_parts(_problem(original, larger.model), [smaller.model, larger.model])
    job = partial(_statistic, larger.model, search)
    found = perform_replicates(job, original, n_draws, resources)
    if reasons := [each for each in found if isinstance(each, str)]:
        failure = (
            f"In {len(reasons):,} of {n_draws:,} simulated panels, the smaller model has no "
            f"estimate. {reasons[0]}"
        )
        if len(reasons) == n_draws:
            raise ValueError(failure)
        warn(f"{failure} The p-value is of the rest.")
    return np.array([each for each in found if not isinstance(each, str)])


def _problem(original: Original, larger: Model, pilot_seed: int | None = None) -> Problem:
    models = [original.params.model, larger]
    problem = prepare(original.scored, None, pilot_seed, original.regressors, models)
    return problem.with_interrupt(original.interrupt)


def _statistic(larger: Model, search: str, original: Original, number: int) -> float | str:
    """Simulate a panel and fit both models, or say why the smaller cannot be fitted."""
    rng = original.rng(number)
    try:
        y, regressors = original.simulated(rng)
    except ValueError as overflow:  # of explosive lags
        return str(overflow)
    seed = int(rng.integers(2**32))
    pilot_seed = seed if search == "thorough" else None
    problem = _problem(original._replace(scored=y, regressors=regressors), larger, pilot_seed)
    settings = replace(original.settings, search="thorough", random_seed=seed)

    inner = refit(problem, original.params, {}, settings)
    task = Task(inner.model, inner.objective if inner.is_usable else -np.inf, _FRESH_STARTS)
    inner = _best(inner, perform(settings, 0, problem, task).best)
    if not inner.is_usable:
        return inner.reason

    # A search that was weaker than the user's would make the test reject too often.
    larger = simplest(larger, problem.shape)
    outer = _searched(problem, larger, replace(settings, search=search))
    # The larger model contains the smaller's optimum, and so scores at least that.
    best = max(inner.objective, outer.objective if outer else -np.inf)
    more_states = larger.n_states - inner.model.n_states
    if best == inner.objective and more_states <= (larger.classes == inner.model.classes):
        onward = perform(settings, 0, problem, Task(larger, best, sources=(inner,), effort=_EFFORT))
        best = _best(inner, onward.best).objective
    return 2 * (best - inner.objective)


def _best(run: Run, better: Run | None) -> Run:
    return better if better and better.is_sound else run


def _searched(problem: Problem, model: Model, settings: Settings) -> Run | None:
    """Return the best sound run that `fit` would find."""
    rounds = count(1)

    def perform_all(_: str, tasks: list[Task]) -> list[Outcome]:
        number = next(rounds)
        return [perform(settings, number, problem, task) for task in tasks]

    if settings.search == "paper":
        best = paper_search(problem, [model], perform_all)[model].best
    else:
        best = thorough_search(problem, [model], perform_all, "bic")[model].best
    return best.run if best else None
