"""The Markov chain in PyMC."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.layout import Layout
from pm_mvhmm.bayes.parts.variables import CompiledTransform, Free, Recipe, as_float
from pm_mvhmm.bayes.reference import ReferencePoint
from pm_mvhmm.model.chain import concentrations
from pm_mvhmm.model.slopes import block_diagonal


def chain_recipes(reference: ReferencePoint) -> dict[str, Recipe]:
    """Return those of `initial` and `transition`."""
    by_state, n_units = reference.counts, len(reference.at.y)
    counts = {"initial": np.minimum(n_units, by_state.sum()), "transition": by_state}
    recipes: dict[str, Recipe] = {}
    for name, a in concentrations(reference.prior, len(by_state)).items():
        if len(a) == 1:
            recipes[name] = np.ones(a.shape)
            continue
        dirichlet = partial(pm.Dirichlet.dist, a.astype(pytensor.config.floatX), shape=a.shape)
        recipes[name] = Free(dirichlet, SimplexTransform(reference.params[name], counts[name]))
    return recipes


class SimplexTransform(CompiledTransform):
    """Probabilities by their log-ratios. PyMC's own transform takes much longer to compile."""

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

    def lay_out(self, layout: Layout, name: str) -> None:
        """Add the steps in the log-probabilities, of which the kernels take the softmax."""
        by_row = self.basis.reshape(-1, *self.basis.shape[-2:])
        layout.add_linear(name, self.centre, block_diagonal(list(by_row)))
