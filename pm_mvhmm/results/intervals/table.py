"""The table of a fit's estimates, with standard errors and intervals from its draws."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_mvhmm.model import chain
from pm_mvhmm.model.covariance.eigen import volumes
from pm_mvhmm.model.covariance.structures import IDENTITY, VARYING, Side, Structure, parse_structure
from pm_mvhmm.model.declarations import Parameter
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.term_set import Terms
from pm_mvhmm.panel.alignment import label_texts
from pm_mvhmm.panel.dims import STATE
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.intervals.ends import Interval
from pm_mvhmm.results.intervals.rule import Intervals
from pm_mvhmm.results.origin import structure_of

_LEFT_OUT = -1
_ROUNDING = 1e-6  # in a probability. It accepts float32.


class _Block(NamedTuple):
    """An array of quantities, of which the table has the distinct ones."""

    name: str
    dims: tuple[str, ...]
    interval: Interval
    numbers: np.ndarray  # the same for the copies of a shared quantity, or `_LEFT_OUT`

    def entries(self, labels: Mapping[str, list[str]]) -> Iterator[tuple[str, list[float]]]:
        """Yield each one's name and row of the table. ArviZ's names lose any shared dims."""
        numbers, places = np.unique(self.numbers, return_index=True)
        for place in np.sort(places[numbers != _LEFT_OUT]):
            at = np.unravel_index(place, self.numbers.shape)
            own = [labels[d][at[n]] for n, d in enumerate(self.dims) if not self._is_shared(at, n)]
            name = f"{self.name}[{', '.join(own)}]" if own else self.name
            yield name, [float(column[at]) for column in self.interval]

    def _is_shared(self, at: tuple[Any, ...], axis: int) -> bool:
        line = self.numbers[*at[:axis], :, *at[axis + 1 :]]
        return len(line) > 1 and bool((line == self.numbers[at]).all())


def estimates_table(fit: Fitted, draws: Any, level: float) -> pd.DataFrame:
    """Summarise the `draws` of `fit`."""
    intervals = Intervals(fit, draws, level)
    if len(intervals.models) < 3:
        raise ValueError("A standard error takes several draws, but `draws` has one.")
    coords = fit.model.coords(fit.y)
    labels = {dim: label_texts(pd.Index(x, tupleize_cols=False)) for dim, x in coords.items()}
    blocks = list(_blocks(fit, intervals))
    entries = [entry for block in blocks for entry in block.entries(labels)]
    if len(dict(entries)) < len(entries):  # Commas in labels ran them together.
        quoted = {dim: [_quoted(text) for text in texts] for dim, texts in labels.items()}
        entries = [entry for block in blocks for entry in block.entries(quoted)]
    names, rows = zip(*entries, strict=True)
    intervals.explain(Interval(*np.transpose(rows)), names)
    return pd.DataFrame(np.array(rows), pd.Index(names, name="parameter"), Interval._fields)


def _quoted(label: str) -> str:
    return repr(label) if {*label} & {*",'\""} else label


def _blocks(fit: Fitted, intervals: Intervals) -> Iterator[_Block]:
    model = _widened(fit.model, intervals.values) if intervals.is_posterior else fit.model
    shape = (fit.model.n_states, fit.y.shape[2], fit.y.shape[3])
    structure = parse_structure(model.structure).simplest_equivalent(*shape)
    sides = dict(zip(("row_cov", "col_cov"), structure.sides(*shape), strict=True))
    params = intervals.models[-1] if intervals.is_posterior else fit.params
    for parameter in model.parameters:
        name, dims = parameter.name, parameter.dims
        if not model.n_free([parameter], *shape[1:]):
            continue
        if name in sides:
            yield from _covariance_blocks(parameter, intervals, sides[name])
            continue
        numbers = np.arange(fit.params[name].size).reshape(fit.params[name].shape)
        if term := model.terms.owner_of(name):
            numbers = term.entry_numbers(name, params)
        elif parameter in chain.PARAMETERS and fit.model.n_states > 1:
            # A model of the user's may have freed it.
            is_constant = np.ptp(intervals.values[name], axis=0) < _ROUNDING
            numbers[fit.is_fixed(name) & is_constant] = _LEFT_OUT
        yield _Block(name, dims, intervals.of_parameter(parameter), numbers)


def _widened(model: Model, values: dict[str, np.ndarray]) -> Model:
    """Return `model` without any sharing that its draws lack, as those of a user's model may."""
    draw = {name: x[-1] for name, x in values.items()}
    structure = Structure(*map(max, parse_structure(model.structure), structure_of(draw)))
    terms = Terms(term if term.is_obeyed_by(draw) else term.unshared() for term in model.terms)
    return model._replace(structure=structure.code, terms=terms)


def _covariance_blocks(parameter: Parameter, intervals: Intervals, side: Side) -> Iterator[_Block]:
    """Give one side's matrices, with their volume apart if it is shared otherwise than they are."""
    name, varies = parameter.name, VARYING in (side.shape, side.orientation)
    cov, states = intervals.values[name], np.arange(side.n_states)
    has_volume = side.volume != IDENTITY
    if has_volume and (side.shape == IDENTITY or varies != (side.volume == VARYING)):
        volume, numbers = volumes(cov)[..., None, None], states * (side.volume == VARYING)
        interval = Interval(*map(np.ravel, intervals.of_covariance(volume, has_volume)))
        yield _Block("volume", (STATE,), interval, numbers)
        name, cov, has_volume = f"{name}/volume", cov / volume, False
    if side.shape != IDENTITY:
        pairs = np.arange(side.size**2).reshape(side.size, -1)
        is_free = pairs == pairs.T if side.orientation == IDENTITY else pairs <= pairs.T
        numbers = pairs + varies * pairs.size * states[:, None, None]
        interval = intervals.of_covariance(cov, has_volume)
        yield _Block(name, parameter.dims, interval, np.where(is_free, numbers, _LEFT_OUT))
