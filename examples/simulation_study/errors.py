"""Mean squared errors, their Monte Carlo error, and how they compare with the paper's."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

import pm_mvhmm as mv
from examples.simulation_study import published
from examples.simulation_study.scenarios import DataSet

_FAR = 100.0  # between means: no matrix can then be put in a wrong state


def squared_errors(params: Mapping[Any, ArrayLike], truth: xr.Dataset) -> dict[str, float]:
    """Return each parameter's squared error, averaged over its states and its entries.

    As in the paper, the fitted states are matched to the true ones by their means. Entries that
    the structure holds at zero are left out: counting them would halve the error.
    """
    gaps = truth["mean"].to_numpy()[:, None] - np.asarray(params["mean"])
    _, order = linear_sum_assignment((gaps**2).sum(axis=(2, 3)))
    matched = {name: np.asarray(values)[order] for name, values in params.items()}
    matched["transition"] = matched["transition"][:, order]
    errors = {name: (values - truth[name].to_numpy()) ** 2 for name, values in matched.items()}
    errors["row_cov"] = errors["row_cov"][(matched["row_cov"] != 0) | (errors["row_cov"] != 0)]
    return {name: float(values.mean()) for name, values in errors.items()}


def errors_with_known_states(data_set: DataSet) -> dict[str, float]:
    """Return the squared errors that remain when every hidden state is given away.

    The same matrices are fitted, with each state's moved far from the others.
    """
    drawn, truth = data_set.simulate(), data_set.scenario.truth()
    truth["mean"] = truth["mean"] + _FAR * truth["state"]
    y, (structure, n_states, _, _) = drawn["y"] + _FAR * drawn["state"], data_set.scenario
    return squared_errors(mv.fit(y, n_states, structure, init=truth).params, truth)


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
