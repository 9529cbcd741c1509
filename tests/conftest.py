"""What holds for every test."""

import gc
import os

import pytest

from pm_mvhmm.ecm import run


def pytest_configure(config):
    # PyMC, JAX and Numba leave millions of objects, which each full collection would scan.
    gc.set_threshold(50_000, 20, 100)
    # With a worker on every core, more threads for each fit would only fight over the GIL.
    worker = getattr(config, "workerinput", None)
    if worker and hasattr(os, "sched_setaffinity"):
        cores, number = sorted(os.sched_getaffinity(0)), int(worker["workerid"].removeprefix("gw"))
        if worker["workercount"] == len(cores):
            os.sched_setaffinity(0, [cores[number % len(cores)]])


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def no_objective_falls(monkeypatch):
    """Fail a test in which any run of ECM falls, even one that a search then drops."""
    falls, fall_reason = [], run.fall_reason

    def recording(problem, trace):
        if reason := fall_reason(problem, trace):
            falls.append(reason)
        return reason

    monkeypatch.setattr(run, "fall_reason", recording)
    yield falls
    assert not falls
