"""How a part of the model declares a parameter, and what follows from that: checks and order."""

from collections.abc import Callable, Mapping
from typing import Any, Final, NamedTuple

import numpy as np

from pm_mvhmm.model.constraints import NO_CONSTRAINTS, Constraints
from pm_mvhmm.model.covariance.eigen import correlations
from pm_mvhmm.model.covariance.structures import Structure
from pm_mvhmm.panel.dims import STATE_DIMS

# Both accept float32. The second is on the scale of a correlation, and accepts finite differences.
_LARGEST_ERROR_IN_A_SUM: Final = 1e-5
LARGEST_ASYMMETRY: Final = 1e-4


class Sizes(NamedTuple):
    """What the number of parameters depends on."""

    n_states: int
    n_rows: int
    n_cols: int
    structure: Structure
    constraints: Constraints = NO_CONSTRAINTS
    n_classes: int = 1


class Constraint(NamedTuple):
    """A rule for the values of a parameter."""

    rule: str  # It completes "`name` is".
    holds: Callable[[Any], Any]  # for each entry, row or matrix; with any leading axes
    complaint: str = "`{name}` must be {rule}, but is {value} in state {state}."


class Parameter(NamedTuple):
    """A variable of ``Fit.params``."""

    name: str
    dims: tuple[str, ...]
    constraints: tuple[Constraint, ...] = ()
    n_free: Callable[[Sizes], int] = lambda sizes: 0
    # For log-odds against a reference state: it restores that, with any leading axes.
    rebased: Callable[[np.ndarray], np.ndarray] = np.asarray

    def reordered(self, values: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Return the `values` of the same model, with state ``order[k]`` renumbered as k."""
        return self.rebased(take_states(values, self.dims, order))

    def check(self, values: np.ndarray, draws: Mapping[str, int] | None = None) -> None:
        """Check one model's `values`, or a (draw, ...) stack from a posterior with these sizes."""
        for rule, holds, complaint in (_FINITE, *self.constraints):
            if (is_valid := holds(values)).all():
                continue
            at = np.argwhere(~is_valid)[0].tolist()
            if draws:
                position = zip(draws, np.unravel_index(at[0], [*draws.values()]), strict=True)
                place = ", ".join(f"{dim} {index}" for dim, index in position)
                raise ValueError(f"`{self.name}` is not {rule} in the posterior, at {place}.")
            value, place = values[tuple(at)], str(dict(zip(self.dims, at, strict=False)))
            facts = {"value": value.tolist(), "sum": value.sum(), "state": at[0] if at else None}
            raise ValueError(complaint.format(name=self.name, rule=rule, place=place, **facts))


def take_states(values: np.ndarray, dims: tuple[str, ...], states: Any) -> np.ndarray:
    """Return `values`, whose last axes are `dims`, with the state ``states[k]`` as state k."""
    for axis, dim in enumerate(dims, -len(dims)):
        if dim in STATE_DIMS:
            values = values.take(states, axis)
    return values


def is_distribution(probs: Any) -> Any:
    """Whether each row of an array, or of a tensor, is non-negative and sums to 1."""
    return (probs >= 0).all(axis=-1) & (abs(probs.sum(axis=-1) - 1) <= _LARGEST_ERROR_IN_A_SUM)


def _is_definite(cov: np.ndarray) -> np.ndarray:
    # As correlations, so that rows on very different scales do not hide the small eigenvalues.
    return np.linalg.eigvalsh(correlations(cov))[..., 0] > 0


def _is_symmetric(cov: np.ndarray) -> np.ndarray:
    return (abs((corr := correlations(cov)) - corr.mT) <= LARGEST_ASYMMETRY).all(axis=-1)


_FINITE: Final = Constraint(
    "finite", np.isfinite, "`{name}` is not finite at the position {place}."
)
_DEFINITE: Final = "positive definite and symmetric"
IS_COVARIANCE: Final = (
    Constraint(_DEFINITE, _is_definite, "`{name}` of state {state} is not positive definite."),
    Constraint(_DEFINITE, _is_symmetric, "`{name}` of state {state} is not symmetric."),
)
