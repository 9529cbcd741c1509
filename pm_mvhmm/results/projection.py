"""Least squares on a model's constants and covariates, as a guide to what fitting them absorbs.

Each occasion counts once in each state, by that state's probability. The hat matrix of this
regression tells which units a slope rests on, which patterns over time the fit removes, and what
correlation it leaves in the residuals. None of that depends on the fitted slopes.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Final

import numpy as np
from scipy.linalg import solve_triangular

from pm_mvhmm.model.design import NO_VALUES, for_units
from pm_mvhmm.model.term_set import slope_dims_in
from pm_mvhmm.panel.dims import COL, ROW, STATE
from pm_mvhmm.results.evaluation import Evaluation, batches, count_cells, seen_moves

# A slope that a state's occasions do not measure gets a huge variance, and not an error.
_RIDGE: Final = 1e-10
_ABSORBED: Final = 0.25  # the share of a pattern over time that the fit must remove to count


class Projection:
    """That on (unit or 1, time or 1, column) `columns`, with (unit, time, state) `weights`.

    `is_own` says of each column whether each state has a slope of its own. `per_cell` counts each
    one's slopes for a cell: 1, or less if the cells share them.

    Attributes
    ----------
    numbers : ndarray of shape (state, 1 + column)
        The place among the coefficients of each state's constant and slopes.
    per_cell : ndarray of shape (coefficient,)
    whitener : ndarray of shape (coefficient, coefficient)
        It makes the regressors orthonormal, each given those before it.
    """

    def __init__(
        self,
        weights: np.ndarray,
        columns: np.ndarray = NO_VALUES,
        is_own: Sequence[bool] = (),
        per_cell: Sequence[float] = (),
    ) -> None:
        self.weights, n_states = weights, weights.shape[2]
        self.columns = np.concatenate([np.ones((*columns.shape[:2], 1)), columns], axis=2)
        by_column = np.array([1.0, *(per_cell or [1.0] * len(is_own))])
        counts = np.where([True, *is_own], n_states, 1)
        # Those that the cells share come last, so that the others do not depend on them.
        order = np.argsort(-by_column, kind="stable")
        firsts = (counts[order].cumsum() - counts[order])[order.argsort()]
        self.numbers = firsts + np.arange(n_states)[:, None] % counts
        self.per_cell = by_column[order].repeat(counts[order])
        self.whitener = self._whitener()

    @classmethod
    def of_mean(cls, model: Evaluation, probs: np.ndarray, cell: Any = None) -> "Projection":
        """Return that of one `cell`'s mean, or of an average cell's, given the states' `probs`."""
        y, terms = model.y.to_numpy(), model.params.terms.exogenous
        covariates, slope_dims = model.regressors.series(terms), slope_dims_in(terms)
        if cell is None:
            is_scored = count_cells(model.y) > 0
            columns = [x.mean(axis=(2, 3)) for x in covariates]
        else:
            is_scored = ~np.isnan(y[:, :, *cell])
            columns = [
                np.broadcast_to(x, x.shape[:2] + y.shape[2:])[..., *cell] for x in covariates
            ]
        sizes = {ROW: y.shape[2], COL: y.shape[3]}
        return cls(
            probs * is_scored[..., None],
            np.dstack(np.broadcast_arrays(*columns)) if columns else NO_VALUES,
            [STATE in dims for dims in slope_dims],
            [1 / math.prod(sizes[d] for d in sizes if d not in dims) for dims in slope_dims],
        )

    @classmethod
    def of_moves(cls, model: Evaluation, probs: np.ndarray) -> "Projection":
        """Return that of the moves, weighted by the probabilities of the state that is left."""
        # The chain steps through a time without a matrix, but nothing shows what it did there.
        is_shown = seen_moves(model.y) & (count_cells(model.y)[:, 1:] > 0)
        term = model.params.terms.of_moves
        is_own = [not shared for shared in term.is_shared] if term else []
        return cls(probs[:, :-1] * is_shown[..., None], model.regressors.by_step, is_own)

    @classmethod
    def of_first_states(cls, model: Evaluation, weights: np.ndarray) -> "Projection":
        """Return that of the first state, which has one time and one row, with unit `weights`."""
        counts = weights * count_cells(model.y).any(axis=1)
        columns = model.regressors.initial
        return cls(counts[:, None, None], columns, [False] * columns.shape[2])

    def rows(self, units: slice | np.ndarray) -> np.ndarray:
        """Return the orthonormal regressors of some units, (unit, time, state, coefficient)."""
        columns = for_units(self.columns, units)
        by_state = np.stack([columns @ self.whitener[own] for own in self.numbers], axis=2)
        return by_state * np.sqrt(self.weights[units])[..., None]

    def averages(self, weights: np.ndarray) -> np.ndarray:
        """Return each state's regressors, averaged with other `weights`, (state, coefficient)."""
        columns = np.broadcast_to(self.columns, (*weights.shape[:2], self.columns.shape[2]))
        sums = np.einsum("itk,itc->kc", weights, columns)
        averages = sums / np.where(sums[:, :1] > 0, sums[:, :1], 1)
        return np.einsum("kc,kcp->kp", averages, self.whitener[self.numbers])

    def by_occasion(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield batches of units, and their `rows` averaged over the states.

        The product of two occasions' rows is their entry in the hat matrix.
        """
        for units in batches(len(self.weights), self.floats_per_unit):
            yield units, np.einsum("itk,itkc->itc", np.sqrt(self.weights[units]), self.rows(units))

    @property
    def floats_per_unit(self) -> int:
        """The size of one unit's `rows`."""
        return max(self.weights[0].size, 1) * len(self.per_cell)

    def by_time(self) -> np.ndarray:
        """Return each time's sum of rows, over the root of its weight, (time, coefficient)."""
        sums = np.sum([rows.sum(axis=0) for _, rows in self.by_occasion()], axis=0)
        n_units = self.weights.sum(axis=(0, 2))[:, None]
        return sums / np.sqrt(np.where(n_units > 0, n_units, 1))

    def time_patterns(self) -> np.ndarray:
        """Return an orthonormal basis of the shocks that the fit absorbs, (time, pattern).

        A shock at each time is counted times the root of the number of units then.
        """
        sums = self.by_time()
        patterns = _absorbed(sums)
        # Where indicators of all times have slopes that the cells share, each cell's shock is left.
        is_full = patterns.shape[1] >= np.count_nonzero(self.weights.any(axis=(0, 2)))
        return _absorbed(sums[:, self.per_cell == 1]) if is_full else patterns

    def _whitener(self) -> np.ndarray:
        size = len(self.per_cell)
        products, overall = np.zeros((size, size)), np.zeros(self.columns.shape[2])
        shared_axes = tuple(axis for axis in (0, 1) if self.columns.shape[axis] == 1)
        weights = self.weights.sum(axis=shared_axes, keepdims=True)
        for k, own in enumerate(self.numbers):
            of_state = np.tensordot(
                self.columns * weights[..., k, None], self.columns, ([0, 1], [0, 1])
            )
            products[np.ix_(own, own)] += of_state
            overall += of_state.diagonal()
        norms = np.empty(size)
        norms[self.numbers] = np.sqrt(np.where(overall > 0, overall, 1))
        root = np.linalg.cholesky(products / norms / norms[:, None] + _RIDGE * np.eye(size))
        return solve_triangular(root, np.diag(1 / norms), lower=True).T


def _absorbed(by_time: np.ndarray) -> np.ndarray:
    patterns, sizes, _ = np.linalg.svd(by_time, full_matrices=False)
    return patterns[:, sizes**2 > _ABSORBED]
