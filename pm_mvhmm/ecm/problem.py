"""A panel and a prior, standardised and laid out for the kernels.

Starts are made by comparing cells, which misleads where those are on different scales. So a side is
put on one scale where that leaves every model as it is. The search is then the same in any units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from pm_mvhmm.compiled.lanes import WIDTH
from pm_mvhmm.compiled.matrices import aligned
from pm_mvhmm.ecm.chain_patterns import ChainPatterns
from pm_mvhmm.ecm.classes.blocks import in_blocks
from pm_mvhmm.ecm.regressors import PackedRegression, Standardisation, Tabulated, pack_regression
from pm_mvhmm.ecm.workspace import Blocks, PackedPanel, PackedPrior
from pm_mvhmm.emissions.cells import as_cells
from pm_mvhmm.emissions.distance import Indicators
from pm_mvhmm.markov.layout import Units, table_length, table_positions
from pm_mvhmm.model import chain, mean
from pm_mvhmm.model.classes import steps as classes
from pm_mvhmm.model.covariance import part as covariance
from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.design import NO_REGRESSORS, Regressors
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.priors import (
    Prior,
    cell_moments,
    relative_variances,
    scale_prior,
    typical_variance,
)
from pm_mvhmm.model.term_set import Terms, slope_dims_in
from pm_mvhmm.panel import marks
from pm_mvhmm.panel.dims import COL, ROW

# Within this ratio of variances, the raw values make starts that are as good.
_ALIKE = 1e4

# A variance this small beside the cell's own, over the whole panel, is rounding error.
_ROUNDING_VARIANCE = 1e-22

_SMALL_PANEL = 8192  # values

# A search on a panel that costs more than twice this many occasions explores a part of it first.
_PILOT_OCCASIONS = 8192
_PILOT_MATRICES_PER_CELL = 200
_PILOT_TIMES = 32


class Scales(NamedTuple):
    """The standard deviations by which a panel is divided, and those that it keeps."""

    overall: float
    rows: np.ndarray  # (row,) with a product of 1
    cols: np.ndarray  # (col,) likewise
    start_shapes: tuple[np.ndarray, np.ndarray]  # the relative variances left in the two sides

    @classmethod
    def of(cls, variances: np.ndarray, models: Sequence[Model], has_prior: bool) -> "Scales":
        """Choose them for `models`, from the (row, col) `variances` of the panel."""
        units, shapes = [], []
        for dim, relative in zip((ROW, COL), relative_variances(variances), strict=True):
            ones = np.ones(len(relative))
            if not has_prior and relative.max() < _ALIKE * relative.min():
                relative = ones
            is_free = models and all(_is_invariant(m, dim, variances.shape) for m in models)
            units.append(np.sqrt(relative) if is_free else ones)
            shapes.append(ones if is_free else relative)
        return cls(
            math.sqrt(typical_variance(variances)), units[0], units[1], (shapes[0], shapes[1])
        )

    @property
    def cells(self) -> np.ndarray:
        """The unit of each cell, (row, col)."""
        return self.overall * np.outer(self.rows, self.cols)

    @property
    def row_cov(self) -> np.ndarray:
        """The unit of each entry of Σ."""
        return self.overall**2 * np.outer(self.rows, self.rows)

    @property
    def col_cov(self) -> np.ndarray:
        """The unit of each entry of Ψ."""
        return np.outer(self.cols, self.cols)


def _is_invariant(model: Model, dim: str, shape: tuple[int, ...]) -> bool:
    """Whether `model` can follow any rescaling of the rows, or of the columns."""
    sizes = model.n_states, shape[0], shape[1]
    rows, cols = parse_structure(model.structure).simplest_equivalent(*sizes).sides(*sizes)
    side = rows if dim == ROW else cols
    return side.follows_scales and all(dim in dims for dims in slope_dims_in(model.terms.of_mean))


class Whole(Protocol):
    """A panel that is not in memory, of which a `Problem` has only a sample."""

    size: float  # as those of a `Problem`
    log_jacobian: float

    def iterate(self, runner: Any, stopping: Any) -> tuple[Any, ...]:
        """Do as the compiled loop does, on all the units."""

    def chain_sums(self, model: Model, vector: np.ndarray) -> chain.ChainSums:
        """Return those of a chain with terms."""


@dataclass(frozen=True, eq=False)
class Problem:
    """What every run on one panel shares. ECM sees ``(y - centre) / scales.cells``."""

    panel: PackedPanel
    regressors: np.ndarray  # (series, occasion) but for the indicators
    indicators: Indicators
    standardisation: Standardisation
    chain: ChainPatterns
    prior: PackedPrior
    centre: np.ndarray  # (row, col)
    scales: Scales
    variances: np.ndarray  # (cell,) over the whole panel, in those units
    kept: np.ndarray  # (unit,) the place of each among the units that it was laid out from
    interrupt: np.ndarray  # (1,) set it to end all runs
    past: str = ""  # the name of any `PastTerm`
    pilot: "Problem | None" = None  # a random part of a large panel, in the same units
    whole: Whole | None = None  # If there is one, runs go over that, and are judged on this sample.

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.panel.cells.n_rows, self.panel.cells.n_cols

    @property
    def is_small(self) -> bool:
        """Whether to search more finely: runs are quick, and one unit can change the optimum."""
        return self.panel.cells.values.size <= _SMALL_PANEL

    @cached_property
    def units(self) -> dict[str, np.ndarray]:
        """Of each parameter that has any: in the data's units, what ECM sees as 1."""
        scales = self.scales
        common = {"mean": scales.cells, "row_cov": scales.row_cov, "col_cov": scales.col_cov}
        return common | {"class_level": scales.cells} | self.standardisation.units

    @cached_property
    def blocks(self) -> Blocks:
        """The panel as a model with classes takes it."""
        return in_blocks(self.panel, self.regressors, self.indicators.levels)

    @cached_property
    def positions(self) -> np.ndarray:
        """The place of each occasion in a table, (unit, time)."""
        return table_positions(len(self.kept), self.panel.units.n_times)

    def with_interrupt(self, interrupt: np.ndarray) -> "Problem":
        """Return it, and any pilot, with another flag that ends their runs."""
        pilot = self.pilot and self.pilot.with_interrupt(interrupt)
        return replace(self, interrupt=interrupt, pilot=pilot)

    def regression(self, model: Model) -> PackedRegression:
        """Return what `pack_regression` does for `model`."""
        if (key := (model.terms, model.n_states)) not in self._regressions:
            self._regressions[key] = pack_regression(
                self.standardisation, self.indicators, model, self.shape
            )
        return self._regressions[key]

    @cached_property
    def _regressions(self) -> dict[tuple[Terms, int], PackedRegression]:
        return {}

    @cached_property
    def n_matrices(self) -> int:
        """The number of occasions with an observed cell."""
        return int(np.count_nonzero(self.panel.cells.n_observed))

    def is_observed(self) -> np.ndarray:
        """Mark the cells that have a value, (cell, occasion)."""
        cells = self.panel.cells
        is_observed = np.repeat(cells.n_observed[None] > 0, len(cells.values), axis=0)
        is_observed[cells.missing.cell, cells.missing.occasion] = False
        return is_observed

    @cached_property
    def weights(self) -> np.ndarray:
        """The weight of each occasion's unit, (occasion,)."""
        table = np.zeros(len(self.panel.cells.n_observed))
        table[self.positions] = self.panel.units.weights[:, None]
        return table

    @cached_property
    def size(self) -> float:
        """The weight of those occasions."""
        if self.whole:
            return self.whole.size
        return float(self.weights.sum(where=self.panel.cells.n_observed > 0))

    @cached_property
    def repeats_a_matrix(self) -> bool:
        """Whether two occasions may hold the same matrix, or one counts as two."""
        if self.panel.units.weights.max() > 1:
            return True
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
        """Each cell's value one time before, (cell, occasion), if a model has that regressor."""
        return self.regressors[self.standardisation.series[self.past][0] - len(self.indicators.off)]

    @cached_property
    def ranked_changes(self) -> tuple[np.ndarray, np.ndarray]:
        """As `ranked`, for each value less the last."""
        changes, grid = (
            self.panel.cells.values - self.last_values,
            np.sqrt(self.panel.least_variance),
        )
        # Equal changes differ by the rounding error of their two ends.
        return self._ranked(np.round(changes / grid[:, None]) * grid[:, None])

    def _ranked(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.where(self.is_observed(), values, np.inf)  # NaN would sort far more slowly.
        occasions = values.argsort(axis=1)
        values.sort(axis=1)
        values[values == np.inf] = np.nan
        return values, occasions

    @cached_property
    def log_jacobian(self) -> float:
        """What turns a log-likelihood, or an objective, into that of the user's panel."""
        if self.whole:
            return self.whole.log_jacobian
        cells, (overall, rows, cols, _) = self.panel.cells, self.scales
        # The logarithms of a whole matrix's relative units add up to 0.
        of_missing = np.log(np.outer(rows, cols)).ravel()[cells.missing.cell]
        of_missing = (of_missing * self.weights[cells.missing.occasion]).sum()
        return float(of_missing - (cells.n_observed * self.weights).sum() * math.log(overall))


class Standardised(NamedTuple):
    """A panel in ECM's units, from which a `Problem` of all or a part of it is laid out."""

    standardisation: Standardisation
    prior: PackedPrior
    centre: np.ndarray
    scales: Scales
    variances: np.ndarray
    past: str
    # The rest is the panel itself.
    values: np.ndarray = np.empty(0)  # (unit, time, row, col)
    regressors: Tabulated = Tabulated(np.empty(0), np.empty(0), NO_REGRESSORS)
    weights: np.ndarray = np.empty(0)  # (unit,)
    known: np.ndarray | None = None  # (unit, time)

    @classmethod
    def of(
        cls, y: xr.DataArray, prior: Prior | None, regressors: Regressors, models: Sequence[Model]
    ) -> "Standardised":
        """Standardise the scored panel `y`, its `regressors` and the prior, to fit `models`."""
        centre, variances = cell_moments(y.to_numpy())
        scales = Scales.of(variances, models, prior is not None)
        counts = _pack_prior(prior, y, centre, scales)
        of_terms = Standardisation.of(y, regressors, models, prior, scales.cells)
        past = next((model.terms.past.name for model in models if model.terms.past), "")
        variances = (variances / scales.cells**2).ravel()
        return cls(of_terms, counts, centre, scales, variances, past).with_panel(y, regressors)

    @classmethod
    def like(cls, problem: Problem) -> "Standardised":
        """Return the units of `problem`, without any panel."""
        return cls(*(getattr(problem, name) for name in cls._fields[:6]))

    def with_panel(self, y: xr.DataArray, regressors: Regressors) -> "Standardised":
        """Put the scored panel `y` and its `regressors` in these units."""
        values = y.to_numpy() - self.centre
        values /= self.scales.cells
        found = self._replace(
            values=values,
            regressors=self.standardisation.tabulate(regressors, y.shape[:2]),
            weights=marks.weights_of(y),
            known=marks.known_of(y),
        )
        return found.from_entries(entries) if (entries := marks.entries_of(y)).any() else found

    def from_entries(self, entries: np.ndarray) -> "Standardised":
        """Move each series back by its entry, so that ECM sees all the chains start at once."""
        n_times = self.values.shape[1]
        # The times before an entry are blank, and come round to the end.
        times = (entries[:, None] + np.arange(n_times)) % n_times
        return self.in_windows(np.arange(len(entries))[:, None], times)

    def in_windows(self, units: np.ndarray, times: np.ndarray) -> "Standardised":
        """Return the series at (window, 1) `units` and (window, time) `times`."""
        return self._replace(
            values=self.values[units, times],
            regressors=self.regressors.in_windows(units, times),
            weights=self.weights[units[:, 0]],
            known=None if self.known is None else self.known[units, times],
        )

    def problem(self) -> Problem:
        """Lay it out."""
        least_variance = _ROUNDING_VARIANCE * np.where(self.variances > 0, self.variances, 1.0)
        panel, (table, levels), kept = _pack(self, least_variance)
        return Problem(
            panel,
            table,
            self.standardisation.indicators(levels),
            self.standardisation,
            ChainPatterns.of(self.regressors.of_chain, kept, panel.units.n_times),
            self.prior,
            self.centre,
            self.scales,
            self.variances,
            kept,
            np.zeros(1, np.bool_),
            self.past,
        )


def prepare(
    y: xr.DataArray,
    prior: Prior | None,
    pilot_seed: int | None = None,
    regressors: Regressors = NO_REGRESSORS,
    models: Sequence[Model] = (),
) -> Problem:
    """Return the problem of fitting `models`. With a `pilot_seed`, a large one gets a pilot."""
    panel = Standardised.of(y, prior, regressors, models)
    problem, (n_units, n_times) = panel.problem(), y.shape[:2]
    size = max(_PILOT_OCCASIONS, _PILOT_MATRICES_PER_CELL * panel.centre.size)
    # A few long series cost as much as `WIDTH` of them.
    if pilot_seed is None or max(n_units, WIDTH // 2) * n_times <= 2 * size:
        return problem
    windows = _some_windows(panel, size, np.random.default_rng(pilot_seed))
    pilot = panel.in_windows(*windows).problem()
    return replace(problem, pilot=pilot.with_interrupt(problem.interrupt))


def _some_windows(
    panel: Standardised, n_matrices: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Cut the series into short ones, and index enough of those to hold about `n_matrices`."""
    values = panel.values
    n_pieces = -(-values.shape[1] // _PILOT_TIMES)
    length = values.shape[1] // n_pieces
    units, pieces = np.divmod(rng.permutation(len(values) * n_pieces)[:, None], n_pieces)
    times = pieces * length + np.arange(length)
    counts = (~np.isnan(values).all(axis=(2, 3)))[units, times].sum(axis=1)
    counts *= panel.weights[units[:, 0]] > 0
    chosen = slice(counts.cumsum().searchsorted(n_matrices) + 1)
    return units[chosen], times[chosen]


def _pack(
    panel: Standardised, least_variance: np.ndarray
) -> tuple[PackedPanel, list[np.ndarray], np.ndarray]:
    """Return the panel, the tables of its series and levels, and the units that it keeps."""
    values, known = panel.values, panel.known
    seen = ~np.isnan(values).all(axis=(2, 3))
    tells = seen if known is None else seen | (known != marks.UNKNOWN)
    lengths = (tells * np.arange(1, seen.shape[1] + 1)).max(axis=1) * (panel.weights > 0)
    # Units without weight, and units and last times without any observation, tell nothing.
    units, n_times = np.flatnonzero(lengths), int(lengths.max())
    matrices = np.empty((len(units) * n_times, *values.shape[2:]))
    positions = table_positions(len(units), n_times)
    matrices[positions] = values[units, :n_times]
    cells = as_cells(matrices, table_length(len(matrices)))
    tables = []
    for series in (panel.regressors.series, panel.regressors.levels):
        tables.append(aligned(series.shape[2], len(cells.n_observed)))
        tables[-1].fill(0)
        tables[-1].T[positions] = (series * seen[..., None])[units, :n_times]
    states = np.full(0 if known is None else len(cells.n_observed), float(marks.UNKNOWN))
    if known is not None:
        states[positions] = known[units, :n_times]
    kept = Units(lengths[units].astype(np.int64), panel.weights[units], n_times)
    return PackedPanel(cells, kept, states, least_variance), tables, units


def _pack_prior(
    prior: Prior | None, y: xr.DataArray, centre: np.ndarray, scales: Scales
) -> PackedPrior:
    if prior is None:
        flat = mean.PseudoCounts(0.0, np.zeros(centre.size))
        of_classes = classes.PseudoCounts(0.0, np.zeros(centre.size), 0.0)
        of_covariances = covariance.PseudoCounts.flat(centre.shape)
        return PackedPrior(False, chain.PseudoCounts(), flat, of_covariances, of_classes)
    prior = scale_prior(prior, y)
    of_level = (scales.cells / prior.level_sd).ravel() ** 2
    return PackedPrior(
        True,
        chain.PseudoCounts.of(prior),
        mean.PseudoCounts.of(prior, centre, scales.cells),
        covariance.PseudoCounts.of(prior, scales.overall, scales.rows, scales.cols),
        classes.PseudoCounts(prior.concentration - 1, of_level, prior.class_scale_sd**-2),
    )
