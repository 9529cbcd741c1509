"""The log-determinant of a covariance C, and the trace of its inverse, as an Op."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.ops.base import KernelOp, Shape, first_cotangents
from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.matrices import precision_from, whiten
from pm_mvhmm.model.declarations import LARGEST_ASYMMETRY


@subroutine
def symmetrised(cov: np.ndarray) -> np.ndarray:
    """Return the lower triangles of (C + C′)/2 for a stack, with NaN where C is far from that."""
    if cov.shape[1] != cov.shape[2]:
        raise ValueError("`row_cov` and `col_cov` must hold square matrices.")
    result = np.zeros(cov.shape)
    for m in range(len(cov)):
        for i in range(cov.shape[1]):
            for j in range(i + 1):
                allowed = LARGEST_ASYMMETRY * math.sqrt(cov[m, i, i]) * math.sqrt(cov[m, j, j])
                is_close = abs(cov[m, i, j] - cov[m, j, i]) <= allowed
                result[m, i, j] = (cov[m, i, j] + cov[m, j, i]) / 2 if is_close else math.nan
    return result


@kernel
def _determinants(cov: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return log|C| and log tr(C⁻¹) for a stack of covariances, and then their derivatives."""
    whitener, size = symmetrised(cov), cov.shape[1]
    log_det, log_trace = np.empty(len(cov)), np.empty(len(cov))
    precision, d_log_trace = np.empty(cov.shape), np.zeros(cov.shape)
    for m in range(len(cov)):
        log_det[m] = whiten(whitener[m], size)
        precision_from(whitener[m], size, precision[m])
        trace = 0.0
        for i in range(size):
            trace += precision[m, i, i]
        log_trace[m] = math.log(trace)
        if not trace < math.inf:  # It is infinite or NaN.
            log_det[m] = math.nan
        for i in range(size):
            for j in range(size):
                for a in range(size):
                    d_log_trace[m, i, j] -= precision[m, i, a] / trace * precision[m, a, j]
    return log_det, log_trace, precision, d_log_trace


class Determinants(KernelOp):
    """Its first output, log|C|, is NaN unless C is symmetric and positive definite."""

    run = staticmethod(_determinants)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the four shapes."""
        (stack,) = shapes
        return [stack[:1], stack[:1], stack, stack]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradient, which is symmetric."""
        pairs = zip(first_cotangents(2, cotangents, outputs), outputs[2:], strict=True)
        return [pt.add(*(weight[:, None, None] * derivative for weight, derivative in pairs))]


def determinants(cov: TensorVariable) -> list[TensorVariable]:
    """Return log|C| and log tr(C⁻¹), for covariances of any shape (..., size, size)."""
    if cov.ndim == 3:
        return Determinants()(cov)[:2]
    outputs = Determinants()(cov.reshape((-1, cov.shape[-2], cov.shape[-1])))[:2]
    return [
        pt.specify_shape(x.reshape(tuple(cov.shape)[:-2]), cov.type.shape[:-2]) for x in outputs
    ]
