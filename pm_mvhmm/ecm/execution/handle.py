"""Getting a problem to each worker once, however many tasks the worker then performs."""

import pickle
import threading
from pathlib import Path
from typing import NamedTuple

from pm_mvhmm.ecm.estimate import Settings
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.search.tasks import Outcome, Task, perform

#: Problems that stay in this process until the search that put them here ends, by token.
HELD: dict[str, Problem] = {}

# No search can tidy up in another process. There, a newly delivered problem replaces the oldest.
_delivered: dict[str, Problem] = {}
_MAX_DELIVERED = 2
_lock = threading.Lock()


class ProblemHandle(NamedTuple):
    """Where a worker can find the problem."""

    token: str
    path: Path | None = None  # a file, for workers on this machine
    problem: Problem | None = None  # enclosed, for a worker that found it nowhere


def perform_batch(
    handle: ProblemHandle, settings: Settings, round_number: int, tasks: list[Task]
) -> list[Outcome] | None:
    """Perform `tasks` on a worker, or return None to ask for the problem to be enclosed."""
    problem = HELD.get(handle.token) or _receive(handle)
    if problem is None:
        return None
    return [perform(problem, settings, round_number, task) for task in tasks]


def _receive(handle: ProblemHandle) -> Problem | None:
    with _lock:
        if handle.token not in _delivered:
            problem = handle.problem
            if problem is None and handle.path and handle.path.exists():
                problem = pickle.loads(handle.path.read_bytes())
            if problem is None:
                return None
            _delivered[handle.token] = problem
            if len(_delivered) > _MAX_DELIVERED:
                del _delivered[next(iter(_delivered))]
        return _delivered[handle.token]
