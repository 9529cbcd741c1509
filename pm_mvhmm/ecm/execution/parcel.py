"""Getting a problem to each worker once, however many tasks the worker then performs."""

import pickle
import threading
from pathlib import Path
from typing import NamedTuple

from pm_mvhmm.ecm.estimate import Settings
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.tasks import Outcome, Task, perform

#: Problems that stay in this process until the search that put them here ends, by token.
HELD: dict[str, Problem] = {}

# No search can tidy up in another process. There, a newly delivered problem replaces the oldest.
_delivered: dict[str, Problem] = {}
_MAX_DELIVERED = 2
_lock = threading.Lock()


class Parcel(NamedTuple):
    """Where a worker can find the problem."""

    token: str
    path: Path | None = None  # a file, for workers on this machine
    problem: Problem | None = None  # enclosed, for a worker that found it nowhere


def perform_batch(
    parcel: Parcel, settings: Settings, round_number: int, tasks: list[Task]
) -> list[Outcome] | None:
    """Perform `tasks` on a worker, or return None to ask for the problem to be enclosed."""
    problem = HELD.get(parcel.token) or _receive(parcel)
    if problem is None:
        return None
    return [perform(problem, settings, round_number, task) for task in tasks]


def _receive(parcel: Parcel) -> Problem | None:
    with _lock:
        if parcel.token not in _delivered:
            problem = parcel.problem
            if problem is None and parcel.path and parcel.path.exists():
                problem = pickle.loads(parcel.path.read_bytes())
            if problem is None:
                return None
            _delivered[parcel.token] = problem
            if len(_delivered) > _MAX_DELIVERED:
                del _delivered[next(iter(_delivered))]
        return _delivered[parcel.token]
