"""Where the work is done, from the arguments that the calls share."""

import os
import sys
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib

from pm_mvhmm.support.arguments import whole_number


@dataclass(frozen=True)
class Resources:
    """Where the work is done, and how it is shown and kept. None of it changes the result."""

    n_threads: int
    executor: Any = None
    progressbar: bool = False
    checkpoint: Path | None = None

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


def is_dask_client(executor: Any) -> bool:
    """Whether `executor` is a `distributed.Client`, without importing Dask to find out."""
    return isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ()))


def _n_threads(n_jobs: int | None) -> int:
    if n_jobs is not None and n_jobs != -1:
        return whole_number(n_jobs, "n_jobs")
    return joblib.cpu_count()  # Unlike os.cpu_count, it keeps to a container's quota.
