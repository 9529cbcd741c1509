"""Which starts to try for which models, round after round.

Each round is planned from the outcomes of those before it, and from nothing else. So the result
is the same for any number of workers, and a checkpoint need only replay outcomes.
"""

import math
from collections.abc import Callable, Iterable
from itertools import product

import numpy as np

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.degeneracy.rules import reason_infeasible
from pm_mvhmm.ecm.estimate import Criteria
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run
from pm_mvhmm.ecm.search.grid import (
    SEED_STRUCTURES,
    Grid,
    as_normal,
    level_of,
    simplest,
    sources_of_classes,
)
from pm_mvhmm.ecm.search.optima import ModelRecord, Optimum, Tried
from pm_mvhmm.ecm.search.split_merge import loosened, off_the_bounds
from pm_mvhmm.ecm.search.tasks import Outcome, Task
from pm_mvhmm.model.parameters import Model

#: Performs a round of tasks, described by a few words, and returns their outcomes in order.
Performer = Callable[[str, list[Task]], list[Outcome]]
SearchState = dict[Model, ModelRecord]

#: A model that scores this far under one that it contains has not reached its maximum.
SHORTFALL = 0.01

_PAPER_STARTS = 100
_SEED_STARTS = 20
_OWN_STARTS = 5  # for every other model, on a small panel
_LEADER_STARTS = 40
_RETRY_STARTS = 15
_LEADER_EFFORT = 4
_N_LEADERS = 6
_LEADER_MARGIN = 20.0  # in the criterion: a better optimum seldom gains more than this
_FEW_MODELS = 4  # up to this many, each is also fitted with one state fewer and one more
_OUTSIDER_MARGIN = 100.0  # a model this far behind cannot win
_N_MERGING = 10  # the best of a level merge states even as outsiders
_SEED_SWEEPS = 3  # among the seed models alone, so that fewer passing optima spread
_MAX_SWEEPS = 25
# On a small panel every model gets the full effort, up to so many values times models.
_QUICK_GRID = 2**22


def paper_search(problem: Problem, models: list[Model], perform: Performer) -> SearchState:
    """Run every model once, from the best of many one-iteration runs at its number of states."""
    starts = {}
    levels = dict.fromkeys(map(level_of, models))
    for structure in ("VVV-VV", "EII-II"):  # The second, wherever the first cannot be fitted.
        lacking = [level._replace(structure=structure) for level in levels if level not in starts]
        tasks = [
            Task(simplest(model, problem.shape), n_fresh=_PAPER_STARTS, short_runs_only=True)
            for model in lacking
        ]
        for model, outcome in zip(lacking, perform("Short runs", tasks), strict=True):
            if outcome.best and (outcome.best.is_sound or structure == "EII-II"):
                starts[level_of(model)] = (outcome.best.vector,)
    records = {model: ModelRecord() for model in models}
    tasks = [Task(model, exact=starts.get(level_of(model), ())) for model in models]
    _perform_round(problem, records, perform, "Fitting", tasks)
    return records


def thorough_search(
    problem: Problem, models: list[Model], perform: Performer, criterion: str
) -> SearchState:
    """Find the best optimum that we can for each model.

    A neighbour that was not asked for stays in the result if it shows that one of them fell short.
    """
    sweeps = _Sweeps(problem, models, criterion)
    sweeps.run(perform)
    found = dict(sweeps.records)
    if not problem.prior.active:
        normal = dict.fromkeys(map(as_normal, models))
        if lacking := [model for model in normal if model not in found]:
            of_normal = _Sweeps(problem, lacking, criterion)
            of_normal.run(perform)
            found |= {model: of_normal.records[model] for model in lacking}
        better = [as_normal(m) for m in models if best_contained(found, m, [as_normal(m)])]
        models = list(dict.fromkeys([*models, *sweeps.better_contained(), *better]))
    records = {model: found[model] for model in models}
    if problem.pilot:
        on_pilot, records = records, {model: ModelRecord() for model in models}
        tasks = [Task(model, sources=(s.best.run,)) for model, s in on_pilot.items() if s.best]
        _perform_round(problem, records, perform, "Whole panel", tasks)
    retries = [Task(m, n_fresh=_RETRY_STARTS) for m in models if not records[m].best]
    _perform_round(problem, records, perform, "Further starts", retries)
    if not problem.prior.active:
        restore_order(problem, Grid(models, problem.shape), records, perform)
    return records


def carried_over(problem: Problem, on_sample: SearchState, perform: Performer) -> SearchState:
    """Run each model once on the whole of a chunked panel, from its best on the sample."""
    records, tasks = dict(on_sample), []
    for model, record in on_sample.items():
        # A state may have been too small only for the sample.
        run = record.best.run if record.best else record.degenerate
        if run and len(run.trace):
            start = loosened(vectors.view(problem, run.vector.copy(), model))
            records[model] = ModelRecord()
            tasks.append(Task(model, exact=(start,)))
    _perform_round(problem, records, perform, "Whole panel", tasks)
    return records


def _perform_round(
    problem: Problem, records: SearchState, perform: Performer, stage: str, tasks: list[Task]
) -> None:
    for task, outcome in zip(tasks, perform(stage, tasks), strict=True):
        records[task.model].add(problem, outcome)


def best_contained(records: SearchState, model: Model, contained: list[Model]) -> Optimum | None:
    """Return the best optimum among the `contained` models, if it beats that of `model`."""
    better = max((records[other] for other in contained), key=lambda s: s.objective, default=None)
    return (
        better.best if better and better.objective > records[model].objective + SHORTFALL else None
    )


def restore_order(problem: Problem, grid: Grid, records: SearchState, perform: Performer) -> None:
    """Restart each model that scores under one that it contains from there, until none is left."""
    tried: set[tuple[Model, Optimum | None]] = set()
    while True:
        tasks = []
        for model in grid.models:
            nested = best_contained(records, model, grid.nested[model])
            fewer = best_contained(records, model, grid.fewer[model])
            runs = (nested.run,) if nested and (model, nested) not in tried else ()
            exact = tuple(vectors.converted(problem, r.vector, r.model, model) for r in runs)
            sources = (fewer.run,) if fewer and (model, fewer) not in tried else ()
            normal = best_contained(records, model, grid.normal[model])
            if normal and records[model].best and (model, normal) not in tried:
                exact += _heavy_tailed_starts(problem, normal.run, model)
            tried |= {(model, nested), (model, fewer), (model, normal)}
            if exact or sources:
                objective = records[model].objective
                tasks.append(
                    Task(model, objective, sources=sources, exact=exact, effort=_LEADER_EFFORT)
                )
        if not tasks:
            return
        _perform_round(problem, records, perform, "Nesting order", tasks)


def _heavy_tailed_starts(problem: Problem, normal: Run, model: Model) -> tuple[np.ndarray, ...]:
    """Start `model` from a `normal` run: as near as its bounds allow, and from inside them."""
    nearest = vectors.converted(problem, normal.vector, normal.model, model)
    inside = off_the_bounds(problem, model, nearest)
    return (nearest,) if inside is None else (nearest, inside)


def _near(model: Model) -> list[Model]:
    """List `model`, and those with other numbers of states or classes, or fewer terms."""
    sizes = range(model.n_states - 1, model.n_states + 2) if model.n_states > 1 else [1]
    near = [model._replace(n_states=k) for k in sizes]
    near += [model._replace(terms=terms) for terms in model.terms.smaller()]
    if classes := model.classes:
        near += [model._replace(classes=classes.resized(classes.size + by)) for by in (-1, 1)]
        near += sources_of_classes(model)
    return near


def _new_runs(nearby: list[Optimum | None], tried: Tried) -> tuple[Run, ...]:
    return tuple(optimum.run for optimum in nearby if optimum and tried.add_if_new(optimum))


class _Sweeps:
    """Random starts on a few models, whose results then spread to their neighbours."""

    def __init__(self, problem: Problem, wanted: list[Model], criterion: str) -> None:
        self.problem, self.wanted, self.criterion = problem.pilot or problem, wanted, criterion
        self.on_pilot = problem.pilot is not None
        self.seed_models = dict.fromkeys(self._seed_models())
        self.grid = Grid([*wanted, *self.seed_models], problem.shape)
        self.records = {model: ModelRecord() for model in self.grid.models}
        self.scores = dict.fromkeys(self.grid.models, math.inf)
        self.tried_as_leader: dict[Model, Tried] = {}
        self.with_own_starts = set(self.seed_models)
        n_values = self.problem.panel.cells.values.size + self.problem.regressors.size
        self.is_quick = self.problem.is_small and n_values * len(wanted) <= _QUICK_GRID

    def _seed_models(self) -> Iterable[Model]:
        few = self.wanted if len(self.wanted) <= _FEW_MODELS else []
        for wanted in few or dict.fromkeys(map(level_of, self.wanted)):
            structures = (*SEED_STRUCTURES, wanted.structure) if few else SEED_STRUCTURES
            for near, code in product(_near(wanted), structures):
                model = simplest(near._replace(structure=code), self.problem.shape)
                yield from (
                    each
                    for each in (model, model.unordered)
                    if not reason_infeasible(self.problem, each)
                )

    def run(self, perform: Performer) -> None:
        tasks = [
            Task(model, n_fresh=_SEED_STARTS if model.is_mixture else 1, effort=2)
            for model in self.seed_models
        ]
        n_seed_sweeps = 0 if self.is_quick else _SEED_SWEEPS
        for sweep in range(n_seed_sweeps + _MAX_SWEEPS):
            tasks = [task._replace(on_pilot=self.on_pilot) for task in tasks]
            stage = f"Sweep {sweep}" if sweep else "Random starts"
            _perform_round(self.problem, self.records, perform, stage, tasks)
            self.scores |= {task.model: self._score(task.model) for task in tasks}
            # Sweeps stop when no model's neighbours have improved since its last restart.
            tasks = self._next_tasks(self.seed_models) if sweep < n_seed_sweeps else []
            if not (tasks := tasks or self._next_tasks(self.records)):
                return

    def better_contained(self) -> Iterable[Model]:
        """Yield the models that outscore a wanted one that contains them."""
        for model in self.wanted:
            contained = self.grid.nested[model] + self.grid.fewer[model]
            if better := best_contained(self.records, model, contained):
                yield better.run.model

    def _next_tasks(self, models: Iterable[Model]) -> list[Task]:
        scores, is_small = self.scores, self.problem.is_small
        ranked = {
            level: sorted(own, key=scores.__getitem__) for level, own in self.grid.levels.items()
        }
        leaders, tasks = self._leaders(scores), []
        # A model that is far behind on a pilot may still win on the whole panel.
        has_outsiders = leaders and not (self.is_quick or self.on_pilot)
        limit = scores[leaders[0]] + _OUTSIDER_MARGIN if has_outsiders else math.inf
        for model in models:
            record, best_of_level = self.records[model], ranked[level_of(model)][:_N_MERGING]
            is_seed = model in self.seed_models
            is_outsider = scores[model if record.best or is_small else best_of_level[0]] > limit
            is_outsider &= not (is_small and is_seed)
            others = [best_of_level[0], *self.grid.adjacent[model]]
            if not record.best:
                level = self.grid.levels[level_of(model)]
                others += [other for other in level if other in self.seed_models]
            if model.is_mixture:
                others += self.grid.fewer[model]
                # Of all restarts, a merge gains least for its cost.
                if not is_outsider or is_small or is_seed or model in best_of_level:
                    others += self.grid.more[model]
            nearby = [self.records[other].best for other in others]
            task = Task(model, record.objective, effort=0 if is_outsider else 1)
            if is_small and task.effort and model.is_mixture and model not in self.with_own_starts:
                self.with_own_starts.add(model)
                task = task._replace(n_fresh=_OWN_STARTS)
            if model in leaders and model.is_mixture:
                task = self._with_extra_effort(task, nearby)
            else:
                task = task._replace(sources=_new_runs(nearby, record.tried))
            if task.sources or task.n_fresh:
                tasks.append(task)
        return tasks

    def _with_extra_effort(self, task: Task, nearby: list[Optimum | None]) -> Task:
        """Give a leading model many random starts, and restart it from every nearby optimum."""
        n_fresh = 0 if task.model in self.tried_as_leader else _LEADER_STARTS
        sources = _new_runs(nearby, self.tried_as_leader.setdefault(task.model, Tried()))
        return task._replace(sources=sources, n_fresh=n_fresh, effort=_LEADER_EFFORT)

    def _leaders(self, scores: dict[Model, float]) -> list[Model]:
        ranked = sorted((m for m in self.wanted if scores[m] < math.inf), key=scores.__getitem__)
        return [m for m in ranked[:_N_LEADERS] if scores[m] < scores[ranked[0]] + _LEADER_MARGIN]

    def _score(self, model: Model) -> float:
        best = self.records[model].best
        if best is None:
            return math.inf
        n_parameters = model.n_parameters(*self.problem.shape)
        run, n_matrices = best.run, self.problem.size
        criteria = Criteria.of(run.log_likelihood, run.entropy, n_parameters, n_matrices)
        return getattr(criteria, self.criterion)
