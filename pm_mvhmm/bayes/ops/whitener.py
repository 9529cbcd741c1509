"""The whitener of a covariance C: the lower-triangular W with W C W′ = I."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.ops.base import KernelOp, Shape, or_zeros
from pm_mvhmm.compiled.jit import kernel
from pm_mvhmm.compiled.matrices import whiten

#: On the scale of a correlation. It lets float32 and finite differences pass.
LARGEST_ASYMMETRY = 1e-4


@kernel
def _whiteners(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n_matrices, size, width = cov.shape
    if size != width:
        raise ValueError("`row_cov` and `col_cov` must hold square matrices.")
    result, log_det, inverse_trace = np.zeros(cov.shape), np.empty(n_matrices), np.zeros(n_matrices)
    for m in range(n_matrices):
        symmetric = True
        for i in range(size):
            for j in range(i + 1):
                result[m, i, j] = (cov[m, i, j] + cov[m, j, i]) / 2
                allowed = LARGEST_ASYMMETRY * math.sqrt(cov[m, i, i]) * math.sqrt(cov[m, j, j])
                symmetric &= abs(cov[m, i, j] - cov[m, j, i]) <= allowed
        log_det[m] = whiten(result[m], size)
        if not (symmetric and math.isfinite(log_det[m])):
            log_det[m] = result[m, 0, 0] = math.nan
        for i in range(size):
            for j in range(i + 1):
                inverse_trace[m] += result[m, i, j] * result[m, i, j]
    return result, log_det, inverse_trace


@kernel
def _whitener_gradients(
    whitener: np.ndarray, of_whitener: np.ndarray, of_log_det: np.ndarray, of_trace: np.ndarray
) -> tuple[np.ndarray]:
    """Return −W′ S W, where S is symmetric, with half the lower triangle of (gradient for W) W′."""
    size = whitener.shape[1]
    result, middle, column = np.empty(whitener.shape), np.empty((size, size)), np.empty(size)
    for m in range(len(whitener)):
        for i in range(size):
            for j in range(i + 1):
                entry = -of_log_det[m] if i == j else 0.0
                for a in range(j + 1):
                    half = of_whitener[m, i, a] / 2 + of_trace[m] * whitener[m, i, a]
                    entry += half * whitener[m, j, a]
                middle[i, j] = middle[j, i] = entry
        for j in range(size):
            for a in range(size):
                column[a] = 0.0
                for b in range(j, size):
                    column[a] += middle[a, b] * whitener[m, b, j]
            for i in range(size):
                result[m, i, j] = 0.0
                for a in range(i, size):
                    result[m, i, j] -= whitener[m, a, i] * column[a]
    return (result,)


class Whitener(KernelOp):
    """W, log|C| and tr(C⁻¹) for a stack of covariances.

    The last two are NaN for one that is not symmetric and positive definite.
    """

    run = staticmethod(_whiteners)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the three shapes."""
        return [shapes[0], shapes[0][:1], shapes[0][:1]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradient, which is symmetric."""
        return [WhitenerGradient()(outputs[0], *or_zeros(cotangents, outputs))]


class WhitenerGradient(KernelOp):
    """The gradient of `Whitener`, from its first output and its cotangents."""

    run = staticmethod(_whitener_gradients)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the shape of the stack."""
        return [shapes[0]]


def factorise(cov: TensorVariable) -> list[TensorVariable]:
    """Return the outputs of `Whitener` for covariances of any shape (..., size, size)."""
    if cov.ndim == 3:
        return Whitener()(cov)
    outputs = Whitener()(cov.reshape((-1, cov.shape[-2], cov.shape[-1])))
    return [
        pt.specify_shape(output.reshape(tuple(cov.shape)[:end]), cov.type.shape[:end])
        for output, end in zip(outputs, (None, -2, -2), strict=True)
    ]
