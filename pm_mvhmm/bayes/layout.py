"""Where each parameter lies among the compiled posterior's values, and how it gets there."""

from typing import Any

import numpy as np

from pm_mvhmm.bayes.ops import coordinates
from pm_mvhmm.bayes.ops.classes import Anchor
from pm_mvhmm.bayes.ops.coordinates import Bounded, Linear, MeanSteps, Side, Spheres, Transforms
from pm_mvhmm.bayes.ops.covariances import Constants
from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.model.parameters import Model, Parameters

_NO_CONSTANTS = Constants(*(np.empty((0,) * n_axes) for n_axes in (2, 3, 1, 3, 3, 1)))
_FIXED_SIDE = Side(0, _NO_CONSTANTS, np.empty(0), np.empty(0))


def _sizes(problem: Problem, model: Model) -> coordinates.Sizes:
    """Return those of ECM's own parameters."""
    own = vectors.empty(problem, model)
    of_states = own.family.shape[1], own.coefficients.shape[1]
    of_chain = len(own.slopes_of_initial), len(own.slopes_of_transition)
    of_classes = len(own.class_prob), len(own.class_level), len(own.class_scale)
    return coordinates.Sizes(model.n_states, *problem.shape, *of_states, *of_chain, *of_classes)


class Layout:
    """Gathers the `Transforms`. Each part adds its own, and so takes the next coordinates.

    A parameter that no part adds stays at its `start`.

    Attributes
    ----------
    places : dict of ndarray
        The position of each entry of each parameter.
    units, shifts : ndarray of shape (value,)
        A value is the parameter less its shift, and ECM sees that over its unit.
    n_coordinates : int
        So far.
    anchor : Anchor
        That of any classes.
    """

    def __init__(self, problem: Problem, start: Parameters) -> None:
        model, size = start.model, sum(values.size for values in start.values())
        self._sizes, self.n_coordinates = _sizes(problem, model), 0
        point = coordinates.point_in(np.arange(size), self._sizes)
        places = point._asdict() | vectors.of_terms(problem, point, model)
        places |= model.family.unpacked(point.family, problem.shape)
        self.places = {name: places[name].reshape(x.shape) for name, x in start.items()}

        self.units, self.shifts, self._origin = np.ones(size), np.zeros(size), np.empty(size)
        self.shifts[self.places["mean"]] = problem.centre
        for name, values in start.items():
            self.units[self.places[name]] = problem.units.get(name, 1)
            self._origin[self.places[name]] = values

        for name in ("initial", "transition"):  # The kernels take the softmax of these.
            with np.errstate(divide="ignore"):
                self._origin[self.places[name]] = np.log(start[name])

        self._linear: list[Any] = [np.empty((3, 0))]
        self._bounded: list[Any] = [np.empty((3, 0))]
        self._spheres = Spheres(np.empty(0), np.empty((0, 0)))
        self._sides: dict[str, Side] = {}
        self.anchor = Anchor(np.empty(0), 0)

    def add_linear(self, name: str, origin: np.ndarray, steps: np.ndarray) -> None:
        """Move a parameter from its `origin` by (coordinate, entry) `steps`."""
        places, first = self.places[name].ravel(), self._take(len(steps))
        self._origin[places] = origin.ravel()
        coordinate, entry = np.nonzero(steps)
        self._linear.append([places[entry], first + coordinate, steps[coordinate, entry]])

    def bound(self, name: str, lower: float, upper: float) -> None:
        """Then take each of its entries into an interval."""
        self._bounded.append(np.broadcast_arrays(self.places[name].ravel(), lower, upper))

    def normalise(self, name: str, sd: np.ndarray) -> None:
        """Then scale each of its matrices, whose prior has these standard deviations."""
        firsts = self.places[name][..., 0, 0].ravel()
        self._spheres = Spheres(firsts, sd.reshape(len(firsts), -1))

    def add_means(self, left: np.ndarray, right: np.ndarray) -> None:
        """Move the means by ``left @ coordinates @ right``."""
        self._means = MeanSteps(self._take(self.places["mean"].size), left, right)

    def add_covariances(
        self, name: str, constants: Constants, is_gap: np.ndarray, offset: np.ndarray
    ) -> None:
        """Make one side's covariances from their coordinates."""
        self._sides[name] = Side(self._take(len(offset)), constants, is_gap, offset)

    def transforms(self) -> Transforms:
        """Return all that was added."""
        return Transforms(
            self._sizes,
            self._origin - self.shifts,
            Linear(*np.hstack(self._linear)),
            Bounded(*np.hstack(self._bounded)),
            self._spheres,
            self._sides["row_cov"],
            self._sides.get("col_cov", _FIXED_SIDE),
            self._means,
            self.anchor,
        )

    def _take(self, count: int) -> int:
        """Return the first of `count` new coordinates."""
        self.n_coordinates += count
        return self.n_coordinates - count
