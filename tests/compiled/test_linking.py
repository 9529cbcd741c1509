"""Kernels that are compiled on their own, and only when they are needed."""

import subprocess
import sys
from functools import partial

import numba
import numpy as np
import pytest

from pm_mvhmm.compiled.jit import kernel
from pm_mvhmm.compiled.linking import Array1, address_of, call_by_address, link, linked


@linked
def tripled(x: Array1) -> Array1:
    if len(x) == 0:
        raise ValueError("Nothing to triple.")
    return 3 * x


@partial(kernel, for_python=False)
def first(x: Array1, offset: float) -> float:
    return x[0] + offset


@partial(kernel, for_python=False)
def last(x: Array1, offset: float) -> float:
    return x[-1] + offset


def test_a_linked_function_runs_once_it_is_linked_and_passes_on_its_errors():
    caller = numba.njit(lambda x: tripled(x))
    with pytest.raises(RuntimeError, match="tripled is not linked"):
        caller(np.ones(2))
    link(tripled)
    assert caller(np.ones(2)).tolist() == [3, 3]
    with pytest.raises(ValueError, match="Nothing to triple"):
        caller(np.ones(0))


def test_one_caller_serves_every_kernel_of_a_signature_and_refuses_other_types():
    call = call_by_address(first)
    caller = numba.njit(lambda address, x: call(address, x, 10))
    assert [caller(address_of(each), np.arange(3.0)) for each in (first, last)] == [10, 12]
    for wrong in (np.arange(3), np.arange(6.0)[::2]):
        with pytest.raises(numba.TypingError):
            caller(address_of(first), wrong)


SCRIPT = """
import sys
import numpy as np
import pm_mvhmm as mv
from pm_mvhmm.compiled.linking import _LINKED
from pm_mvhmm.model.families import FAMILIES
from pm_mvhmm.model.families.kernels import _kernel, _log_densities_of

def report():
    in_use = [symbol.split(".")[-1] for kernel, symbol in _LINKED.values() if kernel.overloads]
    print(*in_use, *(n for n, f in FAMILIES.items() if _kernel(_log_densities_of, f).overloads))

y = np.random.default_rng(0).normal(size=(9, 5, 2, 2))
fit = mv.fit(y, 2, "EII-II")
fit.state_probs()
assert "scipy.optimize" not in sys.modules
report()
y[0, 0, 0, 0] = np.nan
fit.state_probs(y)
report()
mv.fit(y, 1, emission="t", prior=mv.Prior())
report()
"""


def test_a_fit_compiles_only_the_parts_that_it_uses():
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True)
    plain, scored, later = output.splitlines()
    assert plain == "normal"
    assert scored == "index_missing write_conditionals normal"
    assert later.split() == [
        *("index_missing", "write_conditionals", "add_conditional_moments", "sum_of_log_priors"),
        *("normal", "t"),
    ]
