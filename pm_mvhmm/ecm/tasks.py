"""The unit of work of a search: race some starts of one model, and polish the winner.

An outcome depends on the problem and the task alone, so tasks may run anywhere, in any order.
"""

import math
from typing import NamedTuple

import numpy as np

from pm_mvhmm.ecm.estimate import CONVERGED, DEGENERATE, Model, Settings
from pm_mvhmm.ecm.moves import shaken, starts_from
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run, resume, run_ecm, try_out
from pm_mvhmm.ecm.starts import clustered_starts, fresh_starts

#: Runs whose objectives differ by less have reached the same optimum.
SAME_OPTIMUM = 0.1

_RACE_TOL = 2e-6  # enough to tell the optima apart
_HEAT_ITERATIONS = 4


class Task(NamedTuple):
    """What to try for one model."""

    model: Model
    objective: float = -math.inf  # the best so far
    n_fresh: int = 0  # random starts
    sources: tuple[Run, ...] = ()  # results to make starts from
    exact: tuple[np.ndarray, ...] = ()  # vectors to start from as they are
    effort: int = 1  # finalists from each group of starts, and splits of each state
    heat_only: bool = False  # the paper's short-EM: one iteration from each start, and no more
    on_pilot: bool = False

    def part_of(self, problem: Problem) -> Problem:
        """Return what the task works on: `problem`, or its pilot."""
        return problem.pilot if self.on_pilot and problem.pilot else problem


class Outcome(NamedTuple):
    """What came of a task."""

    best: Run | None  # a sound run that beats the best so far, or else a degenerate one, if any
    n_starts: int
    optima: tuple[float, ...]  # the objectives at which sound runs converged


def perform(problem: Problem, settings: Settings, round_number: int, task: Task) -> Outcome:
    """Carry out `task`.

    A numerical failure comes back as a degenerate run. An exception says nothing of the model, so
    none is caught: a search that went on without this task could rank the models wrongly.
    """
    model, problem = task.model, task.part_of(problem)
    name = [model.n_states, *(model.structure + model.emission).encode()]
    rng = np.random.default_rng([settings.random_seed or 0, round_number, *name])
    if task.heat_only:
        return _short_runs(problem, task, rng)
    if settings.search == "thorough":
        return _Race(problem, settings, task).hold(_groups(problem, task, rng), rng)
    run = run_ecm(problem, model, task.exact[0], settings.tol, settings.max_iter)
    return Outcome(run, 1, (run.objective,))


def _short_runs(problem: Problem, task: Task, rng: np.random.Generator) -> Outcome:
    kinds = (fresh_starts, clustered_starts)
    starts = [s for kind in kinds for s in kind(problem, task.model, task.n_fresh // 2, rng)]
    return Outcome(_heat(problem, task.model, starts, 1)[0], len(starts), ())


def _groups(problem: Problem, task: Task, rng: np.random.Generator) -> list[list[np.ndarray]]:
    """Return the starts of a race, with those of one origin together."""
    groups = [[start] for start in task.exact]
    for source in task.sources:
        groups.append(list(starts_from(problem, source, task.model.n_states, task.effort, rng)))
    return [*groups, list(fresh_starts(problem, task.model, task.n_fresh, rng))]


def _heat(problem: Problem, model: Model, starts: list[np.ndarray], n_iter: int) -> list[Run]:
    """Run each start briefly, and put the most promising first."""
    runs = [try_out(problem, model, start, _RACE_TOL, n_iter) for start in starts]
    return sorted(runs, key=lambda run: (not run.is_sound, -run.objective))


class _Race:
    """Runs at a loose tolerance, each abandoned once it cannot catch up with the best so far."""

    def __init__(self, problem: Problem, settings: Settings, task: Task) -> None:
        self.problem, self.settings, self.task = problem, settings, task
        self.finished: list[Run] = []
        self.leader: Run | None = None

    def hold(self, groups: list[list[np.ndarray]], rng: np.random.Generator) -> Outcome:
        """Race the most promising starts of each group."""
        n_starts = sum(map(len, groups))
        for group in groups:
            if len(group) == 1:
                self._start(group[0])
            else:
                self._finish_best_of(group)
        if self.leader and self.task.model.n_states > 1:
            self._start(shaken(self.problem, self.leader, rng))
            n_starts += 1
        best = self._polished_winner() or self._best_degenerate()
        optima = tuple(run.objective for run in self.finished if run.status == CONVERGED)
        return Outcome(best, n_starts, optima)

    def _limits(self) -> tuple[float, int, float]:
        lead = (self.leader or self.task).objective
        return max(_RACE_TOL, self.settings.tol), self.settings.max_iter, lead - SAME_OPTIMUM

    def _start(self, start: np.ndarray) -> None:
        self._record(run_ecm(self.problem, self.task.model, start, *self._limits()))

    def _finish_best_of(self, group: list[np.ndarray]) -> None:
        n_iter, n_places = min(_HEAT_ITERATIONS, self.settings.max_iter), self.task.effort
        for entrant in _heat(self.problem, self.task.model, group, n_iter):
            self._record(resume(self.problem, entrant, *self._limits()))
            n_places -= self.finished[-1].status != DEGENERATE  # Such a one gives up its place.
            if n_places == 0:
                return

    def _record(self, run: Run) -> None:
        self.finished.append(run)
        if run.is_sound and run.objective > (self.leader or self.task).objective:
            self.leader = run

    def _polished_winner(self) -> Run | None:
        """Converge the best run in full; or, should it degenerate then, the next."""
        tol, max_iter = self.settings.tol, self.settings.max_iter
        self.finished.sort(key=lambda run: -run.objective)
        for place, run in enumerate(self.finished):
            if run.is_sound and run.objective > self.task.objective:
                if tol < _RACE_TOL:
                    run = self.finished[place] = resume(self.problem, run, tol, max_iter)
                if run.is_sound:
                    return run
        return None

    def _best_degenerate(self) -> Run | None:
        degenerate = [run for run in self.finished if run.status == DEGENERATE]
        return max(degenerate, key=lambda run: (len(run.trace) > 0, run.objective), default=None)
