"""The whitener of a covariance C: the lower-triangular W with W C W′ = I."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.ops.base import KernelOp, Shape
from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.matrices import whiten

#: On the scale of a correlation. It lets float32 and finite differences pass.
LARGEST_ASYMMETRY = 1e-4


@kernel
def _whiteners(cov: np.ndarray) -> np.ndarray:
    result, size = np.zeros(cov.shape), cov.shape[1]
    for m in range(len(cov)):
        symmetric = True
        for i in range(size):
            for j in range(i + 1):
                result[m, i, j] = (cov[m, i, j] + cov[m, j, i]) / 2
                allowed = LARGEST_ASYMMETRY * math.sqrt(cov[m, i, i]) * math.sqrt(cov[m, j, j])
                symmetric &= abs(cov[m, i, j] - cov[m, j, i]) <= allowed
        if not (math.isfinite(whiten(result[m], size)) and symmetric):
            for i in range(size):
                result[m, i, i] = math.nan
    return result


@kernel
def _whitener_gradients(whitener: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
    """Return −W′ S W, where S is symmetric and has half the lower triangle of G W′."""
    size = whitener.shape[1]
    result, middle, column = np.empty(whitener.shape), np.empty((size, size)), np.empty(size)
    for m in range(len(whitener)):
        for i in range(size):
            for j in range(i + 1):
                entry = 0.0
                for a in range(j + 1):
                    entry += cotangent[m, i, a] * whitener[m, j, a]
                middle[i, j] = middle[j, i] = entry / 2
        for j in range(size):
            for a in range(size):
                column[a] = 0.0
                for b in range(j, size):
                    column[a] += middle[a, b] * whitener[m, b, j]
            for i in range(size):
                result[m, i, j] = 0.0
                for a in range(i, size):
                    result[m, i, j] -= whitener[m, a, i] * column[a]
    return result


@subroutine
def _run(cov: np.ndarray) -> tuple[np.ndarray]:
    if cov.shape[1] != cov.shape[2]:
        raise ValueError("`row_cov` and `col_cov` must hold square matrices.")
    return (_whiteners(cov),)


@subroutine
def _run_gradient(whitener: np.ndarray, cotangent: np.ndarray) -> tuple[np.ndarray]:
    return (_whitener_gradients(whitener, cotangent),)


class Whitener(KernelOp):
    """Whiten a stack of covariances. One that is not positive definite gets NaN on its diagonal."""

    run = staticmethod(_run)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the shape of the stack."""
        return [shapes[0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        """Return the gradient, which is symmetric."""
        return [WhitenerGradient()(outputs[0], cotangents[0])]


class WhitenerGradient(KernelOp):
    """The gradient of `Whitener`, from its output and that output's cotangent."""

    run = staticmethod(_run_gradient)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the shape of the stack."""
        return [shapes[0]]


def whitener(cov: TensorVariable) -> TensorVariable:
    """Return the whiteners of (..., size, size) covariances, in ``float64``."""
    if cov.ndim == 3:
        return Whitener()(cov)
    stack = Whitener()(cov.reshape((-1, cov.shape[-2], cov.shape[-1])))
    return pt.specify_shape(stack.reshape(tuple(cov.shape)), cov.type.shape)
