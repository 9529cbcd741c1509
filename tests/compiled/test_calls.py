"""Records go to subroutines by address, and still behave as values."""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine


class Inner(NamedTuple):
    values: np.ndarray
    is_negated: bool


class Outer(NamedTuple):
    first: Inner
    second: Inner
    count: int


@subroutine
def signed(inner):
    return -inner.values[0] if inner.is_negated else inner.values[0]


@subroutine
def difference(outer):
    return signed(outer.first) - 2 * signed(outer.second) + outer.count


@subroutine
def moved_on(outer):
    fresh = np.empty(1)
    fresh[0] = difference(outer)
    return Outer(outer.second, Inner(fresh, not outer.first.is_negated), outer.count + 1)


def history(outer, n_steps):
    found, one, other = np.empty((n_steps, 3)), outer.first, outer.second
    for step in range(n_steps):
        before, outer = outer, moved_on(outer)
        if step % 3:
            one, other = other, one
        else:
            one = before.second
        found[step, 0], found[step, 1] = difference(before), difference(outer)
        found[step, 2] = difference(Outer(one, other, step))
    return found


def test_records_that_are_swapped_and_replaced_give_what_python_does():
    start = Outer(Inner(np.array([3.0]), False), Inner(np.array([5.0]), True), 7)
    assert (kernel(history)(start, 8) == history(start, 8)).all()
