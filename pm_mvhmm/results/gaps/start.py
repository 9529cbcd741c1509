"""A path of states to start the Gibbs sampler from, drawn by a particle filter.

The cell after a gap ties the states on both sides together. Where the states are far apart, a
sampler that changes one at a time then stays with the combination that it starts at. So the start
must itself be a fair draw. Each particle is a path so far, with the quadratic that it leaves in the
missing cells of its last lags. They are thinned as Fearnhead and Clifford do, without duplicates.
"""

import math

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.matrices import padded
from pm_mvhmm.markov.logspace import log_sum_exp
from pm_mvhmm.markov.paths import pick
from pm_mvhmm.results.gaps import gibbs
from pm_mvhmm.results.gaps.gibbs import Candidates, Gaps

N_PARTICLES = 24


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
        gibbs.begin(pasts[0], gaps, unit)
        for t in range(n_occasions):
            n_past, size = start[t + gaps.n_lags] - start[t], start[t + gaps.n_lags + 1] - start[t]
            for i in range(count):
                gibbs.copy(work, pasts[i], n_past)
                before = log_weights[i] - gibbs.log_integral(work, n_past)
                last = origins[t - 1, i] // most if t else 0
                for c in range(n_options):
                    gibbs.copy(work, pasts[i], size)
                    extended[c, i] = before + gibbs.log_density(work, gaps, options, unit, t, c)
                    extended[c, i] += gibbs.log_move(options, unit, t, last, c)
            if start[t + gaps.n_lags + 1] == start[t + 1]:
                count = _merge(extended, count, uniforms[unit, t], origins[t], log_weights)
            else:
                count = _thin(extended, count, uniforms[unit, t], origins[t], log_weights)
            for i in range(count):
                c, parent = divmod(origins[t, i], most)
                gibbs.advance(later[i], pasts[parent], work, gaps, options, unit, t, c)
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
