"""Linear algebra on matrices so small that a call to LAPACK would cost more than the work."""

import math

import numpy as np

from pm_mvhmm.compiled.arrays import CACHE_LINE
from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, store

_LEAST_PIVOT = 1e-14  # as a share of its diagonal entry; anything less is rounding error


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


def aligned(n_rows: int, length: int) -> np.ndarray:
    """Return an empty table that begins on a cache line, as one that a kernel makes does.

    Then no vector of it straddles two lines.
    """
    room = np.empty(n_rows * length + CACHE_LINE // 8)
    first = -room.ctypes.data % CACHE_LINE // 8
    return room[first : first + n_rows * length].reshape(n_rows, length)


@subroutine
def padded(count: int, size: int) -> np.ndarray:
    """Return `count` square matrices of zeros, with room to read a vector from any column."""
    return np.zeros((count, size, size + WIDTH))


@inlined
def add_row(to: np.ndarray, i: int, factor: float, source: np.ndarray, j: int, first: int) -> None:
    """Add a multiple of row j of one `padded` matrix to row i of another, from column `first`."""
    for at in range(first, len(to), WIDTH):
        store(to, (i, at), load(to, (i, at)) + factor * load(source, (j, at)))


@subroutine
def eliminate(system: np.ndarray, first: int, stop: int) -> None:
    """Eliminate some unknowns from `padded`, symmetric equations, whose last column is their right.

    Only the upper triangle is used. An unknown that the earlier ones leave without an equation of
    its own gets a pivot of 0, and `back_substitute` sets it to 0.
    """
    inverses, factors = np.empty(stop), np.empty(stop)
    for j in range(first, len(system) - 1):
        least, n_done = _LEAST_PIVOT * abs(system[j, j]), j if j < stop else stop
        for i in range(first, n_done):
            factors[i] = inverses[i] * system[i, j]
        for at in range(j, len(system), WIDTH):
            row = load(system, (j, at))
            for i in range(first, n_done):
                row -= factors[i] * load(system, (i, at))
            store(system, (j, at), row)
        if j < stop:
            system[j, j] = system[j, j] if system[j, j] > least else 0.0
            inverses[j] = 1 / system[j, j] if system[j, j] else 0.0


@subroutine
def change_right_side(system: np.ndarray, size: int, right: np.ndarray) -> None:
    """Give another `right` side to equations whose first `size` unknowns are all eliminated."""
    for i in range(size):
        system[i, size] = right[i]
        factor = right[i] / system[i, i] if system[i, i] else 0.0
        for j in range(i + 1, size):
            right[j] -= factor * system[i, j]


@subroutine
def back_substitute(system: np.ndarray, first: int, stop: int, solution: np.ndarray) -> None:
    """Solve for the unknowns that `eliminate` took, given the later ones in `solution`."""
    for i in range(stop - 1, first - 1, -1):
        rest = system[i, len(solution)]
        for j in range(i + 1, len(solution)):
            rest -= system[i, j] * solution[j]
        solution[i] = rest / system[i, i] if system[i, i] else 0.0


@subroutine
def diagonals_of(matrices: np.ndarray) -> np.ndarray:
    """Return the diagonal of each matrix in a stack."""
    diagonals = np.empty((len(matrices), matrices.shape[1]))
    for k in range(len(matrices)):
        for i in range(matrices.shape[1]):
            diagonals[k, i] = matrices[k, i, i]
    return diagonals


@subroutine
def scatter_to_gradient(
    matrix: np.ndarray, whitener: np.ndarray, count: float, scale: float
) -> None:
    """Replace the scatter Y of n vectors by `scale` W′(n I − W Y W′)W, which loses few digits."""
    inner, transposed = np.zeros(matrix.shape), whitener.T.copy()
    add_product(-1.0, whitener, matrix.ravel(), transposed, inner)
    for i in range(len(matrix)):
        inner[i, i] += count
        for j in range(len(matrix)):
            matrix[i, j] = 0.0
    add_product(scale, transposed, inner.ravel(), whitener, matrix)


@subroutine
def add_product(
    scale: float, left: np.ndarray, flat: np.ndarray, right: np.ndarray, product: np.ndarray
) -> None:
    """Add `scale` × `left` E `right` to `product`, for the matrix E whose entries are `flat`."""
    for q in range(len(left)):
        for r in range(len(right)):
            entry = 0.0
            for s in range(len(right)):
                entry += flat[q * len(right) + s] * right[s, r]
            for p in range(len(left)):
                product[p, r] += scale * left[p, q] * entry


@subroutine
def dot(left: np.ndarray, right: np.ndarray) -> float:
    """Return the inner product of two vectors, or 0 if the `left` one is empty."""
    value = 0.0
    for i in range(len(left)):
        value += left[i] * right[i]
    return value


@subroutine
def add_multiple(to: np.ndarray, factor: float, values: np.ndarray) -> None:
    """Add `factor` times a table of `values` to another."""
    for i in range(len(to)):
        for j in range(to.shape[1]):
            to[i, j] += factor * values[i, j]
