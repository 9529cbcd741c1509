"""What a family declares. Each one is a scale mixture of matrix normals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import Lanes
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.model.declarations import Constraint, Parameter
from pm_mvhmm.panel.dims import STATE

#: The kernels take each state's family parameters as this many floats, padded with ones.
N_VALUES: Final = 2
Values = tuple[float, float]


class FamilyParameter(NamedTuple):
    """A number that each state has. If its two `bounds` are equal it is fixed, and not counted."""

    name: str
    constraint: Constraint  # on any value that a user gives
    bounds: tuple[float, float]  # on an estimate, and of the prior
    start: float  # for ECM
    prior: tuple[Any, ...] = ()  # the name of a PyMC distribution, and its arguments
    prior_centre: float | None = None  # where NUTS starts without a fit; by default `start`
    interior: tuple[float, float] = (-np.inf, np.inf)  # NUTS starts within this
    # Whether values make the family almost normal, which ECM seldom moves away from.
    is_nearly_normal: Callable[[np.ndarray], Any] = lambda values: False
    nearest_normal: float | None = None  # the bound at which the family is most like the normal

    @property
    def is_fixed(self) -> bool:
        """Whether it is a constant."""
        return self.bounds[0] == self.bounds[1]

    @property
    def declaration(self) -> Parameter:
        """It as a variable of ``Fit.params``."""
        count = 0 if self.is_fixed else 1
        return Parameter(self.name, (STATE,), (self.constraint,), lambda s: count * s.n_states)


class Mixture(NamedTuple):
    """A family as a finite mixture of normal or of t components, the typical one first."""

    shares: tuple[Any, ...] = (1.0,)
    inflations: tuple[Any, ...] = (1.0,)  # of the state's covariance
    nu: Any = None  # the degrees of freedom of t components


@subroutine
def _unchanged(
    cells: Cells, distance: np.ndarray, probs: np.ndarray, values: Values, with_prior: bool
) -> Values:
    return values


@subroutine
def _flat(values: Values) -> float:
    return 0.0


@dataclass(frozen=True, eq=False)
class Family:
    """An emission family. Its functions after `mixture` are compiled, and work on one state."""

    name: str  # its value of the argument `emission`
    parameters: tuple[FamilyParameter, ...]  # at most `N_VALUES`; their names identify the family
    # From the parameters, by arithmetic alone, since it serves both NumPy and PyTensor.
    mixture: Callable[..., Mixture]
    # The log-density is the sum of these two, less half the log-determinant.
    log_kernel: Callable[[Lanes, Lanes, Values], Lanes]  # of squared distance and number of cells
    log_constant: Callable[[int, Values], float]  # of the number of cells
    weight: Callable[[Lanes, Lanes, Values], Lanes]  # of a matrix, in the mean and the scatter
    # Better values, from distances, probabilities and whether there is a prior. They get clipped.
    update: Callable[[Cells, np.ndarray, np.ndarray, Values, bool], Values] = _unchanged
    log_prior: Callable[[Values], float] = _flat

    @property
    def names(self) -> list[str]:
        """The names of its parameters."""
        return [parameter.name for parameter in self.parameters]

    @property
    def bounds(self) -> tuple[Values, ...]:
        """The lower and upper bound of each of the `N_VALUES` values."""
        own = [(float(lower), float(upper)) for lower, upper in (p.bounds for p in self.parameters)]
        return (*own, *[(1.0, 1.0)] * (N_VALUES - len(own)))

    @property
    def nearest_normal(self) -> dict[str, float]:
        """The values at which it is most like the normal, of the parameters that have one."""
        return {p.name: p.nearest_normal for p in self.parameters if p.nearest_normal is not None}

    def packed(self, params: Mapping[str, Any], n_states: int) -> np.ndarray:
        """Return the (state, `N_VALUES`) values in `params`. Any that it lacks are ECM's start."""
        values = np.ones((n_states, N_VALUES))
        for column, parameter in enumerate(self.parameters):
            values[:, column] = params.get(parameter.name, parameter.start)
        return values

    def draw_inflations(
        self, params: Mapping[str, np.ndarray], states: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the factor on the covariance of a matrix in each of the `states`."""
        shares, inflations, nu = self.mixture(*(params[name][states] for name in self.names))
        uniforms = rng.random(states.shape) if len(shares) > 1 else np.zeros(states.shape)
        factors = pick_component(uniforms, shares, inflations, np.where) * np.ones(states.shape)
        return factors if nu is None else factors * nu / rng.chisquare(nu, states.shape)


def pick_component(uniforms: Any, shares: Any, inflations: Any, where: Callable[..., Any]) -> Any:
    """Return the inflation of the component that each uniform number falls in."""
    picked = inflations[0]
    for j in range(1, len(shares)):
        picked = where(uniforms < sum(shares[:j]), picked, inflations[j])
    return picked
