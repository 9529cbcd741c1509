"""Products of a fixed matrix with `WIDTH` residual matrices at once, in tiles that share loads.

These are BLAS's products, but they take the residuals as they lie, with one occasion in each lane.
"""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, store, total

Steps = tuple[int, int]  # in cells: from one vector to the next, and from one entry to the next


class Multiplier(NamedTuple):
    """A square matrix that multiplies one side of the residuals, and room for the result."""

    matrix: np.ndarray  # (size, size) and a row of zeros, if that makes the number even
    is_lower: bool
    column: np.ndarray  # (size, lane)
    product: np.ndarray  # (other size, size × lane) in an even number of rows


@subroutine
def multiplier(matrix: np.ndarray, is_lower: bool, other_size: int) -> Multiplier:
    """Prepare to multiply by `matrix`, or by its lower triangle."""
    size = len(matrix)
    tiled = np.zeros((size + size % 2, size))
    for i in range(size):
        for j in range(i + 1 if is_lower else size):
            tiled[i, j] = matrix[i, j]
    product = np.zeros((other_size + other_size % 2, len(tiled) * WIDTH))
    return Multiplier(tiled, is_lower, np.empty((size, WIDTH)), product)


@subroutine
def multiply(by: Multiplier, residuals: np.ndarray, at: int, steps: Steps, n: int) -> None:
    """Multiply `n` vectors of the (cell, occasion) `residuals`, from occasion `at` on."""
    for b in range(n):
        for a in range(len(by.column)):
            store(by.column, (a, 0), load(residuals, (b * steps[0] + a * steps[1], at)))
        _multiply_column(by, b)


@subroutine
def multiply_other_side(by: Multiplier, first: Multiplier) -> None:
    """Multiply the `first` product on its other side."""
    for b in range(len(first.column)):
        for a in range(len(by.column)):
            store(by.column, (a, 0), load(first.product, (a, b * WIDTH)))
        _multiply_column(by, b)


@subroutine
def _multiply_column(by: Multiplier, b: int) -> None:
    (matrix, is_lower, column, product), size = by, len(by.column)
    for i in range(0, size, 2):  # A third sum would not fit in the registers of AVX2.
        first = second = splat(0.0)
        for a in range(i + 2 if is_lower and i + 2 < size else size):
            entry = load(column, (a, 0))
            first += matrix[i, a] * entry
            second += matrix[i + 1, a] * entry
        store(product, (b, i * WIDTH), first)
        store(product, (b, (i + 1) * WIDTH), second)


@subroutine
def add_products(left: np.ndarray, right: np.ndarray, length: int, products: np.ndarray) -> None:
    """Add the lower triangle of `left` times `right`′ to `products`, which has an even size."""
    for a in range(0, len(products), 2):
        for b in range(a + 2):
            first = second = splat(0.0)
            for at in range(0, length, WIDTH):
                entry = load(right, (b, at))
                first += load(left, (a, at)) * entry
                second += load(left, (a + 1, at)) * entry
            products[a, b] += total(first)
            products[a + 1, b] += total(second)
