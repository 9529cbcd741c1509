"""Adding a parameter to a model, with a prior that tells samplers and optimisers where to start.

The start is the distribution's support point. An `initval` would be simpler, but a model that has
one is refused by ``pm.observe``, ``pm.do`` and, in PyMC 5, nutpie's JAX backend.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size, rv_size_is_none
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pm_mvhmm.bayes.batching import expand, lengths
from pm_mvhmm.bayes.layout import Layout
from pm_mvhmm.model.parameters import DECLARED


class PriorRV(SymbolicRandomVariable):
    """A random variable defined by `draw`, from a generator, a size or None, and the inputs."""

    draw: Callable[..., tuple[Any, TensorVariable]]  # It returns the next generator, and the draws.

    @classmethod
    def rv_op(cls, *inputs: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        """Build the variable."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        inputs = (rng, size, *map(pt.as_tensor, inputs))
        outputs = cls.draw(rng, None if rv_size_is_none(size) else tuple(size), *inputs[2:])
        return cls(inputs=list(inputs), outputs=list(outputs))(*inputs)


class StartedRV(SymbolicRandomVariable):
    """The random variable of `Started`. It passes on the draws of its prior."""

    _print_name = ("Started", "\\operatorname{Started}")

    @classmethod
    def rv_op(cls, prior: Any, start: Any, *given: Any, size: Any = None) -> TensorVariable:
        """Build the variable. Any others that are `given` are there for its transform to read."""
        if size is not None:
            prior = change_dist_size(prior, size)
        n_core = prior.owner.op.ndim_supp
        core = f"({','.join('abcd'[:n_core])})"
        inputs = (normalize_size_param(lengths(prior)[: prior.ndim - n_core]), prior, start, *given)
        of_given = "".join(f",({','.join('xyz'[: each.ndim])})" for each in given)
        inner = [value.type() for value in inputs]
        op = cls(
            inputs=inner,
            outputs=[inner[1].copy()],
            extended_signature=f"[size],{core},{core}{of_given}->{core}",
            name=prior.owner.op.name,  # A picture of the model shows this.
        )
        return op(*inputs)


class Started(Distribution):
    """The distribution of `prior`, with `start` as its support point."""

    rv_type = StartedRV
    rv_op = StartedRV.rv_op

    def logp(value: Any, size: Any, prior: Any, *others: Any) -> TensorVariable:
        """Return the prior's log-density."""
        return pm.logp(prior, value)

    def support_point(rv: Any, size: Any, prior: Any, start: Any, *given: Any) -> TensorVariable:
        """Return the start."""
        return expand(start, lengths(rv)[: rv.ndim - start.ndim], start.ndim)


class CompiledTransform(Transform):
    """A transform that the compiled posterior can take too."""

    name = "standardised"
    reads: tuple[str, ...] = ()  # other parameters, which are its last inputs

    @abstractmethod
    def lay_out(self, layout: Layout, name: str) -> None:
        """Add the same to `layout`, for the parameter `name`."""


class Free(NamedTuple):
    """How a parameter is sampled."""

    prior: Callable[..., TensorVariable]  # a ``.dist`` call, from the variables that it `needs`
    transform: CompiledTransform
    needs: tuple[str, ...] = ()


class Derived(NamedTuple):
    """How a parameter follows from others."""

    function: Callable[..., TensorVariable]  # of the variables that it `needs`
    needs: tuple[str, ...]


#: One of those, or else the value of a parameter that is fixed.
Recipe = Free | Derived | np.ndarray


def add_variable(
    name: str, recipe: Free, start: np.ndarray, others: Mapping[str, Any]
) -> TensorVariable:
    """Add a free parameter to the model in context, given the `others` that it depends on."""
    prior, transform = recipe.prior(*(others[each] for each in recipe.needs)), recipe.transform
    given = (others[each] for each in transform.reads)
    variable = StartedRV.rv_op(prior, pt.constant(start.astype(prior.dtype)), *given)
    dims = DECLARED[name].dims
    return pm.modelcontext(None).register_rv(variable, name, dims=dims, default_transform=transform)


def add_record(name: str, value: Any, dims: tuple[str, ...]) -> TensorVariable:
    """Keep any `value` in the draws of the model in context."""
    # Predictive sampling makes each variable of a posterior an input, which a constant cannot be.
    return pm.Deterministic(name, pt.tensor_copy(as_float(value)), dims=dims)


def as_float(value: Any) -> TensorVariable:
    """Return a tensor of PyTensor's default precision."""
    return pt.as_tensor(value).astype(pytensor.config.floatX)


def as_log_density(value: TensorVariable) -> TensorVariable:
    """Return `value`, with −inf for the NaN of a covariance that is not positive definite."""
    return as_float(pt.switch(pt.isnan(value), -np.inf, value))
