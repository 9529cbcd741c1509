"""A panel and a prior, standardised and laid out for the kernels."""

import math
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.kernels.state import PackedPanel, PseudoCounts
from pm_mvhmm.emissions.cells import pack_cells
from pm_mvhmm.markov.layout import table_length, table_positions
from pm_mvhmm.priors import Prior, cell_moments, scale_prior, shape_concentration, typical_variance

# A variance this small beside the cell's own, over the whole panel, is rounding error.
_ROUNDING_VARIANCE = 1e-22


@dataclass(frozen=True, eq=False)
class Problem:
    """What every run on one panel shares. ECM sees ``(y - centre) / scale``."""

    panel: PackedPanel
    prior: PseudoCounts
    centre: np.ndarray  # (row, col)
    scale: float  # one for all cells, since most structures are not invariant to more
    n_matrices: int  # occasions with an observed cell
    n_values: int  # observed cells
    interrupt: np.ndarray = field(default_factory=lambda: np.zeros(1, dtype=np.bool_))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.panel.cells.n_rows, self.panel.cells.n_cols

    def in_data_units(self, log_density: float | np.ndarray) -> float | np.ndarray:
        """Turn a log-likelihood, or an objective, of the standardised panel into the user's."""
        return log_density - self.n_values * math.log(self.scale)


def prepare(y: xr.DataArray, prior: Prior | None) -> Problem:
    """Standardise the (unit, time, row, col) panel `y`, and the prior with it."""
    values = y.to_numpy()
    centre, variance = cell_moments(values)
    scale = math.sqrt(typical_variance(variance))
    relative_variance = np.where(variance > 0, variance / scale**2, 1.0)
    panel = _pack((values - centre) / scale, _ROUNDING_VARIANCE * relative_variance.ravel())
    counts = _flat(centre.size) if prior is None else _counts(scale_prior(prior, y), centre, scale)
    n_observed = panel.cells.n_observed
    return Problem(panel, counts, centre, scale, np.count_nonzero(n_observed), int(n_observed.sum()))


def _pack(values: np.ndarray, least_variance: np.ndarray) -> PackedPanel:
    seen = ~np.isnan(values).all(axis=(2, 3))
    lengths = (seen * np.arange(1, seen.shape[1] + 1)).max(axis=1)
    # Units and last times without any observation tell nothing.
    units, n_times = np.flatnonzero(lengths), int(lengths.max())
    matrices = np.empty((len(units) * n_times, *values.shape[2:]))
    matrices[table_positions(len(units), n_times)] = values[units, :n_times]
    cells = pack_cells(matrices, table_length(len(matrices)))
    return PackedPanel(cells, lengths[units].astype(np.int64), n_times, least_variance)


def _flat(n_cells: int) -> PseudoCounts:
    return PseudoCounts(False, 0.0, 0.0, 0.0, np.zeros(n_cells), 0.0, 0.0, 0.0, 0.0)


def _counts(prior: Prior, centre: np.ndarray, scale: float) -> PseudoCounts:
    assert prior.volume_scale is not None
    n_rows, n_cols = centre.shape
    return PseudoCounts(
        active=True,
        moves=prior.concentration - 1,
        stays=prior.stickiness,
        mean_weight=prior.mean_weight,
        mean=((prior.mean - centre) / scale).ravel(),
        volume_cells=2 * (prior.volume_shape + 1),
        volume_squares=2 * prior.volume_scale / scale**2,
        row_pull=2 * shape_concentration(prior, n_rows) * n_rows,
        col_pull=2 * shape_concentration(prior, n_cols) * n_cols,
    )
