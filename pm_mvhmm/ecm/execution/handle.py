"""Getting a problem to each worker once, however many tasks the worker then performs."""

import pickle
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np


class Shared(Protocol):
    """What all of a call's tasks work on: a search's `Problem`, or the fit behind a bootstrap."""

    @property
    def interrupt(self) -> np.ndarray:
        """(1,) set it to end all runs."""


#: From a problem and a task to an outcome. Other processes must be able to import it.
Job = Callable[[Any, Any], Any]

#: Problems that stay in this process until the call that put them here ends, by token.
HELD: dict[str, Shared] = {}

# No call can tidy up in another process. There, a newly delivered problem replaces the oldest.
_delivered: dict[str, Shared] = {}
_MAX_DELIVERED = 2
_lock = threading.Lock()


class ProblemHandle(NamedTuple):
    """Where a worker can find the problem."""

    token: str
    path: Path | None = None  # a file, for workers on this machine
    problem: Shared | None = None  # enclosed, for a worker that found it nowhere


def perform_batch(handle: ProblemHandle, job: Job, tasks: list[Any]) -> list[Any] | None:
    """Perform `tasks` on a worker, or return None to ask for the problem to be enclosed."""
    problem = HELD.get(handle.token) or _receive(handle)
    if problem is None:
        return None
    return [job(problem, task) for task in tasks]


def _receive(handle: ProblemHandle) -> Shared | None:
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
