"""What holds for every test."""

import pytest

from pm_mvhmm.ecm import run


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
