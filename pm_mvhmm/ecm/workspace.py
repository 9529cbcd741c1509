"""The records that a run of ECM works on: the panel, the prior, the parameters and the tables."""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.matrices import aligned
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.model import chain, mean
from pm_mvhmm.model.covariance import part as covariance
from pm_mvhmm.model.covariance.eigen import Eigen


class PackedPanel(NamedTuple):
    """A standardised panel, its occasions in the order of `markov.layout`."""

    cells: Cells
    lengths: np.ndarray  # (unit,) times up to the last observation
    n_times: int
    least_variance: np.ndarray  # (cell,) under this, a variance is rounding error


class PackedPrior(NamedTuple):
    """The prior, as what it adds to ECM's sums. For maximum likelihood those are all zero."""

    active: bool
    chain: chain.PseudoCounts
    mean: mean.PseudoCounts
    covariance: covariance.PseudoCounts


class EigenParameters(NamedTuple):
    """The parameters with their covariances in eigen form, as views of one flat vector."""

    vector: np.ndarray
    n_positive: int  # the length of its first part, which cannot be negative
    initial: np.ndarray  # (state,)
    transition: np.ndarray  # (state, next_state)
    mean: np.ndarray  # (state, cell)
    covariance: Eigen
    family: np.ndarray  # (state, value)
    coefficients: np.ndarray  # (state, coefficient) of the regression; perhaps none
    # Every model of a problem has these, and they are 0 in one whose chain is constant.
    initial_slope: np.ndarray  # (column, state)
    transition_slope: np.ndarray  # (column, state, next_state)


class Tables(NamedTuple):
    """The (state, occasion) tables that each E-step overwrites. Their padding stays zero."""

    distance: np.ndarray  # squared Mahalanobis
    log_density: np.ndarray
    probs: np.ndarray  # smoothed

    @classmethod
    def zeros(cls, n_states: int, length: int) -> "Tables":
        """Return the tables of a run."""
        tables = aligned(3 * n_states, length).reshape(3, n_states, length)
        tables.fill(0)
        return cls(tables[0], tables[1], tables[2])
