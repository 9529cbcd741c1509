"""The share of a panel's units that are in each state at each time, overall or by group."""

import math
from collections.abc import Sequence
from typing import Any, Final

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.panel.dims import STATE, TIME, UNIT
from pm_mvhmm.panel.groups import occasion_groups
from pm_mvhmm.panel.marks import weights_of
from pm_mvhmm.results.averages import average, for_each_draw, with_draw_dims
from pm_mvhmm.results.classes import class_groups
from pm_mvhmm.results.draws import ALL_DRAW_DIMS, matched_draws
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.labelling import labelled_array
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import show, warn

_NAME: Final = "state_shares"
_N_UNITS: Final = "n_units"
_SEED: Final = 0
# Names that the result needs for itself. Counties have a `state` too, and shops a `chain`.
_TAKEN: Final = (STATE, _N_UNITS, _NAME, *ALL_DRAW_DIMS)


def state_shares(fit: Fitted, model: Evaluation, by: Any, posterior: Any) -> xr.DataArray:
    """Return the shares in `model`, which is `fit` on some panel, for any draws of `posterior`."""
    shares = Shares(model, by)
    if posterior is None:
        result = shares.labelled(shares.expected([model.params]))
    else:
        drawn = shares.drawn(matched_draws(fit, posterior, model.y))
        result = with_draw_dims(drawn, shares.labelled(drawn[0]), posterior)
    shares.warn_if_empty()
    return result


class Shares:
    """Counts the scored units of `model` by state, in the groups of the coordinate `by`.

    Attributes
    ----------
    groups : pandas.Index of shape (group,)
        Without `by`, all units are in one group.
    n_units : ndarray of shape (group, time)
        The units that have a scored cell.
    """

    def __init__(self, model: Evaluation, by: Any) -> None:
        self._model, self._by = model, by
        self._is_scored = count_cells(model.y) > 0
        if by is None:
            codes, self.groups = np.zeros(self._is_scored.shape, int), pd.Index([""])
        elif classes := class_groups(model, by):
            codes, self.groups = classes[0][:, None], classes[1]
        else:
            codes, self.groups = occasion_groups(model.y, by, "by", self._is_scored)
        n_times = model.y.sizes[TIME]
        self._shape = (len(self.groups), n_times, model.params.n_states)
        # The position of each scored occasion in a flattened (group, time) table.
        self._places = (codes * n_times + np.arange(n_times))[self._is_scored]
        self.n_units = self._added_up(None)
        self._weights = weights_of(model.y)[self._is_scored.nonzero()[0]]

    def expected(self, draws: Sequence[Parameters]) -> np.ndarray:
        """Average the smoothed probabilities, also over the `draws`, to (group, time, state)."""
        probs = average(lambda each: each.smooth()[1], self._model, draws)
        return self._averaged(probs[self._is_scored])

    def drawn(self, draws: Sequence[Parameters]) -> np.ndarray:
        """Return the shares in one path a unit, given each draw, (draw, group, time, state)."""
        require_memory(
            8 * len(draws) * math.prod(self._shape),
            f"A table of shares for each of {len(draws):,} draws",
            "Pass fewer draws, or a `by` with fewer groups.",
        )
        model, rng = self._model, np.random.default_rng(_SEED)
        states = np.arange(model.params.n_states)

        def in_one_path(draw: Parameters) -> np.ndarray:
            paths = model.at(draw).sample_paths(rng)
            return self._averaged(paths[self._is_scored][:, None] == states)

        return for_each_draw(in_one_path, draws, self._shape)

    def labelled(self, shares: np.ndarray) -> xr.DataArray:
        """Label (group, time, state) `shares`. Without `by`, they lose the dim of groups."""
        y = self._model.y
        if self._by is None:
            coords: dict[str, Any] = {_N_UNITS: (TIME, self.n_units[0])}
            return labelled_array(y, _NAME, (TIME, STATE), shares[0], **coords)
        dim = f"{self._by}_group" if self._by in _TAKEN else self._by
        result = labelled_array(y, _NAME, (dim, TIME, STATE), shares)
        coords = {_N_UNITS: ((dim, TIME), self.n_units)}
        if dim != UNIT:  # The units have the panel's labels already.
            coords[dim] = (dim, self.groups.rename(dim))
        return result.assign_coords(coords)

    def warn_if_empty(self) -> None:
        """Say where there is no unit to count."""
        if not len(empty := np.argwhere(self.n_units == 0)):
            return
        group, time = empty[0]
        place = f"at time {show(self._model.y.get_index(TIME)[time])}"
        remedy = "Leave them out of a table with .to_series().dropna()"
        if self._by is not None:
            place += f" where {self._by!r} is {show(self.groups[group])}"
            remedy += ", or merge small groups"
        others = f", nor in {len(empty) - 1:,} more such cases" if len(empty) > 1 else ""
        warn(
            f"No unit has a scored cell {place}{others}. Those shares are NaN, with `n_units` 0. "
            f"{remedy}."
        )

    def _added_up(self, values: np.ndarray | None) -> np.ndarray:
        """Add up `values` by scored occasion, or else count the occasions, into (group, time)."""
        table = self._shape[:2]
        return np.bincount(self._places, values, math.prod(table)).reshape(table)

    def _averaged(self, values: np.ndarray) -> np.ndarray:
        """Average (scored occasion, state) `values` into (group, time, state)."""
        totals = np.stack([self._added_up(own * self._weights) for own in values.T], axis=-1)
        weight = self._added_up(self._weights)[..., None]
        return np.divide(totals, weight, out=np.full(self._shape, np.nan), where=weight > 0)
