"""A chain that starts in its stationary distribution: its update, and its gradient.

Both rest on Grassmann, Taksar and Heyman's elimination of states. That subtracts no probabilities,
so it stays accurate for a chain that hardly moves. Every state must be able to reach every other.
"""

import math

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.linking import Array1, Array2, linked
from pm_mvhmm.compiled.matrices import back_substitute, eliminate, padded

_LEAST = 1e-100  # A move that is allowed keeps this probability, and so the chain stays whole.
_MOST_STEPS = 4
_MOST_HALVINGS = 12
_LONGEST = 4.0  # step in a log-probability
_SHORT = 0.5  # After a step that is shorter in every entry, another would gain next to nothing.
_LEAST_INFORMATION = 1e-10
_ROUNDING = 1e-15  # relative, in the objective


@linked
def write_stationary(transition: Array2, allowed: Array2, initial: Array1) -> None:
    """Write the stationary distribution to `initial`."""
    for j in range(len(initial)):
        for k in range(len(initial)):
            transition[j, k] = max(transition[j, k], _LEAST * allowed[j, k])
    _solve(_eliminated(transition), initial)


@linked
def add_stationary_gradient(
    transition: Array2, initial: Array1, counts: Array1, of: Array2
) -> None:
    """Add that of Σ `counts` log `initial`, for the logarithms of `transition`."""
    _add_gradient(transition, _eliminated(transition), initial, counts, of)


@linked
def update_stationary(transition: Array2, initial: Array1, moves: Array2, counts: Array1) -> None:
    """Raise Σ `moves` log `transition` + Σ `counts` log `initial`, which is stationary.

    It takes a few steps, each of which is halved until it gains.
    """
    n_states = len(initial)
    trial, of_trial = np.empty((n_states, n_states)), np.empty(n_states)
    value = _objective(transition, initial, moves, counts)
    for _ in range(_MOST_STEPS):
        step, gain = _scoring_step(transition, initial, moves, counts), -1.0
        for n_halvings in range(_MOST_HALVINGS):
            _move(transition, step, 0.5**n_halvings, trial)
            _solve(_eliminated(trial), of_trial)
            gain = _objective(trial, of_trial, moves, counts) - value
            if gain >= -_ROUNDING * abs(value):
                break
        if not gain > 0:
            return
        value, longest = value + gain, 0.0
        for j in range(n_states):
            initial[j] = of_trial[j]
            for k in range(n_states):
                transition[j, k], longest = trial[j, k], max(longest, abs(step[j, k]))
        if longest < _SHORT:
            return


@subroutine
def _eliminated(transition: np.ndarray) -> np.ndarray:
    """Take out the states from the last on. The diagonal gets each one's chance of moving down."""
    reduced = transition.copy()
    for n in range(len(reduced) - 1, 0, -1):
        down = 0.0
        for k in range(n):
            down += reduced[n, k]
        reduced[n, n] = down
        for j in range(n):
            for k in range(n):
                reduced[j, k] += reduced[j, n] * (reduced[n, k] / down)
    return reduced


@subroutine
def _solve(reduced: np.ndarray, initial: np.ndarray) -> None:
    initial[0] = 1.0
    for n in range(1, len(initial)):
        ratio = 0.0
        for j in range(n):
            ratio += initial[j] * reduced[j, n] / reduced[n, n]
        initial[n] = ratio
        for j in range(n + 1):
            initial[j] /= 1 + ratio


@subroutine
def _add_gradient(
    transition: np.ndarray,
    reduced: np.ndarray,
    initial: np.ndarray,
    counts: np.ndarray,
    of: np.ndarray,
) -> None:
    """Solve (I − P) h = counts / π − Σ counts. A move to k gains π h[k], less its row's mean."""
    n_states, total = len(initial), 0.0
    h = np.empty(n_states)
    for k in range(n_states):
        total += counts[k]
    for k in range(n_states):
        h[k] = (counts[k] / initial[k] if counts[k] else 0.0) - total
    for n in range(n_states - 1, 0, -1):
        for j in range(n):
            h[j] += reduced[j, n] * h[n] / reduced[n, n]
    h[0] = 0.0
    for n in range(1, n_states):
        for k in range(n):
            h[n] += reduced[n, k] * h[k]
        h[n] /= reduced[n, n]
    for j in range(n_states):
        mean = 0.0
        for k in range(n_states):
            mean += transition[j, k] * (h[k] - h[j])
        for k in range(n_states):
            of[j, k] += initial[j] * transition[j, k] * (h[k] - h[j] - mean)


@subroutine
def _scoring_step(
    transition: np.ndarray, initial: np.ndarray, moves: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Return a step of Fisher's scoring in the log-probabilities, by Woodbury's identity.

    The moves' information is taken as diagonal. That of the first state has the rank of the states.
    """
    n_states, reduced, row = len(initial), _eliminated(transition), np.zeros(len(initial))
    slopes, step = np.zeros((n_states, n_states, n_states)), np.zeros(transition.shape)
    for s in range(n_states):  # Those of log `initial`, times the root of its count.
        row[s] = math.sqrt(counts[s])
        _add_gradient(transition, reduced, initial, row, slopes[s])
        row[s] = 0.0
    _add_gradient(transition, reduced, initial, counts, step)
    inverse = _add_moves(transition, moves, step)

    system = padded(1, n_states + 1)[0]
    for s in range(n_states):
        system[s, s] = 1.0
        for j in range(n_states):
            for k in range(n_states):
                scaled = slopes[s, j, k] * inverse[j, k]
                system[s, n_states] += scaled * step[j, k]
                for other in range(s, n_states):
                    system[s, other] += scaled * slopes[other, j, k]
    eliminate(system, 0, n_states)
    back_substitute(system, 0, n_states, row)
    for j in range(n_states):
        for k in range(n_states):
            for s in range(n_states):
                step[j, k] -= row[s] * slopes[s, j, k]
            step[j, k] = min(max(step[j, k] * inverse[j, k], -_LONGEST), _LONGEST)
    return step


@subroutine
def _add_moves(transition: np.ndarray, moves: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Add the `gradient` of the moves, and return the inverse of their damped information."""
    inverse = np.zeros(moves.shape)
    for j in range(len(moves)):
        n_moves = 0.0
        for k in range(len(moves)):
            n_moves += moves[j, k]
        for k in range(len(moves)):
            expected = n_moves * transition[j, k]
            gradient[j, k] += moves[j, k] - expected
            information = max((moves[j, k] + expected) / 2, abs(gradient[j, k]) / _LONGEST)
            inverse[j, k] = 1 / (information + _LEAST_INFORMATION)
    return inverse


@subroutine
def _move(transition: np.ndarray, step: np.ndarray, length: float, trial: np.ndarray) -> None:
    for j in range(len(trial)):
        mass = 0.0
        for k in range(len(trial)):
            trial[j, k] = transition[j, k] * math.exp(length * step[j, k])
            mass += trial[j, k]
        for k in range(len(trial)):
            trial[j, k] = max(trial[j, k] / mass, _LEAST) if transition[j, k] else 0.0


@subroutine
def _objective(
    transition: np.ndarray, initial: np.ndarray, moves: np.ndarray, counts: np.ndarray
) -> float:
    value = 0.0
    for j in range(len(initial)):
        value += counts[j] * math.log(initial[j]) if counts[j] else 0.0
        for k in range(len(initial)):
            value += moves[j, k] * math.log(transition[j, k]) if moves[j, k] else 0.0
    return value
