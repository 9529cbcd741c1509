"""Kernels work when Numba's cache does not."""

import errno
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import numpy as np
import pytest

from pm_mvhmm.compiled.linking import call_by_name
from tests.failures import failing

SOURCE = """
from pm_mvhmm.compiled.jit import kernel

@kernel
def scaled(x):
    return 1234.5 * x[0]
"""
X = np.array([2.0])


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def define(tmp_path, cache):
    """Return a function that defines a tiny kernel afresh, as a new process would."""
    path = tmp_path / "tiny.py"
    path.write_text(SOURCE)
    return lambda: runpy.run_path(str(path), run_name="tests.tiny")["scaled"]


def assert_loads(kernel):
    assert kernel(X) == 2469
    assert (kernel.stats.cache_hits.total(), kernel.stats.cache_misses.total()) == (1, 0)


def test_a_kernel_is_compiled_for_size(define):
    kernel = define()
    assert kernel(X) == 2469
    assert "optsize" in kernel.inspect_llvm(kernel.signatures[0])


def test_a_sound_cache_keeps_every_signature(define):
    assert define()(X) == define()(X.astype(int)) == 2469
    assert_loads(define())


DAMAGE = {
    "empty": lambda content: b"",
    "cut off": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_mended(define, cache, suffix, damage):
    define()(X)
    (path,) = cache.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert define()(X) == 2469
    assert_loads(define())


def test_damaged_machine_code_is_never_run(define, cache):
    define()(X)
    (path,) = cache.rglob("*.nbc")
    right, wrong = np.float64(1234.5).tobytes(), np.float64(1234.75).tobytes()
    assert right in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(right, wrong))
    assert define()(X) == 2469


def test_an_op_mends_its_kernel_too(define, cache):
    define()(X)
    (path,) = cache.rglob("*.nbi")
    path.write_bytes(b"")
    kernel = define()
    call = call_by_name(kernel, "pm_mvhmm_test_scaled", [1])
    assert numba.njit(lambda x: call(x))(X) == 2469


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_cache_that_cannot_be_written_costs_only_a_warning(define, monkeypatch, number):
    kernel = define()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing(number))
        with pytest.warns(UserWarning, match=f"{os.strerror(number)}.*NUMBA_CACHE_DIR"):
            assert kernel(X) == 2469
    assert define()(X) == 2469
    assert_loads(define())


def test_a_kernel_needs_no_folder_at_all(define, monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", failing(errno.EROFS))
    kernel = define()
    assert kernel.stats.cache_path is None
    assert kernel(X) == 2469


def test_damage_that_cannot_be_cleared_is_named(define, cache, monkeypatch):
    define()(X)
    (path,) = cache.rglob("*.nbi")
    path.write_bytes(b"")
    monkeypatch.setattr(Path, "unlink", failing(errno.EPERM))
    with pytest.raises(RuntimeError, match=r"is damaged.*NUMBA_CACHE_DIR") as caught:
        define()(X)
    assert str(path.parent) in str(caught.value)


def test_a_mistake_in_a_call_is_still_numbas_to_report(define):
    with pytest.raises(numba.TypingError, match="getitem"):
        define()(2.0)


def test_without_the_compiler_reading_works_and_fitting_says_why_not():
    code = "import pm_mvhmm as mv; y = mv.load_example(); print(y.ndim); mv.fit(y, 1)"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert run.stdout == "4\n"
    assert "NUMBA_DISABLE_JIT turns that off. Unset" in run.stderr.splitlines()[-1]


def test_without_the_compiler_an_op_says_why_not(define, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        call_by_name(define(), "pm_mvhmm_test_scaled", [1])
