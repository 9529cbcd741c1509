"""The regressors that a panel gives a model, and the cells that can be scored with them.

The first times are conditioned on. After them, a cell is scored only where its regressors are
observed. Any other cell counts as missing, so the likelihood is a partial one.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Final, NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.panel.centres import CENTRES, centre_in, centres_as_coords
from pm_mvhmm.panel.chain_covariates import NO_VALUES, ChainDesign
from pm_mvhmm.panel.covariates import (
    Column,
    any_within,
    column_coords,
    column_values,
    columns_in,
    covariate_values,
    find_columns,
    is_missing,
    names_of,
)
from pm_mvhmm.panel.dims import CHAIN_DIMS, COL, COVARIATE, LAG, ROW
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import show, warn


class Regressors(NamedTuple):
    """Centred regressors, 0 where they are missing.

    Each of the mean's broadcasts to (unit, time, row, col).
    """

    covariates: tuple[np.ndarray, ...] = ()  # one for each column
    lagged: tuple[np.ndarray, ...] = ()  # the latest first
    initial: np.ndarray = NO_VALUES  # (unit or 1, 1, column)
    transition: np.ndarray = NO_VALUES  # (unit or 1, time or 1, column) of the move into each time

    @property
    def of_mean(self) -> tuple[tuple[np.ndarray, ...], ...]:
        """The covariates and the lags."""
        return self.covariates, self.lagged

    @property
    def of_chain(self) -> tuple[np.ndarray, ...]:
        """Those of the first state, and of the moves."""
        return self.initial, self.transition

    @property
    def by_step(self) -> np.ndarray:
        """Those of the moves between the times, (unit or 1, step or 1, column)."""
        return self.transition[:, 1:] if self.transition.shape[1] > 1 else self.transition

    def of_units(self, units: np.ndarray, times: slice = slice(None)) -> "Regressors":
        """Return those of some units, which may repeat. The first state's ignore `times`."""

        def part(values: np.ndarray) -> np.ndarray:
            return for_units(values[:, times] if values.shape[1] > 1 else values, units)

        covariates, lagged = (tuple(map(part, terms)) for terms in self.of_mean)
        return Regressors(covariates, lagged, *map(part, self.of_chain))

    def at(self, shape: tuple[int, ...], occasions: np.ndarray) -> list[np.ndarray]:
        """Return each of `of_mean` as (occasion, term, row, col), for a panel of this `shape`."""
        where, stacks = np.divmod(occasions, shape[1]), []
        for terms in self.of_mean:
            stacks.append(np.empty((len(occasions), len(terms), *shape[2:])))
            for term, values in enumerate(terms):
                stacks[-1][:, term] = np.broadcast_to(values, shape)[where]
        return stacks


NO_REGRESSORS: Final = Regressors()
_CONSTANT_CHAIN: Final = tuple(map(ChainDesign, CHAIN_DIMS))


class Design(NamedTuple):
    """How any panel is turned into regressors and scored cells. A selection's models share one."""

    columns: tuple[Column, ...] = ()
    lags: int = 0  # the number of times that are conditioned on
    needs_whole: bool = False  # whether a cell needs whole lagged matrices, or just its own past
    covariate_centre: Any = ()  # (covariate, row, col)
    lag_centre: Any = ()  # (lag, row, col)
    chain: tuple[ChainDesign, ...] = _CONSTANT_CHAIN  # of the first state, and of the moves

    @classmethod
    def of(cls, y: xr.DataArray, names: Iterable[str], lags: int, needs_whole: bool) -> "Design":
        """Find the levels of the covariates `names` in `y`, and centre all on their averages."""
        names = list(names)
        if not (names or lags):
            return cls()
        needs_whole = needs_whole and lags > 0
        later, scored = _scored_cells(y, names, lags, needs_whole)
        _require_every_cell(later, scored, names, lags, needs_whole)
        columns = tuple(each for name in names for each in find_columns(later, name, scored))
        kinds = column_values(later, columns, scored), _lagged(y.to_numpy(), lags)
        covariate_centre, lag_centre = (
            np.reshape([_average(x, scored) for x in terms], (-1, *y.shape[2:])) for terms in kinds
        )
        return cls(columns, lags, needs_whole, covariate_centre, lag_centre)

    def with_chain(self, y: xr.DataArray, names: Sequence[Iterable[str]]) -> "Design":
        """Add the covariates of the first state and of the moves, which `names` lists in turn."""
        if not any(names):
            return self
        later, scored = _scored_cells(y, self.names, self.lags, self.needs_whole)
        pairs = zip(CHAIN_DIMS, names, strict=True)
        return self._replace(chain=tuple(ChainDesign.of(d, later, own, scored) for d, own in pairs))

    def require_chain(self, y: xr.DataArray) -> None:
        """Check that `y` has the chain's covariates wherever its likelihood needs them."""
        if any(each.columns for each in self.chain) and y.shape[1] > self.lags:
            self.apply(y)

    @property
    def first_states(self) -> ChainDesign:
        """The design of the first state."""
        return self.chain[0]

    @property
    def moves(self) -> ChainDesign:
        """The design of the moves."""
        return self.chain[1]

    @property
    def names(self) -> list[str]:
        """The names of the mean's covariates."""
        return names_of(self.columns)

    @property
    def all_names(self) -> list[str]:
        """Those of the chain's too."""
        return names_of(column for columns in self.all_columns for column in columns)

    @property
    def all_columns(self) -> list[tuple[Column, ...]]:
        """The columns of the mean, of the first state, and of the moves."""
        return [self.columns, *(each.columns for each in self.chain)]

    @property
    def is_empty(self) -> bool:
        """Whether there are no regressors at all."""
        return not (self.lags or self.all_names)

    def require_times(self, n_times: int, what: str = "y") -> None:
        """Check that series of this length have a time after those that are conditioned on."""
        if n_times <= self.lags:
            raise ValueError(
                f"With lags={self.lags}, scoring a series takes {self.lags + 1} times or more, but "
                f"{what} has {n_times}."
            )

    def apply(self, y: xr.DataArray) -> tuple[xr.DataArray, Regressors]:
        """Return the scored times of `y`, NaN where a cell is not scored, and their regressors."""
        if self.is_empty:
            return y, NO_REGRESSORS
        later, scored = _scored_cells(y, self.names, self.lags, self.needs_whole)
        lagged = self.lags_of(y.to_numpy())
        of_chain = (each.values(later, scored) for each in self.chain)
        regressors = Regressors(self.covariates_of(later, scored), lagged, *of_chain)
        return later.copy(deep=False, data=np.where(scored, later, np.nan)), regressors

    def covariates_of(self, y: xr.DataArray, needed: Any = True) -> tuple[np.ndarray, ...]:
        """Return the centred columns at the times of `y`. Levels must be known where `needed`."""
        columns = column_values(y, self.columns, np.broadcast_to(needed, y.shape))
        return tuple(map(_centred, columns, self.covariate_centre))

    def lags_of(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the centred lags at the scored times of a panel's `values`, the latest first."""
        return tuple(map(_centred, _lagged(values, self.lags), self.lag_centre))

    def attrs(self) -> dict[str, int]:
        """Return the rule for scoring cells, as attributes of a posterior or a file."""
        rule = {"conditioned_times": self.lags, "needs_whole_lags": int(self.needs_whole)}
        return rule if self.lags else {}

    def with_attrs(self, attrs: Mapping[str, Any]) -> "Design":
        """Take the rule that `attrs` wrote, if there is one."""
        lags = int(attrs.get("conditioned_times", self.lags))
        needs_whole = bool(attrs.get("needs_whole_lags", self.needs_whole))
        return self._replace(lags=lags, needs_whole=needs_whole)

    def coords(self, lags: int) -> dict[str, Any]:
        """Return what the parameters of a model with so many `lags` carry as coordinates."""
        coords = {name: value for each in self.chain for name, value in each.coords().items()}
        if self.columns:
            coords |= column_coords(self.columns, COVARIATE)
            coords["covariate_centre"] = (COVARIATE, ROW, COL), self.covariate_centre
        if lags:
            coords[LAG] = np.arange(1, lags + 1)
            coords["lag_centre"] = (LAG, ROW, COL), self.lag_centre[:lags]
        return coords

    @classmethod
    def from_coords(cls, params: xr.Dataset, sizes: Mapping[str, int], whole: bool) -> "Design":
        """Invert `coords`, given the `sizes` of the parameters' dims."""
        params = centres_as_coords(params)
        columns = columns_in(params, COVARIATE) if sizes[COVARIATE] else ()
        covariate_centre, lag_centre = (centre_in(params, name, sizes) for name in CENTRES)
        chain = tuple(ChainDesign.from_coords(dim, params, sizes[dim]) for dim in CHAIN_DIMS)
        return cls(columns, sizes[LAG], whole, covariate_centre, lag_centre, chain)


#: That of a model without regressors, under which every observed cell is scored.
NO_DESIGN: Final = Design()


def for_units(values: np.ndarray, units: slice | np.ndarray) -> np.ndarray:
    """Return the part of (unit or 1, ...) `values` that belongs to some units."""
    return values[units] if len(values) > 1 else values


def describe_left_out(y: xr.DataArray, scored: xr.DataArray) -> str:
    """Count the observed cells, at the scored times, that lack a regressor; empty if none does."""
    n_observed = int(y[:, y.shape[1] - scored.shape[1] :].count())
    n_left_out = n_observed - int(scored.count())
    return f"{n_left_out:,} of {n_observed:,} observed cells" if n_left_out else ""


def warn_of_cells_left_out(y: xr.DataArray, scored: xr.DataArray) -> None:
    """Say how many cells of `y` are not in `scored` for want of a regressor."""
    if scored is not y and (count := describe_left_out(y, scored)):
        warn(
            f"{count} are left out for a missing lag or covariate. The likelihood is a partial "
            "one, of the rest: compare it only with others on the same cells."
        )


def _lagged(values: np.ndarray, lags: int) -> list[np.ndarray]:
    return [values[:, lags - lag : values.shape[1] - lag] for lag in range(1, lags + 1)]


def _scored_cells(
    y: xr.DataArray, names: list[str], lags: int, needs_whole: bool
) -> tuple[xr.DataArray, np.ndarray]:
    """Return the times that are not conditioned on, and a mask of the cells that are scored."""
    Design(lags=lags).require_times(y.shape[1])
    require_memory((2 + lags) * y.nbytes, "The regressors of this panel")
    later = y[:, lags:]
    unscored = np.isnan(later.to_numpy())
    for name in names:
        unscored |= is_missing(covariate_values(later, name))
    for lacking in map(np.isnan, _lagged(y.to_numpy(), lags)):
        unscored |= lacking.any(axis=(2, 3), keepdims=True) if needs_whole else lacking
    return later, ~unscored


def _require_every_cell(
    y: xr.DataArray, scored: np.ndarray, names: list[str], lags: int, needs_whole: bool
) -> None:
    if not len(never := np.argwhere(~scored.any(axis=(0, 1)))):
        return
    needs = [f"its past at lags={lags}"] * (lags > 0)
    by_cell = ", or lag_form='cell', which does not need whole matrices" if needs_whole else ""
    needs += [f"the covariate {name!r}" for name in names]
    row, col = (y.get_index(dim)[at] for dim, at in zip((ROW, COL), never[0], strict=True))
    raise ValueError(
        f"The cell at row {show(row)}, col {show(col)} is never observed together with "
        f"{' and '.join(needs)}, so it cannot be scored. Use fewer lags or covariates{by_cell}."
    )


def _average(values: np.ndarray, scored: np.ndarray) -> np.ndarray:
    """Average a regressor over the occasions at which it serves a scored cell, (row, col)."""
    used = any_within(scored, (*scored.shape[:2], *values.shape[2:]))
    average = np.broadcast_to(values, used.shape).mean(axis=(0, 1), where=used)
    return np.broadcast_to(average, scored.shape[2:])


def _centred(values: np.ndarray, centre: np.ndarray) -> np.ndarray:
    # A covariate that the rows or the columns share is still kept just once.
    for axis in (0, 1):
        centre = centre if np.ptp(centre, axis).any() else centre.take([0], axis)
    return np.nan_to_num(values - centre)
