"""Whether the residuals of different units are alike."""

from typing import Final

import numpy as np

from pm_mvhmm.results.components import chi_squared_log_tails

_MOST_COMPARED: Final = 512  # units, whose pairs show how alike two are by chance
_NEGLIGIBLE: Final = 1e-12  # a variance, beside the largest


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
