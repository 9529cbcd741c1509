"""The sampler's coordinates for means and slopes: whitened steps from the reference point."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.layout import Layout
from pm_mvhmm.bayes.parts.variables import CompiledTransform, as_float


class AffineTransform(CompiledTransform):
    """A parameter as `centre` plus the steps ``left @ coordinates @ right``.

    Parameters
    ----------
    centre : ndarray
        The parameter at the origin.
    right : ndarray of shape (..., coordinate, step)
        It has more columns than rows if the steps obey constraints.
    log_det : float or ndarray of shape (...)
        The log-Jacobian to the measure of the prior.
    left : ndarray of shape (..., size, size), optional
        For a stack of matrices. With `right`, it stands for a far larger Kronecker product.
    numbers : ndarray of int, optional
        Without `left`, the step that each entry takes. By default, each has its own.
    """

    def __init__(
        self,
        centre: np.ndarray,
        right: np.ndarray,
        log_det: Any,
        *,
        left: np.ndarray | None = None,
        numbers: np.ndarray | None = None,
    ) -> None:
        if numbers is None:
            numbers = np.arange(centre.size).reshape(centre.shape)
        self.centre, self.left, self.right = centre, left, right
        self.log_det, self.numbers = log_det, numbers
        self.ndim_supp = centre.ndim - np.ndim(log_det)

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the parameter at these coordinates."""
        if self.left is not None:
            steps = pt.matmul(self.left, value) @ self.right
        else:
            steps = (value @ self.right)[..., self.numbers]
        return as_float(self.centre + steps)

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the coordinates of this parameter."""
        steps = pt.as_tensor(value) - self.centre
        if self.left is not None:
            steps = pt.matmul(np.linalg.inv(self.left), steps)
        else:
            firsts = np.unravel_index(first_copies(self.numbers), self.centre.shape)
            steps = steps[..., *firsts]
        return as_float(steps @ _right_inverse(self.right))

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the log-Jacobian, which is constant."""
        return as_float(self.log_det)

    def lay_out(self, layout: Layout, name: str) -> None:
        """Add the same steps to `layout`."""
        if self.left is not None:
            layout.add_means(self.left, self.right)
        else:
            layout.add_linear(name, self.centre, self.right[:, self.numbers.ravel()])


def first_copies(numbers: np.ndarray) -> np.ndarray:
    """Return the place at which each of `numbers` first occurs, in the flattened array."""
    return np.unique(numbers, return_index=True)[1]


def _right_inverse(matrix: np.ndarray) -> np.ndarray:
    # Each column has its own units, which the accuracy must not depend on.
    norms = np.linalg.norm(matrix, axis=-2, keepdims=True)
    norms[norms == 0] = 1
    q, r = np.linalg.qr((matrix / norms).mT)
    return (np.linalg.solve(r, q.mT) / norms).mT
