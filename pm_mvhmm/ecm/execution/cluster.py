"""Workers of a Dask cluster. Only this module imports Dask."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from distributed import Client, Worker, WorkerPlugin

_Action = Callable[[], None]


class _Delivery(WorkerPlugin):
    """Unlike scattered data, a plugin also reaches workers that join late or replace dead ones."""

    def __init__(self, hold: _Action, release: _Action) -> None:
        self.hold, self.release = hold, release

    def setup(self, worker: Worker) -> None:
        self.hold()

    def teardown(self, worker: Worker) -> None:
        self.release()


@contextmanager
def cluster_executor(
    client: Client, token: str, hold: _Action, release: _Action
) -> Iterator[Executor]:
    """Yield an executor on the cluster, whose workers each call `hold` first and `release` last."""
    client.register_plugin(_Delivery(hold, release), name=token)
    try:
        yield client.get_executor(pure=False)
    finally:
        if client.status == "running":
            client.unregister_worker_plugin(token)
