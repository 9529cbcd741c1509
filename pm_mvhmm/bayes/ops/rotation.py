"""Orthogonal matrices as products of plane rotations.

The angle θ of the plane (i, j), i < j, stands at ``angles[j, i]``, and turns axis i towards axis j.
The planes multiply from left to right in the order (0, 1), (0, 2), …, (1, 2), …. With every angle
in (−π/2, π/2) this reaches each set of axes once, whatever their signs, and the uniform
distribution has independent angles of density cos θ to the power j − i − 1.
"""

import math
from itertools import combinations
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.ops.base import KernelOp, Shape
from pm_mvhmm.compiled.jit import kernel, subroutine


@subroutine
def _turn_columns(matrix: np.ndarray, i: int, j: int, angle: float) -> None:
    cos, sin = math.cos(angle), math.sin(angle)
    for a in range(len(matrix)):
        x, y = matrix[a, i], matrix[a, j]
        matrix[a, i], matrix[a, j] = cos * x + sin * y, cos * y - sin * x


@kernel
def _rotations(angles: np.ndarray) -> np.ndarray:
    axes, size = np.zeros(angles.shape), angles.shape[1]
    for m in range(len(angles)):
        for i in range(size):
            axes[m, i, i] = 1.0
        for i in range(size):
            for j in range(i + 1, size):
                _turn_columns(axes[m], i, j, angles[m, j, i])
    return axes


@kernel
def _rotation_gradients(angles: np.ndarray, axes: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
    """Undo the rotations from last to first, on the axes and on their cotangent alike."""
    axes, cotangent = axes.copy(), cotangent.copy()
    gradient, size = np.zeros(angles.shape), angles.shape[1]
    for m in range(len(angles)):
        for i in range(size - 1, -1, -1):
            for j in range(size - 1, i, -1):
                for a in range(size):
                    gradient[m, j, i] += cotangent[m, a, i] * axes[m, a, j]
                    gradient[m, j, i] -= cotangent[m, a, j] * axes[m, a, i]
                _turn_columns(axes[m], i, j, -angles[m, j, i])
                _turn_columns(cotangent[m], i, j, -angles[m, j, i])
    return gradient


@subroutine
def _run(angles: np.ndarray) -> tuple[np.ndarray]:
    return (_rotations(angles),)


@subroutine
def _run_gradient(angles: np.ndarray, axes: np.ndarray, cotangent: np.ndarray) -> tuple[np.ndarray]:
    return (_rotation_gradients(angles, axes, cotangent),)


class Rotation(KernelOp):
    """Turn a stack of square arrays of angles into a stack of orthogonal matrices."""

    run = staticmethod(_run)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the shape of the stack."""
        return [shapes[0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        """Return the gradient, which is 0 from the diagonal up."""
        return [RotationGradient()(inputs[0], outputs[0], cotangents[0])]


class RotationGradient(KernelOp):
    """The gradient of `Rotation`, from its input, its output and that output's cotangent."""

    run = staticmethod(_run_gradient)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the shape of the stack."""
        return [shapes[0]]


def angles_of(axes: np.ndarray) -> np.ndarray:
    """Invert `Rotation` for one orthogonal matrix, up to the signs of its columns."""
    rest, angles = axes.T.copy(), np.zeros(axes.shape)
    for i, j in combinations(range(len(axes)), 2):
        angles[j, i] = math.atan2(rest[i, j] * math.copysign(1, rest[i, i]), abs(rest[i, i]))
        _turn_columns(rest, i, j, angles[j, i])
    return angles
