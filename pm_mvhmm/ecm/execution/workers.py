"""Performing tasks on our own threads, or on the user's executor.

A problem is large and a task is small. So a task carries only a handle, and the problem reaches
each worker once, however many tasks the worker then performs.
"""

import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, Protocol

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

from pm_mvhmm.support.arguments import whole_number

# Sending a task to another process costs as much as a small one does, so they go in batches.
_BATCHES_PER_ROUND = 128
_POLL_SECONDS = 0.2  # On Windows, Ctrl-C does not end a wait.


@dataclass(frozen=True)
class Resources:
    """Where the work is done, and how it is shown and kept. None of it changes the result."""

    n_threads: int
    executor: Any = None
    progressbar: bool = False
    checkpoint: Path | None = None
    delay: float = 0.0  # seconds before any bar appears

    @classmethod
    def of(
        cls,
        n_jobs: int | None = None,
        executor: Any = None,
        progressbar: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> "Resources":
        """Check the user's arguments."""
        if not (executor is None or isinstance(executor, Executor) or is_dask_client(executor)):
            raise TypeError(
                "`executor` must be a concurrent.futures.Executor or a distributed.Client, "
                f"not {executor!r}."
            )
        path = None if checkpoint is None else Path(checkpoint).expanduser()
        return cls(_n_threads(n_jobs), executor, progressbar, path)

    @property
    def scheduling(self) -> dict[str, Any]:
        """What tells Dask where to compute a chunked panel. By default, it chooses."""
        return {"scheduler": self.executor} if is_dask_client(self.executor) else {}


def is_dask_client(executor: Any) -> bool:
    """Whether `executor` is a `distributed.Client`, without importing Dask to find out."""
    return isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ()))


def _n_threads(n_jobs: int | None) -> int:
    if n_jobs is not None and n_jobs != -1:
        return whole_number(n_jobs, "n_jobs")
    return joblib.cpu_count()  # Unlike os.cpu_count, it keeps to a container's quota.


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


@dataclass(frozen=True)
class Workers:
    """An executor whose workers can find the problem."""

    executor: Executor
    problem: Shared
    handle: ProblemHandle
    are_own_threads: bool

    def perform(self, job: Job, tasks: dict[int, Any]) -> Generator[tuple[int, Any], None, None]:
        """Start `tasks` in order, and yield each one's key and outcome as it comes.

        Closing this cancels the rest.
        """
        pending: dict[Future, list[int]] = {}
        done: SimpleQueue[Future] = SimpleQueue()

        def submit(handle: ProblemHandle, keys: list[int]) -> None:
            batch = [tasks[key] for key in keys]
            future = self.executor.submit(_perform_batch, handle, job, batch)
            pending[future] = keys
            future.add_done_callback(done.put)

        keys = list(tasks)
        n_batches = len(keys) if self.are_own_threads else min(len(keys), _BATCHES_PER_ROUND)
        batches, handle = [keys[first::n_batches] for first in range(n_batches)], self.handle
        try:
            while batches:
                for place, batch in enumerate(batches):
                    submit(handle if place == 0 else self.handle, batch)
                # Batches come back from a worker that lacks the problem. The first will carry it.
                batches, handle = [], self.handle._replace(problem=self.problem)
                while pending:
                    future = _next(done)
                    batch, outcomes = pending.pop(future), future.result()
                    if outcomes is None:
                        batches.append(batch)
                    else:
                        yield from zip(batch, outcomes, strict=True)
        finally:
            for future in pending:
                future.cancel()


def _next(done: SimpleQueue[Future]) -> Future:
    while True:
        try:
            return done.get(timeout=_POLL_SECONDS)
        except Empty:
            continue


@contextmanager
def open_workers(problem: Shared, resources: Resources) -> Iterator[Workers]:
    """Yield workers: the user's executor, which stays open, or threads that end with us."""
    n_threads, executor = resources.n_threads, resources.executor
    handle, are_own_threads = ProblemHandle(f"pm-mvhmm-{uuid.uuid4().hex}"), executor is None
    hold, release = partial(_hold, handle.token, problem), partial(_release, handle.token)
    with ExitStack() as stack:
        hold()
        stack.callback(release)
        if are_own_threads:
            if n_threads > 1:
                stack.enter_context(threadpool_limits(1))
            executor = ThreadPoolExecutor(n_threads, thread_name_prefix="pm-mvhmm")
            stack.callback(executor.shutdown, cancel_futures=True)
        elif is_dask_client(executor):
            from pm_mvhmm.ecm.execution.cluster import cluster_executor

            executor = stack.enter_context(cluster_executor(executor, handle.token, hold, release))
        elif not isinstance(executor, ThreadPoolExecutor):
            path = Path(stack.enter_context(TemporaryDirectory())) / handle.token
            path.write_bytes(pickle.dumps(problem))
            handle = handle._replace(path=path)
        try:
            yield Workers(executor, problem, handle, are_own_threads)
        except BaseException:
            problem.interrupt[0] = True
            raise


def _hold(token: str, problem: Shared) -> None:
    HELD.setdefault(token, problem)


def _release(token: str) -> None:
    HELD.pop(token, None)


def _perform_batch(handle: ProblemHandle, job: Job, tasks: list[Any]) -> list[Any] | None:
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
