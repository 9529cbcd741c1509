"""All that an emission family needs to know of a matrix, as an Op over the kernels of ECM.

The gradient is a function of the sums that ECM's M-step takes. The cotangents of the distance stand
for the weights, and those of the log-determinant for the probabilities of the states.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pm_mvhmm.bayes.ops.base import KernelOp, Shape, first_cotangents
from pm_mvhmm.bayes.ops.determinants import symmetrised
from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH
from pm_mvhmm.compiled.matrices import add_product, scatter_to_gradient
from pm_mvhmm.emissions import moments, scatter
from pm_mvhmm.emissions.cells import Cells, index_missing, pack_cells
from pm_mvhmm.emissions.distance import (
    Means,
    as_means,
    chunk_buffer,
    chunk_residuals,
    factorise,
    write_large_distances,
)
from pm_mvhmm.emissions.missing import condition, measure, write_conditionals

# The data can change between calls, so each call lays them out afresh, this many at a time.
_BATCH_FLOATS = 2**14


@subroutine
def _batch_size(y: np.ndarray, mean: np.ndarray, row_cov: np.ndarray, col_cov: np.ndarray) -> int:
    """Check the shapes, and return the number of occasions to take at once."""
    n_groups, n_occasions, n_rows, n_cols = y.shape
    matrix = (n_rows, n_cols)
    if mean.shape[3:] != matrix or (row_cov.shape[2], col_cov.shape[2]) != matrix:
        raise ValueError("The data, `mean`, `row_cov` and `col_cov` differ in rows or columns.")
    n_states = mean.shape[2]
    if n_states == 0 or row_cov.shape[1] != n_states or col_cov.shape[1] != n_states:
        raise ValueError("`mean`, `row_cov` and `col_cov` differ in number of states.")
    same_groups = n_groups == len(mean) == len(row_cov) == len(col_cov)
    if not same_groups or mean.shape[1] not in (1, n_occasions):
        raise ValueError("The data and the parameters differ in number of units or of times.")
    return WIDTH * (_BATCH_FLOATS // (WIDTH * n_rows * n_cols) + 1)


@subroutine
def _batch_of(array: np.ndarray, start: int, size: int) -> np.ndarray:
    return array[start : start + size] if len(array) > 1 else array


@subroutine
def _laid_out(y: np.ndarray, mean: np.ndarray, start: int, size: int) -> tuple[Cells, Means]:
    matrices = y[start : start + size]
    cells = pack_cells(matrices, 0)
    return cells, as_means(_batch_of(mean, start, size), matrices, len(cells.n_observed))


@kernel
def _distances(
    y: np.ndarray, mean: np.ndarray, row_cov: np.ndarray, col_cov: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    size, n_states = _batch_size(y, mean, row_cov, col_cov), mean.shape[2]
    shape = (len(y), y.shape[1], n_states)
    distance, log_det = np.empty(shape), np.empty(shape)
    for g in range(len(y)):
        factors = factorise(symmetrised(row_cov[g]), symmetrised(col_cov[g]))
        for start in range(0, y.shape[1], size):
            cells, centres = _laid_out(y[g], mean[g], start, size)
            table, missing = np.empty((n_states, len(cells.n_observed))), cells.missing
            change = measure(cells, centres, factors, table).conditionals.log_det_change
            for n in range(cells.n_occasions):
                for k in range(len(table)):
                    distance[g, start + n, k] = table[k, n]
                    log_det[g, start + n, k] = factors.log_det[k] if cells.n_observed[n] else 0.0
            for pattern in range(len(missing.pattern_start) - 1):
                for i in range(missing.pattern_start[pattern], missing.pattern_start[pattern + 1]):
                    for k in range(len(table)):
                        log_det[g, start + missing.incomplete[i], k] += change[k, pattern]
    return distance, log_det


@kernel
def _distance_gradients(
    y: np.ndarray,
    mean: np.ndarray,
    row_cov: np.ndarray,
    col_cov: np.ndarray,
    of_distance: np.ndarray,
    of_log_det: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size, n_states = _batch_size(y, mean, row_cov, col_cov), mean.shape[2]
    no_prior = np.empty((n_states, 0, 0))
    d_mean, d_row, d_col = np.zeros(mean.shape), np.zeros(row_cov.shape), np.zeros(col_cov.shape)
    for g in range(len(y)):
        factors = factorise(symmetrised(row_cov[g]), symmetrised(col_cov[g]))
        counts = np.zeros(n_states)
        for start in range(0, y.shape[1], size):
            cells, centres = _laid_out(y[g], mean[g], start, size)
            probs = _as_table(of_log_det[g][start : start + size], cells)
            weights = _as_table(of_distance[g][start : start + size], cells)
            # Conditional means minimise the distance, so they can be held fixed.
            given = condition(cells, centres, factors)
            data = moments.WeightedResiduals(cells, centres, given, probs, weights)
            _add_mean_gradient(data, factors, _batch_of(d_mean[g], start, size), counts)
            # Until the last batch is done, `d_row` and `d_col` hold the scatters.
            scatter.add_scatter_of_residuals(data, no_prior, factors.col_whitener, True, d_row[g])
            scatter.add_scatter_of_residuals(data, no_prior, factors.row_whitener, False, d_col[g])
            scatter.add_conditional_covariances(data, factors.col_precision, True, d_row[g])
            scatter.add_conditional_covariances(data, factors.row_precision, False, d_col[g])
        for k in range(len(counts)):
            scatter_to_gradient(d_row[g, k], factors.row_whitener[k], counts[k] * y.shape[3], 1.0)
            scatter_to_gradient(d_col[g, k], factors.col_whitener[k], counts[k] * y.shape[2], 1.0)
    return d_mean, d_row, d_col


@subroutine
def _as_table(values: np.ndarray, cells: Cells) -> np.ndarray:
    """Turn (occasion, state) `values` into a table that is 0 where nothing is observed."""
    table = np.zeros((values.shape[1], len(cells.n_observed)))
    for n in range(len(values)):
        if cells.n_observed[n]:
            for k in range(len(table)):
                table[k, n] = values[n, k]
    return table


@subroutine
def _add_mean_gradient(data: Any, factors: Any, gradient: np.ndarray, counts: np.ndarray) -> None:
    """Add −2 w Σ⁻¹ E Ψ⁻¹ to the (occasion or 1, ...) `gradient`, and the sizes to `counts`."""
    cells, mean, given, _, weights = data
    sums = moments.weighted_moments(data, False)
    for k in range(len(counts)):
        rows, cols = factors.row_precision[k], factors.col_precision[k]
        counts[k] += sums.size[k]
        if len(gradient) == 1:
            add_product(-2.0, rows, sums.first[k], cols, gradient[0, k])
            continue
        residuals = chunk_buffer(cells, 0)
        for start in range(0, len(gradient), cells.chunk):
            for at in range(chunk_residuals(cells, start, mean, given.mean, k, residuals)):
                n = start + at
                add_product(-2 * weights[k, n], rows, residuals[:, at], cols, gradient[n, k])


class Distances(KernelOp):
    """The squared Mahalanobis distance and log-determinant of the observed cells, in each state.

    A group is a run of occasions that share their covariances. The inputs are `y` (group,
    occasion, row, col), with NaN where missing; `mean` (group, occasion or 1, state, row, col);
    and `row_cov` and `col_cov` (group, state, size, size).
    """

    run = staticmethod(_distances)
    linked = (index_missing, write_conditionals, write_large_distances)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return (group, occasion, state) for both outputs."""
        y, mean, *_ = shapes
        return [(y[0], y[1], mean[2])] * 2

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradients. That for `y` is computed only where a graph uses it."""
        y, mean, *covariances = inputs
        cotangents = first_cotangents(2, cotangents, outputs)
        by_occasion = pt.broadcast_to(mean, (*y.shape[:2], *mean.shape[2:]))
        d_residual = DistanceGradients()(y, by_occasion, *covariances, *cotangents)[0]
        d_y = pt.specify_shape(pt.switch(pt.isnan(y), 0, -d_residual.sum(axis=2)), y.type.shape)
        return [d_y, *DistanceGradients()(*inputs, *cotangents)]


class DistanceGradients(KernelOp):
    """The gradients for `mean` and the covariances, from `Distances`' inputs and cotangents."""

    run = staticmethod(_distance_gradients)
    linked = (
        *Distances.linked,
        scatter.add_conditional_covariances,
        scatter.add_scatter_of_residuals,
    )

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the shapes of `mean` and the two covariances."""
        _, mean, row_cov, col_cov, *_ = shapes
        return [mean, row_cov, col_cov]
