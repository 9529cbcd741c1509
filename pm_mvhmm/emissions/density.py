"""The log-density of every matrix's observed cells, in every state."""

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, store, where
from pm_mvhmm.emissions import families
from pm_mvhmm.emissions.cells import Cells, pack_cells
from pm_mvhmm.emissions.kronecker import Factors, factorise, write_distances
from pm_mvhmm.emissions.missing import Conditionals, condition
from pm_mvhmm.memory import require_memory
from pm_mvhmm.parameters import ParameterArrays


@subroutine
def write_log_densities(
    cells: Cells,
    family: int,
    tail: np.ndarray,
    factors: Factors,
    holes: Conditionals,
    distance: np.ndarray,
    log_density: np.ndarray,
) -> None:
    """Write the (state, occasion) `log_density`. A wholly missing matrix has density 1."""
    gaps, n_observed = cells.gaps, cells.n_observed
    for k in range(len(tail)):
        own_tail = (tail[k, 0], tail[k, 1])
        complete = families.log_constant(family, len(cells.values), own_tail)
        constant = complete - factors.log_det[k] / 2
        for at in range(0, cells.n_occasions, WIDTH):
            size = load(n_observed, at)
            value = families.log_kernel(family, load(distance, (k, at)), size, own_tail)
            store(log_density, (k, at), where(size, value + constant, 0.0))
        for pattern in range(len(gaps.pattern_start) - 1):
            first, last = gaps.pattern_start[pattern], gaps.pattern_start[pattern + 1]
            partial = families.log_constant(family, int(n_observed[gaps.occasion[first]]), own_tail)
            change = partial - complete - holes.log_det_change[k, pattern] / 2
            for gap in range(first, last):
                log_density[k, gaps.occasion[gap]] += change


@kernel
def _log_density_table(
    cells: Cells,
    mean: np.ndarray,
    row_cov: np.ndarray,
    col_cov: np.ndarray,
    family: int,
    tail: np.ndarray,
) -> np.ndarray:
    factors = factorise(row_cov, col_cov)
    holes = condition(cells, mean, factors)
    table = np.empty((len(mean), len(cells.n_observed)))
    write_distances(cells, mean, factors, holes.mean, table)
    write_log_densities(cells, family, tail, factors, holes, table, table)
    return table


def log_densities(y: np.ndarray, params: ParameterArrays) -> np.ndarray:
    """Return log p(observed cells | state), (..., state), for (..., row, col) matrices."""
    matrices = y.reshape(-1, *y.shape[-2:])
    n_occasions, n_states = len(matrices), params.n_states
    require_memory(8 * (y.size + 4 * n_occasions * n_states), "Scoring this panel")
    cells = pack_cells(matrices, -(-n_occasions // WIDTH) * WIDTH)
    mean, row_cov, col_cov = (
        np.array(part, dtype=float, order="C")
        for part in (params.mean.reshape(n_states, -1), params.row_cov, params.col_cov)
    )
    family = families.FAMILY_CODES[params.emission]
    table = _log_density_table(cells, mean, row_cov, col_cov, family, params.tail_pairs())
    return np.ascontiguousarray(table[:, :n_occasions].T).reshape(*y.shape[:-2], n_states)
