"""All that an emission family needs to know of a matrix, as an Op."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pm_mvhmm.bayes.ops.base import KernelOp, Shape, or_zeros
from pm_mvhmm.bayes.ops.distance_kernels import write_distances, write_gradients
from pm_mvhmm.compiled.jit import kernel, subroutine


@subroutine
def _flat_cells(
    y: np.ndarray, mean: np.ndarray, by_row: np.ndarray, by_col: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Check the shapes, and return `y` and `mean` with one axis for rows and columns."""
    n_groups, n_occasions, n_rows, n_cols = y.shape
    if mean.shape[3:] != (n_rows, n_cols) or (by_row.shape[2], by_col.shape[2]) != (n_rows, n_cols):
        raise ValueError("The data, `mean`, `row_cov` and `col_cov` differ in rows or columns.")
    if not mean.shape[2] == by_row.shape[1] == by_col.shape[1] > 0:
        raise ValueError("`mean`, `row_cov` and `col_cov` differ in number of states.")
    same_groups = n_groups == len(mean) == len(by_row) == len(by_col)
    if not same_groups or mean.shape[1] not in (1, n_occasions):
        raise ValueError("The data and the parameters differ in number of units or of times.")
    n_cells = n_rows * n_cols
    return y.reshape((*y.shape[:2], n_cells)), mean.reshape((*mean.shape[:3], n_cells))


@kernel
def _distances(
    y: np.ndarray, mean: np.ndarray, by_row: np.ndarray, by_col: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    cells, centres = _flat_cells(y, mean, by_row, by_col)
    shape = (len(y), y.shape[1], mean.shape[2])
    distance, log_det = np.empty(shape), np.empty(shape)
    for g in range(len(y)):
        write_distances(cells[g], centres[g], by_row[g], by_col[g], distance[g], log_det[g])
    return distance, log_det


@kernel
def _distance_gradients(
    y: np.ndarray,
    mean: np.ndarray,
    by_row: np.ndarray,
    by_col: np.ndarray,
    of_distance: np.ndarray,
    of_log_det: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cells, centres = _flat_cells(y, mean, by_row, by_col)
    d_mean, d_row, d_col = np.zeros(centres.shape), np.zeros(by_row.shape), np.zeros(by_col.shape)
    for g in range(len(y)):
        cotangents, gradients = (of_distance[g], of_log_det[g]), (d_mean[g], d_row[g], d_col[g])
        write_gradients(cells[g], centres[g], (by_row[g], by_col[g]), cotangents, gradients)
    return d_mean.reshape(mean.shape), d_row, d_col


class Distances(KernelOp):
    """The squared Mahalanobis distance and log-determinant of the observed cells, in each state.

    A group is a run of occasions that share their covariances. The inputs are `y` (group,
    occasion, row, col), with NaN where missing; `mean` (group, occasion or 1, state, row, col);
    and the whiteners of the rows and of the columns (group, state, size, size).
    """

    run = staticmethod(_distances)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return (group, occasion, state) for both outputs."""
        y, mean, *_ = shapes
        return [(y[0], y[1], mean[2])] * 2

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradients. That for `y` is computed only where a graph uses it."""
        y, mean, *whiteners = inputs
        cotangents = or_zeros(cotangents, outputs)
        by_occasion = pt.broadcast_to(mean, (*y.shape[:2], *mean.shape[2:]))
        d_residual = DistanceGradients()(y, by_occasion, *whiteners, *cotangents)[0]
        d_y = pt.specify_shape(pt.switch(pt.isnan(y), 0, -d_residual.sum(axis=2)), y.type.shape)
        return [d_y, *DistanceGradients()(*inputs, *cotangents)]


class DistanceGradients(KernelOp):
    """The gradients for `mean` and the whiteners, from the inputs and cotangents of `Distances`."""

    run = staticmethod(_distance_gradients)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the shapes of `mean` and the two whiteners."""
        return list(shapes[1:4])
