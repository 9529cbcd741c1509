"""Runs of ECM on the whole of a chunked panel. Those of several models share each pass."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, Final

import numpy as np
from rich.progress import Progress

from pm_mvhmm.ecm import loop
from pm_mvhmm.ecm.chunks.steps import Steps
from pm_mvhmm.ecm.chunks.sums import Request, Sums
from pm_mvhmm.ecm.estimate import Settings
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Runner
from pm_mvhmm.ecm.search import tasks as of_tasks
from pm_mvhmm.ecm.search.tasks import Outcome, Task
from pm_mvhmm.model.chain import ChainSums
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.survey import Survey

_MOST_AT_ONCE: Final = 64  # models
_MOST_RETREATS: Final = 6
_POLL_SECONDS: Final = 0.2


class WholePanel:
    """The panel of a `survey`. Its `problem` is that of the sample, but runs on all the units."""

    def __init__(
        self,
        survey: Survey,
        sample: Problem,
        passes: Callable[[Sequence[Request]], list[Sums]],
        progress: Progress | None,
    ) -> None:
        self.size, self._passes, self._progress = survey.size, passes, progress
        self.log_jacobian = -float((survey.cell_weights * np.log(sample.scales.cells)).sum())
        self.problem = replace(sample, pilot=None, whole=self)
        self._asked: SimpleQueue[Any] | None = None  # while tasks run side by side
        self._n_rounds = self._n_passes = 0

    def iterate(self, runner: Runner, stopping: loop.Stopping) -> tuple[Any, ...]:
        """Do as the compiled loop does, on the workspace of `runner`."""

        def expect(spec: Any, params: Any, *_: Any) -> Sums:
            return self._sums(runner.model, params.vector)

        def path_entropy(spec: Any, params: Any, sums: Sums, tables: Any) -> float:
            return sums.entropy

        iterate = loop.made_of(expect, path_entropy, Steps(runner), _MOST_RETREATS)
        return iterate(runner.workspace, stopping)

    def chain_sums(self, model: Model, vector: np.ndarray) -> ChainSums:
        """Return those of a chain with terms."""
        return self._sums(model, vector).chain

    def perform(self, settings: Settings, stage: str, tasks: list[Task]) -> list[Outcome]:
        """Return the outcomes of a round of `tasks`."""
        self._n_rounds += 1
        job, outcomes = partial(of_tasks.perform, settings, self._n_rounds, self.problem), []
        for first in range(0, len(tasks), _MOST_AT_ONCE):
            some = tasks[first : first + _MOST_AT_ONCE]
            outcomes += self._side_by_side(job, some, first, len(tasks))
        return outcomes

    def _side_by_side(
        self, job: Callable[[Task], Outcome], tasks: list[Task], n_done: int, n_all: int
    ) -> list[Outcome]:
        """Run each task on a thread, and take a pass whenever all that are left wait for one."""
        asked = self._asked = SimpleQueue()
        with ThreadPoolExecutor(len(tasks), thread_name_prefix="pm-mvhmm") as threads:
            try:
                futures = [threads.submit(job, task) for task in tasks]
                for future in futures:
                    future.add_done_callback(lambda _: asked.put(None))
                waiting: list[Any] = tasks
                while waiting := [each for _ in waiting if (each := self._next(asked))]:
                    self._show(n_done + len(tasks) - len(waiting), n_all)
                    found = self._passes([request for request, _ in waiting])
                    for (_, reply), sums in zip(waiting, found, strict=True):
                        reply.put(sums)
            except BaseException:
                self.problem.interrupt[0] = True
                raise
        self._asked = None
        return [future.result() for future in futures]

    def _sums(self, model: Model, vector: np.ndarray) -> Sums:
        request, reply = (model, vector.copy()), SimpleQueue[Sums]()
        if self._asked is None:
            return self._passes([request])[0]
        self._asked.put((request, reply))
        return self._next(reply)

    def _next(self, queue: SimpleQueue[Any]) -> Any:
        while not self.problem.interrupt[0]:
            try:
                return queue.get(timeout=_POLL_SECONDS)
            except Empty:
                continue
        raise CancelledError

    def _show(self, n_done: int, n_tasks: int) -> None:
        self._n_passes += 1
        if self._progress:
            stage, bar = f"Pass {self._n_passes}", self._progress.task_ids[0]
            self._progress.update(bar, description=stage, completed=n_done, total=n_tasks)
