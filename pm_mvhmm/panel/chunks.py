"""A panel that is backed by Dask, and work on its units a few at a time.

Dask is imported only once there is such a panel.
"""

import math
import uuid
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any, Final, NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.panel.dims import PANEL_DIMS, UNIT
from pm_mvhmm.support.memory import format_size

_LARGEST_CHUNK: Final = 2**30  # bytes
_SLAB_VALUES: Final = 2**19


class Slab(NamedTuple):
    """A few units of one chunk, in memory. Work on them needs little room, whatever the chunk."""

    y: xr.DataArray
    units: slice  # of the whole panel


def by_unit(y: xr.DataArray) -> xr.DataArray:
    """Return the chunked panel `y` with whole series in each chunk, and no chunk empty."""
    y = y.chunk({UNIT: tuple(filter(None, y.data.chunks[0]))} | dict.fromkeys(PANEL_DIMS[1:], -1))
    if (size := 8 * math.prod(y.data.chunksize)) > _LARGEST_CHUNK:
        raise ValueError(
            f"A chunk of y has {y.data.chunksize[0]:,} units, whose whole series take "
            f"{format_size(size)}. Store the panel in chunks of fewer units, of about 50 MB with "
            "all their times and cells. Or if it fits in memory, pass y.compute()."
        )
    return y


class Chunks:
    """The chunks of the panel `y`, each with its part of the coordinates `names`."""

    def __init__(self, y: xr.DataArray, names: Iterable[str]) -> None:
        import dask.array

        self.y, coords, names = y, y.coords.to_dataset(), set(names)
        if names <= set(coords.coords):  # Otherwise an error is coming, which lists them all.
            coords = coords.drop_vars(set(coords.coords) - names - set(coords.xindexes))
        self._lazy = {n: x for n, x in coords.variables.items() if x.chunks and UNIT in x.dims}
        coords, edges = coords.drop_vars(self._lazy).compute(), np.cumsum([0, *y.data.chunks[0]])
        labels = np.empty(len(edges) - 1, object)
        for at, first in enumerate(edges[:-1].tolist()):
            labels[at] = first, coords.isel({UNIT: slice(first, edges[at + 1])})
        self._labels = dask.array.from_array(labels, 1, name=f"labels-{uuid.uuid4().hex}")

    def send_labels(self, **scheduling: Any) -> None:
        """Leave the coordinates that are in memory with the workers, so that they travel once."""
        self._labels = self._labels.persist(**scheduling)

    def map(
        self, work: Callable[[Slab], Any], join: Callable[[Any, Any], Any] | None = None
    ) -> Any:
        """Return a Dask array of objects: each chunk's slabs' results, listed or joined."""
        import dask.array

        indexed: list[Any] = [self._labels, (UNIT,), self.y.data, PANEL_DIMS]
        for coord in self._lazy.values():
            chunks = dict.fromkeys(coord.dims, -1) | {UNIT: self.y.data.chunks[0]}
            indexed += [coord.chunk(chunks).data, coord.dims]
        described = {name: (coord.dims, coord.attrs) for name, coord in self._lazy.items()}
        task = partial(_on_chunk, work, join, described)
        return dask.array.blockwise(
            task,
            (UNIT,),
            *indexed,
            name=f"pm-mvhmm-{uuid.uuid4().hex}",
            adjust_chunks={UNIT: (1,) * len(self._labels)},
            align_arrays=False,
            concatenate=True,
            meta=np.empty(0, object),
        )

    def gather(
        self, work: Callable[[Slab], Any], join: Callable[[Any, Any], Any], **scheduling: Any
    ) -> Any:
        """Compute the `work` of every slab, and `join` the results in order."""
        return joined(self.map(work, join), join, **scheduling)


def _on_chunk(
    work: Callable[[Slab], Any],
    join: Callable[[Any, Any], Any] | None,
    described: dict[Any, Any],
    labels: np.ndarray,
    values: np.ndarray,
    *lazy: np.ndarray,
) -> np.ndarray:
    first, coords = labels[0]
    y = xr.DataArray(values, coords.coords, PANEL_DIMS)
    pairs = zip(described.items(), lazy, strict=True)
    y = y.assign_coords({name: (dims, data, attrs) for (name, (dims, attrs)), data in pairs})
    step = max(_SLAB_VALUES // math.prod(y.shape[1:]), 1)
    results = (
        _on_slab(work, Slab(y[at : at + step], slice(first + at, first + min(at + step, len(y)))))
        for at in range(0, len(y), step)
    )
    return _boxed(reduce(join, results) if join else list(results))


def _on_slab(work: Callable[[Slab], Any], slab: Slab) -> Any:
    try:
        return work(slab)
    except ValueError as error:
        error.add_note(
            f"That counts only y[{slab.units.start}:{slab.units.stop}]. Other units of this "
            "chunked panel may have the same fault."
        )
        raise


def _boxed(value: Any) -> np.ndarray:
    box = np.empty(1, object)
    box[0] = value
    return box


def map_objects(objects: Any, work: Callable[[Any], Any]) -> Any:
    """Apply `work` to each chunk's object, lazily."""
    name = f"pm-mvhmm-{uuid.uuid4().hex}"
    return objects.map_blocks(partial(_on_object, work), name=name, meta=np.empty(0, object))


def _on_object(work: Callable[[Any], Any], box: np.ndarray) -> np.ndarray:
    return _boxed(work(box[0]))


def joined(objects: Any, join: Callable[[Any, Any], Any], **scheduling: Any) -> Any:
    """Compute the chunks' objects, and `join` them in a tree whose shape no failure changes."""
    import dask.array

    step = partial(_join_boxes, join)
    tree = dask.array.reduction(
        objects,
        step,
        step,
        keepdims=True,
        dtype=object,
        name="pm-mvhmm-sum",
        meta=np.empty(0, object),
    )
    return tree.compute(**scheduling)[0]


def _join_boxes(join: Callable[[Any, Any], Any], boxes: np.ndarray, **_: Any) -> np.ndarray:
    return _boxed(reduce(join, boxes)) if len(boxes) else boxes


def added(one: Any, other: Any) -> Any:
    """Add up two records of numbers and arrays, which may be nested. None stands for zeros."""
    if one is None or other is None:
        return other if one is None else one
    if isinstance(one, dict):
        return {name: added(one[name], other[name]) for name in one}
    if isinstance(one, tuple | list):
        return getattr(one, "_make", type(one))(map(added, one, other))
    return one + other
