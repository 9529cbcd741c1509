"""What the rest of the package may ask of a *term*: regressors that act on a mean or on a chain.

A term is a frozen value, and a model holds its terms in one `Terms`. Other code loops over those,
and never asks which term it has. The terms themselves are in `model/terms/`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Final, NamedTuple, Self

import numpy as np
import xarray as xr

from pm_mvhmm.model.chain import ChainKernels
from pm_mvhmm.model.constraints import Constraints
from pm_mvhmm.model.declarations import Parameter
from pm_mvhmm.model.families.family import NUMPY
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.model.slopes import SlopeDims, centred, earlier_matrices, slope_numbers
from pm_mvhmm.panel.centres import centre_in, centre_name
from pm_mvhmm.panel.covariates import Column, column_coords, columns_in, names_of
from pm_mvhmm.panel.dims import COL, ROW

Arrays = Mapping[str, np.ndarray]  # parameters, by name
Series = tuple[np.ndarray, ...]  # a mean's regressors. Each broadcasts to (unit, time, row, col).

_ROUNDING: Final = 1e-5  # relative. It accepts float32.


class Choice(NamedTuple):
    """An argument of a term, of which `select` takes several values."""

    default: Any  # its value in a model without the term
    plural: str  # what a message calls several values


@dataclass(frozen=True)
class Term(ABC):
    """Some regressors, with the averages on which they were centred in the fitted panel."""

    name: ClassVar[str]  # the argument of `fit` that asks for it
    target: ClassVar[str]  # the parameter that it acts on
    dim: ClassVar[str]  # of its regressors, in `Fit.params`
    declared: ClassVar[tuple[Parameter, ...]]  # all that a term of this kind can have
    choices: ClassVar[Mapping[str, Choice]] = {}

    columns: tuple[Column, ...] = ()  # of the panel's coordinates, if it reads any
    slope_dims: SlopeDims = ()  # that each regressor's slope varies over
    # Terms that differ only in this are equal, so a cache that is keyed by one must not return one.
    centre: np.ndarray = field(default_factory=lambda: np.empty(0), compare=False, repr=False)

    # From a user's arguments to a term

    @classmethod
    @abstractmethod
    def asked_for(cls, arguments: Mapping[str, Any]) -> Sequence[Self | None]:
        """Check the arguments of `fit`, in which each of the `choices` is a list.

        Returns what each model has of this kind, with the term that needs most of a panel last.
        A covariate has just one column until the term is `fitted_to` a panel.
        """

    @classmethod
    def chosen(cls, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Check single values of the `choices`, and return those that single out a model."""
        return {}

    @abstractmethod
    def fitted_to(self, y: xr.DataArray, scored: np.ndarray) -> Self:
        """Find its columns and centres in `y`. `scored` masks the cells of its last times."""

    @property
    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """The arguments of `fit` that ask for it."""

    # Its regressors

    @property
    def size(self) -> int:
        """The number of regressors."""
        return len(self.columns)

    @property
    def names(self) -> list[str]:
        """The coordinates that it reads."""
        return names_of(self.columns)

    @property
    def labels(self) -> list[str]:
        """What plots and messages call each regressor."""
        return [column.label for column in self.columns]

    @abstractmethod
    def values(self, y: xr.DataArray, scored: np.ndarray) -> Any:
        """Return its centred regressors at the last times of `y`, which `scored` masks.

        They are 0 where they are missing. What the scored cells cannot do without is an error.
        """

    def future_values(self, y: xr.DataArray) -> Any:
        """Return them in a blank panel of the steps ahead, in which every cell needs them."""
        return self.values(y, np.ones(y.shape, bool))

    def require_estimable(  # noqa: B027 (Not every term can be refused.)
        self, y: xr.DataArray, values: Any, others: Series, other_dims: SlopeDims
    ) -> None:
        """Refuse what the scored panel `y` cannot measure, beside the mean's other regressors."""

    def require_compatible(self, constraints: Constraints, n_states: int) -> None:  # noqa: B027
        """Refuse `constraints` under which it has no meaning."""

    def doubts(self, y: xr.DataArray, values: Any, state_probs: np.ndarray) -> str:
        """Say which of its maximum-likelihood estimates are arbitrary, if any are."""
        return ""

    def keeping(self, places: Sequence[int] | np.ndarray) -> Self:
        """Return it with only some of its columns."""
        return replace(
            self,
            columns=tuple(self.columns[at] for at in places),
            slope_dims=tuple(self.slope_dims[at] for at in places),
            centre=self.centre[places],
        )

    # Its parameters

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """Those of `declared` that it has, each with its count."""

    @abstractmethod
    def entry_numbers(self, name: str, params: Arrays) -> np.ndarray:
        """Give each entry of a parameter a number, which its copies share, or −1 if not free."""

    @abstractmethod
    def is_obeyed_by(self, params: Arrays) -> bool:
        """Whether `params` share their slopes as it does."""

    def unshared(self) -> Self:
        """Return it with slopes that vary over all their dims."""
        dims = tuple(dim for dim in self.parameters[0].dims if dim != self.dim)
        return replace(self, slope_dims=(dims,) * len(self.slope_dims))

    @abstractmethod
    def nearest(self, given: Arrays, sizes: Sequence[int]) -> dict[str, np.ndarray]:
        """Return its parameters nearest to those `given`, which may be another term's of its kind.

        What they lack has no effect. `sizes` are the numbers of states, rows and columns.
        """

    @abstractmethod
    def shifted(self, params: Arrays, shift: np.ndarray) -> np.ndarray:
        """Return its target at regressors that are `shift` from their centres."""

    @abstractmethod
    def carried_over(self, params: Arrays, other: Self | None) -> dict[str, np.ndarray]:
        """Return its `params` and its target, for the columns and centres of the `other` term.

        They are a user's `init`, so whatever the other lacks is an error.
        """

    # Its place among other models

    def smaller(self) -> Sequence[Self | None]:
        """List the terms of its kind that a selection may nest in it, the largest first."""
        return []

    def alternatives(self, shape: tuple[int, int]) -> Sequence[tuple[Self, bool]]:
        """List its other forms, and whether it contains each, for matrices of this `shape`."""
        return []

    def variant(self, choices: Mapping[str, Any]) -> Self | None:
        """Return the term of a model with these `choices`, if this is its selection's largest."""
        return self

    # Its descriptions

    @classmethod
    def words_for(cls, choices: Mapping[str, Any]) -> str:
        """Describe the `choices`, as in ``"2 matrix lags"``."""
        return ""

    @property
    def summary_lines(self) -> list[str]:
        """What it adds to the printout of a fit or a selection."""
        return [f"{self.name.replace('_', ' ').capitalize()}: {', '.join(self.names)}"]

    def state_facts(self, params: Arrays) -> dict[str, np.ndarray]:
        """Return any (state,) columns that it adds to the printout of a fit."""
        return {}

    def coords(self) -> dict[str, Any]:
        """Return what its parameters carry as coordinates."""
        return column_coords(self.columns, self.dim) | self._centre_coords()

    @classmethod
    def in_standard_order(cls, params: xr.Dataset) -> xr.Dataset:
        """Put a user's parameters in the order that its regressors have, if they have one."""
        return params

    @classmethod
    def in_dataset(cls, params: xr.Dataset) -> Self | None:
        """Return the term whose parameters these are, without its centres or any sharing."""
        (slope,) = cls.declared
        if slope.name not in params or params.sizes.get(cls.dim) == 0:
            return None
        columns = columns_in(params, cls.dim)
        own_dims = tuple(dim for dim in slope.dims if dim != cls.dim)
        return cls(columns, (own_dims,) * len(columns))

    def with_centre_in(self, params: xr.Dataset) -> Self:
        """Take the centres that `coords` wrote."""
        sizes = {dim: params.sizes[dim] for dim in self.centre_dims[1:]}
        return replace(self, centre=centre_in(params, {self.dim: self.size} | sizes))

    def saved(self) -> dict[str, Any]:
        """Return what a file keeps of it as JSON, besides its centres."""
        return {"columns": self.columns, "slope_dims": self.slope_dims}

    @classmethod
    def restored(cls, saved: Mapping[str, Any], centre: np.ndarray) -> Self:
        """Invert `saved`."""
        columns = tuple(Column(*each) for each in saved["columns"])
        return cls(columns, tuple(map(tuple, saved["slope_dims"])), centre)

    @property
    def centre_dims(self) -> tuple[str, ...]:
        """The dims of `centre`."""
        return (self.dim,)

    def _centre_coords(self) -> dict[str, Any]:
        return {centre_name(self.dim): (self.centre_dims, self.centre)}


@dataclass(frozen=True)
class MeanTerm(Term):
    """A term of each state's mean. Its `values` are `Series`, and its centres (dim, row, col).

    A regressor enters cell by cell, with an entry in `slope_dims`, or else as A X C′.
    """

    target = "mean"

    @property
    def centre_dims(self) -> tuple[str, ...]:
        """The dims of `centre`."""
        return self.dim, ROW, COL

    @property
    def n_bilinear(self) -> int:
        """The number of regressors that enter as A X C′."""
        return self.size - len(self.slope_dims)

    def effect(self, params: Mapping[str, Any], values: Any) -> Any:
        """Return what (occasion, regressor, row, col) `values` add, (occasion, state, row, col).

        This serves both NumPy and PyTensor. Regressors beyond its own are ignored.
        """
        slopes = params[self.parameters[0].name]
        return (slopes * values[:, None, : self.size]).sum(axis=2)

    def effect_in(self, params: Arrays, states: np.ndarray, values: Series) -> Any:
        """Return what cellwise `values` add in (unit, time) `states`, (unit, time, row, col)."""
        slopes = params[self.parameters[0].name]
        return sum(slopes[states, at] * x for at, x in enumerate(values))

    def shifted(self, params: Arrays, shift: np.ndarray) -> np.ndarray:
        """Return the mean at regressors that are `shift` from their centres."""
        return params["mean"] + self.effect(params, shift[None])[0]

    def entry_numbers(self, name: str, params: Arrays) -> np.ndarray:
        """Give each entry of a parameter a number, which its copies share."""
        return slope_numbers(self.slope_dims, params["mean"].shape)

    def is_obeyed_by(self, params: Arrays) -> bool:
        """Whether the copies of each slope in `params` are equal."""
        name = self.parameters[0].name
        slopes, numbers = params[name].ravel(), self.entry_numbers(name, params).ravel()
        firsts = np.unique(numbers, return_index=True)[1]
        return np.allclose(slopes, slopes[firsts][numbers], _ROUNDING, 0)

    def normalised(self, params: Arrays) -> dict[str, np.ndarray]:
        """Return any parameters that have many equal forms in the one that is reported."""
        return {}

    @abstractmethod
    def divisors(
        self, y: xr.DataArray, values: Series, cell_units: np.ndarray
    ) -> tuple[Series, dict[str, np.ndarray]]:
        """Return what brings `values` to the size of ``y / cell_units``, and the slopes' units."""

    @abstractmethod
    def prior_sd(self, prior: Prior, y: xr.DataArray, values: Series) -> dict[str, np.ndarray]:
        """Return the standard deviations of its normal priors, which broadcast to each."""


@dataclass(frozen=True)
class PastTerm(MeanTerm):
    """A term whose regressors are the panel's own earlier matrices, the latest first.

    A model has at most one. Its first times are then conditioned on.
    """

    @property
    @abstractmethod
    def needs_whole(self) -> bool:
        """Whether a cell needs whole earlier matrices, or just its own past."""

    @abstractmethod
    def matrices(self, params: Arrays) -> np.ndarray:
        """Return it as a vector autoregression, (state, cell, regressor, cell)."""

    @abstractmethod
    def largest_roots(self, params: Arrays) -> np.ndarray:
        """Return the factor by which a departure from each state's level grows in a step."""

    @abstractmethod
    def run_forward(
        self,
        params: Arrays,
        recent: np.ndarray,
        steps: Iterable[tuple[np.ndarray, np.ndarray]],
        held: np.ndarray | None = None,
    ) -> Iterator[np.ndarray]:
        """Yield each step's (..., row, col) matrices, from its states and all but this term.

        `recent` has the matrices before the first step, (..., regressor, row, col). Where `held`,
        (step, ..., row, col), is not NaN, a cell takes that value instead. A step's matrices may
        have further axes first, of paths that share their states and `recent`.
        """

    def values(self, y: xr.DataArray | np.ndarray, scored: np.ndarray) -> Series:
        """Return the centred earlier matrices, at the last times of `y`, which `scored` masks."""
        past = earlier_matrices(np.asarray(y), scored.shape[1], self.size)
        return tuple(map(centred, past, self.centre))


@dataclass(frozen=True)
class ChainTerm(Term):
    """A term of the first state or of the moves, with one parameter: its slopes.

    Its `values` are (unit or 1, time or 1, column). The moves have a *row* for each state that they
    leave, and the first state has one row.
    """

    @property
    def slope(self) -> Parameter:
        """Its parameter, whose first dim is `dim`."""
        return self.parameters[0]

    @property
    @abstractmethod
    def is_shared(self) -> list[bool]:
        """Whether the rows share each column's slopes."""

    @abstractmethod
    def probs(self, params: Mapping[str, Any], values: Any, ops: Any = NUMPY) -> Any:
        """Return its target at centred (..., column) `values`, after those axes.

        The target in `params` broadcasts against those. `ops` may be `pytensor.tensor`.
        """

    def shifted(self, params: Arrays, shift: np.ndarray) -> np.ndarray:
        """Return its target at regressors that are `shift` from their centres."""
        return self.probs(params, shift.ravel())

    @abstractmethod
    def values(self, y: xr.DataArray, scored: np.ndarray, is_strict: bool = True) -> np.ndarray:
        """Return its centred columns. If it `is_strict`, they must be there where they are read."""

    @abstractmethod
    def describe_missing(self, y: xr.DataArray, entries: np.ndarray) -> str:
        """Say where chains that run from their `entries` to the end of `y` first lack a value."""

    @abstractmethod
    def basis(self, n_states: int) -> np.ndarray:
        """Return a basis of its free slopes, (column, row, state, free slope)."""

    @abstractmethod
    def canonical(self, params: Arrays) -> np.ndarray:
        """Return the smallest slopes, shared as it shares them, nearest to those in `params`."""

    def is_obeyed_by(self, params: Arrays) -> bool:
        """Whether the slopes in `params` are `canonical`, but for their references."""
        slopes = self.slope.rebased(params[self.slope.name])
        return np.allclose(self.canonical(params), slopes, 0, _ROUNDING * abs(slopes).max())

    @abstractmethod
    def spread(self, y: xr.DataArray, values: np.ndarray) -> np.ndarray:
        """Return the (column, column) mean squares, where the scored panel `y` needs them."""

    @abstractmethod
    def prior_sd(self, prior: Prior) -> float:
        """Return that of a slope, for each standard deviation of its column."""

    @classmethod
    @abstractmethod
    def kernels(cls, with_gradient: bool = False) -> ChainKernels:
        """Compile what ECM runs for a chain with such terms, and perhaps what a sampler does."""
