"""How the states of a run sit in the data: their spread, and the values that they repeat."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, total, where
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.workspace import EigenParameters
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.emissions.distance import Means, chunk_buffer, chunk_residuals
from pm_mvhmm.model.covariance.eigen import Eigen, covariances

# Only values this near a state's mean count. That leaves out a heavy-tailed state's outliers, and
# shows what its peak sits on.
_NEAR = 4.0  # standard deviations
_MOST = 0.75  # of those values
_FEW = 0.05
_REPEATED = 1.5  # matrices

_Ranked = tuple[np.ndarray, np.ndarray]


class Spread(NamedTuple):
    """A run's variances, beside the mean squares of the observed values about their states."""

    variance: np.ndarray  # (state, cell) before any inflation by the family
    pooled: np.ndarray  # (cell,) over all states
    widest: np.ndarray  # (cell,) in the state where it is largest
    n_values: np.ndarray  # (cell,) that are observed
    least_ratio: float  # of `variance` to `pooled`
    most_ratio: float  # of `variance` to `widest`


@kernel
def measure_spread(cells: Cells, mean: Means, eigen: Eigen, probs: np.ndarray) -> Spread:
    """Compare each state's variances with the data that (state, occasion) `probs` gives it."""
    (squares, counts), (row_cov, col_cov) = _sums_of_squares(cells, mean, probs), covariances(eigen)
    variance = np.empty(squares.shape)
    n_states, n_cells = variance.shape
    pooled, widest, least_ratio, most_ratio = np.zeros(n_cells), np.zeros(n_cells), np.inf, 0.0
    count = np.zeros(n_cells)
    for cell in range(n_cells):
        for k in range(n_states):
            pooled[cell] += squares[k, cell]
            count[cell] += counts[k, cell]
            widest[cell] = max(widest[cell], squares[k, cell] / max(counts[k, cell], 1.0))
        pooled[cell] /= count[cell]
        p, r = divmod(cell, cells.n_cols)
        for k in range(n_states):
            variance[k, cell] = row_cov[k, p, p] * col_cov[k, r, r]
            least_ratio = min(least_ratio, variance[k, cell] / pooled[cell])
            most_ratio = max(most_ratio, variance[k, cell] / widest[cell])
    return Spread(variance, pooled, widest, count, least_ratio, most_ratio)


@subroutine
def _sums_of_squares(cells: Cells, mean: Means, probs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each state's sums of squared residuals, and counts of values, both (state, cell)."""
    (n_states, n_cells, _), missing = mean.table.shape, cells.missing
    residuals, fill = chunk_buffer(cells, 0), np.zeros((n_states, len(missing.occasion)))
    squares, counts = np.zeros((n_states, n_cells)), np.zeros((n_states, n_cells))
    for k in range(n_states):
        for start in range(0, cells.n_occasions, cells.chunk):
            length = chunk_residuals(cells, start, mean, fill, k, residuals)
            chunk = start // cells.chunk
            for i in range(missing.chunk_start[chunk], missing.chunk_start[chunk + 1]):
                # A missing cell has no residual, and no count.
                residuals[missing.cell[i], missing.occasion[i] - start] = 0.0
                counts[k, missing.cell[i]] -= probs[k, missing.occasion[i]]
            for cell in range(n_cells):
                weighted = weight = splat(0.0)
                for at in range(0, length, WIDTH):
                    z = where(load(cells.n_observed, start + at), load(probs, (k, start + at)), 0.0)
                    residual = load(residuals, (cell, at))
                    weighted += z * residual * residual
                    weight += z
                squares[k, cell] += total(weighted)
                counts[k, cell] += total(weight)
    return squares, counts


@kernel
def count_commonest(
    values: np.ndarray,
    occasions: np.ndarray,
    probs: np.ndarray,
    mean: np.ndarray,
    reach: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find each state's two commonest values of each cell, within (state, cell) `reach` of `mean`.

    `values` and `occasions` are (cell, rank), in ascending order of the values. Returns the two
    values and their expected counts, both (state, cell, 2), and the count of all in the range.
    """
    (n_states, n_cells), varies = reach.shape, mean.shape[2] > 1
    commonest, counts = np.zeros((n_states, n_cells, 2)), np.zeros((n_states, n_cells, 2))
    totals = np.zeros(reach.shape)
    for k in range(n_states):
        for cell in range(n_cells):
            top, top_counts, count = commonest[k, cell], counts[k, cell], 0.0
            for rank in range(values.shape[1]):
                value, occasion = values[cell, rank], occasions[cell, rank]
                if abs(value - mean[k, cell, occasion * varies]) <= reach[k, cell]:
                    count += probs[k, occasion]
                if rank + 1 < values.shape[1] and values[cell, rank + 1] == value:
                    continue
                if count > top_counts[0]:
                    top[1], top_counts[1] = top[0], top_counts[0]
                    top[0], top_counts[0] = value, count
                elif count > top_counts[1]:
                    top[1], top_counts[1] = value, count
                totals[k, cell] += count
                count = 0.0
    return commonest, counts, totals


class Ties(NamedTuple):
    """The two commonest values near each state's mean, in each cell."""

    values: np.ndarray  # (state, cell, 2) the commoner first
    counts: np.ndarray  # (state, cell, 2) the state's matrices that have each
    total: np.ndarray  # (state, cell) its matrices that have any value that near
    are_changes: np.ndarray  # (state, cell) whether the values are changes since the last time

    @property
    def on_two(self) -> np.ndarray:
        """Whether most of the state has one of the two, (state, cell)."""
        return (self.counts[..., 0] >= _REPEATED) & (self.counts.sum(axis=-1) >= _MOST * self.total)

    @property
    def on_one(self) -> np.ndarray:
        """Whether most of the state has the first, and the second is rare, (state, cell).

        Where the second is common too, as in counts or rounded data, they measure a variance.
        """
        first, second = self.counts[..., 0], self.counts[..., 1]
        is_alone = second < np.maximum(_FEW * self.total, _REPEATED)
        return (first >= np.maximum(_MOST * self.total, _REPEATED)) & is_alone


@dataclass
class Diagnostics:
    """How the states of `params` sit in the data, from an E-step there."""

    problem: Problem
    params: EigenParameters
    probs: np.ndarray  # (state, occasion)
    means: Means
    has_past: bool  # whether the means depend on earlier matrices
    likeliest: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # (unit,) class
    n_units: np.ndarray = field(default_factory=lambda: np.empty(0))  # (unit_class,) expected

    def in_classes(self, likeliest: np.ndarray, n_units: np.ndarray) -> "Diagnostics":
        """Return them for a model with classes, whose means have each unit's likeliest level."""
        found, level = replace(self, likeliest=likeliest, n_units=n_units), self.params.class_level
        if not len(level):
            return found
        (_, slopes, series, regressors, _, _), n_cells = self.means, level.shape[1]
        longer = np.zeros((len(regressors) + n_cells, regressors.shape[1]))
        longer[: len(regressors)] = regressors
        longer[len(regressors) :, self.problem.positions] = level[likeliest].T[..., None]
        own = np.arange(len(regressors), len(longer))
        series = np.column_stack([series.reshape(n_cells, -1), own]).ravel()
        slopes = np.dstack([slopes, np.ones(slopes.shape[:2])])
        return replace(
            found, means=self.means._replace(slopes=slopes, series=series, regressors=longer)
        )

    @cached_property
    def mean(self) -> np.ndarray:
        """The means as one table, (state, cell, occasion or 1)."""
        table, slopes, series, regressors, effects, indicators = self.means
        if len(indicators.levels):
            table = (
                table + effects[..., -1:] + effects[..., indicators.levels.astype(int)].sum(axis=2)
            )
        if not slopes.size:
            return table
        by_cell = zip(slopes.swapaxes(0, 1), series.reshape(slopes.shape[1:]), strict=True)
        return table + np.stack([own @ regressors[rows] for own, rows in by_cell], axis=1)

    @cached_property
    def spread(self) -> Spread:
        """The states' variances, beside the data's."""
        return measure_spread(
            self.problem.panel.cells, self.means, self.params.covariance, self.probs
        )

    @cached_property
    def ties(self) -> Ties:
        """The states' ties. They cost as much as an iteration, so ask only where they matter."""
        of_values = self._ties_of(self.problem.ranked, self.mean, False)
        if not self.has_past:
            return of_values
        # A slope of 1 on the last value fits its repeats, just as a constant fits a repeated value.
        expected = self.mean - self.problem.last_values
        of_changes = self._ties_of(self.problem.ranked_changes, expected, True)
        is_commoner = of_changes.counts[..., 0] > of_values.counts[..., 0]
        pairs = zip(of_changes, of_values, strict=True)
        return Ties(*(np.where(is_commoner.T, one.T, other.T).T for one, other in pairs))

    def _ties_of(self, ranked: _Ranked, mean: np.ndarray, are_changes: bool) -> Ties:
        reach = _NEAR * np.sqrt(self.spread.variance)
        values, counts, near = count_commonest(*ranked, self.probs, mean, reach)
        if (has_none_near := near < _REPEATED).any():
            # A narrow state can lie between two repeated values, and far from both.
            reach[has_none_near] = np.inf
            values, counts, near = count_commonest(*ranked, self.probs, mean, reach)
        return Ties(values, counts, near, np.full(near.shape, are_changes))
