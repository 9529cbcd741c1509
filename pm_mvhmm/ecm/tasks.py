"""The unit of work of a search: race some starts of one model, and polish the winner.

An outcome depends on the problem and the task alone, so tasks may run anywhere, in any order.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pm_mvhmm.ecm.estimate import CONVERGED, DEGENERATE, Model, Settings
from pm_mvhmm.ecm.moves import starts_from
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run, resume, run_ecm
from pm_mvhmm.ecm.starts import fresh_starts

#: Runs whose objectives differ by less have reached the same optimum.
SAME_OPTIMUM = 0.1

_RACE_TOL = 2e-6  # enough to tell the optima apart
_HEAT_ITERATIONS = 4


class Task(NamedTuple):
    """What to try for one model."""

    model: Model
    to_beat: float = -math.inf  # the best objective so far
    n_fresh: int = 0  # random starts
    sources: tuple[Run, ...] = ()  # results to make starts from
    exact: tuple[np.ndarray, ...] = ()  # vectors to start from as they are
    effort: int = 1  # finalists from each group of starts, and splits of each state
    heat_only: bool = False  # the paper's short-EM: one iteration from each start, and no more
    on_pilot: bool = False


class Outcome(NamedTuple):
    """What came of a task."""

    best: Run | None  # a sound run that beats `to_beat`, or else a degenerate one, if any
    n_starts: int
    optima: tuple[float, ...]  # the objectives at which sound runs converged
    error: str = ""


def perform(problem: Problem, settings: Settings, round_number: int, task: Task) -> Outcome:
    """Carry out `task`. An error is reported in the outcome, so that other models go on."""
    name = [task.model.n_states, *(task.model.structure + task.model.emission).encode()]
    rng = np.random.default_rng([settings.random_seed or 0, round_number, *name])
    if task.on_pilot and problem.pilot:
        problem = problem.pilot
    try:
        if task.heat_only:
            runs = _heat(problem, task.model, _fresh(problem, task, rng), 1)
            return Outcome(runs[0], len(runs), ())
        return _race(problem, settings, task, rng)
    except (ArithmeticError, ValueError, MemoryError) as error:
        return Outcome(None, 0, (), f"{type(error).__name__}: {error}")


def _fresh(problem: Problem, task: Task, rng: np.random.Generator) -> Iterator[np.ndarray]:
    return fresh_starts(problem, task.model, task.n_fresh, rng)


def _heat(problem: Problem, model: Model, starts: Iterable[np.ndarray], n_iter: int) -> list[Run]:
    """Run each start briefly, and put the most promising first."""
    runs = [run_ecm(problem, model, start, _RACE_TOL, n_iter) for start in starts]
    return sorted(runs, key=lambda run: (not run.is_sound, -run.objective))


def _race(problem: Problem, settings: Settings, task: Task, rng: np.random.Generator) -> Outcome:
    model, max_iter, tol = task.model, settings.max_iter, max(_RACE_TOL, settings.tol)
    if settings.search != "thorough":  # There is one run, and no race.
        run = run_ecm(problem, model, task.exact[0], settings.tol, max_iter)
        return Outcome(run, 1, (run.objective,))
    groups = [[start] for start in task.exact]
    groups += [
        list(starts_from(problem, source, model.n_states, task.effort, rng))
        for source in task.sources
    ]
    groups.append(list(_fresh(problem, task, rng)))

    finished: list[Run] = []
    lead = task.to_beat
    for group in groups:
        n_wanted = task.effort
        n_iter = min(_HEAT_ITERATIONS, max_iter) if len(group) > 1 else 0
        entrants = _heat(problem, model, group, n_iter) if n_iter else group
        for entrant in entrants:
            target = lead - SAME_OPTIMUM
            if isinstance(entrant, np.ndarray):
                run = run_ecm(problem, model, entrant, tol, max_iter, target)
            else:
                run = resume(problem, entrant, tol, max_iter, target)
            finished.append(run)
            lead = max(lead, run.objective) if run.is_sound else lead
            # A degenerate finalist gives its place to the next.
            n_wanted -= run.status != DEGENERATE
            if n_wanted == 0:
                break

    best = _polish_winner(problem, settings, finished, task.to_beat)
    optima = tuple(run.objective for run in finished if run.status == CONVERGED)
    return Outcome(best, sum(map(len, groups)), optima)


def _polish_winner(
    problem: Problem, settings: Settings, finished: list[Run], to_beat: float
) -> Run | None:
    """Converge the best of the `finished` runs in full. It replaces its entry there."""
    finished.sort(key=lambda run: -run.objective)
    for place, run in enumerate(finished):
        if run.is_sound and run.objective > to_beat:
            if settings.tol < _RACE_TOL:
                finished[place] = resume(problem, run, settings.tol, settings.max_iter)
            if finished[place].is_sound:
                return finished[place]
    degenerate = [run for run in finished if run.status == DEGENERATE]
    return max(degenerate, key=lambda run: (len(run.trace) > 0, run.objective), default=None)
