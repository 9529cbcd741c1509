"""The matrix normal."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.compiled.lanes import Lanes, splat
from pm_mvhmm.model.families.family import NUMPY, Family, Law, Mixture

# As a NumPy number, it keeps its precision in a PyTensor graph of `float32`.
_LOG_CONSTANT = np.float64(-math.log(2 * math.pi) / 2)


@dataclass(frozen=True)
class NormalLaw(Law):
    """Independent standard normal cells."""

    def log_kernel(self, distance: Any, n_cells: Any, ops: Any = NUMPY) -> Any:
        """Return the part of the log-density that depends on the distance."""
        return -distance / 2

    def log_constant(self, n_cells: Any, ops: Any = NUMPY) -> Any:
        """Return the rest."""
        return n_cells * _LOG_CONSTANT

    def given(self, distance: np.ndarray, n_cells: np.ndarray) -> tuple[Any, Self]:
        """Return the same law, since the cells are independent."""
        return 1.0, self

    @property
    def variance(self) -> np.ndarray:
        """That of one cell."""
        return np.ones(())

    def cdf(self, z: np.ndarray) -> np.ndarray:
        """Return the distribution function of one cell."""
        return special.ndtr(z)

    def quantile(self, level: Any) -> np.ndarray:
        """Invert `cdf`."""
        return special.ndtri(level)

    def log_tail(self, z: np.ndarray) -> np.ndarray:
        """Return log P(Z > z)."""
        return special.log_ndtr(-z)

    def distance_tail(self, distance: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
        """Return the probability of a greater distance, which is chi-squared."""
        return special.chdtrc(n_cells, distance)


@inlined
def _read(values: np.ndarray) -> float:
    return 0.0


@inlined
def _log_kernel(distance: Lanes, n_observed: Lanes, unused: float) -> Lanes:
    return -0.5 * distance


@subroutine
def log_constant(n_observed: int, unused: Any) -> float:
    """Return the part of the log-density that depends only on the number of cells."""
    return -n_observed / 2 * math.log(2 * math.pi)


@inlined
def _weight(distance: Lanes, n_observed: Lanes, unused: float) -> Lanes:
    return splat(1.0)


FAMILY = Family(
    "normal", (), lambda: Mixture(NormalLaw()), _read, _log_kernel, log_constant, _weight
)
