"""Performing a search's rounds: from the checkpoint where it has them, with a progress bar."""

import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from rich.progress import Progress

from pm_mvhmm.ecm.estimate import Settings
from pm_mvhmm.ecm.execution.checkpoint import Checkpoint
from pm_mvhmm.ecm.execution.workers import Workers
from pm_mvhmm.ecm.search.tasks import Outcome, Task, perform

_SECONDS_BETWEEN_WRITES = 0.5


@dataclass
class Rounds:
    """Numbers the rounds, since a task's random draws and its place in a checkpoint follow that."""

    workers: Workers
    settings: Settings
    checkpoint: Checkpoint | None
    progress: Progress | None
    number: int = 0

    def perform(self, stage: str, tasks: list[Task]) -> list[Outcome]:
        """Return the outcomes of `tasks`, in their order."""
        self.number += 1
        outcomes = dict(self._stored(tasks))
        # The slowest go first, so that no worker is left with a long one at the end.
        places = sorted(
            range(len(tasks)), key=lambda i: (-tasks[i].effort, -tasks[i].model.n_states)
        )
        to_do = {place: tasks[place] for place in places if place not in outcomes}
        job = partial(perform, self.settings, self.number)
        unsaved: list[tuple[Task, Outcome]] = []
        last_write = time.monotonic()
        try:
            with closing(self.workers.perform(job, to_do)) as arrivals:
                self._show(stage, len(outcomes), len(tasks))
                for place, outcome in arrivals:
                    outcomes[place] = outcome
                    unsaved.append((tasks[place], outcome))
                    self._show(stage, len(outcomes), len(tasks))
                    if time.monotonic() > last_write + _SECONDS_BETWEEN_WRITES:
                        self._save(unsaved)
                        last_write = time.monotonic()
        finally:
            self._save(unsaved)
        return [outcomes[place] for place in range(len(tasks))]

    def finish(self, n_models: int) -> None:
        """Leave the bar full."""
        self._show("Fitted", n_models, n_models, is_last=True)

    def _stored(self, tasks: list[Task]) -> Iterator[tuple[int, Outcome]]:
        for place, task in enumerate(tasks):
            outcome = self.checkpoint.read(self.number, task) if self.checkpoint else None
            if outcome:
                yield place, outcome

    def _save(self, outcomes: list[tuple[Task, Outcome]]) -> None:
        if self.checkpoint and outcomes:
            self.checkpoint.write(self.number, outcomes)
        outcomes.clear()

    def _show(self, stage: str, n_done: int, n_tasks: int, is_last: bool = False) -> None:
        # A bar that fills stops its clock.
        if self.progress and (n_done < n_tasks or is_last):
            bar = self.progress.task_ids[0]
            self.progress.update(bar, description=stage, completed=n_done, total=n_tasks)
