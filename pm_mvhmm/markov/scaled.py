"""Forward-backward with scaling, on a block of units at once, exact all the same.

The forward pass drops probabilities under `_NEGLIGIBLE`. The backward pass measures how much a
dropped one could have mattered: it never rounds an emission down to zero, so its variables are
upper bounds. A unit for which the loss could show is redone in log space.

`log_emission` and `smoothed` are (state, occasion) tables. Arrays of the block have its units,
one to a lane, on their last axis. Its `transition` has each step's lanes after the last's.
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
from pm_mvhmm.compiled.linking import Array1, Array2, Array3
from pm_mvhmm.markov.layout import Units, table_length
from pm_mvhmm.markov.logspace import smooth_unit

_NEGLIGIBLE = 1e-150
_LOG_LEAST_EMISSION = math.log(_NEGLIGIBLE / 2)
# A loss is amplified at most once in the likelihood and twice in a derivative: to 1e-30.
_LARGEST_AMPLIFICATION = 1e60


class Block(NamedTuple):
    """Up to `WIDTH` units and their Markov chains."""

    start: int  # its first occasion in the tables
    width: int  # its number of units
    n_times: int
    lengths: Array1  # (lane,) later times add nothing to the derivatives; 0 in idle lanes
    weights: Array1  # (lane,) they multiply all the results
    initial: Array2  # (state, lane)
    transition: Array3  # (state, next_state, step and lane), padded as a table is
    stride: int  # from one step's lanes to the next's; 0 if a single step serves all times


@subroutine
def gather_units(units: Units, first: int, lengths: np.ndarray, weights: np.ndarray) -> int:
    """Write the lanes of the block that begins with the unit `first`, and return its width."""
    width = WIDTH if first + WIDTH < len(units.lengths) else len(units.lengths) - first
    for lane in range(WIDTH):
        lengths[lane] = units.lengths[first + lane] if lane < width else 0
        weights[lane] = units.weights[first + lane] if lane < width else 1.0
    return width


@subroutine
def smooth_block(
    log_emission: np.ndarray, block: Block, smoothed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write p(state t | all y) to `smoothed`, and return the log-likelihood of each lane.

    Its derivatives with respect to `block.initial` and `block.transition` follow it.
    Lanes from `block.width` on hold nothing of use.
    """
    emission, log_peak = _rescale(log_emission, block)
    log_likelihood, inverse_evidence = _forward(emission, log_peak, block, smoothed)
    d_initial, d_transition, amplification = _backward(emission, inverse_evidence, block, smoothed)
    for lane in range(block.width):
        largest = _LARGEST_AMPLIFICATION * block.weights[lane]
        if not (amplification[lane] < largest and math.isfinite(log_likelihood[lane])):
            log_likelihood[lane] = _redo(
                log_emission, block, lane, smoothed, d_initial, d_transition
            )
        log_likelihood[lane] *= block.weights[lane]
    return log_likelihood, d_initial, d_transition


@subroutine
def _rescale(log_emission: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Return the emissions divided by each occasion's largest, and the logarithm of that."""
    n_states, n_occasions = len(log_emission), block.n_times * block.width
    emission = np.empty((n_states, table_length(n_occasions)))
    log_peak = np.empty(table_length(n_occasions))
    # Idle lanes read the padding, where stray subnormal floats would slow them all.
    store(log_peak, len(log_peak) - WIDTH, 0.0)
    for k in range(n_states):
        store(emission, (k, len(log_peak) - WIDTH), 1.0)
    for at in range(0, n_occasions, WIDTH):
        peak = splat(-math.inf)
        for k in range(n_states):
            peak = maximum(peak, load(log_emission, (k, block.start + at)))
        store(log_peak, at, peak)
        for k in range(n_states):
            gap = load(log_emission, (k, block.start + at)) - peak
            store(emission, (k, at), exp(maximum(gap, _LOG_LEAST_EMISSION)))
    return emission, log_peak


@subroutine
def _forward(
    emission: np.ndarray, log_peak: np.ndarray, block: Block, filtered: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Write p(state t | y up to t) to `filtered`; return the log-likelihood and the scales."""
    start, width, n_times, _, _, initial, transition, stride = block
    n_states = len(emission)
    joint, current = np.empty((n_states, WIDTH)), np.empty((n_states, WIDTH))
    inverse_evidence, log_likelihood = np.empty(len(log_peak)), np.zeros(WIDTH)
    for t in range(n_times):
        at, step = t * width, (t - 1) * stride
        evidence = splat(0.0)
        for k in range(n_states):
            predicted = load(initial, (k, 0)) if t == 0 else splat(0.0)
            if t > 0:
                for j in range(n_states):
                    predicted += load(current, (j, 0)) * load(transition, (j, k, step))
            weight = predicted * load(emission, (k, at))
            weight = where(weight < _NEGLIGIBLE, 0.0, weight)
            store(joint, (k, 0), weight)
            evidence += weight
        inverse = 1.0 / evidence
        store(inverse_evidence, at, inverse)
        store(log_likelihood, 0, load(log_likelihood, 0) + (log(evidence) + load(log_peak, at)))
        for k in range(n_states):
            probability = load(joint, (k, 0)) * inverse
            store(current, (k, 0), probability)
            _store_first(filtered, k, start + at, probability, width)
    return log_likelihood, inverse_evidence


@subroutine
def _backward(
    emission: np.ndarray, inverse_evidence: np.ndarray, block: Block, probs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn `probs` from filtered to smoothed; return the derivatives and the amplification."""
    start, width, n_times, lengths, weights, _, transition, stride = block
    n_states = len(emission)
    future, ahead = np.empty((n_states, WIDTH)), np.empty((n_states, WIDTH))
    d_transition, amplification = np.zeros(transition.shape), np.zeros(WIDTH)
    for t in range(n_times - 1, -1, -1):
        at, step = t * width, (t - 1) * stride
        counted = t < load(lengths, 0)
        for k in range(n_states):
            beta = load(future, (k, 0)) if t < n_times - 1 else load(weights, 0)
            _store_first(probs, k, start + at, load(probs, (k, start + at)) * beta, width)
            gain = beta * load(inverse_evidence, at)
            store(amplification, 0, load(amplification, 0) + gain)
            # Idle lanes must add nothing to a derivative, since their places may be a later step's.
            store(ahead, (k, 0), where(lane_numbers() < width, gain * load(emission, (k, at)), 0.0))
        if t == 0:
            break
        for j in range(n_states):
            before = where(counted, load(probs, (j, start + at - width)), 0.0)
            beta = splat(0.0)
            for k in range(n_states):
                entry, onward = (j, k, step), load(ahead, (k, 0))
                beta += load(transition, entry) * onward
                store(d_transition, entry, load(d_transition, entry) + before * onward)
            store(future, (j, 0), beta)
    for k in range(n_states):
        store(ahead, (k, 0), where(load(lengths, 0), load(ahead, (k, 0)), 0.0))
    return ahead, d_transition, amplification


@inlined
def _store_first(table: np.ndarray, k: int, at: int, lanes: Lanes, width: int) -> None:
    """Store the first `width` lanes only: the places after them belong to the next time."""
    if width < WIDTH:
        lanes = where(lane_numbers() < width, lanes, load(table, (k, at)))
    store(table, (k, at), lanes)


@subroutine
def _redo(
    log_emission: np.ndarray,
    block: Block,
    lane: int,
    smoothed: np.ndarray,
    d_initial: np.ndarray,
    d_transition: np.ndarray,
) -> float:
    """Overwrite one lane's results with those from log space, and return its log-likelihood."""
    n_steps, n_states = block.n_times - 1 if block.stride else 1, len(block.initial)
    series, initial = np.empty((block.n_times, n_states)), np.empty(n_states)
    transition = np.empty((n_steps, n_states, n_states))
    for k in range(n_states):
        initial[k] = block.initial[k, lane]
        for t in range(block.n_times):
            series[t, k] = log_emission[k, block.start + t * block.width + lane]
        for step in range(n_steps):
            for j in range(n_states):
                transition[step, j, k] = block.transition[j, k, step * block.stride + lane]

    log_likelihood, by_emission, by_initial, by_transition = smooth_unit(
        series, initial, transition, int(block.lengths[lane])
    )
    weight = block.weights[lane]
    for k in range(n_states):
        d_initial[k, lane] = weight * by_initial[k]
        for t in range(block.n_times):
            smoothed[k, block.start + t * block.width + lane] = weight * by_emission[t, k]
        for step in range(n_steps):
            for j in range(n_states):
                d_transition[j, k, step * block.stride + lane] = weight * by_transition[step, j, k]
    return log_likelihood
