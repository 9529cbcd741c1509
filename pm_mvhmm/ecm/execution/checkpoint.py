"""The outcomes of a search's tasks, kept on disk as they come, so that it can be resumed.

The file is an SQLite database, whose transactions survive a kill at any moment.
"""

import json
import sqlite3
from pathlib import Path
from typing import Any

import numpy as np

from pm_mvhmm.ecm.estimate import Model
from pm_mvhmm.ecm.run import Run
from pm_mvhmm.ecm.tasks import Outcome

_APPLICATION_ID = int.from_bytes(b"mvhm")
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
    "CREATE TABLE search (description TEXT)",
    "CREATE TABLE outcomes (round INTEGER, model TEXT, scalars TEXT, vector BLOB, sizes BLOB,"
    " trace BLOB, PRIMARY KEY (round, model))",
)


class Checkpoint:
    """An open checkpoint file. It is created if there is none."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._database = sqlite3.connect(path, isolation_level=None)
        except sqlite3.Error as error:
            raise OSError(f"Cannot open the checkpoint {path}. Does its folder exist?") from error

    def close(self) -> None:
        """Close the file, which stays."""
        self._database.close()

    def description(self) -> dict[str, Any]:
        """Return what the search in the file was of; empty for a new file."""
        execute = self._database.execute
        try:
            if execute("PRAGMA application_id").fetchone()[0] == _APPLICATION_ID:
                return json.loads(execute("SELECT description FROM search").fetchone()[0])
            if self._path.stat().st_size == 0:
                return {}
        except sqlite3.OperationalError as error:
            raise OSError(f"Cannot read the checkpoint {self._path}: {error}.") from error
        except sqlite3.DatabaseError as error:
            raise self._refusal("is damaged, or is not a checkpoint") from error
        raise self._refusal("is not a checkpoint")

    def begin(self, description: dict[str, Any]) -> None:
        """Start a search with this `description`, or check that the one in the file has it."""
        if stored := self.description():
            wanted = json.loads(json.dumps(description))
            if differing := [name for name in wanted if stored.get(name) != wanted[name]]:
                raise self._refusal(f"is from a selection with other {', '.join(differing)}")
        else:
            self._database.execute("BEGIN")
            for statement in _SCHEMA:
                self._database.execute(statement)
            self._database.execute("INSERT INTO search VALUES (?)", [json.dumps(description)])
            self._database.execute("COMMIT")

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"The file {self._path} {cause}. It is unchanged: pass another path as `checkpoint`, "
            "or delete it to start afresh."
        )

    def read(self, round_number: int) -> dict[Model, Outcome]:
        """Return the outcomes of one round that are in the file."""
        query = "SELECT model, scalars, vector, sizes, trace FROM outcomes WHERE round = ?"
        try:
            rows = self._database.execute(query, [round_number]).fetchall()
        except sqlite3.DatabaseError as error:
            raise self._refusal("is damaged") from error
        outcomes = {}
        for name, scalars, *arrays in rows:
            model, (run, n_starts, optima, error_text) = (
                Model(*json.loads(name)),
                json.loads(scalars),
            )
            best = Run(model, *run, *(np.frombuffer(a).copy() for a in arrays)) if run else None
            outcomes[model] = Outcome(best, n_starts, tuple(optima), error_text)
        return outcomes

    def write(self, round_number: int, outcomes: dict[Model, Outcome]) -> None:
        """Add some outcomes of one round, all or none."""
        rows = []
        for model, (run, n_starts, optima, error) in outcomes.items():
            fields = run and [
                run.status,
                run.reason,
                run.objective,
                run.log_likelihood,
                run.entropy,
            ]
            arrays = [a.tobytes() for a in (run.vector, run.sizes, run.trace)] if run else [b""] * 3
            scalars = json.dumps([fields, n_starts, optima, error])
            rows.append([round_number, json.dumps(model), scalars, *arrays])
        with self._database:
            self._database.execute("BEGIN")
            self._database.executemany("INSERT OR REPLACE INTO outcomes VALUES (?,?,?,?,?,?)", rows)
