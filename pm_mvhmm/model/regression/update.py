"""The slopes' update by generalised least squares, from weighted moments.

The moments are of the vector v = (e, z), a matrix's residuals and then its regressors, about
their weighted averages. So the constant is solved for together with the slopes. The mean is
linear in the cellwise slopes and all the A given the C, and likewise with A and C exchanged. A
model with bilinear regressors takes those two steps in turn. Any other needs only one.
"""

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, store
from pm_mvhmm.compiled.linking import Array2, linked
from pm_mvhmm.compiled.matrices import add_row, back_substitute, eliminate, padded
from pm_mvhmm.emissions.distance import Factors
from pm_mvhmm.emissions.moments import Moments
from pm_mvhmm.model.mean import LARGEST_CANCELLATION
from pm_mvhmm.model.regression.coefficients import (
    DAMPING,
    Regression,
    Side,
    add_slopes,
    entry_of,
    first_series,
    ridge_given,
    sides_of,
    write_precision,
)
from pm_mvhmm.model.regression.many import update_from_moments


@linked
def update(
    model: Regression, mean: Array2, coefficients: Array2, sums: Moments, factors: Factors
) -> bool:
    """Update `coefficients` and `mean`, from the `sums` as the update of the mean leaves them.

    Their second moments become those of the new residuals. Returns whether they are still accurate.
    """
    _, weight, average, second = sums
    (n_states, n_cells), size = mean.shape, average.shape[1]
    moments, before = padded(n_states, size), np.empty(coefficients.shape)
    for k in range(n_states):
        for i in range(before.shape[1]):
            before[k, i] = coefficients[k, i]
        for a in range(size):
            for b in range(a + 1):
                moments[k, a, b] = moments[k, b, a] = second[k, a, b]
            if a >= n_cells:
                moments[k, a, a] += DAMPING * (second[k, a, a] + weight[k] * average[k, a] ** 2)

    work, accurate = padded(3, size), True
    if model.has_many:
        update_from_moments(model, coefficients, moments, factors)
    else:
        for step in range(2 if model.n_bilinear else 1):
            _least_squares(model, step == 0, coefficients, before, moments, factors, work)
    for k in range(n_states):
        _write_change(model, before[k], coefficients[k], work[0])
        _transform(work, moments[k], n_cells)
        for a in range(n_cells):
            for s in range(n_cells, size):
                mean[k, a] += work[0, a, s] * average[k, s]
            for b in range(a + 1):
                second[k, a, b] = work[2, a, b]
            accurate &= moments[k, a, a] <= LARGEST_CANCELLATION * second[k, a, a]
    return accurate


@subroutine
def _write_change(model: Regression, old: np.ndarray, new: np.ndarray, change: np.ndarray) -> None:
    """Write the matrix that takes v at the `old` coefficients to v at the `new` ones."""
    for a in range(len(change)):
        for at in range(0, len(change), WIDTH):
            store(change, (a, at), 0.0)
        change[a, a] = 1.0
    add_slopes(model, old, 1.0, change, model.n_rows * model.n_cols)
    add_slopes(model, new, -1.0, change, model.n_rows * model.n_cols)


@subroutine
def _transform(work: np.ndarray, moments: np.ndarray, size: int) -> None:
    """With T in `work[0]`, write the leading `size` rows and columns of T M T′ to `work[2]`."""
    change, half, result = work[0], work[1], work[2]
    _multiply(change, moments, size, result)
    for a in range(size):
        for b in range(len(moments)):
            half[b, a] = result[a, b]
    _multiply(change, half, size, result)


@subroutine
def _multiply(left: np.ndarray, right: np.ndarray, n_rows: int, product: np.ndarray) -> None:
    for a in range(n_rows):
        for at in range(0, len(right), WIDTH):
            entries = splat(0.0)
            for b in range(len(right)):
                if left[a, b] != 0:
                    entries += left[a, b] * load(right, (b, at))
            store(product, (a, at), entries)


@subroutine
def _least_squares(
    model: Regression,
    is_rows: bool,
    coefficients: np.ndarray,
    before: np.ndarray,
    moments: np.ndarray,
    factors: Factors,
    work: np.ndarray,
) -> None:
    """Update the cellwise slopes and one side. `moments` are those at the coefficients `before`."""
    (rows, cols), n_cells = sides_of(model), model.n_rows * model.n_cols
    side, other = (rows, cols) if is_rows else (cols, rows)
    n_own = model.n_own + model.n_bilinear * side.size**2
    size, n_states = n_own + model.n_shared, len(coefficients)
    unknown, products = _unknowns(model, side, other, size)
    systems, precision = padded(n_states, size + 1), padded(1, n_cells)[0]
    for k in range(n_states):
        own, system = coefficients[k], systems[k]
        _write_change(model, before[k], own, work[0])
        for x in range(model.n_bilinear):  # Each X takes in the other side.
            for j in range(side.size):
                first = n_cells + first_series(model, x) + j * side.stride
                for r in range(other.size):
                    for s in range(other.size):
                        place = first + r * other.stride, first + s * other.stride
                        work[0][place] = own[entry_of(other, x, r, s)]
        _transform(work, moments[k], len(moments[k]))
        write_precision(factors.row_precision[k], factors.col_precision[k], precision)
        _add_normal_equations(products, precision, work[2], system)
        ridge = ridge_given(model, own, side, other)
        for i in range(len(own)):
            if unknown[i] >= 0:
                system[unknown[i], unknown[i]] += ridge[i]
                system[unknown[i], size] -= ridge[i] * own[i]
        eliminate(system, 0, n_own)
        if k > 0:  # The first state gathers the shared equations.
            for i in range(n_own, size):
                add_row(systems[0], i, 1.0, system, i, i)

    eliminate(systems[0], n_own, size)
    changes = np.empty(size)
    back_substitute(systems[0], n_own, size, changes)
    for k in range(n_states):
        back_substitute(systems[k], 0, n_own, changes)
        for i in range(len(unknown)):
            coefficients[k, i] += changes[unknown[i]] if unknown[i] >= 0 else 0.0


@subroutine
def _unknowns(
    model: Regression, side: Side, other: Side, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each coefficient's unknown, or −1, and a row for each product of one and a series.

    Such a row has the unknown, the cell whose mean the product adds to, and the series' place in v.
    """
    n_cells, count = side.size * other.size, len(model.series)
    unknown = np.full(len(model.ridge), -1)
    products = np.empty((count + model.n_bilinear * side.size * n_cells, 3), np.uintp)
    for i in range(count):
        unknown[i] = model.unknown[i] + size * (model.unknown[i] < 0)
        products[i, 0], products[i, 1] = unknown[i], i % n_cells
        products[i, 2] = n_cells + model.series[i]
    for x in range(model.n_bilinear):
        for i in range(side.size):
            for j in range(side.size):
                at = entry_of(side, x, i, j)
                unknown[at] = model.n_own + at - side.first
                for r in range(other.size):
                    row, offset, count = products[count], r * other.stride, count + 1
                    row[0], row[1] = unknown[at], i * side.stride + offset
                    row[2] = n_cells + first_series(model, x) + j * side.stride + offset
    return unknown, products


@subroutine
def _add_normal_equations(
    products: np.ndarray, precision: np.ndarray, moments: np.ndarray, system: np.ndarray
) -> None:
    """Add Ω_ab Σ w z_a z_b for each pair of products, and Σ_b Ω_ab Σ w z_a e_b on the right."""
    for i in range(len(products)):
        row, by_cell = system[products[i, 0]], precision[products[i, 1]]
        by_series, right = moments[products[i, 2]], 0.0
        for j in range(len(products)):
            row[products[j, 0]] += by_cell[products[j, 1]] * by_series[products[j, 2]]
        for cell in range(len(precision)):
            right += by_cell[cell] * by_series[cell]
        row[len(system) - 1] += right
