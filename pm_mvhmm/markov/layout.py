"""The order in which the tuned kernels keep the occasions of a panel.

Units go in blocks of `WIDTH`, the last perhaps narrower. Within a block come all its units at the
first time, then all at the second, and so on. So a recursion reads one time of a block as one
vector, while code that knows no time sees a flat run without breaks, even for one long series.
A *table* has this order on its last axis, and padding after it.
"""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH
from pm_mvhmm.compiled.linking import Array1, Indices


class Units(NamedTuple):
    """Those of a table."""

    lengths: Indices  # (unit,) the times up to the last that tells anything
    weights: Array1  # (unit,) what multiplies each one's log-likelihood, and so all its sums
    n_times: int
    first: int = 0  # the number of earlier units, if these are a block whose sums add to theirs


@subroutine
def table_length(n_occasions: int) -> int:
    """Return a whole number of vectors, long enough to read one from any occasion."""
    return (n_occasions + 2 * WIDTH - 2) // WIDTH * WIDTH


def table_positions(n_units: int, n_times: int) -> np.ndarray:
    """Return the place of each occasion in a table, (unit, time)."""
    unit = np.arange(n_units)[:, None]
    lane = unit % WIDTH
    first = unit - lane
    return first * n_times + np.arange(n_times) * np.minimum(WIDTH, n_units - first) + lane
