"""What the slopes of large matrices need, without the second moments of their residuals."""

import math
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, store, total
from pm_mvhmm.compiled.linking import Array2, Array3
from pm_mvhmm.compiled.matrices import padded
from pm_mvhmm.emissions.distance import Factors
from pm_mvhmm.emissions.gathering import gather_next, start_gathering
from pm_mvhmm.emissions.moments import WeightedResiduals
from pm_mvhmm.emissions.products import multiplier, multiply, multiply_other_side

_BATCH: Final = 4 * WIDTH  # matrices whose products are added at once


class SlopeSums(NamedTuple):
    """Weighted sums, for residuals e, their precision Ω, and regressors z."""

    products: Array3  # (state, series, series) Σ w z z′, `padded`, in the upper triangle
    scores: Array2  # (state, term × cell) Σ w z (Ω e), for each cell's own regressors


@subroutine
def add_up_slopes(data: WeightedResiduals, factors: Factors) -> SlopeSums:
    """Take one pass over `data`."""
    (n_states, n_cells, n_terms), (_, _, series, regressors, _, _) = (
        data.means.slopes.shape,
        data.means,
    )
    n_rows, n_cols, n_series = data.cells.n_rows, data.cells.n_cols, len(regressors)
    sums = SlopeSums(padded(n_states, n_series), np.zeros((n_states, n_terms * n_cells)))
    by_series, batch = np.zeros((n_series, WIDTH)), np.zeros((_BATCH, n_series + WIDTH))
    for k in range(n_states):
        by_col = multiplier(factors.col_precision[k], False, n_rows)
        by_row = multiplier(factors.row_precision[k], False, n_cols)
        own, n_batched = start_gathering(data, k), 0
        while True:
            count = gather_next(data, own)
            if not count or n_batched + count > _BATCH:
                _add_outer_products(batch, n_batched, sums.products[k])
                n_batched = 0
            if not count:
                break
            for lane in range(count):
                n, root = own.occasions[lane], math.sqrt(own.weights[lane])
                for s in range(n_series):
                    by_series[s, lane] = regressors[s, n]
                    batch[n_batched + lane, s] = root * regressors[s, n]
            n_batched += count
            multiply(by_col, own.residuals, 0, (n_cols, 1), n_rows)
            multiply_other_side(by_row, by_col)
            for cell in range(n_cells):
                p, r = divmod(cell, n_cols)
                weighted = load(own.weights, 0) * load(by_row.product, (r, p * WIDTH))
                for term in range(n_terms):
                    regressor = load(by_series, (series[cell * n_terms + term], 0))
                    sums.scores[k, term * n_cells + cell] += total(weighted * regressor)
    return sums


@subroutine
def _add_outer_products(rows: np.ndarray, count: int, products: np.ndarray) -> None:
    """Add the upper triangle of R′R, for the first `count` `rows`, two rows of it at a time."""
    last = len(products) - 1
    for at in range(0, len(products), WIDTH):
        for i in range(0, min(at + WIDTH, len(products)), 2):
            j = min(i + 1, last)
            first, second = load(products, (i, at)), load(products, (j, at))
            for n in range(count):
                entries = load(rows, (n, at))
                first += rows[n, i] * entries
                second += rows[n, j] * entries
            store(products, (i, at), first)
            store(products, (j, at), second)
