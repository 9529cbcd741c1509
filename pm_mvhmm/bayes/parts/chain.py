"""The Markov chain in PyMC."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable
from scipy.special import gammaln

from pm_mvhmm.bayes.draws import draw
from pm_mvhmm.bayes.layout import Layout
from pm_mvhmm.bayes.parts.variables import (
    CompiledTransform,
    Derived,
    Free,
    PriorRV,
    Recipe,
    as_float,
)
from pm_mvhmm.bayes.reference import ReferencePoint
from pm_mvhmm.model.chain import concentrations
from pm_mvhmm.model.constraints import stationary_of
from pm_mvhmm.model.parameters import DECLARED
from pm_mvhmm.model.slopes import block_diagonal


def chain_recipes(reference: ReferencePoint) -> dict[str, Recipe]:
    """Return those of `initial` and `transition`."""
    model, by_state = reference.params.model, reference.counts
    counts = {"initial": np.minimum(reference.n_units, by_state.sum()), "transition": by_state}
    recipes: dict[str, Recipe] = {}
    for name, a in concentrations(reference.prior, len(by_state)).items():
        start = reference.params[name]
        if name == "initial" and model.constraints.is_stationary and len(a) > 1:
            continue
        if not model.n_free([DECLARED[name]], *reference.at.y.shape[2:]):
            recipes[name] = start
        elif name == "transition" and not model.allowed.all():
            prior = partial(SparseDirichlet.dist, a * model.allowed)
            recipes[name] = Free(prior, SparseSimplexTransform(start, counts[name]))
        else:
            dirichlet = partial(pm.Dirichlet.dist, a.astype(pytensor.config.floatX), shape=a.shape)
            recipes[name] = Free(dirichlet, SimplexTransform(start, counts[name]))
    stationary = Derived(partial(stationary_of, linalg=pt.linalg), ("transition",))
    return recipes if "initial" in recipes else recipes | {"initial": stationary}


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


class SparseSimplexTransform(CompiledTransform):
    """The same for rows that have zeros, and so unlike numbers of coordinates."""

    ndim_supp = 2

    def __init__(self, probs: np.ndarray, counts: np.ndarray) -> None:
        self.is_possible = probs > 0
        self.centre = np.log(np.where(self.is_possible, probs, 1))
        self.references = probs.argmax(axis=1)
        is_other = np.arange(len(probs)) != self.references[:, None]
        self.rows, self.states = np.nonzero(self.is_possible & is_other)
        self.scales = 1 / np.sqrt(1 + counts[:, None] * probs)[self.rows, self.states]
        self.steps = np.zeros((len(self.rows), *probs.shape))
        self.steps[np.arange(len(self.rows)), self.rows, self.states] = self.scales

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the probabilities at these coordinates."""
        logs = self.centre + (value[..., None, None] * self.steps).sum(axis=-3)
        weights = pt.exp(logs) * self.is_possible
        return as_float(weights / weights.sum(axis=-1, keepdims=True))

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the coordinates of these probabilities."""
        logs = _logs_where(self.is_possible, value) - self.centre
        own, references = (
            logs[..., self.rows, k] for k in (self.states, self.references[self.rows])
        )
        return as_float((own - references) / self.scales)

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the log-Jacobian of all the rows."""
        logs = _logs_where(self.is_possible, self.backward(value))
        return as_float(logs.sum(axis=(-2, -1)) + np.log(self.scales).sum())

    def lay_out(self, layout: Layout, name: str) -> None:
        """Add the steps in the log-probabilities. Those of −∞ take none."""
        origin = np.where(self.is_possible, self.centre, -np.inf)
        layout.add_linear(name, origin, self.steps.reshape(len(self.steps), -1))


def _logs_where(is_possible: np.ndarray, probs: Any) -> TensorVariable:
    """Return the logarithms of `probs`, and 0 elsewhere."""
    return pt.log(pt.switch(is_possible, probs, 1))


class SparseDirichletRV(PriorRV):
    """The random variable of `SparseDirichlet`."""

    name = "sparse_dirichlet"
    extended_signature = "[rng],[size],(k,k)->[rng],(k,k)"
    _print_name = ("Dirichlet", "\\operatorname{Dirichlet}")

    @staticmethod
    def draw(rng: Any, size: Any, a: Any) -> Any:
        """Return the next generator, and the probabilities."""
        shapes = np.where(a.data > 0, a.data, 1)
        rng, weights = draw(pm.Gamma, shapes, 1, size=(*(size or ()), *shapes.shape), rng=rng)
        weights *= a.data > 0
        return rng, as_float(weights / weights.sum(axis=-1, keepdims=True))


class SparseDirichlet(Continuous):
    """A Dirichlet on each row, over the entries whose constant concentration `a` is not 0."""

    rv_type = SparseDirichletRV
    rv_op = SparseDirichletRV.rv_op

    @classmethod
    def dist(cls, a: np.ndarray, **kwargs: Any) -> Any:
        """Return the variable without adding it to a model."""
        return super().dist([a], **kwargs)

    def logp(value: Any, a: Any) -> TensorVariable:
        """Return the log-density of all the rows."""
        a = a.data
        constant = gammaln(a.sum(axis=1)).sum() - gammaln(a[a > 0]).sum()
        return as_float(((a - 1) * _logs_where(a > 0, value)).sum(axis=(-2, -1)) + constant)
