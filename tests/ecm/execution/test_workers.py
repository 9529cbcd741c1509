"""Threads, processes and clusters, none of which may change a result."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import (
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from pathlib import Path

import joblib
import numpy as np
import pytest
import xarray as xr

import pm_mvhmm as mv
from pm_mvhmm.ecm.execution import workers
from tests.ecm.execution.selections import Inline, Y, assert_same, on_one_thread, select

pytestmark = pytest.mark.filterwarnings("ignore:The best model has")


def test_two_threads_agree_with_one_and_leave_nothing_behind():
    state, threads = np.random.get_state()[1].copy(), set(threading.enumerate())  # noqa: NPY002
    assert_same(select(n_jobs=2))
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert set(threading.enumerate()) <= threads  # Those of earlier tests may have ended.
    assert not workers.HELD


WITH_LAZY_MODULES = """
import sys, threading, types
import pm_mvhmm as mv
from benchmarks.simulated import Scenario

class Lazy(types.ModuleType):
    def __getattr__(self, name):
        assert threading.current_thread() is threading.main_thread(), name
        raise AttributeError(name)

scenario = Scenario(30, 8, structure="EII-II", log_odds=0.5, lag_slope=0.3, slope=0.3)
mv.bootstrap(mv.fit(scenario.draw(0), 1), 1)  # This imports ArviZ.
sys.modules |= {name: Lazy(name) for name in ("jax", "torch")}
for kind in ("units", "parametric"):
    mv.bootstrap(scenario.fit(0), 2, kind=kind)
"""


def test_no_worker_wakes_a_lazily_imported_library():
    """ArviZ imports JAX so, and a second thread would find it half loaded."""
    subprocess.run(
        [sys.executable, "-c", WITH_LAZY_MODULES], check=True, cwd=Path(__file__).parents[3]
    )


def test_a_drawn_seed_repeats_the_fit():
    fit = mv.fit(Y, 3)
    xr.testing.assert_identical(mv.fit(Y, 3, random_seed=fit.random_seed).params, fit.params)


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_an_executor_agrees_and_stays_open(kind):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, spawn) as executor:
        assert_same(select(executor=executor))
        assert executor.submit(abs, -1).result() == 1


def test_a_worker_on_another_machine_is_sent_the_panel_once():
    handles = []

    def far_away(number, args):
        handles.append(args[0])
        return args[0]._replace(token="elsewhere", path=None), *args[1:]

    assert_same(select(executor=Inline(far_away)))
    assert sum(each.problem is not None for each in handles) == 1


def test_a_dask_cluster_agrees_though_a_worker_is_killed():
    distributed = pytest.importorskip("distributed")

    class Killer(distributed.SchedulerPlugin):
        n_done, pid = 0, None

        def transition(self, key, start, finish, *args, **kwargs):
            self.n_done += finish == "memory"
            if self.n_done == 10 and self.pid:
                os.kill(self.pid, signal.SIGKILL)
                self.pid = None

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        killer = Killer()
        killer.pid = min(client.run(os.getpid).values())
        cluster.scheduler.add_plugin(killer)
        assert_same(select(executor=client))
        assert killer.pid is None
        assert not any(name.startswith("pm-mvhmm") for name in cluster.scheduler.worker_plugins)


@pytest.fixture
def _ctrl_c_raises():
    """A shell starts its background jobs with Ctrl-C ignored."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.usefixtures("_ctrl_c_raises")
def test_ctrl_c_ends_runs_that_would_go_on_for_days():
    threads = set(threading.enumerate())
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    on_one_thread()
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        select(tol=0, max_iter=10**10, n_jobs=2)
    timer.join()
    assert set(threading.enumerate()) <= threads  # Those of earlier tests may have ended.


@pytest.mark.parametrize(("n_jobs", "expected"), [(None, 3), (-1, 3), (5, 5)])
def test_there_is_a_thread_for_each_core_that_may_be_used(monkeypatch, n_jobs, expected):
    pool, sizes = workers.ThreadPoolExecutor, []
    monkeypatch.setattr(
        workers, "ThreadPoolExecutor", lambda size, **more: sizes.append(size) or pool(1, **more)
    )
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 3)  # as under a container's quota
    mv.fit(Y, 1, "EII-II", n_jobs=n_jobs, random_seed=0)
    assert sizes == [expected]


def test_the_progress_bar_goes_to_standard_error(capsys):
    select(search="paper", progressbar=True)
    printed = capsys.readouterr()
    assert "30/30" in printed.err
    assert not printed.out
