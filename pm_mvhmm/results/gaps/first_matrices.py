"""A normal distribution for the matrices that a model with lags conditions on, and so lacks."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pm_mvhmm.model.covariance.eigen import correlations
from pm_mvhmm.model.priors import cell_moments, positive_variances
from pm_mvhmm.results.evaluation import Evaluation


class FirstMatrices(NamedTuple):
    """That of any so many consecutive matrices of a fitted panel, given their unit's class."""

    mean: np.ndarray  # (row, col) over all classes
    levels: np.ndarray  # (unit_class, cell of the matrices) departures from that
    precision: np.ndarray  # of their cells, the earliest matrix first

    @classmethod
    def of(cls, fitted: Evaluation) -> "FirstMatrices":
        """Measure it on the panel that was `fitted`."""
        values, n_lags = fitted.panel.to_numpy(), fitted.params.terms.reach
        mean, variances = cell_moments(values)
        values, levels = values - mean, np.zeros((1, *mean.shape))
        if fitted.params.model.classes:
            probs = fitted.class_probs()
            sums, counts = (
                np.tensordot(probs.T, x.sum(axis=1), 1)
                for x in (np.nan_to_num(values), ~np.isnan(values))
            )
            levels = sums / np.maximum(counts, 1)
            values -= np.tensordot(probs, levels, 1)[:, None]
            variances = cell_moments(values)[1]
        series, size = np.nan_to_num(values).reshape(len(values), -1), n_lags * mean.size
        windows = sliding_window_view(series, size, axis=1)[:, :: mean.size].reshape(-1, size)
        # As if there were as many more windows as cells, and uncorrelated, so that it is regular.
        corr = correlations(windows.T @ windows) * len(windows) / (len(windows) + size)
        np.fill_diagonal(corr, 1)
        sd = np.tile(np.sqrt(positive_variances(variances)).ravel(), n_lags)
        levels = np.tile(levels.reshape(len(levels), -1), n_lags)
        return cls(mean, levels, np.linalg.inv(corr) / sd / sd[:, None])

    def linear_terms(self, matrices: np.ndarray) -> np.ndarray:
        """Return c and g of the quadratic in the missing cells, (unit, unit_class, 1 + cell).

        `matrices` is (unit, lag, row, col). c makes each class's density that of the missing cells
        given the others, so that these matrices say nothing of the class, as in the likelihood.
        """
        departures = (matrices - self.mean).reshape(len(matrices), -1)
        slopes = (np.nan_to_num(departures)[:, None] - self.levels) @ self.precision
        terms = np.pad(slopes, ((0, 0), (0, 0), (1, 0)))
        for unit in np.flatnonzero(np.isnan(departures).any(axis=1) & (len(self.levels) > 1)):
            at = np.isnan(departures[unit])
            own = slopes[unit][:, at]
            terms[unit, :, 0] = np.vecdot(own, np.linalg.solve(self.precision[at][:, at], own.T).T)
        return terms
