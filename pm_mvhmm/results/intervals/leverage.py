"""What an estimate's standard error rests on: how many clusters, and how many times.

A fit bends towards each cluster, so the clusters' residuals vary less than their errors do. The
mean of m clusters shows (m − 1)/m of its variance, on m − 1 degrees of freedom. The hat matrix
gives both numbers for any coefficient. A level that one cluster holds shows none of its variance.
"""

from collections.abc import Iterator
from typing import Any, Final, NamedTuple

import numpy as np

from pm_mvhmm.panel.marks import weights_of
from pm_mvhmm.results.evaluation import batches
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.projection import Projection
from pm_mvhmm.results.resampling.scheme import ShockSize, clusters_of

_LEAST_DF: Final = 0.7  # Two clusters of much the same size have just under 1.


class Sample(NamedTuple):
    """How a fit's units count as evidence. All are (unit,)."""

    clusters: np.ndarray
    weights: np.ndarray  # as so many units of weight 1
    copies: np.ndarray  # the number of clusters that its own stands for

    @classmethod
    def plain(cls, clusters: np.ndarray) -> "Sample":
        """Return that of units which each count once."""
        return cls(clusters, np.ones(len(clusters)), np.ones(len(clusters)))

    @classmethod
    def of(cls, fit: Fitted, cluster: str | None) -> "Sample":
        """Return that of `fit`, with its units in the groups of any coordinate `cluster`."""
        clusters, weights = clusters_of(fit.y, cluster), weights_of(fit.y)
        if fit.model.constraints.are_repeats:
            copies = np.maximum(weights, 1) if cluster is None else np.ones(len(weights))
            return cls(clusters, weights, copies)
        # A unit's part in a variance goes with its squared weight. The total is Kish's number.
        squares = weights**2
        return cls(clusters, squares * (weights.sum() / squares.sum()) ** 2, np.ones(len(weights)))


class Leverage(NamedTuple):
    """The first arrays are (state, 1 + column), for the constant and then the slopes."""

    variance: np.ndarray  # for errors of variance 1
    seen: np.ndarray  # the share of that which resampling shows
    df: np.ndarray
    by_time: np.ndarray  # the share of it that lies in the averages over units at each time
    n_occasions: np.ndarray  # (state, 1)
    n_fitted: float  # constants and slopes, for one cell of an average state
    n_own: float  # constants and slopes that belong to single clusters, for one cell
    n_lasting: float  # those of them that fit a unit's level


def leverage(
    projection: Projection, sample: Sample, contrasts: np.ndarray | None = None
) -> Leverage:
    """Measure it for a `projection` that has the weights of the `sample`.

    `contrasts` may stand for the coefficients, as (state, contrast, orthonormal regressor).
    """
    size = len(projection.per_cell)
    if contrasts is None:
        contrasts, numbers = projection.whitener, projection.numbers
    else:
        numbers = np.arange(contrasts[..., 0].size).reshape(contrasts.shape[:2])
        contrasts = contrasts.reshape(-1, size)
    variance = (contrasts**2).sum(axis=1)
    to_coefficients = contrasts.T / np.sqrt(np.where(variance > 0, variance, 1))
    seen, squares = np.zeros((2, len(variance)))
    n_own = n_lasting = 0.0
    for members in _members(sample.clusters, projection.floats_per_unit + size**2):
        copies = sample.copies[members[:, :1]]
        by_unit = projection.rows(members.ravel()).reshape(*members.shape, -1, size)
        rows = by_unit.reshape(len(members), -1, size)
        influence = rows @ to_coefficients
        parts = (influence**2).sum(axis=1)  # of the variance, that each cluster brings
        seen += (parts - ((rows.mT @ influence) ** 2).sum(axis=1) / copies).sum(axis=0)
        squares += (parts**2 / copies).sum(axis=0)

        # Four such factors meet in each term.
        by_unit = by_unit * (projection.per_cell / copies[..., None, None]) ** 0.25
        rows, weights = by_unit.reshape(rows.shape), projection.weights[members]
        totals = weights.sum(axis=(2, 3), keepdims=True)
        levels = np.sqrt(weights / np.where(totals > 0, totals, 1)).reshape(*members.shape, 1, -1)
        products, levels = rows.mT @ rows, (levels @ by_unit)[:, :, 0]
        n_own += np.vdot(products, products)
        n_lasting += np.vdot(levels @ products, levels)
    seen = np.maximum(seen, 0)
    df = seen / np.where(squares > 0, squares, 1)  # Kish's number of clusters, times `seen`
    by_time = ((projection.by_time() @ to_coefficients) ** 2).sum(axis=0)
    by_state = (each[numbers] for each in (variance, seen, df, by_time))
    n_occasions = projection.weights.sum(axis=(0, 1))[:, None]
    n_fitted = projection.per_cell.sum() / len(n_occasions)
    return Leverage._make([*by_state, n_occasions, n_fitted, n_own, n_lasting])


def _members(clusters: np.ndarray, floats_per_unit: int) -> Iterator[np.ndarray]:
    """Yield the units of batches of clusters that have one size, (cluster, member)."""
    order = clusters.argsort(kind="stable")
    sizes = np.bincount(clusters)[clusters[order]]
    for size in np.unique(sizes):
        members = order[sizes == size].reshape(-1, size)
        yield from (members[some] for some in batches(len(members), size * floats_per_unit))


class Support(NamedTuple):
    """That of some estimates. Each field broadcasts against them."""

    seen: Any  # the share of an estimate's variance that the draws show
    df: Any  # of the part that comes from the clusters
    of_shock: Any = 0.0  # the share that comes from a common shock instead
    shock_df: Any = 1.0
    unseen_sd: Any = 0.0  # a further part of the standard error, where that is known

    @classmethod
    def of(cls, found: Leverage, shock: ShockSize) -> "Support":
        """Return that of some coefficients, under resampling."""
        ratio = found.by_time * shock.ratio
        return cls(found.seen, found.df, ratio / (1 + ratio), shock.df).in_full()

    @property
    def is_enough(self) -> np.ndarray:
        """Whether there is a standard error at all."""
        return np.asarray(self.df >= _LEAST_DF)

    @property
    def combined_df(self) -> np.ndarray:
        """Satterthwaite's degrees of freedom for the two parts, or NaN if there are too few."""
        of_clusters = (1 - self.of_shock) ** 2 / np.where(self.is_enough, self.df, np.nan)
        with np.errstate(divide="ignore"):  # A known variance has infinitely many.
            return 1 / (of_clusters + self.of_shock**2 / self.shock_df)

    def in_full(self) -> "Support":
        """Give all the fields one shape."""
        return Support(*np.broadcast_arrays(*self))

    def at(self, *index: Any) -> "Support":
        """Index each field."""
        return Support(*(each[index] for each in self.in_full()))

    def with_axes(self, count: int) -> "Support":
        """Add last axes of length 1, to broadcast against estimates that have more."""
        return self.at(..., *[None] * count)
