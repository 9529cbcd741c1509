"""A model's slopes in one table: the means that they give, their prior, and their gradient.

A state's *coefficients* are its cellwise slopes, (regressor, cell); then any A, (X, row, row); then
any C, (X, col, col), for *bilinear* regressors, A X C′.
"""

from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.linking import Array1, Array2, Indices, linked
from pm_mvhmm.compiled.matrices import (
    dot,
)
from pm_mvhmm.emissions.distance import Factors, Means
from pm_mvhmm.emissions.moments import Moments

#: This share of each regressor's sum of squares is added to it. A slope that a state's data do not
#: measure then stays where it is, and no optimum moves, since the equations are for the changes.
DAMPING: Final = 1e-12


class Regression(NamedTuple):
    """One model's regressors and slopes, as the kernels take them."""

    n_series: int  # of the regressors. Any indicators come first, and the cells of each X last.
    series: Indices  # (cellwise slope,) the series that it multiplies
    unknown: Indices  # (cellwise slope,) its number: from 0 if a state's own, else from −1 down
    ridge: Array1  # (coefficient,) the prior's precision, spread over a shared slope's copies
    n_own: int  # distinct cellwise slopes of each state
    n_shared: int  # and of all states together
    n_bilinear: int
    n_rows: int
    n_cols: int
    has_many: bool  # whether its slopes are all cellwise, and too many to solve for directly


class Side(NamedTuple):
    """Where the A, or the C, are among the coefficients, and their rows among the cells."""

    first: int
    size: int
    stride: int


@inlined
def sides_of(model: Regression) -> tuple[Side, Side]:
    """Return that of the A, and that of the C."""
    rows = Side(len(model.series), model.n_rows, model.n_cols)
    return rows, Side(rows.first + model.n_bilinear * rows.size**2, model.n_cols, 1)


@inlined
def entry_of(side: Side, x: int, i: int, j: int) -> int:
    """Return the place of entry (i, j) of one side of the x-th bilinear regressor."""
    return side.first + (x * side.size + i) * side.size + j


@inlined
def first_series(model: Regression, x: int) -> int:
    """Return the series of that regressor's first cell."""
    return model.n_series - (model.n_bilinear - x) * model.n_rows * model.n_cols


@subroutine
def add_slopes(model: Regression, own: np.ndarray, sign: float, out: np.ndarray, at: int) -> None:
    """Add one state's coefficients to `out`, as a (cell, series) matrix from its column `at`."""
    (rows, cols), n_cells = sides_of(model), model.n_rows * model.n_cols
    for first in range(0, len(model.series), n_cells):
        for cell in range(n_cells):
            out[cell, at + model.series[first + cell]] += sign * own[first + cell]
    for x in range(model.n_bilinear):
        for p in range(rows.size):
            for q in range(rows.size):
                a = sign * own[entry_of(rows, x, p, q)]
                first = at + first_series(model, x) + q * cols.size
                for r in range(cols.size):
                    for s in range(cols.size):
                        out[p * cols.size + r, first + s] += a * own[entry_of(cols, x, r, s)]


@linked
def write_slopes(model: Regression, coefficients: Array2, means: Means) -> None:
    """Write each cell's slopes to `means`. With an X, it has one for every cell of that."""
    (n_states, n_cells, n_terms), (_, off, step) = means.slopes.shape, means.indicators
    by_series = np.zeros((n_states, n_cells, model.n_series))
    for k in range(n_states):
        add_slopes(model, coefficients[k], 1.0, by_series[k], 0)
        for cell in range(n_cells):
            for term in range(n_terms):
                series = len(off) + means.series[cell * n_terms + term]
                means.slopes[k, cell, term] = by_series[k, cell, series]
            if len(off):
                for i in range(len(off)):
                    means.effects[k, cell, i] = step[i] * by_series[k, cell, i]
                means.effects[k, cell, -2], means.effects[k, cell, -1] = (
                    0.0,
                    dot(off, by_series[k, cell]),
                )


@subroutine
def ridge_given(model: Regression, own: np.ndarray, side: Side, other: Side) -> np.ndarray:
    """Return the prior's precision on the cellwise slopes, and on one side given the other."""
    ridge = np.zeros(len(own))
    for i in range(len(model.series)):
        ridge[i] = model.ridge[i]
    for x in range(model.n_bilinear):
        norm = 0.0
        for i in range(entry_of(other, x, 0, 0), entry_of(other, x + 1, 0, 0)):
            norm += model.ridge[i] * own[i] * own[i]
        for i in range(entry_of(side, x, 0, 0), entry_of(side, x + 1, 0, 0)):
            ridge[i] = model.ridge[i] * norm
    return ridge


@linked
def log_prior(model: Regression, coefficients: Array2) -> float:
    """Return the log prior density, up to a constant."""
    value, (rows, cols) = 0.0, sides_of(model)
    for k in range(len(coefficients)):
        ridge = ridge_given(model, coefficients[k], rows, cols)
        for i in range(len(ridge)):
            value -= ridge[i] * coefficients[k, i] ** 2 / 2
    return value


@linked
def write_gradient(
    model: Regression, coefficients: Array2, sums: Moments, factors: Factors, gradient: Array2
) -> None:
    """Write that of the objective, from the `sums` as the E-step leaves them."""
    (rows, cols), n_cells = sides_of(model), model.n_rows * model.n_cols
    precision = np.empty((n_cells, n_cells))
    for k in range(len(coefficients)):
        own, of, by_series = coefficients[k], gradient[k], sums.second[k][n_cells:]
        write_precision(factors.row_precision[k], factors.col_precision[k], precision)
        of_rows, of_cols = ridge_given(model, own, rows, cols), ridge_given(model, own, cols, rows)
        for i in range(len(own)):
            of[i] = -own[i] * (of_rows[i] if i < cols.first else of_cols[i])
        for i in range(len(model.series)):
            of[i] += dot(precision[i % n_cells], by_series[model.series[i]])
        for x in range(model.n_bilinear):
            for a in range(n_cells):
                for b in range(n_cells):
                    of_product = dot(precision[a], by_series[first_series(model, x) + b])
                    (p, r), (q, s) = divmod(a, cols.size), divmod(b, cols.size)
                    in_a, in_c = entry_of(rows, x, p, q), entry_of(cols, x, r, s)
                    of[in_a] += of_product * own[in_c]
                    of[in_c] += of_product * own[in_a]


@subroutine
def write_precision(rows: np.ndarray, cols: np.ndarray, precision: np.ndarray) -> None:
    """Write Ω, the Kronecker product of the two sides' precisions."""
    for p in range(len(rows)):
        for q in range(len(rows)):
            for r in range(len(cols)):
                for s in range(len(cols)):
                    precision[p * len(cols) + r, q * len(cols) + s] = rows[p, q] * cols[r, s]
