"""One fitted model, and the questions that it answers."""

from typing import Any

import xarray as xr

from pm_mvhmm.arguments import one_of
from pm_mvhmm.dims import COL, ROW, STATE, TIME, UNIT
from pm_mvhmm.panel.checks import align_matrices
from pm_mvhmm.results import states
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.results.record import FitRecord


class Fit(FitRecord):
    """A fitted model, as `fit`, `Selection.best` and `load` return it."""

    def score(self, y: Any = None) -> xr.DataArray:
        """Return the log-likelihood of each unit, (unit,)."""
        panel = self._panel(y)
        by_unit, _ = states.smooth(states.emission_table(panel, self._arrays), self._arrays)
        return labelled(panel, {"log_likelihood": ((UNIT,), by_unit)})["log_likelihood"]

    def state_probs(self, y: Any = None, kind: str = "smoothed") -> xr.DataArray:
        """Return the probability of each state, (unit, time, state)."""
        compute = states.STATE_PROBS[one_of(kind, "kind", tuple(states.STATE_PROBS))]
        panel = self._panel(y)
        probs = compute(panel, self._arrays)
        return labelled(panel, {"state_probs": ((UNIT, TIME, STATE), probs)})["state_probs"]

    def decode(self, y: Any = None) -> xr.DataArray:
        """Return the most probable path of each unit, (unit, time), by the Viterbi algorithm."""
        panel = self._panel(y)
        return labelled(panel, {STATE: ((UNIT, TIME), states.best_paths(panel, self._arrays))})[
            STATE
        ]

    def _panel(self, y: Any) -> xr.DataArray:
        if y is None:
            return self._y
        return align_matrices(y, self._y.get_index(ROW), self._y.get_index(COL))
