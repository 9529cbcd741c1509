"""A panel and a prior, standardised and laid out for the kernels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from pm_mvhmm.compiled.lanes import WIDTH
from pm_mvhmm.compiled.matrices import aligned
from pm_mvhmm.ecm import logits, slopes
from pm_mvhmm.ecm.scales import Scales
from pm_mvhmm.ecm.workspace import PackedPanel, PackedPrior
from pm_mvhmm.emissions.cells import as_cells
from pm_mvhmm.markov.layout import table_length, table_positions
from pm_mvhmm.model import chain, mean
from pm_mvhmm.model.covariance import part as covariance
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.priors import Prior, cell_moments, scale_prior
from pm_mvhmm.model.regression.update import Regression
from pm_mvhmm.model.terms import NO_TERMS, Terms
from pm_mvhmm.panel.design import NO_REGRESSORS, Regressors

# A variance this small beside the cell's own, over the whole panel, is rounding error.
_ROUNDING_VARIANCE = 1e-22

_SMALL_PANEL = 8192  # values

# A search on a panel that costs more than twice this many occasions explores a part of it first.
_PILOT_OCCASIONS = 8192
_PILOT_MATRICES_PER_CELL = 200
_PILOT_TIMES = 32


@dataclass(frozen=True, eq=False)
class Problem:
    """What every run on one panel shares. ECM sees ``(y - centre) / scales.cells``."""

    panel: PackedPanel
    regressors: np.ndarray  # (series, occasion)
    standardisation: slopes.Standardisation  # of those
    chain_covariates: logits.ChainCovariates
    prior: PackedPrior
    centre: np.ndarray  # (row, col)
    scales: Scales
    variances: np.ndarray  # (cell,) over the whole panel, in those units
    interrupt: np.ndarray  # (1,) set it to end all runs
    pilot: "Problem | None" = None  # a random part of a large panel, in the same units

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.panel.cells.n_rows, self.panel.cells.n_cols

    @property
    def is_small(self) -> bool:
        """Whether to search more finely: runs are quick, and one unit can change the optimum."""
        return self.panel.cells.values.size <= _SMALL_PANEL

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """Those, and the numbers of the chain's columns, which fix the layout of a vector."""
        return *self.shape, *map(len, self.chain_covariates.sd)

    def regression(self, model: Model) -> tuple[Regression, np.ndarray]:
        """Return what `slopes.pack` does for `model`."""
        if (key := (model.terms, model.n_states)) not in self._regressions:
            sizes = model.n_states, *self.shape
            self._regressions[key] = slopes.pack(self.standardisation, model.terms, sizes)
        return self._regressions[key]

    @cached_property
    def _regressions(self) -> dict[tuple[Terms, int], tuple[Regression, np.ndarray]]:
        return {}

    @cached_property
    def n_matrices(self) -> int:
        """The number of occasions with an observed cell."""
        return int(np.count_nonzero(self.panel.cells.n_observed))

    @cached_property
    def repeats_a_matrix(self) -> bool:
        """Whether two occasions may hold the same matrix."""
        cells, checksums = self.panel.cells, np.zeros(len(self.panel.cells.n_observed))
        for cell, values in enumerate(cells.values):
            checksums += math.sin(cell + 1) * values
        return len(np.unique(checksums[cells.n_observed > 0])) < self.n_matrices

    @cached_property
    def ranked(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's values in ascending order, then NaN, and their occasions, (cell, rank)."""
        return self._ranked(self.panel.cells.values)

    @cached_property
    def last_values(self) -> np.ndarray:
        """The first lag of each cell, (cell, occasion), if there are lags."""
        return self.regressors[self.standardisation.first_lag]

    @cached_property
    def ranked_changes(self) -> tuple[np.ndarray, np.ndarray]:
        """As `ranked`, for each value less its first lag."""
        changes, grid = (
            self.panel.cells.values - self.last_values,
            np.sqrt(self.panel.least_variance),
        )
        # Equal changes differ by the rounding error of their two ends.
        return self._ranked(np.round(changes / grid[:, None]) * grid[:, None])

    def _ranked(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, missing = self.panel.cells, self.panel.cells.missing
        values = np.where(cells.n_observed > 0, values, np.nan)
        values[missing.cell, missing.occasion] = np.nan
        occasions = values.argsort(axis=1, kind="stable")
        values.sort(axis=1)
        return values, occasions

    @cached_property
    def log_jacobian(self) -> float:
        """What turns a log-likelihood, or an objective, into that of the user's panel."""
        cells, (overall, rows, cols, _) = self.panel.cells, self.scales
        # The logarithms of a whole matrix's relative units add up to 0.
        of_missing = np.log(np.outer(rows, cols)).ravel()[cells.missing.cell].sum()
        return float(of_missing - cells.n_observed.sum() * math.log(overall))


def prepare(
    y: xr.DataArray,
    prior: Prior | None,
    pilot_seed: int | None = None,
    regressors: Regressors = NO_REGRESSORS,
    models: Sequence[Model] = (),
) -> Problem:
    """Standardise the scored panel `y`, its `regressors` and the prior, for fitting `models`."""
    centre, variance = cell_moments(y.to_numpy())
    scales = Scales.of(variance, models, prior is not None)
    values = y.to_numpy() - centre
    values /= scales.cells
    variances = (variance / scales.cells**2).ravel()
    least_variance = _ROUNDING_VARIANCE * np.where(variances > 0, variances, 1.0)
    counts = _pack_prior(prior, y, centre, scales)
    terms = models[0].terms if models else NO_TERMS  # All share their slopes in the same way.
    series, units = slopes.standardise(y, regressors, terms, prior, scales)
    sd = logits.standard_deviations(y, regressors)
    panel, table, kept = _pack(values, series, least_variance)
    of_chain = logits.pack(regressors.of_chain, sd, kept, panel.n_times, prior)
    interrupt = np.zeros(1, np.bool_)
    problem = Problem(panel, table, units, of_chain, counts, centre, scales, variances, interrupt)
    size = max(_PILOT_OCCASIONS, _PILOT_MATRICES_PER_CELL * centre.size)
    # A few long series cost as much as `WIDTH` of them.
    if pilot_seed is None or max(len(values), WIDTH // 2) * values.shape[1] <= 2 * size:
        return problem
    windows = _some_windows(values, size, np.random.default_rng(pilot_seed))
    panel, table, kept = _pack(values[windows], series[windows], least_variance)
    in_windows = tuple(logits.in_windows(x, *windows) for x in regressors.of_chain)
    of_chain = logits.pack(in_windows, sd, kept, panel.n_times, prior)
    pilot = replace(problem, panel=panel, regressors=table, chain_covariates=of_chain)
    return replace(problem, pilot=pilot)


def _some_windows(
    values: np.ndarray, n_matrices: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Cut the series into short ones, and index enough of those to hold about `n_matrices`."""
    n_pieces = -(-values.shape[1] // _PILOT_TIMES)
    length = values.shape[1] // n_pieces
    units, pieces = np.divmod(rng.permutation(len(values) * n_pieces)[:, None], n_pieces)
    times = pieces * length + np.arange(length)
    counts = (~np.isnan(values).all(axis=(2, 3)))[units, times].sum(axis=1)
    chosen = slice(counts.cumsum().searchsorted(n_matrices) + 1)
    return units[chosen], times[chosen]


def _pack(
    values: np.ndarray, series: np.ndarray, least_variance: np.ndarray
) -> tuple[PackedPanel, np.ndarray, np.ndarray]:
    """Return the panel, the table of its `series` of regressors, and the units that it keeps."""
    seen = ~np.isnan(values).all(axis=(2, 3))
    lengths = (seen * np.arange(1, seen.shape[1] + 1)).max(axis=1)
    # Units and last times without any observation tell nothing.
    units, n_times = np.flatnonzero(lengths), int(lengths.max())
    matrices = np.empty((len(units) * n_times, *values.shape[2:]))
    positions = table_positions(len(units), n_times)
    matrices[positions] = values[units, :n_times]
    cells = as_cells(matrices, table_length(len(matrices)))
    regressors = aligned(series.shape[2], len(cells.n_observed))
    regressors.fill(0)
    regressors.T[positions] = (series * seen[..., None])[units, :n_times]
    panel = PackedPanel(cells, lengths[units].astype(np.int64), n_times, least_variance)
    return panel, regressors, units


def _pack_prior(
    prior: Prior | None, y: xr.DataArray, centre: np.ndarray, scales: Scales
) -> PackedPrior:
    if prior is None:
        flat = mean.PseudoCounts(0.0, np.zeros(centre.size))
        return PackedPrior(
            False, chain.PseudoCounts(), flat, covariance.PseudoCounts.flat(centre.shape)
        )
    prior = scale_prior(prior, y)
    return PackedPrior(
        True,
        chain.PseudoCounts.of(prior),
        mean.PseudoCounts.of(prior, centre, scales.cells),
        covariance.PseudoCounts.of(prior, scales.overall, scales.rows, scales.cols),
    )
