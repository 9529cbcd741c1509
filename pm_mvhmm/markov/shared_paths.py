"""The most probable path of states of a unit whose class is summed out.

Viterbi's algorithm does not apply, since the best path so far differs from class to class. So this
keeps every beginning that could still win. Few can: one is dropped if it is no better in any class
than another in the same state, or if even each class's own best ending would not make it the best.
"""

import math

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.markov.logspace import log_of, log_sum_exp
from pm_mvhmm.markov.smoothing import of_unit

_ROUNDING = 1e-9  # relative, in a log-probability


@kernel
def best_shared_paths(
    log_emission: np.ndarray, initial: np.ndarray, transition: np.ndarray
) -> np.ndarray:
    """Do as `viterbi` for a (unit, time, unit_class, state) table, as in `markov.classes`."""
    paths = np.empty(log_emission.shape[:2], np.int64)
    for unit in range(len(paths)):
        table, moves = log_emission[unit], log_of(of_unit(transition, unit))
        first, endings = of_unit(initial, unit), _best_endings(table, moves)
        # A quick search finds a good path, which then rules out most beginnings.
        good = _search(table, first, moves, endings, -math.inf, paths[unit])
        _search(table, first, moves, endings, good - _ROUNDING * (1 + abs(good)), paths[unit])
    return paths


@subroutine
def _best_endings(table: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return the most that the later times can add, (time, unit_class, state)."""
    (n_times, n_classes, n_states), endings = table.shape, np.zeros(table.shape)
    for t in range(n_times - 2, -1, -1):
        step = moves[t if len(moves) > 1 else 0]
        for g in range(n_classes):
            for j in range(n_states):
                best = -math.inf
                for k in range(n_states):
                    best = max(best, step[j, k] + table[t + 1, g, k] + endings[t + 1, g, k])
                endings[t, g, j] = best
    return endings


@subroutine
def _search(
    table: np.ndarray,
    first: np.ndarray,
    moves: np.ndarray,
    endings: np.ndarray,
    least: float,
    path: np.ndarray,
) -> float:
    """Write the best `path` that scores at least `least`. With −∞, follow only the best promise.

    A beginning is a row of `nodes`: the row that it extends, its state, and its score by class.
    """
    n_times, n_classes, n_states = table.shape
    nodes, bound = np.zeros((4 * n_times + n_states, 2 + n_classes)), np.empty(n_classes)
    start, stop, best, winner = 0, 1, -math.inf, 0
    for t in range(n_times):
        if stop + (stop - start) * n_states > len(nodes):
            nodes = _longer(nodes, stop, 2 * (stop + (stop - start) * n_states))
        end, best, winner = stop, -math.inf, stop
        for k in range(n_states):
            rivals = end
            for parent in range(start, stop):
                move = math.log(first[k])
                if t:
                    move = moves[t - 1 if len(moves) > 1 else 0, int(nodes[parent, 1]), k]
                nodes[end, 0], nodes[end, 1] = parent, k
                for g in range(n_classes):
                    nodes[end, 2 + g] = nodes[parent, 2 + g] + move + table[t, g, k]
                    bound[g] = nodes[end, 2 + g] + endings[t, g, k]
                promise = log_sum_exp(bound)
                if promise >= least and not _is_beaten(nodes, end, rivals):
                    best, winner = (promise, end) if promise > best else (best, winner)
                    end += 1
        start, stop = (winner, winner + 1) if least == -math.inf else (stop, end)
    for t in range(n_times - 1, -1, -1):
        path[t], winner = int(nodes[winner, 1]), int(nodes[winner, 0])
    return best


@subroutine
def _is_beaten(nodes: np.ndarray, row: int, first_rival: int) -> bool:
    for rival in range(first_rival, row):
        is_no_better = True
        for column in range(2, nodes.shape[1]):
            is_no_better &= nodes[row, column] <= nodes[rival, column] + _ROUNDING
        if is_no_better:
            return True
    return False


@subroutine
def _longer(nodes: np.ndarray, n_used: int, length: int) -> np.ndarray:
    longer = np.zeros((length, nodes.shape[1]))
    for row in range(n_used):
        for column in range(nodes.shape[1]):
            longer[row, column] = nodes[row, column]
    return longer
