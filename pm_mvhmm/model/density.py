"""The distance and the log-density of matrices in every state, at given parameters."""

from typing import Any, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel
from pm_mvhmm.emissions.cells import Cells, as_cells
from pm_mvhmm.emissions.distance import as_means, factorise
from pm_mvhmm.emissions.missing import Conditionals, link_to_measure, measure
from pm_mvhmm.model.families.kernels import CompiledFamily, compile_family, write_log_densities
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.support.memory import require_memory


class Densities(NamedTuple):
    """What a model says of each matrix on its own."""

    cells: Cells
    conditionals: Conditionals
    distance: np.ndarray  # (occasion, state) the squared Mahalanobis distance of the observed cells
    log_density: np.ndarray  # (occasion, state) log p(observed cells | state)

    @property
    def n_observed(self) -> np.ndarray:
        """The number of observed cells, (occasion, 1)."""
        return self.cells.n_observed[: len(self.distance), None]


def densities(matrices: np.ndarray, mean: np.ndarray, params: Parameters) -> Densities:
    """Measure (occasion, row, col) `matrices` from `mean`, (occasion or 1, state, row, col)."""
    count, family = len(matrices), params.family
    n_floats = matrices.size + 2 * mean.size + 4 * count * params.n_states
    require_memory(8 * n_floats, "Scoring this panel")
    matrices, mean = (np.require(x, float, ["C", "A", "W"]) for x in (matrices, mean))
    cells, values = as_cells(matrices, 0), family.packed(params, params["mean"].shape)
    link_to_measure(cells)
    sides = (params["row_cov"].astype(float, "C"), params["col_cov"].astype(float, "C"))
    arrays = (mean, matrices, values, *sides)
    conditionals, distance, table = _tables(cells, compile_family(family), arrays)
    return Densities(cells, conditionals, distance[:, :count].T, table[:, :count].T)


@kernel
def _tables(cells: Cells, family: CompiledFamily, arrays: Any) -> tuple[Any, ...]:
    (mean, matrices, values, row_cov, col_cov), length = arrays, len(cells.n_observed)
    distance, table = np.empty((len(values), length)), np.empty((len(values), length))
    centres = as_means(mean, matrices, length)
    found = measure(cells, centres, factorise(row_cov, col_cov), distance)
    write_log_densities(family.log_densities, values, found, table)
    return found.conditionals, distance, table
