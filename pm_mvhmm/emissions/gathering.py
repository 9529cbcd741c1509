"""The matrices that count in one state, a vector at a time. Most large ones are sure of theirs."""

from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, store
from pm_mvhmm.emissions.distance import chunk_buffer, chunk_residuals
from pm_mvhmm.emissions.moments import WeightedResiduals

# Beside the state's largest weight, this is far under the rounding error of any sum.
_NEGLIGIBLE: Final = 1e-24


class Gathered(NamedTuple):
    """Up to `WIDTH` matrices of one state. Idle lanes have a weight of 0."""

    residuals: np.ndarray  # (cell, lane)
    weights: np.ndarray  # (lane,)
    occasions: np.ndarray  # (lane + 1,) and last, the next occasion to look at
    state: int
    least_weight: float
    chunk: np.ndarray  # the residuals around that occasion


@subroutine
def start_gathering(data: WeightedResiduals, k: int) -> Gathered:
    """Return room for the matrices of state k."""
    largest, room = 0.0, np.zeros((len(data.cells.values), WIDTH))
    for n in range(data.cells.n_occasions):
        largest = max(largest, abs(data.weights[k, n]))
    occasions, chunk = np.zeros(WIDTH + 1, np.int64), chunk_buffer(data.cells, 0)
    return Gathered(room, np.zeros(WIDTH), occasions, k, _NEGLIGIBLE * largest, chunk)


@subroutine
def gather_next(data: WeightedResiduals, own: Gathered) -> int:
    """Overwrite `own` with the state's next matrices, and count them."""
    (cells, means, conditionals, _, weights), k = data, own.state
    n, count = own.occasions[WIDTH], 0
    store(own.weights, 0, 0.0)
    while count < WIDTH and n < cells.n_occasions:
        at = n % cells.chunk
        if at == 0:
            chunk_residuals(cells, n, means, conditionals.mean, k, own.chunk)
        if not abs(weights[k, n]) <= own.least_weight:  # NaN must reach the sums.
            for cell in range(len(own.residuals)):
                own.residuals[cell, count] = own.chunk[cell, at]
            own.weights[count], own.occasions[count] = weights[k, n], n
            count += 1
        n += 1
    own.occasions[WIDTH] = n
    return count
