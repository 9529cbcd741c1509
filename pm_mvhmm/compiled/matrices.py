"""Linear algebra on matrices so small that a call to LAPACK would cost more than the work."""

import math

import numpy as np

from pm_mvhmm.compiled.jit import subroutine


@subroutine
def whiten(matrix: np.ndarray, size: int) -> float:
    """Replace a covariance C by the lower-triangular W with W C W′ = I, and return log|C|.

    Only the lower triangle of the leading `size` rows is read or written. The result is not
    finite unless C is positive definite.
    """
    log_det = 0.0
    for i in range(size):
        # Row i of the Cholesky factor, from the rows of its inverse that are already in place.
        pivot = matrix[i, i]
        for j in range(i - 1, -1, -1):
            entry = 0.0
            for m in range(j + 1):
                entry += matrix[j, m] * matrix[i, m]
            matrix[i, j] = entry
            pivot -= entry * entry
        log_det += math.log(pivot)
        matrix[i, i] = 1 / math.sqrt(pivot)
        for j in range(i):
            entry = 0.0
            for m in range(j, i):
                entry += matrix[i, m] * matrix[m, j]
            matrix[i, j] = -entry * matrix[i, i]
    return log_det


@subroutine
def precision_from(whitener: np.ndarray, size: int, precision: np.ndarray) -> None:
    """Write W′W, the inverse of the covariance that `whiten` made W from, to `precision`."""
    for i in range(size):
        for j in range(i + 1):
            entry = 0.0
            for m in range(i, size):
                entry += whitener[m, i] * whitener[m, j]
            precision[i, j] = precision[j, i] = entry
