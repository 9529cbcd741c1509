"""Checkpoints: an interrupted selection resumes to the same result, and other files are refused."""

import multiprocessing
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import warnings
from concurrent.futures import (
    BrokenExecutor,
    ProcessPoolExecutor,
)
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_mvhmm as mv
from pm_mvhmm.ecm.execution import checkpoint
from pm_mvhmm.ecm.run import Runner
from tests.ecm.execution.selections import Inline, Y, assert_same, select
from tests.models import DATA, random_panel

pytestmark = pytest.mark.filterwarnings("ignore:The best model has")


@pytest.mark.parametrize("error", [MemoryError, EOFError, RuntimeError, np.linalg.LinAlgError])
def test_a_workers_error_is_no_result_and_is_not_kept(monkeypatch, tmp_path, error):
    run = Runner.run

    def faulty(runner, *args):
        if runner.model[:2] == (2, "VVE-EE"):
            raise error("planted")
        return run(runner, *args)

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "run", faulty)
        with pytest.raises(error, match="planted"):
            select(checkpoint=tmp_path / "work")
    assert_same(select(checkpoint=tmp_path / "work"))


def test_a_killed_process_raises_and_the_checkpoint_resumes(tmp_path):
    class Fatal(ProcessPoolExecutor):
        n_calls = 0

        def submit(self, *call):
            self.n_calls += 1
            return super().submit(*((os._exit, 1) if self.n_calls == 60 else call))

    with Fatal(1, multiprocessing.get_context("spawn")) as executor, pytest.raises(BrokenExecutor):
        select(executor=executor, checkpoint=tmp_path / "work")
    assert_same(select(checkpoint=tmp_path / "work"))


@pytest.mark.parametrize("seed", [3, None])
def test_an_interrupted_selection_resumes_to_the_same_result(tmp_path, seed):
    def interrupt(number, args):
        if number == 60:
            raise KeyboardInterrupt
        return args

    options = {"checkpoint": tmp_path / "work", "random_seed": seed}
    with pytest.raises(KeyboardInterrupt):
        select(executor=Inline(interrupt), **options)
    rest, whole, nothing = Inline(), Inline(), Inline()
    resumed = select(executor=rest, **options)
    afresh = select(executor=whole, random_seed=resumed.best.random_seed)
    again = select(executor=nothing, **options)
    assert 0 == nothing.n_calls < rest.n_calls < whole.n_calls
    for selection in (resumed, again):
        pd.testing.assert_frame_equal(selection.table, afresh.table, check_exact=True)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"y": Y + 1}, "data"),
        ({"n_states": [1, 2]}, "models"),
        ({"prior": mv.Prior()}, "prior"),
        ({"random_seed": 4}, "random_seed"),
        ({"tol": 1e-3}, "tol"),
    ],
)
def test_a_checkpoint_of_another_selection_is_refused(tmp_path, change, named):
    path = tmp_path / "work"
    options = {"checkpoint": path, "search": "paper"}
    select(**options)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"other {named}"):
        select(**options | change)
    assert path.read_bytes() == before


# Whole numbers, so that the hashes in the sample checkpoints hold on every machine.
WHOLE = xr.DataArray(
    (np.arange(240) ** 2 % 23).reshape(12, 5, 2, 2),
    dims=("unit", "time", "row", "col"),
    coords={"x": (("unit", "time"), (np.arange(60) ** 3 % 7).reshape(12, 5))},
)
PLAIN = {"y": WHOLE, "n_states": 2, "structures": "?II-II", "search": "paper"}
# The call that wrote each sample, and its seed. The thorough search was cut off in a sweep.
RELEASED = {
    "format_1": (PLAIN, 0),
    "format_1_thorough": ({"y": WHOLE, "n_states": [1, 2], "structures": "??I-II"}, 0),
    "format_1_lags": (PLAIN | {"lags": [0, 1], "covariates": ["x"]}, 7),
    "format_1_prior": (
        {
            "y": random_panel(3, 20, 5, n_rows=2, n_cols=2) * [1, 30],
            "n_states": [1, 2],
            "structures": "V[VE]I-VI",
            "search": "paper",
            "prior": mv.Prior(),
        },
        0,
    ),
}
REDONE = "from another release.*done again"


def counting_tasks(**options):
    executor = Inline()
    return mv.select(**options, executor=executor, progressbar=False), executor.n_calls


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_checkpoint_gives_its_seed_and_its_work_is_done_again(tmp_path, name):
    (options, seed), path = RELEASED[name], shutil.copy(DATA / f"{name}.checkpoint", tmp_path)
    with pytest.warns(UserWarning, match=REDONE):
        resumed, n_done = counting_tasks(**options, checkpoint=path)
    afresh, n_tasks = counting_tasks(**options, random_seed=seed)
    assert (resumed.best.random_seed, n_done) == (seed, n_tasks)
    pd.testing.assert_frame_equal(resumed.table, afresh.table, check_exact=True)

    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*checkpoint")
        again, n_left = counting_tasks(**options, checkpoint=path)
    assert n_left == 0
    pd.testing.assert_frame_equal(again.table, afresh.table, check_exact=True)


@pytest.mark.parametrize(
    ("name", "change", "named"),
    [
        ("format_1", {"y": WHOLE + 1}, "data"),
        ("format_1", {"n_states": 3}, "models"),
        ("format_1", {"covariates": ["x"]}, "covariates"),
        ("format_1", {"transition_covariates": ["x"]}, "covariates on the chain"),
        ("format_1", {"random_seed": 4}, "random_seed"),
        ("format_1", {"tol": 1e-3}, "tol"),
        ("format_1_lags", {"covariates": None}, "covariates"),
        ("format_1_lags", {"lags": 1}, "models"),
    ],
)
def test_a_released_checkpoint_of_another_selection_is_refused(tmp_path, name, change, named):
    sample, path = DATA / f"{name}.checkpoint", tmp_path / "work"
    shutil.copy(sample, path)
    with pytest.raises(ValueError, match=f"other {named}"):
        counting_tasks(**RELEASED[name][0] | change, checkpoint=path)
    assert path.read_bytes() == sample.read_bytes()


def test_no_outcome_is_read_from_other_code_of_the_same_version(monkeypatch, tmp_path):
    options = PLAIN | {"checkpoint": tmp_path / "work"}
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "_CODE", f"{mv.__version__}+other")
        first, n_tasks = counting_tasks(**options)
    with pytest.raises(ValueError, match="other prior"):
        counting_tasks(**options, prior=mv.Prior())
    with pytest.warns(UserWarning, match=REDONE):
        second, n_done = counting_tasks(**options)
    assert n_done == n_tasks > 0
    pd.testing.assert_frame_equal(second.table, first.table, check_exact=True)


def test_an_edit_to_the_search_makes_other_code(tmp_path):
    def code():
        program = "from pm_mvhmm.ecm.execution import checkpoint; print(checkpoint._CODE)"
        return subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)

    copy = tmp_path / "pm_mvhmm"
    shutil.copytree(Path(mv.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    assert code().strip() == checkpoint._CODE
    with (copy / "ecm" / "search" / "plan.py").open("a") as file:
        file.write("# An edit.\n")
    assert code().strip() != checkpoint._CODE


def test_a_checkpoint_of_a_newer_format_is_refused(tmp_path):
    path = tmp_path / "work"
    counting_tasks(**PLAIN, checkpoint=path)
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (2,)
        database.execute("PRAGMA user_version = 3")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="newer release"):
        counting_tasks(**PLAIN, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("is_closed_in_time", [True, False])
def test_a_checkpoint_that_another_program_reads_stops_nothing(
    monkeypatch, tmp_path, is_closed_in_time
):
    monkeypatch.setattr(checkpoint, "_PATIENCE", 0.01)
    path, again = tmp_path / "work", Inline()

    def read_meanwhile(number, args):
        if number == 1:
            reader.execute("BEGIN").execute("SELECT * FROM search")
        if number == 60 and is_closed_in_time:
            reader.rollback()
        return args

    with closing(sqlite3.connect(path)) as reader:
        with pytest.warns(UserWarning, match="locked.*goes on.*Close") as caught:
            assert_same(select(executor=Inline(read_meanwhile), checkpoint=path))
        assert sum("checkpoint" in str(warning.message) for warning in caught) == 1
    assert_same(select(executor=again, checkpoint=path))
    assert (again.n_calls == 0) == is_closed_in_time


@pytest.mark.parametrize("lock", ["IMMEDIATE", "EXCLUSIVE"])
def test_a_checkpoint_that_another_program_writes_is_refused(monkeypatch, tmp_path, lock):
    monkeypatch.setattr(checkpoint, "_PATIENCE", 0.01)
    with closing(sqlite3.connect(tmp_path / "work")) as writer:
        writer.execute(f"BEGIN {lock}")
        with pytest.raises(OSError, match=r"checkpoint.*locked.*Close any other program"):
            select(checkpoint=tmp_path / "work")


def test_a_foreign_file_is_refused_and_kept(tmp_path):
    (tmp_path / "text").write_text("province,year\n" * 100)
    (tmp_path / "byte").write_text("x")
    with closing(sqlite3.connect(tmp_path / "database")) as database:
        database.execute("CREATE TABLE mine (x)")
    for path in tmp_path.iterdir():
        before = path.read_bytes()
        with pytest.raises(ValueError, match="not a checkpoint"):
            select(checkpoint=path)
        assert path.read_bytes() == before
    with pytest.raises(OSError, match="folder"):
        select(checkpoint=tmp_path / "absent" / "work")


SIGNALLED = """
import os, signal, sys, threading
import pm_mvhmm as mv
from pm_mvhmm.ecm.execution.checkpoint import Checkpoint
from tests.models import random_panel

write = Checkpoint.write

def write_and_signal(self, round_number, outcomes):
    write(self, round_number, outcomes)
    Checkpoint.write = write
    os.kill(os.getpid(), int(sys.argv[2]))

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
Checkpoint.write = write_and_signal
y = random_panel(spread=0.8)
try:
    mv.select(y, (1, 2, 3), "??[IE]-EE", random_seed=3, checkpoint=sys.argv[1])
except KeyboardInterrupt:
    print(threading.active_count(), "thread")
"""


@pytest.mark.parametrize(("number", "printed"), [(signal.SIGKILL, ""), (signal.SIGINT, "1 thread")])
def test_a_signalled_process_resumes_to_the_same_result(tmp_path, number, printed):
    command = [sys.executable, "-c", SIGNALLED, tmp_path / "work", str(int(number))]
    process = subprocess.run(command, capture_output=True, text=True, cwd=DATA.parents[1])
    assert process.stdout.strip() == printed
    assert process.returncode == (0 if printed else -number)
    assert_same(select(checkpoint=tmp_path / "work"))
