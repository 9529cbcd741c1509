"""The Mahalanobis distance and log-determinant of each matrix's observed cells, and their gradient.

Unlike ECM's kernels, these take a mean that may differ from one occasion to the next. They work
on one group of occasions that share their covariances: `y` is (occasion, cell), `mean` is
(occasion or 1, state, cell), and the whiteners `by_row` and `by_col` are (state, size, size).
"""

import math

import numpy as np

from pm_mvhmm.bayes.ops.holes import (
    Patterns,
    add_hole_scatter,
    fill_holes,
    find_pattern,
    no_patterns,
)
from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, store, total


@subroutine
def _write_residuals(
    y: np.ndarray, mean: np.ndarray, start: int, residuals: np.ndarray, n_holes: np.ndarray
) -> int:
    """Write the (state, cell, lane) residuals of the occasions from `start`; return how many."""
    n_states, n_cells, _ = residuals.shape
    width = WIDTH if start + WIDTH < len(y) else len(y) - start
    for lane in range(WIDTH):
        n, count = start + (lane if lane < width else 0), 0
        for cell in range(n_cells):
            missing = y[n, cell] != y[n, cell]
            residuals[0, cell, lane] = 0.0 if missing else y[n, cell]
            count += missing
        n_holes[lane] = count
    for k in range(n_states - 1, -1, -1):  # State 0 goes last, as it holds the data.
        for cell in range(n_cells):
            if len(mean) == 1:
                store(residuals, (k, cell, 0), load(residuals, (0, cell, 0)) - mean[0, k, cell])
                continue
            for lane in range(WIDTH):
                n = start + (lane if lane < width else 0)
                residuals[k, cell, lane] = residuals[0, cell, lane] - mean[n, k, cell]
    return width


@inlined
def _whiten_side(
    whitener: np.ndarray, k: int, step: int, source: np.ndarray, at: int, target: np.ndarray
) -> None:
    """Multiply ``source[at]`` by state k's whitener, on the side whose cells are `step` apart."""
    size = whitener.shape[1]
    for outer in range(0, source.shape[1], size * step):
        for first in range(outer, outer + step):
            for i in range(size):
                entry = splat(0.0)
                for j in range(i + 1):
                    entry += whitener[k, i, j] * load(source, (at, first + j * step, 0))
                store(target, (0, first + i * step, 0), entry)


@subroutine
def write_distances(
    y: np.ndarray,
    mean: np.ndarray,
    by_row: np.ndarray,
    by_col: np.ndarray,
    distance: np.ndarray,
    log_det: np.ndarray,
) -> None:
    """Write the (occasion, state) `distance` and `log_det`: 0 for a wholly missing matrix."""
    (n_states, n_cells), n_cols = mean.shape[1:], by_col.shape[1]
    patterns, n_holes = no_patterns(y, by_row, by_col), np.empty(WIDTH, np.int64)
    residuals, half = np.empty((n_states, n_cells, WIDTH)), np.empty((1, n_cells, WIDTH))
    white, squares, whole = np.empty(half.shape), np.empty(WIDTH), np.zeros(n_states)
    for k in range(n_states):
        for cell in range(n_cells):
            p, r = divmod(cell, n_cols)
            whole[k] -= 2 * (math.log(by_row[k, p, p]) + math.log(by_col[k, r, r]))
    for start in range(0, len(y), WIDTH):
        width = _write_residuals(y, mean, start, residuals, n_holes)
        for lane in range(width):
            for k in range(n_states):
                log_det[start + lane, k] = whole[k] if n_holes[lane] < n_cells else 0.0
            if 0 < n_holes[lane] < n_cells:
                slot = find_pattern(patterns, y, start + lane)
                fill_holes(patterns, slot, residuals, lane)
                for k in range(n_states):
                    log_det[start + lane, k] += patterns.log_det_change[slot, k]
        for k in range(n_states):
            _whiten_side(by_row, k, n_cols, residuals, k, half)
            _whiten_side(by_col, k, 1, half, 0, white)
            running = splat(0.0)
            for cell in range(n_cells):
                running += load(white, (0, cell, 0)) * load(white, (0, cell, 0))
            store(squares, 0, running)
            for lane in range(width):
                distance[start + lane, k] = squares[lane] if n_holes[lane] < n_cells else 0.0


@inlined
def _add_scatter(
    half: np.ndarray, step: int, weights: np.ndarray, k: int, scatter: np.ndarray
) -> None:
    """Add to the lower triangle of state k's scatter on the side whose cells are `step` apart."""
    size = scatter.shape[1]
    for i in range(size):
        for j in range(i + 1):
            entry = splat(0.0)
            for outer in range(0, half.shape[1], size * step):
                for first in range(outer, outer + step):
                    left = load(half, (0, first + i * step, 0))
                    entry += left * load(half, (0, first + j * step, 0))
            at = (k, i, j, 0)
            store(scatter, at, load(scatter, at) + load(weights, (k, 0)) * entry)


@subroutine
def write_gradients(
    y: np.ndarray,
    mean: np.ndarray,
    whiteners: tuple[np.ndarray, np.ndarray],
    cotangents: tuple[np.ndarray, np.ndarray],
    gradients: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Add to the zeroed `gradients` of the mean and the two whiteners.

    `cotangents` are those of the distance and of the log-determinant. Conditional means minimise
    the distance, so they can be held fixed.
    """
    (by_row, by_col), (of_distance, of_log_det) = whiteners, cotangents
    d_mean, d_row, d_col = gradients
    (n_states, n_cells), n_cols = mean.shape[1:], by_col.shape[1]
    patterns, n_holes = no_patterns(y, by_row, by_col), np.empty(WIDTH, np.int64)
    residuals, half = np.empty((n_states, n_cells, WIDTH)), np.empty((1, n_cells, WIDTH))
    row_scatter, col_scatter = np.zeros((*by_row.shape, WIDTH)), np.zeros((*by_col.shape, WIDTH))
    weights, count = np.empty((n_states, WIDTH)), np.zeros(n_states)
    for start in range(0, len(y), WIDTH):
        width = _write_residuals(y, mean, start, residuals, n_holes)
        for lane in range(WIDTH):
            seen = lane < width and n_holes[lane] < n_cells
            for k in range(n_states):
                weights[k, lane] = of_distance[start + lane, k] if seen else 0.0
                count[k] += of_log_det[start + lane, k] if seen else 0.0
            if seen and n_holes[lane]:
                slot = find_pattern(patterns, y, start + lane)
                fill_holes(patterns, slot, residuals, lane)
                add_hole_scatter(patterns, slot, of_log_det[start + lane], row_scatter, col_scatter)
        for k in range(n_states):
            _whiten_side(by_col, k, 1, residuals, k, half)
            _add_scatter(half, n_cols, weights, k, row_scatter)
            _whiten_side(by_row, k, n_cols, residuals, k, half)
            _add_scatter(half, 1, weights, k, col_scatter)
            for cell in range(n_cells):
                if len(mean) == 1:
                    weighted = load(weights, (k, 0)) * load(residuals, (k, cell, 0))
                    d_mean[0, k, cell] += total(weighted)
                for lane in range(width if len(mean) > 1 else 0):
                    d_mean[start + lane, k, cell] = weights[k, lane] * residuals[k, cell, lane]
    _finish_mean(patterns, d_mean)
    _finish_whitener(by_row, row_scatter, count, n_cols, d_row)
    _finish_whitener(by_col, col_scatter, count, by_row.shape[1], d_col)


@subroutine
def _finish_mean(patterns: Patterns, moments: np.ndarray) -> None:
    """Replace each weighted sum of residuals E by −2 Σ⁻¹ E Ψ⁻¹."""
    by_row, by_col = patterns.row_precision, patterns.col_precision
    n_rows, n_cols = by_row.shape[1], by_col.shape[1]
    half = np.empty((n_rows, n_cols))
    for n in range(len(moments)):
        for k in range(len(by_row)):
            for p in range(n_rows):
                for r in range(n_cols):
                    entry = 0.0
                    for s in range(n_cols):
                        entry += moments[n, k, p * n_cols + s] * by_col[k, s, r]
                    half[p, r] = entry
            for p in range(n_rows):
                for r in range(n_cols):
                    entry = 0.0
                    for q in range(n_rows):
                        entry += by_row[k, p, q] * half[q, r]
                    moments[n, k, p * n_cols + r] = -2 * entry


@subroutine
def _finish_whitener(
    whitener: np.ndarray, scatter: np.ndarray, count: np.ndarray, n_other: int, gradient: np.ndarray
) -> None:
    """Add the lower triangle of 2 W Y, for the scatter Y, and the part from the determinant."""
    for k in range(len(whitener)):
        for i in range(whitener.shape[1]):
            gradient[k, i, i] -= 2 * count[k] * n_other / whitener[k, i, i]
            for j in range(i + 1):
                entry = splat(0.0)
                for a in range(i + 1):
                    pair = (k, a, j, 0) if j < a else (k, j, a, 0)
                    entry += whitener[k, i, a] * load(scatter, pair)
                gradient[k, i, j] += 2 * total(entry)
