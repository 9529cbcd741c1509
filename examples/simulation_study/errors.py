"""Mean squared errors, their Monte Carlo error, and how they compare with the paper's."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from examples.simulation_study import published


def squared_errors(params: Mapping[str, ArrayLike], truth: xr.Dataset) -> dict[str, float]:
    """Return each parameter's squared error, averaged over its states and all of its entries.

    As in the paper, the fitted states are matched to the true ones by their means.
    """
    gaps = truth["mean"].to_numpy()[:, None] - np.asarray(params["mean"])
    _, order = linear_sum_assignment((gaps**2).sum(axis=(2, 3)))
    matched = {name: np.asarray(values)[order] for name, values in params.items()}
    matched["transition"] = matched["transition"][:, order]
    return {name: float(np.mean((v - truth[name].to_numpy()) ** 2)) for name, v in matched.items()}


class Mse(NamedTuple):
    """A mean of `n` squared errors."""

    value: float
    standard_error: float
    n: int

    @classmethod
    def of(cls, errors: Sequence[float]) -> "Mse":
        """Summarise two or more squared errors."""
        n = len(errors)
        return cls(float(np.mean(errors)), float(np.std(errors, ddof=1) / math.sqrt(n)), n)

    def z_score(self, printed: float) -> float:
        """Return by how many standard errors this exceeds the paper's, beyond its rounding.

        The paper gives no standard errors, so its data sets are taken to vary as much as ours.
        """
        gap = self.value - printed
        gap = math.copysign(max(abs(gap) - published.ROUNDING, 0), gap)
        return gap / (self.standard_error * math.sqrt(1 + self.n / published.N_REPLICATIONS))
