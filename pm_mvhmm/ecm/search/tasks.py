"""The unit of work of a search: try several starts of one model, and converge the best.

An outcome depends on the problem and the task alone, so tasks may run anywhere, in any order.
"""

import math
from typing import NamedTuple

import numpy as np

from pm_mvhmm.ecm.estimate import CONVERGED, DEGENERATE, Settings
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run, Runner, Target, run_ecm
from pm_mvhmm.ecm.search.assignments import assignments
from pm_mvhmm.ecm.search.class_starts import class_starts, regrouped
from pm_mvhmm.ecm.search.split_merge import perturbed, starts_from, with_random_chain
from pm_mvhmm.ecm.search.starts import clustered_starts, fresh_starts
from pm_mvhmm.model.parameters import Model

#: Runs whose objectives differ by less have reached the same optimum.
SAME_OPTIMUM = 0.1

_ASSIGNMENTS = 6  # of one start, for each step of effort
_MOST_ASSIGNED = 2  # starts of a group
_CHAIN_RESTARTS = 12  # for each step of effort beyond 1


class _Patience(NamedTuple):
    """How long runs go on before they are compared. Only the best is then converged in full."""

    n_short: int  # iterations by which the starts of a group are ranked
    tol: float
    horizon: float  # as in `Target`
    window: int
    n_perturbed: int = 1  # restarts from near a new optimum
    finishes_all: bool = True  # of the starts that are alone in their group; or only the best


_PATIENT = _Patience(4, 2e-6, 30.0, 4)  # enough to tell all the optima apart
_HASTY = _Patience(2, 1e-4, 6.0, 1)
# Haste on a small panel, where runs often rest on the way, and optima lie close together.
_BRISK = _Patience(2, 2e-5, 30.0, 2, 2, False)


class Task(NamedTuple):
    """What to try for one model."""

    model: Model
    objective: float = -math.inf  # the best so far
    n_fresh: int = 0  # random starts
    sources: tuple[Run, ...] = ()  # results to make starts from
    exact: tuple[np.ndarray, ...] = ()  # vectors to start from as they are
    effort: int = 1  # `n_repeats`, or 0 for one in haste
    short_runs_only: bool = False  # the paper's short-EM: just one iteration from each start
    on_pilot: bool = False

    def patience(self, problem: Problem) -> _Patience:
        """Say how long its runs go on."""
        return _PATIENT if self.effort else _BRISK if problem.is_small else _HASTY

    @property
    def n_repeats(self) -> int:
        """The number of runs to finish from each group, and of splits of each state."""
        return max(self.effort, 1)

    def part_of(self, problem: Problem) -> Problem:
        """Return what the task works on: `problem`, or its pilot."""
        return problem.pilot if self.on_pilot and problem.pilot else problem


class Outcome(NamedTuple):
    """What came of a task."""

    best: Run | None  # a sound run that beats the best so far, or else a degenerate one, if any
    n_starts: int
    optima: tuple[float, ...]  # the objectives at which sound runs converged


def perform(settings: Settings, round_number: int, problem: Problem, task: Task) -> Outcome:
    """Carry out `task`.

    A numerical failure comes back as a degenerate run. An exception says nothing of the model, so
    none is caught: a search that went on without this task could rank the models wrongly.
    """
    model, problem = task.model, task.part_of(problem)
    name = [model.n_states, *(model.structure + model.emission).encode()]
    name += "".join(model.terms.words + model.classes.words).encode()
    if model.terms.of_chain:
        name.append(1)
    rng = np.random.default_rng([settings.random_seed or 0, round_number, *name])
    if task.short_runs_only:
        return _best_short_run(problem, task, rng)
    if settings.search == "thorough":
        return _Multistart(problem, settings, task).run(_groups(problem, task, rng), rng)
    run = run_ecm(problem, model, task.exact[0], settings.tol, settings.max_iter)
    return Outcome(run, 1, (run.objective,))


def _best_short_run(problem: Problem, task: Task, rng: np.random.Generator) -> Outcome:
    kinds = (fresh_starts, clustered_starts)
    starts = [s for kind in kinds for s in kind(problem, task.model, task.n_fresh // 2, rng)]
    starts += [each for group in _assigned(problem, task, [starts], rng) for each in group]
    return Outcome(_ranked_short_runs(Runner(problem, task.model), starts, 1)[0], len(starts), ())


def _groups(problem: Problem, task: Task, rng: np.random.Generator) -> list[list[np.ndarray]]:
    """Return the starts of a task, with those of one origin together."""
    groups = [[start] for start in task.exact]
    for source in task.sources:
        make = starts_from if source.model.classes == task.model.classes else class_starts
        groups.append(list(make(problem, source, task.model, task.n_repeats, rng)))
    if not task.patience(problem).finishes_all:
        single = [group[0] for group in groups if len(group) == 1]
        groups = [single, *(group for group in groups if len(group) > 1)]
    groups.append(list(fresh_starts(problem, task.model, task.n_fresh, rng)))
    return groups + _assigned(problem, task, groups, rng)


def _assigned(
    problem: Problem, task: Task, groups: list[list[np.ndarray]], rng: np.random.Generator
) -> list[list[np.ndarray]]:
    """Return the best starts of each group under other numberings, if the constraints tell any."""
    model = task.model
    if not (model.constraints.orders_the_states and model.n_states > 1):
        return []
    free, count = Runner(problem, model.unordered), _ASSIGNMENTS * task.n_repeats
    ranked = (_ranked_short_runs(free, group, task.patience(problem).n_short) for group in groups)
    return [
        assignments(free, run, model, count, rng)
        for runs in ranked
        for run in runs[: min(task.n_repeats, _MOST_ASSIGNED)]
        if run.is_sound
    ]


def _ranked_short_runs(runner: Runner, starts: list[np.ndarray], n_iter: int) -> list[Run]:
    """Run each start briefly, and put the most promising first."""
    runs = [runner.begin(start, _PATIENT.tol, n_iter) for start in starts]
    return sorted(runs, key=lambda run: (not run.is_sound, -run.objective))


class _Multistart:
    """Runs at a loose tolerance, each abandoned once it cannot catch up with the best so far."""

    def __init__(self, problem: Problem, settings: Settings, task: Task) -> None:
        self.problem, self.settings, self.task = problem, settings, task
        self.runner, self.patience = Runner(problem, task.model), task.patience(problem)
        self.finished: list[Run] = []
        self.best: Run | None = None

    def run(self, groups: list[list[np.ndarray]], rng: np.random.Generator) -> Outcome:
        """Finish the most promising starts of each group."""
        n_starts = sum(map(len, groups))
        for group in groups:
            if len(group) == 1:
                self._start(group[0])
            else:
                self._finish_best_of(group)
        if self.best and self.task.model.n_states > 1:
            for _ in range(self.patience.n_perturbed):
                self._start(perturbed(self.problem, self.best, rng))
                n_starts += 1
        if self.task.model.classes and self.task.effort > 1:
            n_starts += self._regroup(rng)
        if self.task.model.terms.of_chain and self.task.model.n_states > 1:
            n_starts += self._restart_chain(rng)
        result = self._converged_best() or self._best_degenerate()
        optima = tuple(run.objective for run in self.finished if run.status == CONVERGED)
        return Outcome(result, n_starts, optima)

    def _regroup(self, rng: np.random.Generator) -> int:
        """Divide the best run's units in other ways while that gains, and return in how many."""
        count, objective = 0, self.task.objective
        while self.best and self.best.objective > objective + SAME_OPTIMUM:
            objective, starts = self.best.objective, list(regrouped(self.problem, self.best, rng))
            self._finish_best_of(starts)
            count += len(starts)
        return count

    def _restart_chain(self, rng: np.random.Generator) -> int:
        """Try other slopes on the chain of the best run so far, and return how many."""
        sound = [run for run in self.finished if run.is_sound]
        if not sound or self.problem.prior.active:  # A prior leaves no move separated.
            return 0
        first = max(sound, key=lambda run: run.objective)
        count = _CHAIN_RESTARTS * (self.task.n_repeats - 1)
        for _ in range(count):
            self._start(with_random_chain(self.problem, self.best or first, rng))
        return count

    def _limits(self) -> tuple[float, int, Target]:
        _, tol, horizon, window, *_ = self.patience
        target = Target((self.best or self.task).objective - SAME_OPTIMUM, horizon, window)
        return max(tol, self.settings.tol), self.settings.max_iter, target

    def _start(self, start: np.ndarray) -> None:
        self._record(self.runner.run(start, *self._limits()))

    def _finish_best_of(self, group: list[np.ndarray]) -> None:
        n_iter = min(self.patience.n_short, self.settings.max_iter)
        n_wanted = self.task.n_repeats
        for candidate in _ranked_short_runs(self.runner, group, n_iter):
            self._record(self.runner.resume(candidate, *self._limits()))
            n_wanted -= self.finished[-1].status != DEGENERATE  # A degenerate run does not count.
            if n_wanted == 0:
                return

    def _record(self, run: Run) -> None:
        self.finished.append(run)
        if run.is_sound and run.objective > (self.best or self.task).objective:
            self.best = run

    def _converged_best(self) -> Run | None:
        """Converge the best run in full; or, should it degenerate then, the next."""
        tol, max_iter = self.settings.tol, self.settings.max_iter
        self.finished.sort(key=lambda run: -run.objective)
        for place, run in enumerate(self.finished):
            if run.is_sound and run.objective > self.task.objective:
                if tol < self.patience.tol:
                    run = self.finished[place] = self.runner.resume(run, tol, max_iter)
                if run.is_sound:
                    return run
        return None

    def _best_degenerate(self) -> Run | None:
        degenerate = [run for run in self.finished if run.status == DEGENERATE]
        return max(degenerate, key=lambda run: (len(run.trace) > 0, run.objective), default=None)
