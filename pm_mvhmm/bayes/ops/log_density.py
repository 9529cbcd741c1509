"""The log-density of a sampler's coordinates as one Op, for every model that `fit` can fit.

It is ECM's objective plus the transforms' log-Jacobian. All that differs between models is in one
vector of constants, so PyTensor compiles one small graph for them all.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from pytensor.gradient import grad_undefined

from pm_mvhmm.bayes.ops import classes
from pm_mvhmm.bayes.ops.base import KernelOp, Shape, first_cotangents
from pm_mvhmm.bayes.ops.coordinates import Transforms, gradient_at, point_in, values_at
from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, total
from pm_mvhmm.compiled.linking import Array1, Array2, link
from pm_mvhmm.compiled.records import flattened, reader_of
from pm_mvhmm.ecm.classes import gradient as with_classes
from pm_mvhmm.ecm.gradient import gradient_kernels, objective_and_gradient
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.workspace import Kernels, Specification
from pm_mvhmm.model.parameters import Model


class Posterior(NamedTuple):
    """The constants of `log_density`."""

    whitener: Array2  # the symmetric matrix that multiplies the coordinates first, padded; or empty
    transforms: Transforms
    units: Array1  # (value,) what ECM sees as 1
    specification: Specification


_read_posterior, _read_kernels = reader_of(Posterior), reader_of(Kernels)


@kernel
def values_of(coordinates: np.ndarray, constants: np.ndarray) -> np.ndarray:
    """Return the values at the sampler's `coordinates`, for a flattened `Posterior`."""
    whitener, transforms, _, _ = _read_posterior(constants)
    return values_at(_whitened(coordinates, whitener), transforms)[0]


@kernel
def log_density(
    coordinates: np.ndarray, constants: np.ndarray, addresses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return their (1,) log-density and its gradient. `addresses` are the flattened `Kernels`."""
    whitener, transforms, units, spec = _read_posterior(constants)
    x, result = _whitened(coordinates, whitener), np.empty(1)
    values, free, log_jacobian = values_at(x, transforms)
    standardised, of = np.empty(len(values)), np.zeros(len(values))
    for i in range(len(values)):
        standardised[i] = values[i] / units[i]
    at, of_point = point_in(standardised, transforms.sizes), point_in(of, transforms.sizes)
    kernels = _read_kernels(addresses)
    if len(at.class_prob):
        value = log_jacobian + with_classes.objective_and_gradient(spec, kernels, at, of_point)
    else:
        value = log_jacobian + objective_and_gradient(spec, kernels, at, of_point)
    for i in range(len(values)):
        of[i] /= units[i]
    result[0] = value if math.isfinite(value) else -math.inf
    return result, _whitened(gradient_at(x, transforms, values, free, of), whitener)


@subroutine
def _whitened(vector: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    padded = np.zeros(len(vector) + WIDTH)
    for i in range(len(vector)):
        padded[i] = vector[i]
    if not whitener.size:
        return padded[: len(vector)]
    product = np.empty(len(vector))
    for i in range(len(vector)):
        entry = splat(0.0)
        for at in range(0, len(vector), WIDTH):
            entry += load(whitener, (i, at)) * load(padded, at)
        product[i] = total(entry)
    return product


class LogDensity(KernelOp):
    """`log_density` of `model` on a `problem`. Only its first output has a gradient."""

    __props__ = ("problem", "model")
    run = staticmethod(log_density)

    def __init__(self, problem: Problem, model: Model) -> None:
        self.problem, self.model = problem, model

    def __str__(self) -> str:
        return type(self).__name__

    def local_inputs(self) -> dict[str, np.ndarray]:
        """Return the addresses of the model's kernels, under a name that tells which they are."""
        kernels = gradient_kernels(self.problem, self.model)
        if self.model.classes:
            link(with_classes.objective_and_gradient, classes.constrain, classes.pull_back)
        of_chain = [term.name for term in self.model.terms.of_chain if kernels.chain.smooth]
        return {".".join([self.model.emission, *of_chain]): flattened(kernels)}

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the two shapes."""
        return [(1,), shapes[0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the second output, weighted."""
        (weight,) = first_cotangents(1, cotangents, outputs)
        return [weight * outputs[1], grad_undefined(self, 1, inputs[1])]
