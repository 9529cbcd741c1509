"""Workers of a Dask cluster. Only this module imports Dask."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from distributed import Client, Worker, WorkerPlugin

from pm_mvhmm.ecm.execution.handle import HELD, Shared


class _Delivery(WorkerPlugin):
    """Unlike scattered data, a plugin also reaches workers that join late or replace dead ones."""

    def __init__(self, token: str, problem: Shared) -> None:
        self.token, self.problem = token, problem

    def setup(self, worker: Worker) -> None:
        HELD.setdefault(self.token, self.problem)

    def teardown(self, worker: Worker) -> None:
        HELD.pop(self.token, None)


@contextmanager
def cluster_executor(client: Client, token: str, problem: Shared) -> Iterator[Executor]:
    """Yield an executor on the cluster, whose workers all hold `problem` meanwhile."""
    client.register_plugin(_Delivery(token, problem), name=token)
    try:
        yield client.get_executor(pure=False)
    finally:
        if client.status == "running":
            client.unregister_worker_plugin(token)
