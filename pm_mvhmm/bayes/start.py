"""A prior that tells PyMC's samplers and optimisers where to start.

The start is the distribution's support point. An `initval` would be simpler, but a model that has
one is refused by ``pm.observe``, ``pm.do`` and, in PyMC 5, nutpie's JAX backend.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pm_mvhmm.bayes.batching import expand, lengths


class StartedRV(SymbolicRandomVariable):
    """The random variable of `Started`. It passes on the draws of its prior."""

    _print_name = ("Started", "\\operatorname{Started}")

    @classmethod
    def rv_op(cls, prior: Any, start: Any, *, size: Any = None) -> TensorVariable:
        """Build the variable."""
        if size is not None:
            prior = change_dist_size(prior, size)
        n_core = prior.owner.op.ndim_supp
        core = f"({','.join('abc'[:n_core])})"
        inputs = (normalize_size_param(lengths(prior)[: prior.ndim - n_core]), prior, start)
        inner = [value.type() for value in inputs]
        op = cls(
            inputs=inner,
            outputs=[inner[1].copy()],
            extended_signature=f"[size],{core},{core}->{core}",
            name=prior.owner.op.name,  # A picture of the model shows this.
        )
        return op(*inputs)


class Started(Distribution):
    """The distribution of `prior`, with `start` as its support point."""

    rv_type = StartedRV
    rv_op = StartedRV.rv_op

    def logp(value: Any, size: Any, prior: Any, start: Any) -> TensorVariable:
        """Return the prior's log-density."""
        return pm.logp(prior, value)

    def support_point(rv: Any, size: Any, prior: Any, start: Any) -> TensorVariable:
        """Return the start."""
        return expand(start, lengths(rv)[: rv.ndim - start.ndim], start.ndim)


def add_variable(
    name: str, prior: TensorVariable, start: np.ndarray, dims: Any, transform: Transform
) -> TensorVariable:
    """Add a free variable to the model in context. `prior` comes from a ``.dist`` call."""
    variable = StartedRV.rv_op(prior, pt.constant(start.astype(prior.dtype)))
    return pm.modelcontext(None).register_rv(variable, name, dims=dims, default_transform=transform)
