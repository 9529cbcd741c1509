"""How much a panel holds, and how much of that is scored."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.model.constraints import Constraints
from pm_mvhmm.panel import marks


class Extent(NamedTuple):
    """Counts that add up over units."""

    n_units: int
    n_missing: int  # cells, at any time
    n_observed: int  # cells, at the times that are scored
    n_scored: int  # of those
    n_matrices: float  # with a scored cell, for BIC. Repeated units count so.

    @classmethod
    def of(cls, y: xr.DataArray, scored: xr.DataArray, constraints: Constraints) -> "Extent":
        """Count in the panel `y` and its `scored` part."""
        is_missing, is_scored = np.isnan(y.to_numpy()), ~np.isnan(scored.to_numpy())
        later, weights = is_missing[:, y.shape[1] - scored.shape[1] :], marks.weights_of(scored)
        copies = weights if constraints.are_repeats else weights > 0
        n_matrices = float(is_scored.any(axis=(2, 3)).sum(axis=1) @ copies)
        n_missing, n_unseen, n_scored = (
            int(np.count_nonzero(x)) for x in (is_missing, later, is_scored)
        )
        return cls(len(y), n_missing, later.size - n_unseen, n_scored, n_matrices)

    @property
    def left_out(self) -> str:
        """A count of the observed cells that lack a regressor; empty if none does."""
        count = self.n_observed - self.n_scored
        return f"{count:,} of {self.n_observed:,} observed cells" if count else ""
