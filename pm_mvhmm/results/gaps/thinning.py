"""Fewer paths of the same weight, as Fearnhead and Clifford choose them: none is kept twice."""

import math
from typing import Final

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, exp, load, maximum, splat, store, total, where

_LEAST_LOG: Final = -700.0


@subroutine
def to_weights(logs: np.ndarray) -> float:
    """Replace whole vectors of `logs` by weights beside the largest, and return its logarithm."""
    peak = -math.inf
    for i in range(len(logs)):
        peak = max(peak, logs[i])
    for at in range(0, len(logs), WIDTH):
        gap = load(logs, at) - peak
        store(logs, at, where(gap > _LEAST_LOG, exp(maximum(gap, _LEAST_LOG)), 0.0))
    return peak


@subroutine
def thin(weights: np.ndarray, most: int, uniform: float, kept: np.ndarray) -> int:
    """Keep each of the `weights` over a threshold, and raise others to it by chance.

    They fill whole vectors. Write the places of the `most` that are `kept`, and count those.
    """
    threshold, n_sure = math.inf, -1.0
    while True:
        over = rest = splat(0.0)
        for at in range(0, len(weights), WIDTH):
            is_over = threshold < load(weights, at)
            over += is_over
            rest += where(is_over, 0.0, load(weights, at))
        if total(over) <= n_sure or total(over) >= most:
            break
        n_sure = total(over)
        threshold = total(rest) / (most - n_sure)
    count = 0
    for i in range(len(weights)):
        if weights[i] > 0:
            uniform += weights[i] / threshold if weights[i] < threshold else 1.0
            if uniform >= 1 and count < most:
                kept[count], weights[i] = i, max(weights[i], threshold)
                uniform, count = uniform - 1, count + 1
    return count
