"""What a model needs to know of a chunked panel before it is fitted: a sample, and some totals.

The checks and the search see only the sample. So besides units that are drawn at random, it has
*witnesses*: the first unit with each cell and each known state, a few with each level of a
covariate, and a few with its extremes.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Final, NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.model.chain import INITIAL, occasions_read
from pm_mvhmm.model.constraints import Constraints, count_unused_states, warn_of_unused_states
from pm_mvhmm.model.design import Design, Specified, specify_with, terms_asked_for, warn_of_extent
from pm_mvhmm.model.extent import Extent
from pm_mvhmm.model.slopes import last_times
from pm_mvhmm.model.term import Term
from pm_mvhmm.model.term_set import Terms
from pm_mvhmm.panel import marks
from pm_mvhmm.panel.checks import as_fittable_panel, reject_infinities
from pm_mvhmm.panel.chunks import Chunks, Slab, added
from pm_mvhmm.panel.covariates import any_within, covariate_values, is_missing
from pm_mvhmm.panel.new_data import refuse_fills

_SAMPLE_MATRICES: Final = 16_000
_MATRICES_PER_CELL: Final = 200
# A few long series would hold that many matrices, but say little of how units differ.
_LEAST_UNITS: Final = 256
_MOST_VALUES: Final = 2**22
# The units take turns among so many groups, each with its own witnesses of a covariate. With only
# one, two rare levels that share a unit would seem collinear.
_N_GROUPS: Final = 7


class Survey(NamedTuple):
    """A chunked panel, as ECM takes it."""

    chunks: Chunks
    extent: Extent
    size: float  # the weight of the occasions with a scored cell
    cell_weights: np.ndarray  # (row, col) that of each cell's scored values


class _FirstLook(NamedTuple):
    witnesses: dict[Any, tuple[float, int]]  # for each thing to show, a rank and the unit with it
    n_matrices: int  # with a scored cell and a weight
    weight: float  # of the observed units that have any
    n_weighted: int

    def joined(self, other: "_FirstLook") -> "_FirstLook":
        both = other.witnesses | self.witnesses
        best = {key: min(own, other.witnesses.get(key, own)) for key, own in both.items()}
        return _FirstLook(best, *map(added, self[1:], other[1:]))


def specify_chunked(
    y: xr.DataArray, sizes: list[int], several: Any, scheduling: dict[str, Any], **arguments: Any
) -> tuple[xr.DataArray, Specified, Survey]:
    """Do as `specify` on a sample of the chunked panel `y`, with the levels and centres of all.

    The sample comes first.
    """
    asked = terms_asked_for(arguments, several)
    weights, known = Constraints.coordinates_in(arguments)
    chunks = Chunks(y, [*asked[-1].names, *filter(None, (weights, known))])
    chunks.send_labels(**scheduling)
    looking = partial(
        _look, asked[-1], Constraints(None, known, arguments["chain_start"], weights), max(sizes)
    )
    first = chunks.gather(looking, _FirstLook.joined, **scheduling)
    sample = as_fittable_panel(y[_units_of_sample(y, first)].compute(**scheduling))

    constraints = Constraints.asked_for(sample, sizes, arguments)
    if constraints.are_sampled:
        constraints = constraints._replace(weight_unit=first.weight / first.n_weighted)
    try:
        found = specify_with(sample, asked, constraints, max(sizes))
    except ValueError as error:
        error.add_note(f"That was found on a sample of {len(sample):,} of the {len(y):,} units.")
        raise
    counting = partial(_count, found.design, found.constraints, max(sizes), sample)
    extent, size, cell_weights, n_unused, sums = chunks.gather(counting, added, **scheduling)
    warn_of_extent(extent)
    warn_of_unused_states(n_unused)

    shifts = {name: total / weight for name, (total, weight) in sums.items()}
    terms = [
        Terms(replace(t, centre=t.centre + shifts[t.name][: t.size]) for t in own)
        for own in found.terms
    ]
    design = Design.of(terms[-1])
    found = found._replace(terms=terms, design=design, regressors=design.apply(found.panel)[1])
    return sample, found, Survey(chunks, extent, size, cell_weights)


def _look(terms: Terms, constraints: Constraints, n_states: int, slab: Slab) -> _FirstLook:
    reject_infinities(slab.y)
    y, weights = constraints.marked(slab.y, n_states), np.ones(len(slab.y))
    if constraints.weights is not None:
        weights = marks.read_weights(y, constraints.weights)
    has_weight = (weights > 0)[:, None, None, None]
    scored = Design.of(terms).scored_cells(y)
    witnesses = {
        key: (rank, slab.units.start + int(unit))
        for key, rank, unit in _witnesses(y, terms, scored, has_weight, slab.units.start)
    }
    counted = weights[(~np.isnan(y.to_numpy()) & has_weight).any(axis=(1, 2, 3))]
    n_matrices = int((scored & has_weight).any(axis=(2, 3)).sum())
    return _FirstLook(witnesses, n_matrices, counted.sum(), len(counted))


def _witnesses(
    y: xr.DataArray, terms: Terms, scored: np.ndarray, has_weight: np.ndarray, first: int
) -> Iterator[tuple[Any, float, Any]]:
    """Yield what a unit shows, a rank among all that show it, and the unit.

    The slab `y` begins at the `first` unit of the panel.
    """
    for kind, cells in enumerate([~np.isnan(y.to_numpy()), scored, scored & has_weight]):
        has_cell = cells.any(axis=1).reshape(len(y), -1)
        for cell in np.flatnonzero(has_cell.any(axis=0)).tolist():
            yield (kind, cell), 0.0, has_cell[:, cell].argmax()
    if (known := marks.known_of(y, scored)) is not None:
        known = np.where(has_weight[..., 0, 0], known, marks.UNKNOWN)
        for state, place in zip(*np.unique(known, return_index=True), strict=True):
            yield ("known", int(state)), 0.0, place // known.shape[1]
    for term in terms:
        needed = scored if term.target == "mean" else occasions_read(term.target, y, scored)
        for name in term.names:
            values = covariate_values(last_times(y, scored)[:, : needed.shape[1]], name)
            for kind, counts in enumerate([needed, needed & has_weight]):
                is_used = any_within(counts, (0, *values.shape[1:])) & ~is_missing(values)
                units, used = is_used.nonzero()[0], np.broadcast_to(values, is_used.shape)[is_used]
                groups = (first + units) % _N_GROUPS
                for group in np.unique(groups).tolist():
                    for shown, rank, at in _levels_or_extremes(used[groups == group]):
                        yield (
                            (term.name, name, kind, group, shown),
                            rank,
                            units[groups == group][at],
                        )


def _levels_or_extremes(values: np.ndarray) -> list[tuple[Any, float, Any]]:
    """List each of them, with its rank and its first place."""
    if values.dtype.kind == "f":
        return [(-1, values.min(), values.argmin()), (+1, -values.max(), values.argmax())]
    levels, places = np.unique(values, return_index=True)
    return [(str(level), 0.0, place) for level, place in zip(levels, places, strict=True)]


def _units_of_sample(y: xr.DataArray, first: _FirstLook) -> np.ndarray:
    """Choose them from the panel alone, so that neither its chunks nor a seed change them."""
    n_matrices = max(_SAMPLE_MATRICES, _MATRICES_PER_CELL * math.prod(y.shape[2:]))
    count = max(n_matrices * len(y) // max(first.n_matrices, 1), _LEAST_UNITS)
    count = min(count, max(_MOST_VALUES, n_matrices * y[0, 0].size) // y[0].size + 1, len(y))
    drawn = np.random.default_rng(0).choice(len(y), count, replace=False, shuffle=False)
    return np.union1d(drawn, [unit for _, unit in first.witnesses.values()]).astype(int)


def _count(
    design: Design, constraints: Constraints, n_states: int, sample: xr.DataArray, slab: Slab
) -> tuple[Any, ...]:
    """Check a slab beside the `sample`, and return its part of the totals."""
    refuse_fills(slab.y, sample, design.terms.names)
    y = constraints.marked(slab.y, n_states)
    scored, regressors = design.apply(y)
    weights = ~np.isnan(scored.to_numpy()) * marks.weights_of(y)[:, None, None, None]
    sums = {t.name: _sums(t, regressors.of_term(t), scored, weights) for t in design.terms}
    size, n_unused = weights.max(axis=(2, 3)).sum(), count_unused_states(y, scored, constraints)
    return Extent.of(y, scored, constraints), size, weights.sum(axis=(0, 1)), n_unused, sums


def _sums(
    term: Term, values: Any, scored: xr.DataArray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted sums of a term's centred regressors where they count, and the weights."""
    if term.target != "mean":
        is_read = occasions_read(term.target, scored)[:, :, 0]
        is_read = is_read.any(axis=1, keepdims=True) if term.target == INITIAL.name else is_read
        weights = is_read * marks.weights_of(scored)[:, None, None]
        return (weights * values).sum(axis=(0, 1)), weights.sum()
    sums, pooled = np.empty((2, len(values), *scored.shape[2:])), {}
    for at, x in enumerate(values):
        if x.shape not in pooled:
            used = weights.max(axis=tuple(a for a in (2, 3) if x.shape[a] == 1), keepdims=True)
            pooled[x.shape] = used.sum(
                axis=tuple(a for a in (0, 1) if x.shape[a] == 1), keepdims=True
            )
        sums[:, at] = [
            np.broadcast_to((each * pooled[x.shape]).sum(axis=(0, 1)), sums.shape[2:])
            for each in (x, 1)
        ]
    return sums[0], sums[1]
