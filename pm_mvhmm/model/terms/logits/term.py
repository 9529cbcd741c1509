"""A multinomial logit for the first state, and one for each move.

A table of slopes is (column, row, state). Adding a number to a whole row changes nothing, so row j
is reported against state j: a move against staying, and the first state against state 0.

The rows may share a column's slopes, γ: each move then has γ[next_state] − γ[state].
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Final, Self

import numpy as np
import xarray as xr
from scipy.linalg import helmert

from pm_mvhmm.model.chain import INITIAL, TRANSITION, ChainKernels, occasions_read
from pm_mvhmm.model.constraints import Constraints, connected
from pm_mvhmm.model.declarations import Parameter, Sizes
from pm_mvhmm.model.families.family import NUMPY
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.model.slopes import SlopeDims, averages, block_diagonal, dims_among, last_times
from pm_mvhmm.model.term import Arrays, ChainTerm, Series
from pm_mvhmm.model.terms.logits import steps
from pm_mvhmm.panel.covariates import (
    ROUNDING,
    Column,
    any_within,
    as_names,
    column_values,
    covariate_values,
    find_columns,
    first_place,
    in_a_relation,
    is_missing,
    places_in,
    refuse_collinear,
    require_squarable,
)
from pm_mvhmm.panel.dims import COL, NEXT_STATE, ROW, STATE, TIME, UNIT
from pm_mvhmm.panel.marks import weights_of
from pm_mvhmm.support.messages import warn

#: The dims of an effect on every move, and of one on entering each state.
EVERY_MOVE: Final = (STATE, NEXT_STATE)
ENTERING: Final = (NEXT_STATE,)

INITIAL_SLOPE: Final = Parameter(
    "initial_slope", ("initial_covariate", STATE), rebased=lambda slopes: slopes - slopes[..., :1]
)
TRANSITION_SLOPE: Final = Parameter(
    "transition_slope",
    ("transition_covariate", STATE, NEXT_STATE),
    rebased=lambda slopes: slopes - slopes.diagonal(axis1=-2, axis2=-1)[..., None],
)

_MOST_SKEWED: Final = 50  # a standard deviation, in typical changes


@dataclass(frozen=True)
class Logit(ChainTerm):
    """What the two logits share."""

    where_read: ClassVar[str]
    if_missing: ClassVar[str]  # why a value is needed, and what to do
    if_stationary: ClassVar[str]  # why it cannot be

    def fitted_to(self, y: xr.DataArray, scored: np.ndarray) -> Self:
        """Find the levels and the averages, where the `scored` cells need them."""
        if not (needed := occasions_read(self.target, y, scored)).any():
            raise ValueError(
                "No unit is scored after the first time, so there is no move for "
                f"`{self.name}` to act on."
            )
        y = self._by_occasion(last_times(y, scored)[:, : needed.shape[1]], needed)
        columns = tuple(c for n in self.names for c in find_columns(y, n, needed, self.where_read))
        values = column_values(y, columns, needed)
        for column, x in zip(columns, values, strict=True):
            warn_of_extremes(y, column.name, x, needed)
        centre = averages(values, needed, weights_of(y))[:, 0, 0]
        dims = dict(zip(self.names, self.slope_dims, strict=False))
        return type(self)(columns, tuple(dims[each.name] for each in columns), centre)

    def values(self, y: xr.DataArray, scored: np.ndarray, is_strict: bool = True) -> np.ndarray:
        """Return the centred columns. If it `is_strict`, they must be there where they are read."""
        is_read = occasions_read(self.target, y, scored)
        return self._values(last_times(y, scored)[:, : is_read.shape[1]], is_read, is_strict)

    def future_values(self, y: xr.DataArray) -> np.ndarray:
        """Return the centred columns at the steps that read them."""
        y = y[:, :1] if self.target == INITIAL.name else y
        return self._values(y, np.ones((*y.shape[:2], 1, 1), bool))

    def _values(self, y: xr.DataArray, is_read: np.ndarray, is_strict: bool = True) -> np.ndarray:
        needed = is_read & is_strict
        columns = column_values(self._by_occasion(y, needed), self.columns, needed)
        values = np.stack(np.broadcast_arrays(*columns), axis=-1)[:, :, 0, 0]
        values = np.nan_to_num(values - self.centre)
        if self.target == INITIAL.name and values.shape[1] > 1:
            values = np.take_along_axis(values, is_read.argmax(axis=1), axis=1)
        for axis in (0, 1):  # What the units or the times share is kept just once.
            values = values if np.ptp(values, axis).any() else values.take([0], axis)
        return values

    def _by_occasion(self, y: xr.DataArray, needed: np.ndarray) -> xr.DataArray:
        return by_occasion(y, self.names, needed, self.name, self.if_missing)

    def describe_missing(self, y: xr.DataArray, entries: np.ndarray) -> str:
        """Say where chains that run from their `entries` to the end of `y` first lack a value."""
        since = (np.arange(y.shape[1]) - entries[:, None])[..., None, None]
        is_read = since == 0 if self.target == INITIAL.name else since > 0
        y = self._by_occasion(y, np.zeros_like(is_read))
        for column, x in zip(self.columns, column_values(y, self.columns, is_read), strict=True):
            if (missing := np.isnan(x) & any_within(is_read, x.shape)).any():
                return f"{column.name!r} is missing{first_place(y, column.name, missing)}"
        return ""

    def spread(self, y: xr.DataArray, values: np.ndarray) -> np.ndarray:
        """Return the (column, column) mean squares, where the scored panel `y` needs them."""
        return np.tensordot(values * self._shares(y, values), values, ([0, 1], [0, 1]))

    def _shares(self, y: xr.DataArray, values: np.ndarray) -> np.ndarray:
        """Return the share of the needed occasions that each entry of `values` stands for."""
        needed = occasions_read(self.target, y)[:, :, 0] * weights_of(y)[:, None, None]
        counts = needed.sum(tuple(np.flatnonzero(np.equal(values.shape[:2], 1))), keepdims=True)
        return counts / counts.sum()

    def require_estimable(
        self, y: xr.DataArray, values: np.ndarray, others: Series, other_dims: SlopeDims
    ) -> None:
        """Refuse columns that are constant or collinear."""
        require_squarable(self.columns, values.T)
        shares = self._shares(y, values)
        values = values - values.reshape(-1, self.size)[shares.argmax()]  # A constant becomes 0.
        covariance = self.spread(y, values - (shares * values).sum(axis=(0, 1)))
        is_constant = np.sqrt(covariance.diagonal()) <= ROUNDING * abs(self.centre)
        if is_constant.any():
            raise ValueError(
                f"The covariate {self.columns[is_constant.argmax()].name!r} of `{self.name}` is "
                "constant, but for rounding error, so it has no slope. Leave it out."
            )
        refuse_collinear(self.columns, in_a_relation(covariance), f" of `{self.name}`")

    def require_compatible(self, constraints: Constraints, n_states: int) -> None:
        """Refuse a stationary start, and log-odds against a stay that is forbidden."""
        if constraints.is_stationary:
            raise ValueError(
                f"With chain_start='stationary', {self.if_stationary}. Leave out `{self.name}`, or "
                "`chain_start`."
            )
        allowed = constraints.allowed(n_states)
        lacks_reference = ~allowed.diagonal() & (allowed.sum(axis=1) > 1)
        if lacks_reference.any() and not all(self.is_shared):
            raise ValueError(
                f"The slopes of `{self.name}` are log-odds against staying, which `allowed_moves` "
                f"forbids in state {lacks_reference.argmax()}. Allow that, or give each covariate "
                "one effect on entering each state, with the dims ['next_state']."
            )

    @property
    def is_shared(self) -> list[bool]:
        """Whether the rows share each column's slopes. The first state has just one row."""
        return [dims != EVERY_MOVE for dims in self.slope_dims]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The slopes."""

        def n_free(sizes: Sizes) -> int:
            if self.target == INITIAL.name:
                return self.size * (sizes.n_states - 1)
            allowed = sizes.constraints.allowed(sizes.n_states)
            # Effects on entering have a reference in each set of states that the rows compare.
            n_shared = len(allowed) - len(np.unique(connected(allowed.T @ allowed), axis=0))
            n_own = int(allowed.sum()) - len(allowed)
            return sum(n_shared if is_shared else n_own for is_shared in self.is_shared)

        return (self.declared[0]._replace(n_free=n_free),)

    def entry_numbers(self, name: str, params: Arrays) -> np.ndarray:
        """Give a number to the slopes that are neither fixed nor follow from the others."""
        is_possible = np.atleast_2d(params[self.target] > 0)
        rows, states = np.indices(is_possible.shape)
        is_free = [(rows != states) & (rows == 0 if s else is_possible) for s in self.is_shared]
        numbers = np.where(np.ravel(is_free), np.arange(params[name].size), -1)
        return numbers.reshape(params[name].shape)

    def probs(self, params: Mapping[str, Any], values: Any, ops: Any = NUMPY) -> Any:
        """Return its target at centred (..., column) `values`, after those axes."""
        slopes = params[self.declared[0].name]
        is_possible = params[self.target] > 0
        # The logarithm of a 0 would make the gradient NaN.
        logs = ops.log(ops.where(is_possible, params[self.target], 1))
        log_odds = ops.where(is_possible, logs, -np.inf) + ops.tensordot(values, slopes, 1)
        return ops.special.softmax(log_odds, axis=-1)

    def nearest(self, given: Arrays, sizes: Sequence[int]) -> dict[str, np.ndarray]:
        """Return the slopes that are given, or else zeros."""
        name, dims = self.slope.name, self.slope.dims
        return {name: given.get(name, np.zeros((self.size, *[sizes[0]] * (len(dims) - 1))))}

    def carried_over(self, params: Arrays, other: Self | None) -> dict[str, np.ndarray]:
        """Give the `other` term's further columns slopes of 0, and move to its centres."""
        places = places_in(other.columns if other else (), self.columns, self.name)
        assert other is not None
        name, probs = self.slope.name, self.probs(params, other.centre[places] - self.centre)
        slopes = np.zeros((other.size, *probs.shape))
        if ((probs == 0) & (params[self.target] > 0)).any():
            warn(
                f"At this panel's average covariates, the `{self.target}` of `init` has "
                f"probabilities too small for a float. So its `{name}` starts at 0 instead."
            )
            return {name: slopes}
        slopes[places] = params[name]
        return {self.target: probs, name: slopes}

    def basis(self, n_states: int) -> np.ndarray:
        """Return a basis of the free slopes, (column, row, state, free slope).

        The prior is standard normal in it, but for a scale. Then every slope has the same variance,
        and no state's number matters, although each row is reported against one of them.
        """
        n_rows = 1 if self.target == INITIAL.name else n_states
        basis = block_diagonal([_contrasts(each, n_rows, n_states) for each in self.is_shared])
        return basis.reshape(self.size, n_rows, n_states, -1)

    def canonical(self, params: Arrays) -> np.ndarray:
        """Return the smallest slopes, so shared, nearest to those given where a move is possible.

        A move that is not possible has no slope of its own, so that becomes 0.
        """
        is_possible = np.atleast_2d(params[self.target] > 0)
        slopes = self.slope.rebased(params[self.slope.name])
        by_row, (rows, states) = slopes.reshape(-1, *is_possible.shape), np.nonzero(is_possible)
        found = np.zeros(by_row.shape)
        for column, is_shared in enumerate(self.is_shared):
            basis = _contrasts(is_shared, *is_possible.shape).reshape(*is_possible.shape, -1)
            both = np.dstack([basis, by_row[column]])
            within = both[rows, states] - both.mean(axis=1, where=is_possible[..., None])[rows]
            found[column] = basis @ np.linalg.lstsq(within[:, :-1], within[:, -1], 1e-8)[0]
        return found.reshape(slopes.shape)

    def prior_sd(self, prior: Prior) -> float:
        """Return that of a slope, for each standard deviation of its column."""
        return prior.log_odds_scale

    @classmethod
    def kernels(cls, with_gradient: bool = False) -> ChainKernels:
        """Compile what ECM runs for a chain with logits, and perhaps what a sampler does."""
        return steps.compile_kernels(with_gradient)


@dataclass(frozen=True)
class InitialLogit(Logit):
    """The first state, at the covariates of the first scored time."""

    name = "initial_covariates"
    target = INITIAL.name
    dim = INITIAL_SLOPE.dims[0]
    declared = (INITIAL_SLOPE,)
    where_read = "at every unit's first scored time"
    if_missing = "the unit's first state needs it. Fill it in, or leave the unit out"
    if_stationary = "the moves alone decide the first state, so no covariate can"

    @classmethod
    def asked_for(cls, arguments: Mapping[str, Any]) -> list[Self | None]:
        """Check `initial_covariates`, a list of names."""
        given = arguments[cls.name]
        if isinstance(given, Mapping) and not hasattr(given, "coords"):
            raise TypeError(f"`{cls.name}` must be a list of names, with no dims, not a dict.")
        names = as_names(given, cls.name, takes_dims=False)
        return [cls(tuple(map(Column, names)), ((STATE,),) * len(names)) if names else None]

    @property
    def arguments(self) -> dict[str, Any]:
        """The names of the covariates."""
        return {self.name: self.names}


@dataclass(frozen=True)
class TransitionLogit(Logit):
    """The moves. That into a time takes that time's covariates."""

    name = "transition_covariates"
    target = TRANSITION.name
    dim = TRANSITION_SLOPE.dims[0]
    declared = (TRANSITION_SLOPE,)
    where_read = "at every move"
    if_missing = (
        "the move into that time needs it. The chain steps through missing matrices too, so every "
        "time after the first needs it, up to the unit's last. Fill it in, or leave the unit out"
    )
    if_stationary = "the moves must not change, or they have no one such distribution"

    @classmethod
    def asked_for(cls, arguments: Mapping[str, Any]) -> list[Self | None]:
        """Check `transition_covariates`: a list of names, or a dict from each to its dims."""
        given = arguments[cls.name]
        names, slope_dims = as_names(given, cls.name, takes_dims=True), []
        for name in names:
            dims = dims_among(given[name], EVERY_MOVE) if isinstance(given, Mapping) else EVERY_MOVE
            if dims not in (EVERY_MOVE, ENTERING):
                raise ValueError(
                    f"The transition covariate {name!r} takes {list(EVERY_MOVE)}, for an effect on "
                    f"every move, or {list(ENTERING)}, for one on entering each state, not "
                    f"{given[name]!r}."
                )
            slope_dims.append(dims)
        return [cls(tuple(map(Column, names)), tuple(slope_dims)) if names else None]

    @property
    def arguments(self) -> dict[str, Any]:
        """The dims of each covariate's effect."""
        pairs = zip(self.columns, self.slope_dims, strict=True)
        return {self.name: {column.name: list(dims) for column, dims in pairs}}


def _contrasts(is_shared: bool, n_rows: int, n_states: int) -> np.ndarray:
    """Return a basis of one column's free slopes, (row × state, free slope)."""
    rows = np.arange(n_rows)
    if not is_shared:
        return np.eye(n_rows * n_states)[:, (rows[:, None] != np.arange(n_states)).ravel()]
    entering = helmert(n_states).T / np.sqrt(2)
    return (entering - entering[rows, None]).reshape(n_rows * n_states, -1)


def typical_change(values: np.ndarray) -> float:
    """Return the median distance from their median of the `values` that differ from it, or 0."""
    distances = abs(values - np.quantile(values, 0.5, method="lower"))
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0


def warn_of_extremes(y: xr.DataArray, name: str, values: np.ndarray, needed: np.ndarray) -> None:
    """Say that a few values decide a covariate's average and its standard deviation."""
    used = any_within(needed, values.shape)
    distances = np.where(used, abs(values - np.median(values[used])), 0)
    largest = distances.max()  # Squares might overflow.
    if np.std(values[used] / largest) > _MOST_SKEWED * typical_change(values[used]) / largest:
        value, place = values.flat[distances.argmax()], first_place(y, name, distances == largest)
        warn(
            f"The covariate {name!r} is {value:.6g}{place}, far beyond its other values. Such "
            "values decide its average, at which the chain is reported, and the scale of any "
            "prior, so its slopes may be wrong. Replace a code for missing values by a real "
            "value, or else take a log."
        )


def by_occasion(
    y: xr.DataArray, names: list[str], needed: np.ndarray, argument: str, if_missing: str
) -> xr.DataArray:
    """Return one cell of `y`, with the covariates `names`, which must be there where `needed`."""
    one_cell = y[:, :, :1, :1]
    for name in names:
        if (values := covariate_values(y, name)).shape[2:] != (1, 1):
            values = _shared_by_cells(y, name, values, argument)
            unused = {axis: 0 for axis in (UNIT, TIME) if axis not in y.coords[name].dims}
            by_occasion = xr.Variable((UNIT, TIME), values[:, :, 0, 0]).isel(unused)
            by_occasion.attrs = y.coords[name].attrs
            one_cell = one_cell.assign_coords({name: _missing_as_nan(by_occasion)})
        if (missing := is_missing(values) & any_within(needed, values.shape)).any():
            place = first_place(one_cell, name, missing)
            raise ValueError(f"The covariate {name!r} is missing{place}, but {if_missing}.")
    return one_cell


def _shared_by_cells(y: xr.DataArray, name: str, values: np.ndarray, argument: str) -> np.ndarray:
    """Return the one value that each occasion's cells have, where any of them has a value."""
    by_cell = values.reshape(*values.shape[:2], -1, 1)
    first = np.take_along_axis(by_cell, is_missing(by_cell).argmin(axis=2, keepdims=True), axis=2)
    if (differs := (values != first) & ~is_missing(values)).any():
        along = [each for each in (ROW, COL) if each in y.coords[name].dims]
        raise ValueError(
            f"The covariate {name!r} varies by {' or '.join(along)}: it has another value"
            f"{first_place(y, name, differs)}. A whole matrix has one state, so `{argument}` need "
            "one value for each unit and time. Average it over the cells, or use it in "
            "`covariates`."
        )
    return first


def _missing_as_nan(values: xr.Variable) -> xr.Variable:
    if values.dtype.kind == "f":
        return values
    return values.copy(data=np.where(values == "", np.nan, values.astype(object)))
