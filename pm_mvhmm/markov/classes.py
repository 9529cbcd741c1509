"""Recursions for units that each stay in one of several classes, all with the same chain.

A table then has a row for each pair of a class and a state, the first class's first. At the first
time, it includes the log of the class's probability.
"""

import math
from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.lanes import (
    WIDTH,
    Lanes,
    exp,
    lane_numbers,
    load,
    log,
    maximum,
    splat,
    store,
    where,
)
from pm_mvhmm.compiled.linking import Array1, Array2, Array3, linked
from pm_mvhmm.markov.scaled import Block, smooth_block

_IMPOSSIBLE = -1e300  # It stands for −∞, whose differences would be NaN.
_LOG_LEAST_SHARE = math.log(1e-100)  # Less would lead to subnormal floats, which are slow.


class _Smoothed(NamedTuple):
    """What `smooth_block` returns."""

    log_likelihood: Array1
    d_initial: Array2
    d_transition: Array3


@subroutine
def smooth_units(
    log_emission: np.ndarray, block: Block, smoothed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Do as `smooth_block`, for tables of states or of pairs."""
    if len(log_emission) == len(block.initial):
        return smooth_block(log_emission, block, smoothed)
    log_likelihood, d_initial, d_transition = smooth_classes(log_emission, block, smoothed)
    return log_likelihood, d_initial, d_transition


@linked
def smooth_classes(log_emission: Array2, block: Block, smoothed: Array2) -> _Smoothed:
    """Smooth each class on its own, and weigh its results by its probability given the series."""
    n_states, width, weights = len(block.initial), block.width, load(block.weights, 0)
    by_class = np.empty((len(log_emission) // n_states, WIDTH))
    d_initial, d_transition = np.zeros(block.initial.shape), np.zeros(block.transition.shape)
    by_move = d_transition.reshape((n_states * n_states, d_transition.shape[2]))
    n_steps = block.n_times - 1 if block.stride else 1
    peak, mass = splat(_IMPOSSIBLE), splat(0.0)
    for g in range(len(by_class)):
        rows = slice(g * n_states, (g + 1) * n_states)
        found, of_first, of_moves = smooth_block(log_emission[rows], block, smoothed[rows])
        own = maximum(load(found, 0) / weights, _IMPOSSIBLE)
        store(by_class, (g, 0), own)
        # The sums are in units of the likeliest class so far.
        higher = maximum(own, peak)
        old, new = _share(peak - higher), _share(own - higher)
        peak, mass = higher, mass * old + new
        _mix(d_initial, old, of_first, new, 0, 1, 0, width)
        _mix(by_move, old, of_moves.reshape(by_move.shape), new, 0, n_steps, block.stride, width)
    inverse, none = 1.0 / mass, splat(0.0)
    _mix(d_initial, inverse, d_initial, none, 0, 1, 0, width)
    _mix(by_move, inverse, by_move, none, 0, n_steps, block.stride, width)
    for g in range(len(by_class)):
        probs = smoothed[g * n_states : (g + 1) * n_states]
        share = _share(load(by_class, (g, 0)) - peak) * inverse
        _mix(probs, share, probs, none, block.start, block.n_times, width, width)
    log_likelihood = np.empty(WIDTH)
    store(log_likelihood, 0, weights * where(peak < _IMPOSSIBLE / 2, -math.inf, peak + log(mass)))
    return _Smoothed(log_likelihood, d_initial, d_transition)


@inlined
def _share(gap: Lanes) -> Lanes:
    return where(gap < _LOG_LEAST_SHARE, 0.0, exp(maximum(gap, _LOG_LEAST_SHARE)))


@subroutine
def _mix(
    table: np.ndarray,
    factor: Lanes,
    other: np.ndarray,
    its_factor: Lanes,
    start: int,
    count: int,
    stride: int,
    width: int,
) -> None:
    """Mix `count` runs of lanes in each row of `table` with those of the `other`."""
    in_use = lane_numbers() < width  # The places after those may belong to the next run.
    for row in range(len(table)):
        for run in range(count):
            at = row, start + run * stride
            mixed = factor * load(table, at) + its_factor * load(other, at)
            store(table, at, where(in_use, mixed, load(table, at)))
