"""The parameters of any emission family in PyMC, from what the family declares."""

import math
import warnings
from typing import Any

import pymc as pm
from pymc.distributions.transforms import Interval

from pm_mvhmm.bayes.parts.variables import add_constant, add_variable
from pm_mvhmm.bayes.reference import ReferencePoint


def add_family(reference: ReferencePoint) -> dict[str, Any]:
    """Add the family's parameters to the model in context, each truncated to its bounds."""
    variables = {}
    for parameter in reference.params.family.parameters:
        name, start = parameter.name, reference.params[parameter.name]
        if parameter.is_fixed:
            variables[name] = add_constant(name, start)
            continue
        lower, upper = (bound if math.isfinite(bound) else None for bound in parameter.bounds)
        whole = getattr(pm, parameter.prior[0]).dist(*parameter.prior[1:])
        with warnings.catch_warnings():
            # PyMC 5 warns of a uniform draw that it makes itself, on the way to an inverse gamma.
            warnings.filterwarnings("ignore", "RandomVariables .* were found in the derived graph")
            truncated = pm.Truncated.dist(whole, lower=lower, upper=upper, shape=start.shape)
        variables[name] = add_variable(name, truncated, start, Interval(lower, upper))
    return variables
