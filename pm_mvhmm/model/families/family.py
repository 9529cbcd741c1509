"""What a family declares: its parameters, its kernels for ECM, and its distribution."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cache
from types import SimpleNamespace
from typing import Any, Final, NamedTuple, Self

import numpy as np
from scipy import special

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import Lanes
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.model.declarations import Constraint, Parameter
from pm_mvhmm.panel.dims import COL, ROW, STATE, TWIN_DIMS

#: The functions that a part may use where it also serves `pytensor.tensor`, which has the same.
NUMPY: Final = SimpleNamespace(
    where=np.where,
    log=np.log,
    log1p=np.log1p,
    tensordot=np.tensordot,
    gammaln=special.gammaln,
    special=special,
)

#: Probabilities below this are about to underflow.
SMALLEST_ACCURATE: Final = 1e-290


class FamilyParameter(NamedTuple):
    """A number, a vector or a matrix that each state has. Equal `bounds` fix it."""

    name: str
    constraint: Constraint  # on any value that a user gives
    bounds: tuple[float, float]  # on each entry of an estimate, and of the prior
    start: float  # for ECM
    prior: tuple[Any, ...] = ()  # the name of a PyMC distribution, and its arguments
    prior_centre: float | None = None  # where NUTS starts without a fit; by default `start`
    interior: tuple[float, float] = (-np.inf, np.inf)  # NUTS starts within this
    # Whether values make the family almost normal, which ECM seldom moves away from.
    is_nearly_normal: Callable[[np.ndarray], np.ndarray] = lambda x: np.zeros(x.shape, bool)
    nearest_normal: float | None = None  # the bound at which the family is most like the normal
    dims: tuple[str, ...] = ()  # after the state: any of a matrix's, or of its covariances'

    @property
    def is_fixed(self) -> bool:
        """Whether it is a constant."""
        return self.bounds[0] == self.bounds[1]

    def shape(self, matrix_shape: Any) -> tuple[Any, ...]:
        """Return that of one state's values, for matrices of this shape."""
        sizes = dict(zip((ROW, COL), matrix_shape, strict=True))
        return tuple(sizes[TWIN_DIMS.get(dim, dim)] for dim in self.dims)

    @property
    def declaration(self) -> Parameter:
        """It as a variable of ``Fit.params``."""

        def n_free(sizes: Any) -> int:
            size = math.prod(self.shape((sizes.n_rows, sizes.n_cols)))
            return 0 if self.is_fixed else sizes.n_states * size

        return Parameter(self.name, (STATE, *self.dims), (self.constraint,), n_free)


@dataclass(frozen=True)
class Law(ABC):
    """A spherical distribution of any number of cells, about 0 and with a scale of 1.

    Its fields are arrays, which broadcast against the arguments of its methods. A `distance` is the
    sum of squares of `n_cells` cells.
    """

    @abstractmethod
    def log_kernel(self, distance: Any, n_cells: Any, ops: Any = NUMPY) -> Any:
        """Return the part of the log-density that depends on the distance."""

    @abstractmethod
    def log_constant(self, n_cells: Any, ops: Any = NUMPY) -> Any:
        """Return the rest."""

    @abstractmethod
    def given(self, distance: np.ndarray, n_cells: np.ndarray) -> tuple[Any, Self]:
        """Return the squared scale and the law of further cells, given some."""

    @property
    @abstractmethod
    def variance(self) -> np.ndarray:
        """That of one cell, which may be infinite."""

    @abstractmethod
    def cdf(self, z: np.ndarray) -> np.ndarray:
        """Return the distribution function of one cell."""

    @abstractmethod
    def quantile(self, level: Any) -> np.ndarray:
        """Invert `cdf`."""

    @abstractmethod
    def log_tail(self, z: np.ndarray) -> np.ndarray:
        """Return log P(Z > z) for a positive `z`, accurately however far out that is."""

    @abstractmethod
    def distance_tail(self, distance: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
        """Return the probability of a greater distance."""

    @property
    def precision(self) -> tuple[Any, ...]:
        """The PyMC distribution, and its arguments, of a precision given which cells are normal.

        It is empty if they are normal already.
        """
        return ()

    def draw_precisions(self, shape: tuple[int, ...], rng: np.random.Generator) -> Any:
        """Draw from `precision`."""
        return 1.0

    def precision_nodes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a rule that averages over `precision`: nodes and log-weights, (..., node)."""
        return np.ones(1), np.zeros(1)

    def density(self, z: np.ndarray) -> np.ndarray:
        """Return the derivative of `cdf`."""
        return np.exp(self.log_constant(1) + self.log_kernel(z * z, 1))

    def map(self, function: Callable[[Any], Any]) -> Self:
        """Return it with `function` applied to each field."""
        return type(self)(*(function(getattr(self, each.name)) for each in fields(self)))


class Mixture(NamedTuple):
    """A family as a finite mixture of components of one law, the typical one first."""

    law: Law
    shares: tuple[Any, ...] = (1.0,)
    inflations: tuple[Any, ...] = (1.0,)  # of the state's covariance

    def pick(self, uniforms: Any, where: Callable[..., Any]) -> Any:
        """Return the inflation of the component that each uniform number falls in."""
        picked = self.inflations[0]
        for j in range(1, len(self.shares)):
            picked = where(uniforms < sum(self.shares[:j]), picked, self.inflations[j])
        return picked


@subroutine
def _always(
    cells: Cells,
    distance: np.ndarray,
    probs: np.ndarray,
    values: np.ndarray,
    trial: np.ndarray,
    sums: np.ndarray,
    with_prior: bool,
) -> bool:
    return True


@subroutine
def _add_nothing(
    cells: Cells, distance: np.ndarray, probs: np.ndarray, values: np.ndarray, sums: np.ndarray
) -> None:
    return


@subroutine
def _stay(
    values: np.ndarray, sums: np.ndarray, with_prior: bool, length: float, trial: np.ndarray
) -> bool:
    return False


@subroutine
def _flat(values: np.ndarray) -> float:
    return 0.0


@subroutine
def _level(values: np.ndarray, sums: np.ndarray, gradient: np.ndarray) -> None:
    return


class Update(NamedTuple):
    """How ECM estimates a family's parameters. The functions are compiled, and see one state.

    Its *values* are all of that state's parameters in one row.
    """

    n_sums: Callable[[int], int]  # for matrices of so many cells; plain Python
    # The E-step: from cells, distances, probabilities and values, add to the sums.
    add_up: Callable[[Cells, np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]
    # The M-step: from values, sums, whether there is a prior and a step's length, write new values.
    step: Callable[[np.ndarray, np.ndarray, bool, float, np.ndarray], bool]  # False if it has none
    log_prior: Callable[[np.ndarray], float]
    # For a sampler: from values and sums, write the gradient of the log-posterior.
    gradient: Callable[[np.ndarray, np.ndarray, np.ndarray], None]
    # Whether a step gains, by a further round of sums. It is halved until it does.
    gains: Callable[..., bool] = _always


#: That of a family in which nothing is estimated.
NO_UPDATE: Final = Update(lambda n_cells: 0, _add_nothing, _stay, _flat, _level)


@dataclass(frozen=True, eq=False)
class Family:
    """An emission family. The functions from `read` to `weight` are compiled, and see one state."""

    name: str  # its value of the argument `emission`
    parameters: tuple[FamilyParameter, ...]  # whose names no other family uses
    # From the parameters, by arithmetic alone, since it serves both NumPy and PyTensor.
    mixture: Callable[..., Mixture]
    read: Callable[[np.ndarray], Any]  # from a row of values to what the next three take last
    # The log-density is the sum of these two, less half the log-determinant.
    log_kernel: Callable[[Lanes, Lanes, Any], Lanes]  # of squared distance and number of cells
    log_constant: Callable[[int, Any], float]  # of the number of cells
    weight: Callable[[Lanes, Lanes, Any], Lanes]  # of a matrix, in the mean and the scatter
    update: Update = NO_UPDATE

    @property
    def names(self) -> list[str]:
        """The names of its parameters."""
        return [parameter.name for parameter in self.parameters]

    @property
    def nearest_normal(self) -> dict[str, float]:
        """The values at which it is most like the normal, of the parameters that have one."""
        return {p.name: p.nearest_normal for p in self.parameters if p.nearest_normal is not None}

    def filled(self, given: Mapping[str, Any], sizes: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Return its parameters as `given`, or else at ECM's start. `sizes` are the mean's."""
        return {
            p.name: np.full((sizes[0], *p.shape(sizes[1:])), given.get(p.name, p.start), float)
            for p in self.parameters
        }

    def packed(self, given: Mapping[str, Any], sizes: tuple[int, ...]) -> np.ndarray:
        """Return the same as the kernels take them, (state, value)."""
        by_state = (values.reshape(sizes[0], -1) for values in self.filled(given, sizes).values())
        return np.hstack([np.empty((sizes[0], 0)), *by_state])

    def unpacked(self, values: Any, matrix_shape: Any) -> dict[str, Any]:
        """Invert `packed`, for an array or a tensor with any leading axes."""
        params, start = {}, 0
        for parameter in self.parameters:
            shape = parameter.shape(matrix_shape)
            stop = start + math.prod(shape)
            own = values[..., start:stop] if shape else values[..., start]
            params[parameter.name] = own.reshape((*own.shape[:-1], *shape)) if shape else own
            start = stop
        return params

    @cache  # noqa: B019 (Every run asks, and a family lasts.)
    def bounds(self, matrix_shape: tuple[int, ...]) -> np.ndarray:
        """Return the lower and the upper bounds of the values, (2, value)."""
        ends = ({p.name: p.bounds[end] for p in self.parameters} for end in (0, 1))
        return np.vstack([self.packed(each, (1, *matrix_shape)) for each in ends])

    def draw_inflations(
        self, params: Mapping[str, np.ndarray], states: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the factor on the covariance of a matrix in each of the `states`."""
        mixture = self.mixture(*(params[name][states] for name in self.names))
        uniforms = rng.random(states.shape) if len(mixture.shares) > 1 else np.zeros(states.shape)
        factors = mixture.pick(uniforms, np.where) * np.ones(states.shape)
        return factors / mixture.law.draw_precisions(states.shape, rng)
