"""The advice on a cache or a checkpoint that cannot be written gets the work saved."""

import errno
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import numba
import pytest

from pm_mvhmm.ecm.execution import checkpoint
from tests.advice.following import warned
from tests.compiled.test_jit import X, assert_loads, cache, define  # noqa: F401
from tests.ecm.execution.selections import Inline, assert_same, select
from tests.failures import failing


def test_compiled_code_is_kept_in_a_folder_that_has_room(define, cache, monkeypatch):  # noqa: F811
    replace = os.replace

    def replace_unless_full(source, target):
        is_full = Path(target).is_relative_to(cache)
        return (failing(errno.ENOSPC) if is_full else replace)(source, target)

    monkeypatch.setattr(os, "replace", replace_unless_full)
    with warned("cannot be saved.*NUMBA_CACHE_DIR to a folder of your own that has room"):
        define()(X)
    roomy = str(cache.with_name("roomy"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", roomy)
    monkeypatch.setattr(numba.config, "CACHE_DIR", roomy)  # as a new process would read it
    define()(X)
    assert_loads(define())


@pytest.mark.filterwarnings("ignore:The best model has")
def test_a_checkpoint_catches_up_once_the_other_program_is_closed(monkeypatch, tmp_path):
    monkeypatch.setattr(checkpoint, "_PATIENCE", 0.01)
    path, again = tmp_path / "work", Inline()

    def read_for_a_while(number, args):
        if number == 1:
            reader.execute("BEGIN").execute("SELECT * FROM search")
        if number == 60:
            reader.close()
        return args

    with closing(sqlite3.connect(path)) as reader, warned("Close any other program"):
        select(executor=Inline(read_for_a_while), checkpoint=path)
    assert_same(select(executor=again, checkpoint=path))
    assert again.n_calls == 0
