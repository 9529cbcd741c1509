"""The update of many cellwise slopes, by conjugate gradients on the normal equations.

The equations are never written out: a product with them is one with the regressors' moments S, and
then one with Ω. Each regressor's own equations are solved exactly, as the preconditioner, so the
steps have only to settle how the regressors depend on each other. A single one needs no step.

A vector has a row for each state, like the coefficients. As a change it has equal copies of a
shared slope, and as a gradient, copies that add up to that slope's.
"""

from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, store
from pm_mvhmm.compiled.linking import Array2, Array3, linked
from pm_mvhmm.compiled.matrices import (
    add_multiple,
    back_substitute,
    change_right_side,
    dot,
    eliminate,
    padded,
)
from pm_mvhmm.emissions.distance import Factors
from pm_mvhmm.emissions.moments import Moments, WeightedResiduals
from pm_mvhmm.emissions.slope_sums import add_up_slopes
from pm_mvhmm.model.regression.coefficients import DAMPING, Regression, write_precision

# Of the first step's gain. Every step gains, and the next iteration carries on.
_LEAST_GAIN: Final = 1e-6
_MOST_STEPS: Final = 100


class _Equations(NamedTuple):
    model: Regression
    moments: np.ndarray  # (state, entry, entry) symmetric and `padded`
    first: int  # the entry of the first regressor
    factors: Factors


@linked
def update_from_moments(
    model: Regression, coefficients: Array2, moments: Array3, factors: Factors
) -> None:
    """Update `coefficients`, from the symmetric and `padded` moments of v about its averages."""
    n_cells, scores = model.n_rows * model.n_cols, np.empty(coefficients.shape)
    for k in range(len(scores)):
        _write_scores(model, factors, k, moments[k], n_cells, scores[k])
    _add_solution(_Equations(model, moments, n_cells, factors), scores, coefficients)


@linked
def update_from_data(
    model: Regression,
    mean: Array2,
    coefficients: Array2,
    data: WeightedResiduals,
    sums: Moments,
    prior_weight: float,
    factors: Factors,
) -> None:
    """Update `coefficients` and `mean`, from a further round of sums. This is for large matrices.

    The `sums` are as the update of the mean leaves them, and `data` has the new `mean`.
    """
    (products, scores), n_cells = add_up_slopes(data, factors), mean.shape[1]
    for k in range(len(mean)):
        average, weight = sums.first[k, n_cells:], sums.weight[k] + prior_weight
        for a in range(model.n_series):
            products[k, a, a] *= 1 + DAMPING
            for b in range(a + 1):
                products[k, b, a] -= weight * average[a] * average[b]
                products[k, a, b] = products[k, b, a]
    changes = _add_solution(_Equations(model, products, 0, factors), scores, coefficients)
    for k in range(len(mean)):
        for i in range(len(model.series)):
            mean[k, i % n_cells] -= changes[k, i] * sums.first[k, n_cells + model.series[i]]


@subroutine
def _add_solution(equations: _Equations, scores: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Add the best changes to the `slopes`, and return them. The `scores` are overwritten."""
    model, blocks, shape = equations.model, _eliminated_blocks(equations), slopes.shape
    changes, direction, step = np.zeros(shape), np.zeros(shape), np.empty(shape)
    for k in range(len(slopes)):
        for i in range(shape[1]):
            scores[k, i] -= model.ridge[i] * slopes[k, i]
    least, last = 0.0, 1.0
    for count in range(_MOST_STEPS if blocks.shape[0] > len(slopes) else 1):
        _solve_blocks(model, blocks, scores, step)
        gain = dot(scores.ravel(), step.ravel())
        least = least if count else _LEAST_GAIN * gain
        if not gain > least:
            break
        for k in range(len(slopes)):
            for i in range(shape[1]):
                direction[k, i] = step[k, i] + (gain / last * direction[k, i] if count else 0.0)
        _multiply(equations, direction, step)
        curvature, last = dot(direction.ravel(), step.ravel()), gain
        if not curvature > 0:  # Rounding error is all that is left.
            break
        add_multiple(changes, gain / curvature, direction)
        add_multiple(scores, -gain / curvature, step)
    add_multiple(slopes, 1.0, changes)
    return changes


@subroutine
def _multiply(equations: _Equations, changes: np.ndarray, product: np.ndarray) -> None:
    """Write the `product` of the equations and some `changes`."""
    model, moments, first, factors = equations
    n_cells = model.n_rows * model.n_cols
    by_cell = np.empty((n_cells, model.n_series + WIDTH))
    for k in range(len(changes)):
        for at in range(0, model.n_series, WIDTH):
            for cell in range(n_cells):
                entries = splat(0.0)
                for i in range(cell, len(model.series), n_cells):
                    entries += changes[k, i] * load(
                        moments, (k, first + model.series[i], first + at)
                    )
                store(by_cell, (cell, at), entries)
        _write_scores(model, factors, k, by_cell, 0, product[k])
        for i in range(len(model.series)):
            product[k, i] += model.ridge[i] * changes[k, i]


@subroutine
def _write_scores(
    model: Regression, factors: Factors, k: int, by_cell: np.ndarray, first: int, scores: np.ndarray
) -> None:
    """Write each slope's entry of Ω times a (cell, series) matrix, from its column `first`."""
    rows, cols, i = factors.row_precision[k], factors.col_precision[k], 0
    while i < len(scores):
        for p in range(len(rows)):
            for r in range(len(cols)):
                score, column = 0.0, first + model.series[i]
                for q in range(len(rows)):
                    entry = 0.0
                    for s in range(len(cols)):
                        entry += cols[r, s] * by_cell[q * len(cols) + s, column]
                    score += rows[p, q] * entry
                scores[i], i = score, i + 1


@inlined
def _place(model: Regression, first: int, cell: int) -> int:
    """Return that of a cell's slope among a regressor's, from its `first` coefficient."""
    return abs(model.unknown[first + cell] - model.unknown[first])


@subroutine
def _eliminated_blocks(equations: _Equations) -> np.ndarray:
    """Return each regressor's own equations in each state; if the states share it, in the first."""
    model, moments, start, factors = equations
    n_states, n_cells = len(moments), model.n_rows * model.n_cols
    blocks = padded(len(model.series) // n_cells * n_states, n_cells + 1)
    precision = np.empty((n_cells, n_cells))
    for k in range(n_states):
        write_precision(factors.row_precision[k], factors.col_precision[k], precision)
        for first in range(0, len(model.series), n_cells):
            block = blocks[first // n_cells * n_states + k * (model.unknown[first] >= 0)]
            for a in range(n_cells):
                row, own = _place(model, first, a), moments[k, start + model.series[first + a]]
                block[row, row] += model.ridge[first + a]
                for b in range(n_cells):
                    entry = precision[a, b] * own[start + model.series[first + b]]
                    block[row, _place(model, first, b)] += entry
    for number in range(len(blocks)):
        first = number // n_states * n_cells
        eliminate(blocks[number], 0, _place(model, first, n_cells - 1) + 1)
    return blocks


@subroutine
def _solve_blocks(
    model: Regression, blocks: np.ndarray, scores: np.ndarray, changes: np.ndarray
) -> None:
    """Write the best `changes` of each regressor's slopes, with all the others held."""
    n_states, n_cells = len(scores), model.n_rows * model.n_cols
    room = np.empty(n_cells)
    for first in range(0, len(model.series), n_cells):
        own = room[: _place(model, first, n_cells - 1) + 1]
        group = 1 if model.unknown[first] >= 0 else n_states  # of states that share it
        for k in range(0, n_states, group):
            for i in range(len(own)):
                own[i] = 0.0
            for state in range(k, k + group):
                for cell in range(n_cells):
                    own[_place(model, first, cell)] += scores[state, first + cell]
            block = blocks[first // n_cells * n_states + k]
            change_right_side(block, len(own), own)
            back_substitute(block, 0, len(own), own)
            for state in range(k, k + group):
                for cell in range(n_cells):
                    changes[state, first + cell] = own[_place(model, first, cell)]
