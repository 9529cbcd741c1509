"""Checkpoints: an interrupted selection resumes to the same result, and other files are refused."""

import multiprocessing
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import (
    BrokenExecutor,
    ProcessPoolExecutor,
)
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import pm_mvhmm as mv
from benchmarks.dirty_data import dirty_panel
from pm_mvhmm.ecm import run
from pm_mvhmm.ecm.execution import checkpoint
from pm_mvhmm.ecm.run import Runner
from tests.ecm.execution.selections import Inline, Y, assert_same, select
from tests.models import DATA, random_panel
from tests.oracles import scipy_log_likelihood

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


def select_whole_numbers(**options):
    y = (np.arange(240) ** 2 % 23).reshape(12, 5, 2, 2)
    return mv.select(y, 2, "?II-II", search="paper", random_seed=0, progressbar=False, **options)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path, executor = shutil.copy(DATA / "format_1.checkpoint", tmp_path), Inline()
    resumed = select_whole_numbers(checkpoint=path, executor=executor)
    assert executor.n_calls == 0
    best = resumed.best
    assert best.log_likelihood == pytest.approx(scipy_log_likelihood(best.y, best.params).sum())

    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(ValueError, match="newer release"):
        select_whole_numbers(checkpoint=path)


def test_a_released_checkpoint_of_a_thorough_search_finishes_it(tmp_path):
    def select_thoroughly(**options):
        y, executor = (np.arange(240) ** 2 % 23).reshape(12, 5, 2, 2), Inline()
        options |= {"random_seed": 0, "progressbar": False, "executor": executor}
        return mv.select(y, [1, 2], "??I-II", **options).table, executor.n_calls

    path = shutil.copy(DATA / "format_1_thorough.checkpoint", tmp_path)  # cut off in a sweep
    (resumed, n_left), (afresh, n_tasks) = select_thoroughly(checkpoint=path), select_thoroughly()
    assert 0 < n_left < n_tasks
    assert (resumed["status"] == "converged").all()
    assert resumed["bic"].to_numpy() == pytest.approx(afresh["bic"].to_numpy(), abs=0.01)


def test_an_error_in_a_released_checkpoint_is_worked_again(tmp_path):
    path, executor = shutil.copy(DATA / "format_1.checkpoint", tmp_path), Inline()
    whole = select_whole_numbers(checkpoint=path).table
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(
            "UPDATE outcomes SET scalars = ?, vector = x'', sizes = x'', trace = x''"
            " WHERE rowid = (SELECT max(rowid) FROM outcomes)",
            ['[null, 0, [], "EOFError: Ran out of input"]'],
        )
    pd.testing.assert_frame_equal(
        select_whole_numbers(checkpoint=path, executor=executor).table, whole
    )
    assert executor.n_calls == 1


def test_a_run_that_a_checkpoint_took_for_sound_is_judged_again(monkeypatch, tmp_path):
    def select_tied(**options):
        y = dirty_panel("tied cell", 0)
        return mv.select(y, 3, "V?I-VI", random_seed=0, progressbar=False, **options)

    with monkeypatch.context() as patch:
        patch.setattr(run, "variance_reason", lambda *_: "")
        assert select_tied(checkpoint=tmp_path / "work").best.structure == "VVI-VI"
    resumed, afresh = select_tied(checkpoint=tmp_path / "work"), select_tied()
    assert resumed.get(3, "VVI-VI").status == "degenerate"
    columns = ["structure", "status", "bic"]
    pd.testing.assert_frame_equal(resumed.table[columns], afresh.table[columns])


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


def test_work_done_under_another_releases_default_prior_is_redone(tmp_path):
    (tmp_path / "work").write_bytes((DATA / "format_1_prior.checkpoint").read_bytes())
    y = random_panel(3, 20, 5, n_rows=2, n_cols=2) * [1, 30]
    options = {"prior": mv.Prior(), "search": "paper", "random_seed": 0, "progressbar": False}
    resumed, fresh = (
        mv.select(y, [1, 2], "V[VE]I-VI", checkpoint=path, **options).table
        for path in (tmp_path / "work", None)
    )
    assert resumed.equals(fresh)
