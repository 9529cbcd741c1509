"""Nesterov's momentum on top of ECM: carry on past an update, the way that the last two went."""

import math

import numpy as np

from pm_mvhmm.compiled.jit import spliced, subroutine
from pm_mvhmm.ecm.kernels.maximise import normalise
from pm_mvhmm.ecm.kernels.state import Side, Spectral
from pm_mvhmm.emissions import families


@subroutine
def extrapolate(
    update: np.ndarray, earlier: np.ndarray, momentum: float, n_positive: int, trial: np.ndarray
) -> None:
    """Write the vector that lies `momentum` times the last step beyond `update` to `trial`.

    What the states share stays shared. The first `n_positive` entries at most halve.
    """
    for i in range(len(update)):
        trial[i] = update[i] + momentum * (update[i] - earlier[i])
        if i < n_positive and trial[i] < update[i] / 2:
            trial[i] = update[i] / 2


@spliced
def restore_constraints(params: Spectral, family: int) -> None:
    """Make probabilities sum to 1, tails valid, determinants 1, and axes orthonormal."""
    tail = params.tail
    normalise(params.initial)
    for k in range(len(tail)):
        normalise(params.transition[k])
        tail[k, 0], tail[k, 1] = families.within_range(family, (tail[k, 0], tail[k, 1]))
    _restore_side(params.rows)
    _restore_side(params.cols)


@subroutine
def _restore_side(side: Side) -> None:
    shape, axes = side
    n_states, size = shape.shape
    for k in range(n_states):
        log_det = 0.0
        for j in range(size):
            log_det += math.log(shape[k, j])
        scale = math.exp(-log_det / size)
        for j in range(size):
            shape[k, j] *= scale
            for i in range(j + 1):  # Gram-Schmidt
                overlap = 0.0
                for a in range(size):
                    overlap += axes[k, a, i] * axes[k, a, j]
                for a in range(size):
                    if i < j:
                        axes[k, a, j] -= overlap * axes[k, a, i]
                    else:
                        axes[k, a, j] /= math.sqrt(overlap)
