"""A panel as a model's data, from which the graph takes the scored cells and the regressors.

The data are as the user has them, and the graph does what `Design.apply` does. So ``pm.set_data``
can neither centre them afresh, nor leave the lags of other units behind.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, Final

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from pm_mvhmm.bayes.batching import lengths
from pm_mvhmm.model.chain import INITIAL
from pm_mvhmm.model.constraints import Constraints
from pm_mvhmm.model.design import Design
from pm_mvhmm.model.term import ChainTerm, MeanTerm, PastTerm, Term
from pm_mvhmm.panel import marks
from pm_mvhmm.panel.alignment import label_texts
from pm_mvhmm.panel.centres import centre_name
from pm_mvhmm.panel.covariates import column_values
from pm_mvhmm.panel.dims import PANEL_DIMS, TIME, UNIT
from pm_mvhmm.support.messages import show_some

#: The dim of all of a panel's times, where the first are not scored.
PANEL_TIME: Final = "panel_time"
AT_ENTRY, KNOWN_STATES, WEIGHTS = "starts_at_entry", "known_states", "weights"


def add_labels(labels: Mapping[str, Any]) -> None:
    """Give the model in context these `labels`, or check that it has them.

    Units and times that no variable uses yet are replaced, so that another panel can follow.
    """
    model = pm.modelcontext(None)
    for dim, wanted in labels.items():
        texts = label_texts(pd.Index(list(wanted), tupleize_cols=False))
        if any(isinstance(label, tuple) for label in wanted):  # ArviZ would take them for rows.
            wanted = texts
        if dim not in model.coords:
            model.add_coord(dim, wanted)
            continue
        own = model.coords[dim]
        if own is None:
            agrees = model.dim_lengths[dim].eval() == len(wanted)
        else:
            agrees = label_texts(pd.Index(list(own), tupleize_cols=False)) == texts
        if agrees:
            continue
        users = [name for name, dims in model.named_vars_to_dims.items() if dim in dims]
        if users or dim not in (UNIT, TIME):
            has = "another length" if own is None else f"the labels {show_some(own)}"
            raise ValueError(
                f"The model's dim {dim!r} has {has}, but the HMM needs {len(wanted)}: "
                f"{show_some(wanted)}. Start with pm.Model(coords=coords(fit)), and for another "
                "panel, replace its units and scored times."
            )
        model.set_dim(dim, len(wanted), list(wanted))


class _DataWithGaps(TensorSharedVariable):
    """A ``pm.Data`` that may hold NaN, which ``pm.set_data`` would refuse as a masked array."""

    def set_value(self, new_value: Any, borrow: bool = False) -> None:
        """Hold `new_value`, with NaN where it is masked."""
        filled = np.ma.asarray(new_value, self.dtype).filled(np.nan)
        super().set_value(filled, borrow)


class PanelData:
    """Adds the panel `y` to the model in context, and then each covariate that is asked for.

    Attributes
    ----------
    scored : TensorVariable of shape (unit, time, row, col)
        The scored times, with NaN in any cell that is not scored.
    has_begun : TensorVariable of shape (unit, time), or None
        Where a chain starts at its unit's entry, whether it has.
    known : TensorVariable of shape (unit, time), or None
        The states that are known since then, or NaN.
    weights : TensorVariable of shape (unit,), or None
    """

    def __init__(self, y: xr.DataArray, design: Design, constraints: Constraints) -> None:
        self._y, self._reach = y, design.reach
        self._columns: dict[str, TensorVariable] = {}
        if design.reach:
            add_labels({PANEL_TIME: y.get_index(TIME).to_flat_index()})
        self._panel = self._add("y", y.to_numpy(), PANEL_DIMS)
        lacking = [pt.isnan(x) for x in self._earlier(design.reach)]
        if design.needs_whole:
            lacking = [x.any(axis=(2, 3), keepdims=True) for x in lacking]
        lacking += [pt.isnan(x) for term in design.terms.exogenous for x in self._columns_of(term)]
        self.scored = self._later(self._panel)
        if lacking:
            missing = np.array(np.nan, self.scored.dtype)
            self.scored = pt.switch(reduce(pt.or_, lacking), missing, self.scored)
        self._is_seen = (~pt.isnan(self.scored)).any(axis=(2, 3))
        self.has_begun: Any = None
        self.known: Any = None
        self.weights: Any = None
        self._add_marks(constraints)

    def _add_marks(self, constraints: Constraints) -> None:
        y = self._y
        if marks.AT_ENTRY in y.coords:
            require_unused(AT_ENTRY)
            pm.Data(AT_ENTRY, 1.0)  # It tells the draws of `pm.sample` from those without entries.
            self.has_begun = _so_far(self._is_seen)
        if constraints.known_states is not None:
            known = self._later(self._add(KNOWN_STATES, _known_states(y), (UNIT, TIME)))[:, :, 0, 0]
            self.known = (
                known if self.has_begun is None else pt.switch(self.has_begun, known, np.nan)
            )
        if constraints.weights is not None:
            given = self._add(WEIGHTS, marks.weights_of(y) * constraints.weight_unit, (UNIT,))
            self.weights = given[:, 0, 0, 0] / constraints.weight_unit

    def from_entries(self, transition: Any) -> TensorVariable:
        """Make (..., step or 1, state, next_state) moves stays, until each unit's entry."""
        is_waiting = ~self.has_begun[:, :-1] & self.has_begun[:, -1, None]
        return pt.switch(is_waiting[..., None, None], np.eye(lengths(transition)[-1]), transition)

    def of_mean(self, term: MeanTerm) -> TensorVariable:
        """Return the centred regressors of `term`, (occasion, regressor, row, col)."""
        series = self._earlier(term.size) if isinstance(term, PastTerm) else self._columns_of(term)
        n_units, n_times, *shape = lengths(self.scored)
        stacked = pt.stack([pt.broadcast_to(x, (n_units, n_times, *shape)) for x in series], axis=2)
        return _centred(stacked, term).reshape((n_units * n_times, term.size, *shape))

    def of_chain(self, term: ChainTerm) -> Any:
        """Return its centred regressors: (unit or 1, column), or (unit or 1, step or 1, column)."""
        columns = pt.broadcast_arrays(*map(_by_occasion, self._columns_of(term)))
        values, tells = pt.stack(columns, axis=-1), self._is_seen
        if self.known is not None:
            tells |= ~pt.isnan(self.known)
        is_needed = _so_far(tells[:, ::-1])[:, ::-1, None]
        if term.target == INITIAL.name and self.has_begun is not None:
            is_entry = pt.eq(self.has_begun.astype("int64").cumsum(axis=1), 1)
            values = pt.switch(is_entry[..., None], values, 0).sum(axis=1)
            is_needed = is_needed[:, 0]
        elif term.target == INITIAL.name:
            values, is_needed = values[:, 0], is_needed[:, 0]
        else:
            values = values if values.type.broadcastable[1] else values[:, 1:]
            is_needed = is_needed[:, 1:]
            if self.has_begun is not None:
                is_needed &= self.has_begun[:, :-1, None]
        complaint = f"The data of `{term.name}` lack a value before a unit's last scored time."
        is_complete = ~(pt.isnan(values) & is_needed).any()
        return CheckAndRaise(ValueError, complaint)(_centred(values, term), is_complete)

    def _later(self, values: Any) -> Any:
        return values[:, self._reach :] if self._reach and values.type.shape[1] != 1 else values

    def _earlier(self, count: int) -> list[TensorVariable]:
        """Return the matrices one time before each scored one, then two, and so on."""
        return [self._panel[:, self._reach - back : -back] for back in range(1, count + 1)]

    def _columns_of(self, term: Term) -> list[TensorVariable]:
        """Return each column at the scored times. Terms that read the same one share its data."""
        nowhere = np.zeros(self._y.shape, bool)
        found = column_values(self._y, term.columns, nowhere)
        for column, values in zip(term.columns, found, strict=True):
            if column.label not in self._columns:
                dims = self._y[column.name].dims
                self._columns[column.label] = self._later(self._add(column.label, values, dims))
        return [self._columns[label] for label in term.labels]

    def _add(self, label: str, values: np.ndarray, dims: tuple[Any, ...]) -> TensorVariable:
        """Add (unit, time, row, col) `values` along just their `dims`, and return all four axes."""
        model, own = pm.modelcontext(None), [dim for dim in PANEL_DIMS if dim in dims]
        values = values.reshape([self._y.sizes[dim] for dim in own])
        shape = [None if dim in (UNIT, TIME) else self._y.sizes[dim] for dim in own]
        require_unused(name := data_name(label))
        kind = pt.TensorType(pytensor.config.floatX, shape)
        data = _DataWithGaps(kind, values.astype(kind.dtype), False, name=model.name_for(name))
        model.register_data_var(data, [PANEL_TIME if d == TIME and self._reach else d for d in own])
        return on_panel_axes(data, own)


def _so_far(is_marked: Any) -> TensorVariable:
    """Whether each unit has had a (unit, time) mark by then."""
    return is_marked.astype("int64").cumsum(axis=1) > 0


def _known_states(y: xr.DataArray) -> np.ndarray:
    """Return those of the whole panel, (unit, time), with NaN for the rest."""
    known = y[marks.KNOWN].to_numpy() if marks.KNOWN in y.coords else marks.UNKNOWN
    return np.where(np.broadcast_to(known, y.shape[:2]) == marks.UNKNOWN, np.nan, known)


def data_name(label: str) -> str:
    """Name the variable that holds the panel, a covariate's column or a mark."""
    return f"{label}_data".replace("/", "_").replace(":", "_")  # PyMC reserves those.


def has_data_of(model: pm.Model, y: xr.DataArray, design: Design, constraints: Constraints) -> bool:
    """Whether all that `model` holds of a panel and its covariates is that of `y`."""
    columns = [column for term in design.terms for column in term.columns]
    found = column_values(y, columns, np.zeros(y.shape, bool))
    by_label = {"y": y.to_numpy(), **dict(zip((c.label for c in columns), found, strict=True))}
    by_label |= {
        KNOWN_STATES: _known_states(y),
        WEIGHTS: marks.weights_of(y) * constraints.weight_unit,
    }
    for label, values in by_label.items():
        if isinstance(data := model.named_vars.get(data_name(label)), _DataWithGaps):
            held = data.get_value(borrow=True)
            if not np.array_equal(held.ravel(), values.astype(held.dtype).ravel(), equal_nan=True):
                return False
    return True


def on_panel_axes(values: Any, dims: Any) -> TensorVariable:
    """Give `values`, which lie along some of a panel's `dims`, all four axes."""
    pattern = [list(dims).index(dim) if dim in dims else "x" for dim in PANEL_DIMS]
    return values if pattern == [0, 1, 2, 3] else values.dimshuffle(pattern)


def require_unused(name: str) -> None:
    """Check that the model in context has no variable of this `name`."""
    if name in pm.modelcontext(None):
        raise ValueError(
            f"The model already has a variable {name!r}, and the HMM needs that name. Rename "
            "yours, or put a second HMM in a pm.Model of its own."
        )


def _by_occasion(column: Any) -> TensorVariable:
    """Return the one value that each occasion's cells have, or NaN, (unit or 1, time or 1)."""
    if all(column.type.broadcastable[2:]):
        return column[:, :, 0, 0]
    largest = pt.switch(pt.isnan(column), -np.inf, column).max(axis=(2, 3))
    return pt.switch(pt.isinf(largest), np.nan, largest).astype(column.dtype)


def _centred(values: Any, term: Term) -> TensorVariable:
    """Take off the centres, which are data so that they stay with the draws. NaN becomes 0."""
    require_unused(name := centre_name(term.dim))
    centre = pm.Data(name, term.centre, dims=term.centre_dims, shape=term.centre.shape)
    return pt.switch(pt.isnan(values), 0, values - centre)
