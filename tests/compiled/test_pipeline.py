"""Our shorter way through Numba's compiler gives what Python does, and frees what it takes."""

import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
from numba import njit
from numba.extending import overload
from numpy.testing import assert_array_equal

from pm_mvhmm.compiled.arrays import CACHE_LINE
from pm_mvhmm.compiled.jit import inlined, kernel, subroutine
from pm_mvhmm.compiled.pipeline import Compiler


class Pair(NamedTuple):
    table: np.ndarray
    order: np.ndarray


@subroutine
def _row_or_zeros(pair, i):
    row = pair.table[pair.order[i]]
    if row[-1] < 0:
        row = np.zeros(len(row))
    return row


@kernel
def _gather(pair):
    result, kept = np.empty((len(pair.order), pair.table.shape[1])), pair.table[0]
    for i in range(len(pair.order)):
        kept = _row_or_zeros(pair, i)
        for j in range(kept.size):
            result[i, j] = kept[j] + pair.table[-1, -1]
    return result, kept, pair.table[1:][0], np.zeros((2, 3), np.int64)


@pytest.mark.parametrize("last", [0, 1])
def test_views_records_and_new_arrays_are_as_in_python(last):
    pair = Pair(np.array([[1.0, 2], [3, -4], [5, 6]]), np.array([2, 1, last]))
    for found, expected in zip(_gather(pair), _gather.py_func(pair), strict=True):
        assert_array_equal(found, expected, strict=True)
    assert _gather(pair)[0].ctypes.data % CACHE_LINE == 0


def test_a_view_keeps_its_argument_alive_and_no_longer():
    table = np.array([[1.0, 2], [3, 4]])
    before = sys.getrefcount(table)
    results = _gather(Pair(table, np.array([0, 1])))
    assert sys.getrefcount(table) > before
    del results
    assert sys.getrefcount(table) == before


def test_a_callee_follows_the_error_model_of_each_caller():
    def inverse(x):
        return 1 / x

    overload(inverse)(lambda x: inverse)

    def caller(x):
        return inverse(x)

    assert njit(caller, error_model="numpy", pipeline_class=Compiler)(0.0) == np.inf
    with pytest.raises(ZeroDivisionError):
        njit(caller, error_model="python", pipeline_class=Compiler)(0.0)


def test_kernels_and_subroutines_share_one_copy_of_a_callee():
    copies = []

    def double(x):
        return 2 * x

    @overload(double)
    def implement(x):
        copies.append(x)
        return double

    plain, small = subroutine(lambda x: double(x)), inlined(lambda x: double(x))

    @njit(nogil=True, error_model="numpy", pipeline_class=Compiler)
    def total(x):
        return double(x) + plain(x) + small(x)

    assert (total(1.0), len(copies)) == (6, 1)


def run(script, **variables):
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


FITS = """
import gc, numpy as np, pm_mvhmm as mv
from numba.core.runtime import rtsys
y = np.random.default_rng(0).normal(size=(9, 8, 2, 2))
y[0, 0, 0, 0] = np.nan
mv.fit(y, 2, "VEV-EE", search="paper").state_probs()
gc.collect()
stats = rtsys.get_allocation_stats()
print(stats.alloc > 1000, stats.alloc - stats.free)
"""


def test_a_fit_frees_all_that_its_kernels_allocate():
    assert run(FITS, NUMBA_NRT_STATS="1").stdout.split() == ["True", "0"]


TINY = """
from pm_mvhmm.compiled.jit import kernel

@kernel
def entry(x, i):
    return x[i]

@kernel
def last(x):
    return x[-1]
"""
CALL = """
import numpy as np
from own.tiny import entry, last
print(last(np.arange(3.0)), entry(np.arange(3.0), {}))
"""


@pytest.fixture
def call(tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "tiny.py").write_text(TINY)
    places = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(tmp_path)}
    return lambda index, **variables: run(CALL.format(index), **places, **variables)


def test_compiling_is_announced_once_and_loading_is_not(call):
    first, second = call(1), call(1)
    assert first.stdout == second.stdout == "2.0 1.0\n"
    assert (first.stderr.count("is compiling"), second.stderr) == (1, "")


def test_the_bounds_check_refuses_a_negative_index_that_is_no_literal(call):
    assert "IndexError" in call(-1, NUMBA_BOUNDSCHECK="1").stderr
