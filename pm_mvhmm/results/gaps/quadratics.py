"""The log-density of a series with lags, as quadratics in its missing cells.

Given the states, it is a sum of them: one for each occasion and the lags before it, its *window*.
A quadratic c + 2 g′m + m′Q m is −2 log-density. It is kept as the lower triangle of the matrix
[[c, g′], [g, Q]]. Every path of states has the same missing cells, so a *stack* has the quadratics
of `WIDTH` paths, (entry, entry, lane). A *table* keeps any number of them, (entry, path).
"""

from typing import Any, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, Lanes, load, log, splat, store


class Gaps(NamedTuple):
    """The missing cells of some units, as departures m from values that were filled in."""

    start: np.ndarray  # (unit, time + 1) the number of missing cells before each matrix
    place: np.ndarray  # (missing cell,) its position in its unit's flattened series
    n_lags: int
    n_cells: int
    most: int  # missing cells in any `Window`
    quadratic: np.ndarray  # (state, window cell, window cell) Q of the Mahalanobis distance
    linear: np.ndarray  # (unit, occasion, state, 1 + window cell) its c, and then g
    first_quadratic: np.ndarray  # the same for the matrices that are conditioned on
    first_linear: np.ndarray  # (unit, state, 1 + cell of those), which may vary with a pair's class


class Window(NamedTuple):
    """The missing cells that a filter has at one occasion. Those of the first stay for one more."""

    first: int  # among all the missing cells
    size: int
    n_spent: int  # the oldest, which it then integrates out
    n_earlier: int  # those before the occasion's own matrix


@subroutine
def window_at(gaps: Gaps, unit: int, t: int) -> Window:
    """Return that of occasion t."""
    start, end = gaps.start[unit], t + gaps.n_lags
    first = start[t if t > 1 else 0]
    return Window(
        first, start[end + 1] - first, start[t + 1] - first if t else 0, start[end] - first
    )


@subroutine
def write_occasion(gaps: Gaps, unit: int, t: int, window: Window, by_state: np.ndarray) -> None:
    """Write each state's Mahalanobis distance at occasion t, (state, entry, entry)."""
    places = gaps.place[window.first : window.first + window.size]
    for k in range(len(by_state)):
        write_quadratic(
            gaps.quadratic[k], gaps.linear[unit, t, k], places, t * gaps.n_cells, by_state[k]
        )


@subroutine
def write_quadratic(
    quadratic: np.ndarray, linear: np.ndarray, places: np.ndarray, origin: int, matrix: np.ndarray
) -> None:
    """Write that in the cells at `places`, of one in all the cells from `origin` on."""
    matrix[0, 0] = linear[0]
    for a in range(len(places)):
        row = places[a] - origin
        matrix[1 + a, 0] = linear[1 + row] if row >= 0 else 0.0
        for b in range(a + 1):
            col = places[b] - origin
            matrix[1 + a, 1 + b] = quadratic[row, col] if col >= 0 else 0.0


@inlined
def n_entries(size: Any) -> Any:
    """Count those of a quadratic in so many cells."""
    return (size + 1) * (size + 2) // 2


@subroutine
def save(stack: np.ndarray, first: int, size: int, table: np.ndarray, at: int) -> None:
    """Write the quadratics in `size` cells after the `first` few to a `table`, from path `at`."""
    entry = 0
    for a in range(size + 1):
        for b in range(a + 1):
            store(
                table, (entry, at), load(stack, (a + first if a else 0, b + first if b else 0, 0))
            )
            entry += 1


@subroutine
def write_path(
    table: np.ndarray,
    path: int,
    first: int,
    stop: int,
    factor: float,
    occasion: np.ndarray,
    size: int,
    lane: int,
    stack: np.ndarray,
) -> None:
    """Write a multiple of an `occasion`, plus one path's quadratic in the cells `first` to `stop`.

    The constant is left at 0.
    """
    stack[0, 0, lane], entry = 0.0, 1
    for a in range(1, size + 1):
        for b in range(a + 1):
            stack[a, b, lane] = factor * occasion[a, b]
    for a in range(first + 1, stop + 1):
        for b in range(first, a + 1):
            stack[a, b if b > first else 0, lane] += table[entry, path]
            entry += 1


@subroutine
def integrate(stack: np.ndarray, first: int, stop: int, size: int, column: np.ndarray) -> Lanes:
    """Integrate out the oldest cells that are left, `first` to `stop`. Return −½ log|Q|."""
    log_det = splat(0.0)
    for i in range(first + 1, stop + 1):
        log_det += sweep(stack, i, i + 1, size + 1, column)
    return -0.5 * log_det


@subroutine
def sweep(stack: np.ndarray, i: int, first: int, stop: int, column: np.ndarray) -> Lanes:
    """Sweep entry i out of the constant and the entries from `first` to `stop`. Return log Q[i, i].

    Entries that are all swept out of each other hold their mean and their covariance, negated. If i
    is not among them, its own row and column stay. `column` is room, (entry, lane).
    """
    pivot, slope = load(stack, (i, i, 0)), load(stack, (i, 0, 0))
    inverse = 1.0 / pivot
    store(stack, (0, 0, 0), load(stack, (0, 0, 0)) - slope * slope * inverse)
    for a in range(first, stop):
        store(column, (a, 0), load(stack, (max(a, i), min(a, i), 0)))
        factor = load(column, (a, 0)) * inverse
        store(stack, (a, 0, 0), load(stack, (a, 0, 0)) - factor * slope)
        for b in range(first, a + 1):
            store(stack, (a, b, 0), load(stack, (a, b, 0)) - factor * load(column, (b, 0)))
    if first <= i < stop:
        for a in range(first, stop):
            store(stack, (max(a, i), min(a, i), 0), load(column, (a, 0)) * inverse)
        store(stack, (i, 0, 0), slope * inverse)
        store(stack, (i, i, 0), 0.0 - inverse)
    return log(pivot)


@inlined
def log_integral(stack: np.ndarray, first: int, size: int, column: np.ndarray) -> Lanes:
    """Integrate out all the cells from the `first` on, and return the logarithm of what is left."""
    of_determinant = integrate(stack, first, size, size, column)
    return of_determinant - 0.5 * load(stack, (0, 0, 0))


@inlined
def whole_vectors(count: int) -> int:
    """Round a number of paths up to fill their last vector."""
    return (count + WIDTH - 1) & -WIDTH
