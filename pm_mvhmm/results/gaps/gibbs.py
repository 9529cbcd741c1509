"""A Gibbs sampler of the states of series with lags, with their missing cells integrated out.

Given the states, the log-density is a sum of quadratics in the missing cells, one for each
occasion and the lags before it: its *window*. A backward pass integrates out each occasion's
future, and a forward pass its past, so each state is drawn given only the others. This is the
sampler of Gerlach, Carter and Kohn.

A quadratic c + 2 g′m + m′Q m is kept as the matrix [[c, g′], [g, Q]]. It is −2 log-density.

The cell after a gap ties the states on both sides together. Where the states are far apart, a
sampler that changes one at a time then stays with the combination that it starts at. So the start
is drawn by a particle filter. Each particle is a path so far, with the quadratic that it leaves in
the missing cells of its last lags. They are thinned as Fearnhead and Clifford do.
"""

import math
from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, store
from pm_mvhmm.compiled.matrices import padded
from pm_mvhmm.markov.logspace import log_sum_exp
from pm_mvhmm.markov.paths import pick

N_PARTICLES = 24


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
    first_linear: np.ndarray  # (unit, state, 1 + cell of those), which may vary with a pair's class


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
        for t in range(n_occasions):
            size = start[t + n_lags + 1] - start[t]
            for c in range(len(log_weights)):
                copy(trials[c], past, size)
                _add_shifted(trials[c], future[t], size, 0, 0)
                log_weights[c] = log_density(trials[c], gaps, options, unit, t, c)
                log_weights[c] += log_move(options, unit, t, own[t - 1] if t else 0, c)
                if t + 1 < n_occasions:
                    log_weights[c] += log_move(options, unit, t + 1, c, own[t + 1])
            own[t], log_total = pick(log_weights, uniforms[unit, t]), log_sum_exp(log_weights)
            n_earlier = start[t + n_lags] - start[t] if t else 0  # Those were counted before.
            for c in range(len(log_weights)):
                weight = math.exp(log_weights[c] - log_total)
                for i in range(n_earlier, size):
                    mean, variance = -trials[c, 1 + i, 0], -trials[c, 1 + i, 1 + i]
                    out.moments[0, start[t] + i] += weight * mean
                    out.moments[1, start[t] + i] += weight * (mean * mean + variance)
            advance(past, past, work, gaps, options, unit, t, own[t])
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
        copy(work, future[t], size)
        _add_occasion(work, gaps, options, unit, t, own[t])
        _integrate(work, size, n_kept, size)
        _clear(future[t - 1], start[t + n_lags] - start[t - 1])
        _add_shifted(future[t - 1], work, n_kept, start[t] - start[t - 1], 0)


@subroutine
def log_move(options: Candidates, unit: int, t: int, last: int, candidate: int) -> float:
    """Return the log-probability of a candidate's state at occasion t, after that of the `last`."""
    if t == 0:
        return options.log_initial[unit % len(options.log_initial), options.state[candidate]]
    moves = options.log_transition[unit % len(options.log_transition)]
    return moves[t - 1 if len(moves) > 1 else 0, options.state[last], options.state[candidate]]


@subroutine
def advance(
    to: np.ndarray,
    past: np.ndarray,
    work: np.ndarray,
    gaps: Gaps,
    options: Candidates,
    unit: int,
    t: int,
    candidate: int,
) -> None:
    """Write what the `past` and occasion t say of the next window."""
    start, end = gaps.start[unit], t + gaps.n_lags + 1
    size, n_oldest = start[end] - start[t], start[t + 1] - start[t]
    copy(work, past, size)
    _add_occasion(work, gaps, options, unit, t, candidate)
    _integrate(work, size, 0, n_oldest)
    _clear(to, max(size, start[min(end + 1, len(start) - 1)] - start[t + 1]))
    _add_shifted(to, work, size - n_oldest, 0, n_oldest)


@subroutine
def log_density(
    others: np.ndarray, gaps: Gaps, options: Candidates, unit: int, t: int, candidate: int
) -> float:
    """Add occasion t to the quadratic of the `others`, and integrate out its whole window."""
    _add_occasion(others, gaps, options, unit, t, candidate)
    size = gaps.start[unit, t + gaps.n_lags + 1] - gaps.start[unit, t]
    return log_integral(others, size) + options.log_weight[unit, t, candidate]


@subroutine
def log_integral(matrix: np.ndarray, size: int) -> float:
    """Integrate out all `size` cells, as `_integrate` does."""
    return _integrate(matrix, size, 0, size) - matrix[0, 0] / 2


@subroutine
def copy(to: np.ndarray, source: np.ndarray, size: int) -> None:
    """Copy a quadratic in `size` cells, but for its constant."""
    _clear(to, size)
    _add_shifted(to, source, size, 0, 0)


@subroutine
def _add_occasion(
    to: np.ndarray, gaps: Gaps, options: Candidates, unit: int, t: int, candidate: int
) -> None:
    k, factor = options.state[candidate], options.precision[unit, t, candidate]
    places = gaps.place[gaps.start[unit, t] : gaps.start[unit, t + gaps.n_lags + 1]]
    _add_quadratic(to, factor, gaps.quadratic[k], gaps.linear[unit, t, k], places, t * gaps.n_cells)
    if t == 0:
        places = gaps.place[gaps.start[unit, 0] : gaps.start[unit, gaps.n_lags]]
        _add_quadratic(to, 1.0, gaps.first_quadratic, gaps.first_linear[unit, k], places, 0)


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


@kernel
def draw_start(gaps: Gaps, options: Candidates, uniforms: np.ndarray) -> np.ndarray:
    """Return (unit, occasion) candidates. `uniforms` has one more number for each unit."""
    n_units, n_occasions, n_options = options.log_weight.shape
    chosen, most = np.empty((n_units, n_occasions), np.int64), max(N_PARTICLES, n_options)
    pasts, later = padded(most, gaps.most + 1), padded(most, gaps.most + 1)
    work, log_weights = padded(1, gaps.most + 1)[0], np.empty(most)
    # A particle's origin is its last candidate times `most`, plus the particle that it extends.
    origins, extended = np.zeros((n_occasions, most), np.int64), np.empty((n_options, most))
    for unit in range(n_units):
        start, count, log_weights[0] = gaps.start[unit], 1, 0.0
        _clear(pasts[0], gaps.most)
        for t in range(n_occasions):
            n_past, size = start[t + gaps.n_lags] - start[t], start[t + gaps.n_lags + 1] - start[t]
            for i in range(count):
                copy(work, pasts[i], n_past)
                before = log_weights[i] - log_integral(work, n_past if t else 0)
                last = origins[t - 1, i] // most if t else 0
                for c in range(n_options):
                    copy(work, pasts[i], size)
                    extended[c, i] = before + log_density(work, gaps, options, unit, t, c)
                    extended[c, i] += log_move(options, unit, t, last, c)
            if start[t + gaps.n_lags + 1] == start[t + 1]:
                count = _merge(extended, count, uniforms[unit, t], origins[t], log_weights)
            else:
                count = _thin(extended, count, uniforms[unit, t], origins[t], log_weights)
            for i in range(count):
                c, parent = divmod(origins[t, i], most)
                advance(later[i], pasts[parent], work, gaps, options, unit, t, c)
            pasts, later = later, pasts
        particle = pick(log_weights[:count], uniforms[unit, -1])
        for t in range(n_occasions - 1, -1, -1):
            chosen[unit, t], particle = divmod(origins[t, particle], most)
    return chosen


@subroutine
def _merge(
    extended: np.ndarray, count: int, uniform: float, origins: np.ndarray, log_weights: np.ndarray
) -> int:
    """Keep one path for each candidate: with no gap among the lags, the rest tells nothing more."""
    for c in range(len(extended)):
        origins[c] = c * len(origins) + pick(extended[c, :count], uniform)
        log_weights[c] = log_sum_exp(extended[c, :count])
    return len(extended)


@subroutine
def _thin(
    extended: np.ndarray, count: int, uniform: float, origins: np.ndarray, log_weights: np.ndarray
) -> int:
    """Keep every path whose weight is over a threshold, and the others by chance. Count them."""
    most, peak = len(origins), -math.inf
    for c in range(len(extended)):
        peak = max(peak, log_sum_exp(extended[c, :count]))
    threshold, n_sure = math.inf, -1
    while True:
        n_over, rest = 0, 0.0
        for c in range(len(extended)):
            for i in range(count):
                weight = math.exp(extended[c, i] - peak)
                n_over += weight > threshold
                rest += weight if weight <= threshold else 0.0
        if n_over <= n_sure or n_over >= most:
            break
        threshold, n_sure = rest / (most - n_over), n_over
    n_kept = 0
    for c in range(len(extended)):
        for i in range(count):
            weight = math.exp(extended[c, i] - peak)
            uniform += min(weight / threshold, 1.0) if weight > 0 else 0.0
            if uniform >= 1 and n_kept < most:
                origins[n_kept], log_weights[n_kept] = (
                    c * most + i,
                    math.log(max(weight, threshold)),
                )
                uniform, n_kept = uniform - 1, n_kept + 1
    return n_kept
