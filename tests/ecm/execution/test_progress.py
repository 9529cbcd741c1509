import io
import threading
from contextlib import redirect_stderr

import pytest

import pm_mvhmm as mv
from pm_mvhmm import fitting
from pm_mvhmm.ecm.execution.progress import progress_bar
from tests.models import random_panel


def select():
    return mv.select(random_panel(), 1, "?II-II", search="paper", random_seed=0)


def test_a_terminal_shows_progress_before_the_end(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    shown = threading.Event()

    class Watched(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "3/7" in text:
                shown.set()
            return super().write(text)

    with redirect_stderr(Watched()), progress_bar(True) as progress:
        progress.update(progress.task_ids[0], completed=3, total=7)
        assert shown.wait(timeout=30)


@pytest.mark.parametrize("encoding", ["ascii", "cp437", "cp1251"])
@pytest.mark.parametrize("width", ["16", "100"])
def test_the_bar_prints_in_any_encoding_and_width(encoding, width, monkeypatch):
    monkeypatch.setenv("COLUMNS", width)
    with redirect_stderr(io.TextIOWrapper(io.BytesIO(), encoding)) as stream:
        select()
    stream.seek(0)
    assert stream.read().startswith("Fit")


@pytest.mark.parametrize(("quiet_seconds", "is_shown"), [(0.001, True), (600.0, False)])
def test_a_fit_shows_its_progress_once_it_has_run_for_a_while(
    quiet_seconds, is_shown, monkeypatch, capsys
):
    monkeypatch.setattr(fitting, "_QUIET_SECONDS", quiet_seconds)
    mv.fit(random_panel(), 3, random_seed=0)
    assert ("models" in capsys.readouterr().err) == is_shown
