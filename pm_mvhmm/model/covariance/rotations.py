"""Plane rotations towards the axes Γ that minimise Σₘ tr(Γ′ Yₘ Γ diag(weightsₘ)).

Each rotation is the exact minimiser in its plane, so none raises the sum. For one matrix and
increasing weights this is Jacobi's method, and ends at the eigenvectors, largest first. From the
last iteration's axes it is much quicker than LAPACK, and it keeps small eigenvalues accurate when
rows are on very different scales.
"""

import math

import numpy as np

from pm_mvhmm.compiled.jit import subroutine

_NEGLIGIBLE_CORRELATION = 1e-11


@subroutine
def in_axes(scatter: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return Γₘ′ Yₘ Γₘ, for stacks of symmetric matrices Y and of axes Γ."""
    size = scatter.shape[1]
    rotated, column = np.empty(scatter.shape), np.empty(size)
    for m in range(len(scatter)):
        for j in range(size):
            for a in range(size):
                entry = 0.0
                for b in range(size):
                    entry += scatter[m, a, b] * axes[m, b, j]
                column[a] = entry
            for i in range(j + 1):
                entry = 0.0
                for a in range(size):
                    entry += axes[m, a, i] * column[a]
                rotated[m, i, j] = rotated[m, j, i] = entry
    return rotated


@subroutine
def rotate(rotated: np.ndarray, weights: np.ndarray, axes: np.ndarray, max_sweeps: int) -> None:
    """Turn `axes`, and with them the stack `rotated` = Γ′ Y Γ, plane after plane."""
    size = len(axes)
    for _ in range(max_sweeps):
        settled = True
        for i in range(size):
            for j in range(i + 1, size):
                # At angle θ the sum is a constant less (along cos 2θ + across sin 2θ).
                along = across = scale = 0.0
                for m in range(len(rotated)):
                    gap = weights[m, j] - weights[m, i]
                    along += gap * (rotated[m, i, i] - rotated[m, j, j]) / 2
                    across += gap * rotated[m, i, j]
                    scale += gap * gap * abs(rotated[m, i, i] * rotated[m, j, j])
                if along < 0 or across * across > _NEGLIGIBLE_CORRELATION**2 * scale:
                    settled = False
                    _turn(rotated, axes, i, j, along, across)
        if settled:
            break


@subroutine
def _turn(
    rotated: np.ndarray, axes: np.ndarray, i: int, j: int, along: float, across: float
) -> None:
    # Of the two half-angle formulas, take the one without cancellation.
    larger = math.sqrt(along * along + across * across) + abs(along)
    cos, sin = (larger, across) if along >= 0 else (across, larger)
    norm = 1 / math.sqrt(larger * larger + across * across)
    cos, sin = cos * norm, sin * norm
    for a in range(len(axes)):
        x, y = axes[a, i], axes[a, j]
        axes[a, i], axes[a, j] = cos * x + sin * y, cos * y - sin * x
    for m in range(len(rotated)):
        ii, ij, jj = rotated[m, i, i], rotated[m, i, j], rotated[m, j, j]
        for a in range(len(axes)):
            x, y = rotated[m, i, a], rotated[m, j, a]
            rotated[m, i, a] = rotated[m, a, i] = cos * x + sin * y
            rotated[m, j, a] = rotated[m, a, j] = cos * y - sin * x
        rotated[m, i, i] = cos * cos * ii + 2 * cos * sin * ij + sin * sin * jj
        rotated[m, j, j] = sin * sin * ii - 2 * cos * sin * ij + cos * cos * jj
        rotated[m, i, j] = rotated[m, j, i] = (cos * cos - sin * sin) * ij + cos * sin * (jj - ii)
