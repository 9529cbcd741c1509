"""The outcomes of a search's tasks, kept on disk as they come, so that it can be resumed.

The file is an SQLite database, whose transactions survive a kill at any moment. An outcome is
filed under a digest of its task, and means something only to the code that found it. So other code
takes from the file only its seed, and does the work again.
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
from pm_mvhmm.support.versions import VERSION, source_digest

_APPLICATION_ID = int.from_bytes(b"mvhm")
_FORMAT_VERSION = 2
# The version alone is the same for many commits. The files are read on import, since an upgrade
# may replace them while this process still runs what they held.
_CODE = f"{VERSION}+{source_digest('**/*.py')}"
# The entries of a description that mean the same in every release that has them.
_LASTING = ("data", "prior settings", "search", "criterion", "tol", "max_iter", "random_seed")
_KINDS_OF_COVARIATE = ("covariates", "covariates on the chain")
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {_FORMAT_VERSION}",
    "DROP TABLE IF EXISTS search",
    "DROP TABLE IF EXISTS outcomes",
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

    def begin(self, description: dict[str, Any]) -> None:
        """Start a search with this `description`, or check that the one in the file has it."""
        stored = self.description()
        wanted = json.loads(json.dumps(description)) | {"code": _CODE}
        if not stored:
            self._start_afresh(wanted)
        elif stored.get("code") == _CODE:
            self._require_same(stored, wanted)
        else:
            lasting = [name for name in _LASTING if name in stored]
            self._require_same(_outline(stored, lasting), _outline(wanted, lasting))
            self._start_afresh(wanted)
            warn(
                f"The checkpoint {self._path} is from another release of pm_mvhmm. Its seed is "
                "kept, and its work is done again."
            )

    def _require_same(self, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
        if differing := [name for name in wanted | stored if stored.get(name) != wanted.get(name)]:
            raise self._refusal(f"is from a selection with other {', '.join(differing)}")

    def _start_afresh(self, description: dict[str, Any]) -> None:
        try:
            with self._database:
                for statement in ("BEGIN", *_SCHEMA):
                    self._database.execute(statement)
                self._database.execute("INSERT INTO search VALUES (?)", [json.dumps(description)])
        except sqlite3.OperationalError as error:
            raise OSError(f"Cannot write the checkpoint {self._path}: {error}. {_CURE}") from error

    def read(self, round_number: int, task: Task) -> Outcome | None:
        """Return the outcome of `task`, if it is in the file."""
        row = self._fetch("SELECT * FROM outcomes WHERE task = ?", _digest(round_number, task))
        if row is None:
            return None
        run, n_starts, optima = json.loads(row[1])
        arrays = [np.frombuffer(blob, _FLOATS).astype(float) for blob in row[2:]]
        return Outcome(run and Run(task.model, *run, *arrays), n_starts, tuple(optima))

    def write(self, round_number: int, outcomes: list[tuple[Task, Outcome]]) -> None:
        """Add some outcomes of one round. If the file will not take them, keep them for later."""
        is_behind, rows = bool(self._unwritten), self._unwritten
        for task, outcome in outcomes:
            rows.append([_digest(round_number, task), *_columns(outcome)])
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


def _outline(description: dict[str, Any], lasting: list[str]) -> dict[str, Any]:
    """Return the part of a description that can be compared between releases."""
    outline = {name: description[name] for name in lasting}
    outline["models"] = [
        [n_states, structure, family] for n_states, structure, family, *_ in description["models"]
    ]
    # A release may centre or arrange covariates in its own way, which changes their digests.
    return outline | {kind: kind in description for kind in _KINDS_OF_COVARIATE}


def _digest(round_number: int, task: Task) -> str:
    # With the code in it, we miss even the outcomes of another release that is still writing.
    fields = [_CODE, repr(task.model), *task._replace(sources=(), exact=())[1:]]
    scalars = json.dumps([round_number, fields]).encode()
    starts = [*(source.vector for source in task.sources), *task.exact]
    return hashlib.sha256(b"".join([scalars, *map(_blob, starts)])).hexdigest()


def _columns(outcome: Outcome) -> list[Any]:
    run, rest = outcome.best, (outcome.n_starts, outcome.optima)
    if run is None:
        return [json.dumps([None, *rest]), b"", b"", b""]
    fields = [run.status, run.reason, run.objective, run.log_likelihood, run.entropy]
    return [json.dumps([fields, *rest]), *map(_blob, (run.vector, run.sizes, run.trace))]


def _blob(values: np.ndarray) -> bytes:
    return values.astype(_FLOATS).tobytes()
