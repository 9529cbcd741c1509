"""A folder with one JSON file for each finished data set, from which a study resumes."""

import hashlib
import json
import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.progress import track

import pm_mvhmm as mv
from examples.simulation_study.scenarios import N_UNITS, SCENARIOS, DataSet
from examples.simulation_study.trials import Record

Trial = Callable[[DataSet], Record]


def claim(folder: Path, seed: int) -> None:
    """Mark `folder` as holding this study, or raise ValueError if it holds another."""
    truths = [[v.round(8).values.tolist() for v in s.truth().values()] for s in SCENARIOS]
    design = hashlib.sha256(json.dumps([N_UNITS, SCENARIOS, truths]).encode()).hexdigest()
    settings = {"seed": seed, "design": design[:16], "version": mv.__version__}
    path = folder / "settings.json"
    if not path.exists():
        _write(path, settings)
    found = _read(path)
    if changed := [name for name in settings if found.get(name) != settings[name]]:
        changes = ", ".join(f"{name} {found.get(name)}, not {settings[name]}" for name in changed)
        raise ValueError(
            f"{folder} holds results of other settings ({changes}). Give another --output."
        )


def collect(
    trial: Trial, data_sets: Sequence[DataSet], folder: Path, n_jobs: int
) -> dict[DataSet, Record]:
    """Run `trial` on those `data_sets` that `folder` lacks, in order, and return every record."""
    pending = [each for each in data_sets if not _path(folder, each).exists()]
    work = partial(_run_and_keep, trial, folder)
    progress = partial(
        track, description="Data sets", total=len(pending), console=Console(stderr=True)
    )
    if n_jobs == 1:
        list(progress(map(work, pending)))
    else:
        with ProcessPoolExecutor(n_jobs, multiprocessing.get_context("spawn")) as pool:
            list(progress(pool.map(work, pending)))
    return {each: _read(_path(folder, each)) for each in data_sets}


def _run_and_keep(trial: Trial, folder: Path, data_set: DataSet) -> None:
    _write(_path(folder, data_set), trial(data_set))


def _path(folder: Path, data_set: DataSet) -> Path:
    return folder / f"{data_set.name}.json"


def _write(path: Path, record: Record) -> None:
    # Renaming is atomic, so an interrupted run leaves no half-written result.
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(f".{os.getpid()}.part")
    unfinished.write_text(json.dumps(record), encoding="utf-8")
    unfinished.replace(path)


def _read(path: Path) -> Record:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}). Delete it to have it redone.") from None
