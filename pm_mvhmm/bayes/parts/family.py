"""The parameters of any emission family in PyMC, from what the family declares."""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import Interval

from pm_mvhmm.bayes.layout import Layout
from pm_mvhmm.bayes.parts.variables import CompiledTransform, Free, Recipe
from pm_mvhmm.bayes.reference import ReferencePoint
from pm_mvhmm.model.families.family import FamilyParameter


def family_recipes(reference: ReferencePoint) -> dict[str, Recipe]:
    """Return those of the family's parameters, each truncated to its bounds."""
    recipes: dict[str, Recipe] = {}
    for parameter in reference.params.family.parameters:
        start = reference.params[parameter.name]
        if parameter.is_fixed:
            recipes[parameter.name] = start
            continue
        prior = partial(_truncated, parameter, start.shape)
        recipes[parameter.name] = Free(prior, BoundedTransform(parameter.bounds, start))
    return recipes


def _finite(bounds: tuple[float, float]) -> list[float | None]:
    return [bound if math.isfinite(bound) else None for bound in bounds]


def _truncated(parameter: FamilyParameter, shape: tuple[int, ...]) -> Any:
    whole = getattr(pm, parameter.prior[0]).dist(*parameter.prior[1:])
    with warnings.catch_warnings():
        # PyMC 5 warns of a uniform draw that it makes itself, on the way to an inverse gamma.
        warnings.filterwarnings("ignore", "RandomVariables .* were found in the derived graph")
        return pm.Truncated.dist(whole, *_finite(parameter.bounds), shape=shape)


class BoundedTransform(Interval, CompiledTransform):
    """PyMC's own transform to an interval, whose origin is not at the `start`."""

    def __init__(self, bounds: tuple[float, float], start: np.ndarray) -> None:
        super().__init__(*_finite(bounds))
        self.bounds, self.start = bounds, start

    def lay_out(self, layout: Layout, name: str) -> None:
        """Add the same to `layout`, but with its origin at the start."""
        ends = [np.log(abs(self.start - bound)) for bound in self.bounds if math.isfinite(bound)]
        origin = ends[0] - ends[1] if len(ends) == 2 else ends[0]
        layout.add_linear(name, origin, np.eye(self.start.size))
        layout.bound(name, *self.bounds)
