"""Whether each state's covariance is a Kronecker product, of one for rows and one for columns.

If so, its whitened residuals point in all directions alike. The test takes the part of those
directions' scatter that no change in the rows' or the columns' covariance could remove. It ignores
their lengths, so heavy tails do not mislead it.
"""

from collections.abc import Iterable
from typing import Final

import numpy as np

from pm_mvhmm.results.checks.finding import Finding, chi_squared_log_p, standard_errors
from pm_mvhmm.results.checks.standardised import StateResiduals, inverse_root, squares, with_squares
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.support.memory import require_memory

#: It makes one column of a panel's cells, and keeps their labels and the covariates.
AS_ONE_COLUMN: Final = 'y.rename(row="r", col="c").stack(row=["r", "c"]).expand_dims("col", -1)'

_LEAST_SPARE: Final = 5  # matrices in a state, beyond those that its parameters use up
_N_SWEEPS: Final = 10
_SINGULAR: Final = 1e-12  # the ratio of a scatter's least eigenvalue to its largest


def check_separability(fitted: Evaluation, states: Iterable[StateResiduals]) -> Finding:
    """Test all the states that have enough matrices."""
    n_rows, n_cols = fitted.y.shape[2:]
    if 1 in (n_rows, n_cols):
        return Finding.not_applicable(
            f"with one {'row' if n_rows == 1 else 'column'}, every covariance is separable"
        )
    require_memory(2 * 8.0 * (n_rows * n_cols) ** 2, "The covariances of all pairs of cells")
    df = _n_pairs(n_rows * n_cols) - _n_pairs(n_rows) - _n_pairs(n_cols) + 1
    # The matrices' worth of values that a state's mean, and its two covariances, use up.
    n_used = 1 + fitted.params.model.n_slopes(n_rows, n_cols) / fitted.params["mean"].size
    n_used += n_rows / n_cols + n_cols / n_rows
    rng, ratios = np.random.default_rng(0), []  # The same fit always gets the same verdict.
    for state in states:
        weights = state.weights * (squares(state.white) > 0)
        if weights.sum() < n_used + _LEAST_SPARE:
            continue
        directions = _evened_out(with_squares(state.completed(rng), 1.0), weights)
        if directions is None:
            return Finding.not_applicable(
                f"in state {state.number} a row or a column is constant, or follows from the "
                "others as a total does, so there is no full covariance to test"
            )
        ratios.append(_ratio(directions, weights) * (1 - n_used / weights.sum()))
    if not ratios:
        return Finding.not_applicable("no state has enough matrices to measure its covariance")
    statistic = standard_errors(chi_squared_log_p(df * sum(ratios), df * len(ratios)))
    advice = (
        'Try structure="VVV-VV" with the cells as one column, which frees their covariance, and '
        f"compare by BIC. This makes such a panel: {AS_ONE_COLUMN}"
    )
    return Finding.of(statistic, advice)


def _n_pairs(size: int) -> int:
    return size * (size + 1) // 2


def _evened_out(directions: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Whiten the rows and the columns again, so that too strict a structure does not fail.

    Return None if either are linearly dependent, which such a structure can still fit.
    """
    for _ in range(2 * _N_SWEEPS):
        scatter = np.tensordot(weights[:, None, None] * directions, directions, ([0, 2], [0, 2]))
        eigenvalues = np.linalg.eigvalsh(scatter)
        if eigenvalues[0] <= _SINGULAR * eigenvalues[-1]:
            return None
        directions = with_squares(inverse_root(scatter) @ directions, 1.0).mT
    return directions


def _ratio(directions: np.ndarray, weights: np.ndarray) -> float:
    """Compare the sum of the matrices' inseparable parts with its size by chance."""
    n_matrices, n_rows, n_cols = directions.shape
    cells = directions.reshape(n_matrices, -1)
    scatter = ((cells.T * weights) @ cells).reshape(n_rows, n_cols, n_rows, n_cols)
    sides = np.einsum("prqr->pq", scatter), np.einsum("prps->rs", scatter)
    of_sum = np.vdot(scatter, scatter) + weights.sum() ** 2 / (n_rows * n_cols)
    of_sum -= np.vdot(sides[0], sides[0]) / n_cols + np.vdot(sides[1], sides[1]) / n_rows
    # The same for each matrix alone, whose two sides have equal sums of squares.
    of_each = 1 + 1 / (n_rows * n_cols)
    of_each -= squares(directions @ directions.mT) * (1 / n_rows + 1 / n_cols)
    return float(max(of_sum, 0.0) / (weights**2 @ of_each))
