"""One Gibbs sweep over the states of series with lags, with their missing cells integrated out.

Given the states, the log-density is a sum of quadratics in the missing cells, one for each
occasion and the lags before it: its *window*. A backward pass integrates out each occasion's
future, and a forward pass its past, so each state is drawn given only the others. This is the
sampler of Gerlach, Carter and Kohn.

A quadratic c + 2 g′m + m′Q m is kept as the matrix [[c, g′], [g, Q]]. It is −2 log-density.
"""

import math
from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, store
from pm_mvhmm.compiled.matrices import padded
from pm_mvhmm.markov.logspace import log_sum_exp
from pm_mvhmm.markov.paths import pick
from pm_mvhmm.markov.smoothing import of_unit


class Gaps(NamedTuple):
    """The missing cells of some units, as departures m from values that were filled in."""

    start: np.ndarray  # (unit, time + 1) the number of missing cells before each matrix
    place: np.ndarray  # (missing cell,) its position in its unit's flattened series
    n_lags: int
    n_cells: int
    most: int  # missing cells in any window
    quadratic: np.ndarray  # (state, window cell, window cell) Q of the Mahalanobis distance
    linear: np.ndarray  # (unit, occasion, state, 1 + window cell) its c, and then g
    first_quadratic: np.ndarray  # the same for the matrices that are conditioned on
    first_linear: np.ndarray  # (unit, 1 + cell of those)


class Candidates(NamedTuple):
    """The normal components among which each occasion chooses."""

    state: np.ndarray  # (candidate,)
    precision: np.ndarray  # (unit, occasion, candidate) the factor on the state's precision
    log_weight: np.ndarray  # (unit, occasion, candidate) all of the density but its exponent
    log_initial: np.ndarray  # (unit or 1, state)
    log_transition: np.ndarray  # (unit or 1, step or 1, state, next_state)


class Conditional(NamedTuple):
    """The missing cells, as a sweep finds them."""

    moments: np.ndarray  # (2, missing cell) the expected m and m²
    last_mean: np.ndarray  # (unit, cell of the last lags) of m, given the path that was drawn
    last_cov: np.ndarray  # (unit, cell of the last lags, the same)


@kernel
def sweep(
    gaps: Gaps, options: Candidates, chosen: np.ndarray, uniforms: np.ndarray, out: Conditional
) -> None:
    """Redraw the (unit, occasion) `chosen` candidates, and write to the zeros of `out`."""
    (n_units, n_occasions), n_lags = chosen.shape, gaps.n_lags
    future, trials = padded(n_occasions, gaps.most + 1), padded(len(options.state), gaps.most + 1)
    past, work = padded(1, gaps.most + 1)[0], padded(1, gaps.most + 1)[0]
    log_weights = np.empty(len(options.state))
    for unit in range(n_units):
        start, own = gaps.start[unit], chosen[unit]
        _integrate_future(gaps, options, unit, own, future, work)
        _clear(past, gaps.most)
        places = gaps.place[start[0] : start[n_lags]]
        _add_quadratic(past, 1.0, gaps.first_quadratic, gaps.first_linear[unit], places, 0)
        for t in range(n_occasions):
            size = start[t + n_lags + 1] - start[t]
            for c in range(len(log_weights)):
                _clear(trials[c], size)
                _add_shifted(trials[c], past, size, 0, 0)
                _add_shifted(trials[c], future[t], size, 0, 0)
                _add_occasion(trials[c], gaps, options, unit, t, c)
                log_weights[c] = _integrate(trials[c], size, 0, size) - trials[c, 0, 0] / 2
                log_weights[c] += options.log_weight[unit, t, c]
                log_weights[c] += _log_moves(options, unit, own, t, c)
            own[t], log_total = pick(log_weights, uniforms[unit, t]), log_sum_exp(log_weights)
            for c in range(len(log_weights)):
                weight = math.exp(log_weights[c] - log_total)
                for i in range(start[t + n_lags] - start[t] if t else 0, size):
                    mean, variance = -trials[c, 1 + i, 0], -trials[c, 1 + i, 1 + i]
                    out.moments[0, start[t] + i] += weight * mean
                    out.moments[1, start[t] + i] += weight * (mean * mean + variance)

            n_oldest = start[t + 1] - start[t]
            _clear(work, size)
            _add_shifted(work, past, size, 0, 0)
            _add_occasion(work, gaps, options, unit, t, own[t])
            _integrate(work, size, 0, n_oldest)
            _clear(past, max(size, start[min(t + n_lags + 2, len(start) - 1)] - start[t + 1]))
            _add_shifted(past, work, size - n_oldest, 0, n_oldest)
        places = gaps.place[start[n_occasions] : start[-1]]
        _write_last(
            past, places, n_occasions * gaps.n_cells, out.last_mean[unit], out.last_cov[unit]
        )


@subroutine
def _integrate_future(
    gaps: Gaps,
    options: Candidates,
    unit: int,
    own: np.ndarray,
    future: np.ndarray,
    work: np.ndarray,
) -> None:
    """Write what the later occasions say of each one's window."""
    start, n_lags = gaps.start[unit], gaps.n_lags
    _clear(future[-1], gaps.most)
    for t in range(len(own) - 1, 0, -1):
        size, n_kept = start[t + n_lags + 1] - start[t], start[t + n_lags] - start[t]
        _clear(work, size)
        _add_shifted(work, future[t], size, 0, 0)
        _add_occasion(work, gaps, options, unit, t, own[t])
        _integrate(work, size, n_kept, size)
        _clear(future[t - 1], start[t + n_lags] - start[t - 1])
        _add_shifted(future[t - 1], work, n_kept, start[t] - start[t - 1], 0)


@subroutine
def _log_moves(options: Candidates, unit: int, own: np.ndarray, t: int, candidate: int) -> float:
    state, moves = options.state[candidate], of_unit(options.log_transition, unit)
    varies = len(moves) > 1
    if t == 0:
        into = of_unit(options.log_initial, unit)[state]
    else:
        into = moves[(t - 1) * varies, options.state[own[t - 1]], state]
    return into + (moves[t * varies, state, options.state[own[t + 1]]] if t + 1 < len(own) else 0.0)


@subroutine
def _add_occasion(
    to: np.ndarray, gaps: Gaps, options: Candidates, unit: int, t: int, candidate: int
) -> None:
    k, factor = options.state[candidate], options.precision[unit, t, candidate]
    places = gaps.place[gaps.start[unit, t] : gaps.start[unit, t + gaps.n_lags + 1]]
    _add_quadratic(to, factor, gaps.quadratic[k], gaps.linear[unit, t, k], places, t * gaps.n_cells)


@subroutine
def _add_quadratic(
    to: np.ndarray,
    factor: float,
    quadratic: np.ndarray,
    linear: np.ndarray,
    places: np.ndarray,
    origin: int,
) -> None:
    to[0, 0] += factor * linear[0]
    for i in range(len(places)):
        to[1 + i, 0] += factor * linear[1 + places[i] - origin]
        to[0, 1 + i] = to[1 + i, 0]
        for j in range(len(places)):
            to[1 + i, 1 + j] += factor * quadratic[places[i] - origin, places[j] - origin]


@subroutine
def _add_shifted(to: np.ndarray, source: np.ndarray, size: int, at: int, first: int) -> None:
    """Add the quadratic in `size` cells of `source` from `first`, but for its constant, at `at`."""
    for i in range(1, size + 1):
        to[at + i, 0] += source[first + i, 0]
        to[0, at + i] = to[at + i, 0]
        for j in range(1, size + 1):
            to[at + i, at + j] += source[first + i, first + j]


@subroutine
def _clear(matrix: np.ndarray, size: int) -> None:
    for i in range(size + 1):
        for at in range(0, size + 1, WIDTH):
            store(matrix, (i, at), 0.0)


@subroutine
def _integrate(matrix: np.ndarray, size: int, first: int, stop: int) -> float:
    """Integrate out some of `size` cells by the sweep operator, and return −½ log|Q| of those.

    Once all are swept, the matrix holds their mean and their covariance, both negated.
    """
    log_det = 0.0
    for i in range(1 + first, 1 + stop):
        inverse, log_det = 1 / matrix[i, i], log_det + math.log(matrix[i, i])
        for a in range(size + 1):
            if a != i:
                factor = matrix[a, i] * inverse
                for at in range(0, size + 1, WIDTH):
                    store(matrix, (a, at), load(matrix, (a, at)) - factor * load(matrix, (i, at)))
                matrix[a, i] = factor
        for a in range(size + 1):
            matrix[i, a] = matrix[a, i]
        matrix[i, i] = -inverse
    return -log_det / 2


@subroutine
def _write_last(
    past: np.ndarray, places: np.ndarray, origin: int, mean: np.ndarray, cov: np.ndarray
) -> None:
    _integrate(past, len(places), 0, len(places))
    for i in range(len(places)):
        mean[places[i] - origin] = -past[1 + i, 0]
        for j in range(len(places)):
            cov[places[i] - origin, places[j] - origin] = -past[1 + i, 1 + j]
