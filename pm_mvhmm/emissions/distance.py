"""Mahalanobis distances under Σ ⊗ Ψ, by whitening each residual on both sides."""

import math
from typing import Any, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, Lanes, load, splat, store, where
from pm_mvhmm.compiled.linking import Array1, Array2, Array3, Indices, linked
from pm_mvhmm.compiled.matrices import precision_from, whiten
from pm_mvhmm.emissions.cells import MOST_CELLS_IF_SMALL, Cells
from pm_mvhmm.emissions.products import multiplier, multiply, multiply_other_side


class Indicators(NamedTuple):
    """The indicators of categorical covariates, of which an occasion has at most one of each."""

    levels: Array2  # (covariate, occasion) the number of the one that is on; past the last if none
    off: Array1  # (indicator,) its value where it is off
    step: Array1  # (indicator,) what it gains where it is on


class Means(NamedTuple):
    """Each state's mean at every occasion: a table, plus any terms of a regression.

    The terms are added up chunk by chunk, since a table of their sums would outgrow the cache.
    """

    table: Array3  # (state, cell, occasion or 1)
    slopes: Array3  # (state, cell, term)
    series: Indices  # (cell × term,) the regressor that each of a cell's slopes multiplies
    regressors: Array2  # (series, occasion)
    # What each indicator adds by being on; then 0; then what they all add while they are off.
    effects: Array3  # (state, cell, indicator + 2)
    indicators: Indicators


class Factors(NamedTuple):
    """Each state's Σ and Ψ, factored."""

    row_whitener: Array3  # (state, row, row) only the lower triangle counts
    col_whitener: Array3  # (state, col, col)
    row_precision: Array3
    col_precision: Array3
    log_det: Array1  # (state,) of Σ ⊗ Ψ; not finite unless both are positive definite


@subroutine
def factorise(row_cov: np.ndarray, col_cov: np.ndarray) -> Factors:
    """Factor the (state, row, row) and (state, col, col) covariances, overwriting them."""
    n_rows, n_cols, log_det = row_cov.shape[1], col_cov.shape[1], np.empty(len(row_cov))
    row_precision, col_precision = np.empty(row_cov.shape), np.empty(col_cov.shape)
    for k in range(len(row_cov)):
        log_det[k] = n_cols * whiten(row_cov[k], n_rows) + n_rows * whiten(col_cov[k], n_cols)
        precision_from(row_cov[k], n_rows, row_precision[k])
        precision_from(col_cov[k], n_cols, col_precision[k])
    return Factors(row_cov, col_cov, row_precision, col_precision, log_det)


@subroutine
def as_means(mean: np.ndarray, matrices: np.ndarray, length: int) -> Means:
    """Lay out the (occasion or 1, state, row, col) `mean` of `matrices`, padded to `length`."""
    count, n_states, n_rows, n_cols = mean.shape
    table = np.zeros((n_states, n_rows * n_cols, 1 if count == 1 else length))
    for n in range(count):
        for k in range(n_states):
            for p in range(n_rows):
                for r in range(n_cols):
                    # A missing cell needs no mean, and has none if its covariates are missing too.
                    value, is_own = mean[n, k, p, r], count == len(matrices)
                    if not (math.isnan(value) and is_own and math.isnan(matrices[n, p, r])):
                        table[k, p * n_cols + r, n] = value
    none, no_series, empty = np.empty((n_states, table.shape[1], 0)), table[0, :0], np.empty(0)
    no_indicators = Indicators(no_series, empty, empty)
    return Means(table, none, np.empty(0, np.int64), no_series, none, no_indicators)


@subroutine
def chunk_buffer(cells: Cells, n_more: int) -> np.ndarray:
    """Return a buffer for a chunk's residuals, and `n_more` series after them.

    Its rows are even in number, for `add_products`, and padded to avoid conflicts in the cache.
    """
    n_rows, length, chunk = len(cells.values) + n_more, cells.values.shape[1], cells.chunk
    buffer = np.empty((n_rows + n_rows % 2, (length if length < chunk else chunk) + WIDTH))
    for at in range(0, buffer.shape[1], WIDTH):  # Subnormal floats in a spare row would be slow.
        store(buffer, (len(buffer) - 1, at), 0.0)
    return buffer


@subroutine
def chunk_residuals(
    cells: Cells, start: int, means: Means, fill: np.ndarray, k: int, residuals: np.ndarray
) -> int:
    """Write state k's residuals of the chunk from `start`, and return the chunk's length.

    Missing cells take their values from the (state, missing cell) `fill`.
    """
    values, missing, mean = cells.values, cells.missing, means.table
    varies, chunk = mean.shape[2] > 1, start // cells.chunk
    length = cells.chunk if start + cells.chunk < cells.n_occasions else cells.n_occasions - start
    for cell in range(len(values)):
        constant = splat(mean[k, cell, 0])
        for at in range(0, length, WIDTH):
            centre = load(mean, (k, cell, start + at)) if varies else constant
            store(residuals, (cell, at), load(values, (cell, start + at)) - centre)
    for i in range(missing.chunk_start[chunk], missing.chunk_start[chunk + 1]):
        row, n = np.uintp(missing.cell[i]), missing.occasion[i]  # Unsigned indices are faster.
        residuals[row, np.uintp(n - start)] = fill[k, i] - mean[k, row, np.uintp(n * varies)]
    if means.slopes.shape[2] or len(means.indicators.levels):
        subtract_terms(means, k, start, length, residuals)
    return length


@linked
def subtract_terms(means: Means, k: int, start: int, length: int, residuals: Array2) -> None:
    """Take a regression off a chunk's residuals, three terms at a time where there are so many."""
    (_, slopes, series, regressors, effects, indicators), n_terms = means, means.slopes.shape[2]
    for cell in range(slopes.shape[1]):
        for covariate in range(len(indicators.levels)):
            own, levels = effects[k, cell], indicators.levels[covariate, start:]
            when_off = 0.0 if covariate else own[-1]
            for at in range(length):
                residuals[cell, at] -= when_off + own[np.uintp(levels[at])]
        term = 0
        while term < n_terms:
            step, first = 1 if term + 2 < n_terms else 0, cell * n_terms + term
            a, b, c = series[first], series[first + step], series[first + 2 * step]
            of_a, of_b = slopes[k, cell, term], slopes[k, cell, term + step]
            of_c, term = slopes[k, cell, term + 2 * step], term + 1 + 2 * step
            for at in range(0, length, WIDTH):
                rest = load(residuals, (cell, at)) - of_a * load(regressors, (a, start + at))
                if step:
                    rest -= of_b * load(regressors, (b, start + at))
                    rest -= of_c * load(regressors, (c, start + at))
                store(residuals, (cell, at), rest)


@inlined
def squared_distance(residuals: np.ndarray, at: int, whiteners: Any, scratch: np.ndarray) -> Lanes:
    """Return the distances of the (cell, occasion) `residuals` from `at` on.

    `whiteners` are one state's, of the rows and of the columns. `scratch` is (col, lane).
    """
    by_row, by_col = whiteners
    n_cols, squares = len(by_col), splat(0.0)
    for p in range(len(by_row)):
        for r in range(n_cols):
            entry = splat(0.0)
            for q in range(p + 1):
                entry += by_row[p, q] * load(residuals, (q * n_cols + r, at))
            store(scratch, (r, 0), entry)
            white = by_col[r, r] * entry
            for s in range(r):
                white += by_col[r, s] * load(scratch, (s, 0))
            squares += white * white
    return squares


@subroutine
def write_distances(
    cells: Cells, means: Means, factors: Factors, fill: np.ndarray, distance: np.ndarray
) -> None:
    """Write the squared distance of the observed cells to the (state, occasion) `distance`.

    A matrix completed by its conditional means, `fill`, has just that distance.
    """
    if len(cells.values) > MOST_CELLS_IF_SMALL:
        write_large_distances(cells, means, factors, fill, distance)
        return
    residuals, scratch = chunk_buffer(cells, 0), np.empty((cells.n_cols, WIDTH))
    for start in range(0, cells.n_occasions, cells.chunk):
        for k in range(len(distance)):
            whiteners = factors.row_whitener[k], factors.col_whitener[k]
            for at in range(0, chunk_residuals(cells, start, means, fill, k, residuals), WIDTH):
                squares = squared_distance(residuals, at, whiteners, scratch)
                is_observed = load(cells.n_observed, start + at)
                store(distance, (k, start + at), where(is_observed, squares, 0.0))


@linked
def write_large_distances(
    cells: Cells, means: Means, factors: Factors, fill: Array2, distance: Array2
) -> None:
    """Do the same for large matrices."""
    residuals, n_rows, n_cols = chunk_buffer(cells, 0), cells.n_rows, cells.n_cols
    for k in range(len(distance)):
        by_col = multiplier(factors.col_whitener[k], True, n_rows)
        by_row = multiplier(factors.row_whitener[k], True, n_cols)
        for start in range(0, cells.n_occasions, cells.chunk):
            for at in range(0, chunk_residuals(cells, start, means, fill, k, residuals), WIDTH):
                multiply(by_col, residuals, at, (n_cols, 1), n_rows)
                multiply_other_side(by_row, by_col)
                squares, is_observed = splat(0.0), load(cells.n_observed, start + at)
                for r in range(n_cols):
                    for p in range(n_rows):
                        white = load(by_row.product, (r, p * WIDTH))
                        squares += white * white
                store(distance, (k, start + at), where(is_observed, squares, 0.0))
