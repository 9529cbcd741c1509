"""The Markov chain in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.parts.variables import add_constant, add_variable, as_float
from pm_mvhmm.bayes.reference import ReferencePoint
from pm_mvhmm.model.chain import concentrations
from pm_mvhmm.model.priors import Prior


def add_chain(prior: Prior, reference: ReferencePoint, n_units: int) -> dict[str, Any]:
    """Add `initial` and `transition` to the model in context."""
    transforms, variables = simplex_transforms(reference, n_units), {}
    for name, a in concentrations(prior, len(reference.counts)).items():
        if len(a) == 1:
            variables[name] = add_constant(name, np.ones(a.shape))
            continue
        dirichlet = pm.Dirichlet.dist(a.astype(pytensor.config.floatX), shape=a.shape)
        variables[name] = add_variable(name, dirichlet, reference.params[name], transforms[name])
    return variables


def simplex_transforms(reference: ReferencePoint, n_units: int) -> dict[str, "SimplexTransform"]:
    """Return the transforms of `initial` and `transition`."""
    counts = {
        "initial": np.minimum(n_units, reference.counts.sum()),
        "transition": reference.counts,
    }
    return {name: SimplexTransform(reference.params[name], counts[name]) for name in counts}


class SimplexTransform(Transform):
    """Probabilities by their log-ratios. PyMC's own transform takes much longer to compile."""

    name = "standardised"
    ndim_supp = 1

    def __init__(self, probs: np.ndarray, counts: np.ndarray) -> None:
        self.centre = np.log(probs)
        # Each ratio is to the likeliest outcome, which leaves them nearly independent.
        others = np.argsort(probs, axis=-1, kind="stable")[..., :-1]
        self.basis = (
            np.eye(probs.shape[-1])[others] / np.sqrt(1 + counts[..., None] * probs)[..., None, :]
        )

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the probabilities at these coordinates."""
        weights = pt.exp(self.centre + (value[..., None] * self.basis).sum(axis=-2))
        return as_float(weights / weights.sum(axis=-1, keepdims=True))

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the coordinates of these probabilities."""
        logs, used = pt.log(value) - self.centre, self.basis != 0
        ratios = logs - (logs * ~used.any(axis=-2)).sum(axis=-1, keepdims=True)
        return as_float((ratios[..., None, :] * used).sum(axis=-1) / self.basis.sum(axis=-1))

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the log-Jacobian of each row."""
        constant = np.log(self.basis.sum(axis=-1)).sum(axis=-1)
        return as_float(pt.log(self.backward(value)).sum(axis=-1) + constant)
