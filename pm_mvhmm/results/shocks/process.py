"""Whether units share a shock, and that shock as a process: normal, and autoregressive."""

from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.results.components import chi_squared_log_tails

_LEVEL: Final = 0.05  # Evidence that is commoner than this by chance adds no shock.
# None is negative, since that would narrow the intervals on little evidence.
_PERSISTENCES: Final = np.linspace(0, 0.9, 10)
_LEAST_DF_FOR_MEMORY: Final = 4

_MOST_COMPARED: Final = 512  # units, whose pairs show how alike two are by chance
_NEGLIGIBLE: Final = 1e-12  # a variance, beside the largest


class Changes(NamedTuple):
    """Each unit's part in the sums of residuals at each time, scaled to an even noise.

    It has only the times with residuals, so two waves are neighbours whatever lies between them.
    """

    series: np.ndarray  # (unit, time, variable) without the patterns that the fit absorbs
    information: np.ndarray  # (time, variable) what a shock of 1 adds to a sum of residuals
    patterns: np.ndarray  # (time, pattern) as from `Projection.time_patterns`
    is_kept: np.ndarray  # (time of the panel,)

    @classmethod
    def of(cls, residuals: np.ndarray, information: np.ndarray, patterns: np.ndarray) -> "Changes":
        """Scale the (unit, time, variable) `residuals`, and take the `patterns` out."""
        is_kept = information.any(axis=1)
        information, patterns = information[is_kept], patterns[is_kept]
        series = residuals[:, is_kept] / _root(information)
        series -= patterns @ (patterns.T @ series)
        return cls(series, information, patterns, is_kept)

    @property
    def df(self) -> int:
        """The number of times that are left to show a shock."""
        return len(self.patterns) - self.patterns.shape[1]

    @property
    def can_show_a_shock(self) -> bool:
        """Whether anything is left to test."""
        return self.df > 0 and bool(self.series.any())

    def of_clusters(self, clusters: np.ndarray) -> "Changes":
        """Join the units of each of the (unit,) `clusters`."""
        return self._replace(series=group_sums(self.series, clusters))

    def log_p(self, groups: np.ndarray | None = None) -> float:
        """Test for a shock that all units share, or with `groups`, that those of one group do."""
        if not self.can_show_a_shock:
            return 0.0
        white = self.series @ whitening(self.series)[0]
        return log_p_of_sharing(white, self.df * white.shape[2], groups)


class Shock(NamedTuple):
    """What the units share, beyond the noise in an average of so many."""

    found: np.ndarray  # (time, variable) in the fitted panel
    is_kept: np.ndarray  # (time,) as in `Changes`
    loadings: np.ndarray  # (direction, variable) of a standard normal
    persistence: float
    ratio: float  # of its variance to that noise's
    df: float  # the times that its variance rests on, in effect

    @classmethod
    def of(cls, changes: Changes, clusters: np.ndarray) -> "Shock | None":
        """Estimate what the (unit,) `clusters` share, or return None if nothing shows."""
        changes = changes.of_clusters(clusters)
        if changes.log_p() > np.log(_LEVEL):
            return None
        whitener, colour = whitening(changes.series)
        white = changes.series @ whitener
        sums = white.sum(axis=0)
        by_time, sizes, directions = np.linalg.svd(sums, full_matrices=False)
        noise = np.vdot(white, white) / min(changes.df, white.shape[2])
        is_shared = sizes**2 > noise
        if not is_shared.any():
            return None
        sizes, directions = sizes[is_shared], directions[is_shared] @ colour
        # Without this part, the sums vary as those of independent units would.
        found = np.zeros((len(changes.is_kept), colour.shape[1]))
        found[changes.is_kept] = (by_time[:, is_shared] * (sizes - np.sqrt(noise))) @ directions
        found[changes.is_kept] /= np.sqrt(np.maximum(changes.information, 1))
        persistence = _persistence(white, changes)
        left = _moments(changes.patterns, persistence)[1]
        loadings = np.sqrt((sizes**2 - noise) / left)[:, None] * directions
        of_noise = (changes.series**2).sum(axis=(0, 1)) / changes.df
        ratios = (loadings**2).sum(axis=0)[of_noise > 0] / of_noise[of_noise > 0]
        return cls(
            found,
            changes.is_kept,
            loadings / _root(changes.information.mean(axis=0)),
            persistence,
            float(ratios.mean()),
            1 + (changes.df - 1) * (1 - persistence**2) / (1 + persistence**2),
        )

    def mapped(self, matrix: np.ndarray) -> "Shock":
        """Return the shock to other variables, from a (variable, other) `matrix`."""
        return self._replace(found=self.found @ matrix, loadings=self.loadings @ matrix)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw another history of shocks, (time, variable)."""
        normals = rng.standard_normal((self.is_kept.sum(), len(self.loadings)))
        normals[1:] *= np.sqrt(1 - self.persistence**2)
        history = np.zeros(self.found.shape)
        history[self.is_kept] = _carried_on(normals, self.persistence) @ self.loadings
        return history

    @property
    def sd_of_average(self) -> np.ndarray:
        """The standard deviation of a history's average over time, (variable,)."""
        ones = np.ones(self.is_kept.sum())
        of_normals = np.sqrt(np.mean(2 * _carried_on(ones, self.persistence) - 1) / len(ones))
        return of_normals * np.linalg.norm(self.loadings, axis=0)


def _root(information: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(information > 0, information, 1))


def _persistence(white: np.ndarray, changes: Changes) -> float:
    """Return the shock's autocorrelation, from the products of different units alone.

    Taking patterns out lowers it. So this is the value under which it would be as it is found.
    """
    # A few times often look persistent by chance, which would widen an interval many times over.
    if (most := 1 - _LEAST_DF_FOR_MEMORY / changes.df) <= 0:
        return 0.0
    sums = white.sum(axis=0)
    lagged = np.vdot(sums[1:], sums[:-1]) - np.vdot(white[:, 1:], white[:, :-1])
    found = lagged / (np.vdot(sums, sums) - np.vdot(white, white))
    expected = [np.divide(*_moments(changes.patterns, each)) for each in _PERSISTENCES]
    return min(float(np.interp(found, np.maximum.accumulate(expected), _PERSISTENCES)), most)


def _moments(patterns: np.ndarray, persistence: float) -> tuple[float, float]:
    """Return the expected sums of neighbours' products and of squares, for a process of variance 1.

    They are of what is left of it without the (time, pattern) `patterns`.
    """
    forwards, backwards = (_carried_on(patterns[::way], persistence)[::way] for way in (1, -1))
    spread = forwards + backwards - patterns  # the process's covariance, times the patterns
    absorbed = patterns.T @ spread
    lagged = persistence * (len(patterns) - 1)
    lagged -= np.vdot(patterns[1:], spread[:-1]) + np.vdot(patterns[:-1], spread[1:])
    lagged += np.vdot(patterns[1:].T @ patterns[:-1], absorbed)
    return float(lagged), float(len(patterns) - np.trace(absorbed))


def _carried_on(values: np.ndarray, persistence: float) -> np.ndarray:
    """Add to each of the (time, ...) `values` that share of the result at the time before."""
    result, lag = values.copy(), 1
    while lag < len(result) and persistence**lag > 0:  # Each pass doubles the reach.
        result[lag:] += persistence**lag * result[:-lag]
        lag *= 2
    return result


def group_sums(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Add up the (unit, ...) `values` of each group, (group, ...). `groups` number them from 0."""
    sums = np.zeros((groups.max() + 1, *values.shape[1:]))
    np.add.at(sums, groups, values)
    return sums


def whitening(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a (variable, direction) matrix that makes (..., variable) `residuals` uncorrelated.

    The second result undoes it. Both lean on the variances alone as far as the residuals are few.
    """
    flat = residuals.reshape(-1, residuals.shape[-1])
    scatter = flat.T @ flat
    scatter += np.diag(scatter.diagonal()) * flat.shape[1] / max(flat.any(axis=1).sum(), 1)
    variances, axes = np.linalg.eigh(scatter)
    is_kept = variances > _NEGLIGIBLE * variances.max()
    axes, sd = axes[:, is_kept], np.sqrt(variances[is_kept])
    return axes / sd, (axes * sd).T


def log_p_of_sharing(series: np.ndarray, n_dims: int, groups: np.ndarray | None = None) -> float:
    """Test whether the (unit, ...) `series`, which span `n_dims` dimensions, point the same way.

    With `groups`, the question is whether those of one group do so more than any two. The null
    assumes nothing of a unit's own series: it may have memory, heavy tails, or a scale of its own.
    """
    series = series.reshape(len(series), -1)
    lengths, everyone = np.linalg.norm(series, axis=1), np.zeros(len(series), int)
    within = everyone if groups is None else groups
    if not (pairs := over_pairs(lengths**2, within)) > 0:
        return 0.0
    cosine = over_pairs(series, everyone) / over_pairs(lengths, everyone)
    excess = over_pairs(series, within)
    if groups is not None:
        excess -= cosine * over_pairs(lengths, groups)
    # The sums' squares, over those of their terms, are nearly a chi-squared over its degrees.
    total = lengths @ lengths
    df = total**2 / pairs / max(_variance_of_cosines(series[lengths > 0]), 1 / n_dims)
    value = df * max(1 + excess / total, 0.0)
    return float(chi_squared_log_tails(np.array(value), np.array(df))[1])


def over_pairs(values: np.ndarray, groups: np.ndarray) -> float:
    """Add up the products of the (unit, ...) `values` of any two different units of one group."""
    sums = group_sums(values, groups)
    is_alone = np.bincount(groups) == 1  # Left out, so that no rounding error passes for a pair.
    others = values[~is_alone[groups]]
    return float(np.vdot(sums[~is_alone], sums[~is_alone]) - np.vdot(others, others))


def _variance_of_cosines(series: np.ndarray) -> float:
    some = series[:: -(-len(series) // _MOST_COMPARED)]
    lengths, is_pair = np.linalg.norm(some, axis=1), ~np.eye(len(some), dtype=bool)
    products, sizes = (some @ some.T)[is_pair], np.outer(lengths, lengths)[is_pair]
    errors = products - sizes * products.sum() / sizes.sum()
    return float(errors @ errors / (sizes @ sizes))
