"""The outcomes of a search's tasks, kept on disk as they come, so that it can be resumed.

The file is an SQLite database, whose transactions survive a kill at any moment. An outcome is
filed under a digest of its task. So a later release that plans otherwise can open the file: it
finds the tasks that are the same, and performs the rest.
"""

import hashlib
import json
import sqlite3
from pathlib import Path
from typing import Any

import numpy as np

from pm_mvhmm.ecm.run import Run
from pm_mvhmm.ecm.search.tasks import Outcome, Task
from pm_mvhmm.support.messages import warn

_APPLICATION_ID = int.from_bytes(b"mvhm")
_FORMAT_VERSION = 1
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {_FORMAT_VERSION}",
    "CREATE TABLE search (description TEXT)",
    "CREATE TABLE outcomes"
    " (task TEXT PRIMARY KEY, scalars TEXT, vector BLOB, sizes BLOB, trace BLOB)",
)
_INSERT = "INSERT OR REPLACE INTO outcomes VALUES (?,?,?,?,?)"
_FLOATS = "<f8"
_PATIENCE = 5.0  # seconds to wait for another program's lock
_CURE = "Close any other program that has it open, and check that its disk can be written to."


class Checkpoint:
    """An open checkpoint file. It is created if there is none."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._unwritten: list[list[Any]] = []
        self._constants: list[np.ndarray] = []
        try:
            self._database = sqlite3.connect(path, _PATIENCE, isolation_level=None)
        except sqlite3.Error as error:
            raise OSError(f"Cannot open the checkpoint {path}. Does its folder exist?") from error

    def close(self) -> None:
        """Close the file, which stays."""
        self._database.close()

    def description(self) -> dict[str, Any]:
        """Return what the search in the file was of; empty for a new file."""
        if self._fetch("PRAGMA application_id") != (_APPLICATION_ID,):
            if self._path.stat().st_size == 0:
                return {}
            raise self._refusal("is not a checkpoint")
        if self._fetch("PRAGMA user_version")[0] > _FORMAT_VERSION:
            raise self._refusal("is from a newer release of pm_mvhmm")
        return json.loads(self._fetch("SELECT description FROM search")[0])

    def begin(self, description: dict[str, Any], constants: list[np.ndarray]) -> None:
        """Start a search with this `description`, or check that the one in the file has it.

        Outcomes that were found with other `constants` are passed over, so that work is redone.
        """
        self._constants = constants
        if stored := self.description():
            wanted = json.loads(json.dumps(description))
            # The first releases listed whether there was a prior, and then its `constants`.
            if isinstance(old := stored["prior"], list) and old[0] == bool(wanted["prior"]):
                stored["prior"] = wanted["prior"]
            if differing := [name for name in wanted if stored.get(name) != wanted[name]]:
                raise self._refusal(f"is from a selection with other {', '.join(differing)}")
            return
        try:
            with self._database:
                for statement in ("BEGIN", *_SCHEMA):
                    self._database.execute(statement)
                self._database.execute("INSERT INTO search VALUES (?)", [json.dumps(description)])
        except sqlite3.OperationalError as error:
            raise OSError(f"Cannot write the checkpoint {self._path}: {error}. {_CURE}") from error

    def read(self, round_number: int, task: Task) -> Outcome | None:
        """Return the outcome of `task`, if it is in the file."""
        key = _digest(round_number, task, self._constants)
        row = self._fetch("SELECT * FROM outcomes WHERE task = ?", key)
        if row is None:
            return None
        run, n_starts, optima, error = json.loads(row[1])
        if error:  # The first release kept a worker's exception here, as if it were a result.
            return None
        arrays = [np.frombuffer(blob, _FLOATS).astype(float) for blob in row[2:]]
        return Outcome(run and Run(task.model, *run, *arrays), n_starts, tuple(optima))

    def write(self, round_number: int, outcomes: list[tuple[Task, Outcome]]) -> None:
        """Add some outcomes of one round. If the file will not take them, keep them for later."""
        is_behind, rows = bool(self._unwritten), self._unwritten
        for task, outcome in outcomes:
            rows.append([_digest(round_number, task, self._constants), *_columns(outcome)])
        try:
            # Wait for a lock only once, and not twice a second for as long as it is held.
            self._database.execute(f"PRAGMA busy_timeout = {0 if is_behind else 1000 * _PATIENCE}")
            with self._database:
                self._database.execute("BEGIN EXCLUSIVE")
                self._database.executemany(_INSERT, rows)
            rows.clear()
        except sqlite3.OperationalError as error:
            if not is_behind:
                warn(
                    f"Cannot write the checkpoint {self._path}: {error}. The selection goes on, "
                    f"and the file will catch up when it can. {_CURE}"
                )

    def _fetch(self, query: str, *arguments: Any) -> Any:
        try:
            return self._database.execute(query, arguments).fetchone()
        except sqlite3.OperationalError as error:
            raise OSError(f"Cannot read the checkpoint {self._path}: {error}. {_CURE}") from error
        except sqlite3.DatabaseError as error:
            raise self._refusal("is damaged, or is not a checkpoint") from error

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"The file {self._path} {cause}. It is unchanged: pass another path as `checkpoint`, "
            "or delete it to start afresh."
        )


def _digest(round_number: int, task: Task, constants: list[np.ndarray]) -> str:
    fields = [task.model.key, *task._replace(sources=(), exact=())[1:]]
    scalars = json.dumps([round_number, fields]).encode()
    starts = [*(source.vector for source in task.sources), *task.exact, *constants]
    return hashlib.sha256(b"".join([scalars, *map(_blob, starts)])).hexdigest()


def _columns(outcome: Outcome) -> list[Any]:
    run, rest = outcome.best, (outcome.n_starts, outcome.optima, "")  # and no error
    if run is None:
        return [json.dumps([None, *rest]), b"", b"", b""]
    fields = [run.status, run.reason, run.objective, run.log_likelihood, run.entropy]
    return [json.dumps([fields, *rest]), *map(_blob, (run.vector, run.sizes, run.trace))]


def _blob(values: np.ndarray) -> bytes:
    return values.astype(_FLOATS).tobytes()
