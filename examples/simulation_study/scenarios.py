"""The paper's 24 scenarios, and the seeded data sets that are drawn from them."""

from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr

import pm_mvhmm as mv

SEED = 2021
N_UNITS = 100
N_REPLICATIONS = 50
STRUCTURES = ("EII-II", "VVE-VE")

_FIRST_MEAN = np.array([[1.0, 1.5], [0.5, 1.0]])
# Added to the first mean, by overlap. The 10 and the -5 are inferred: the paper prints 4 and -2
# for both overlaps, with which its own errors for Overlap 2 are out of reach.
_OFFSETS = {1: [0, 2, 4, -2], 2: [0, 5, 10, -5]}
_TRANSITIONS = {
    2: [[0.60, 0.40], [0.20, 0.80]],
    4: [
        [0.55, 0.00, 0.21, 0.24],
        [0.03, 0.52, 0.18, 0.27],
        [0.06, 0.15, 0.49, 0.30],
        [0.09, 0.12, 0.33, 0.46],
    ],
}
# Every covariance is [[a, b], [b, a]]. These are (a, b), state by state.
_ROW_COVS = {
    "EII-II": [(1.5, 0.0)] * 4,
    "VVE-VE": [(0.85, 0.29), (0.50, 0.30), (1.45, 1.05), (1.33, 0.29)],
}
_COL_COVS = {
    "EII-II": [(1.0, 0.0)] * 4,
    "VVE-VE": [(1.06, 0.36), (1.25, 0.75), (1.45, 1.00), (1.03, 0.23)],
}


class Scenario(NamedTuple):
    """One cell of the design. Overlap 1 has the closer states."""

    structure: str
    n_states: int
    overlap: int
    n_times: int

    def truth(self) -> xr.Dataset:
        """Return the parameters, with each column covariance at determinant 1, as in a fit."""
        k = self.n_states
        row_cov, col_cov = (
            np.array([[[a, b], [b, a]] for a, b in side[self.structure][:k]])
            for side in (_ROW_COVS, _COL_COVS)
        )
        # Moving a factor from one covariance to the other leaves the distribution as it is.
        volume = np.sqrt(np.linalg.det(col_cov))[:, None, None]
        mean = [_FIRST_MEAN + offset for offset in _OFFSETS[self.overlap][:k]]
        return xr.Dataset(
            {
                "initial": ("state", np.full(k, 1 / k)),
                "transition": (("state", "next_state"), _TRANSITIONS[k]),
                "mean": (("state", "row", "col"), mean),
                "row_cov": (("state", "row", "row_aux"), row_cov * volume),
                "col_cov": (("state", "col", "col_aux"), col_cov / volume),
            }
        )


SCENARIOS = tuple(Scenario(*cell) for cell in product(STRUCTURES, (2, 4), (1, 2), (5, 10, 15)))


class DataSet(NamedTuple):
    """One replication of a scenario. Its seeds depend on nothing else, so order is immaterial."""

    scenario: Scenario
    replication: int
    seed: int = SEED

    @property
    def name(self) -> str:
        """A name for its file."""
        structure, n_states, overlap, n_times = self.scenario
        return f"{structure}_K{n_states}_overlap{overlap}_T{n_times}_{self.replication:02}"

    @property
    def search_seed(self) -> int:
        """The seed for fitting it."""
        return self._seeds()[1]

    def simulate(self) -> xr.Dataset:
        """Return the panel `y` and the true `state`."""
        truth, n_times = self.scenario.truth(), self.scenario.n_times
        return mv.simulate(truth, N_UNITS, n_times, random_seed=self._seeds()[0])

    def _seeds(self) -> list[int]:
        key = [self.seed, SCENARIOS.index(self.scenario), self.replication]
        return np.random.SeedSequence(key).generate_state(2).tolist()
