"""A record of arrays as one vector of floats, which a sampler can pass to a kernel, and quickly.

The vector starts with each number of the record, and with the place and the shape of each array.
The arrays' own bytes follow. A record is a named tuple, annotated as `linking` describes.
"""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any, TypeVar

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pm_mvhmm.compiled.arrays import CACHE_LINE, DATA, SHAPE, allocated, array_at
from pm_mvhmm.compiled.linking import numba_type
from pm_mvhmm.compiled.matrices import aligned

_Record = TypeVar("_Record")

_LINE = CACHE_LINE // 8  # floats
_NAMED: dict[str, np.ndarray] = {}  # Compiled code holds their addresses, so they must last.


def flattened(record: Any) -> np.ndarray:
    """Return the vector that `reader_of` turns into `record` again."""
    leaves = list(_leaves(record, numba_type(type(record))))
    end = sum(1 + np.ndim(leaf) for leaf in leaves)
    table, arrays = [], []
    for leaf in leaves:
        if not isinstance(leaf, np.ndarray):
            table.append(leaf)
            continue
        start = -(-end // _LINE) * _LINE
        table += [start, *leaf.shape]
        arrays.append((start, leaf))
        end = start + leaf.size
    vector = aligned(1, end)[0]
    vector.fill(0)
    vector[: len(table)] = table
    for start, array in arrays:
        vector[start : start + array.size].view(array.dtype)[:] = array.ravel()
    return vector


def _leaves(value: Any, kind: Any) -> Iterator[Any]:
    if isinstance(kind, types.BaseTuple):
        for part, its_kind in zip(value, kind, strict=True):
            yield from _leaves(part, its_kind)
    elif isinstance(kind, types.Array):
        if np.ndim(value) != kind.ndim:  # The kernel would read the rest of the table wrongly.
            raise TypeError(f"A record has {np.ndim(value)} axes in the place of {kind}.")
        yield np.asarray(value, kind.dtype.name)
    else:
        yield float(value)


def reader_of(record: type[_Record]) -> Callable[[np.ndarray], _Record]:
    """Return a function for kernels that inverts `flattened`. Its arrays are views."""
    record_type = numba_type(record)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, places = builder.extract_value(args[0], DATA), count()

        def number(kind: Any) -> Any:
            entry = builder.load(builder.gep(data, [cgutils.intp_t(next(places))]))
            return context.cast(builder, entry, types.float64, kind)

        def value(kind: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [value(each) for each in kind])
            if not isinstance(kind, types.Array):
                return number(kind)
            start, *shape = (number(types.intp) for _ in range(1 + kind.ndim))
            return array_at(context, builder, kind, builder.gep(data, [start]), shape)

        return value(record_type)

    return intrinsic(lambda typing, vector: (record_type(vector), generate))


def writer_of(record: type[_Record]) -> Callable[[_Record], np.ndarray]:
    """Return a function for kernels that does as `flattened`, but leaves the arrays where they are.

    Its vector is of use in this process only, and only while something keeps those alive.
    """
    record_type, vector_type = numba_type(record), types.float64[::1]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        numbers: list[tuple[Any, Any]] = []

        def gather(value: Any, kind: Any) -> None:
            if isinstance(kind, types.BaseTuple):
                for at, each in enumerate(kind):
                    gather(builder.extract_value(value, at), each)
            elif isinstance(kind, types.Array):
                numbers.append((builder.extract_value(value, DATA), None))
                shape = cgutils.unpack_tuple(builder, builder.extract_value(value, SHAPE))
                numbers.extend((length, types.intp) for length in shape)
            else:
                numbers.append((value, kind))

        gather(args[0], record_type)
        vector = allocated(context, builder, vector_type, [cgutils.intp_t(len(numbers))])
        data = builder.extract_value(vector, DATA)
        for at, (number, kind) in enumerate(numbers):
            if kind is None:  # An array's place counts floats from the vector's own.
                gap = builder.sub(*(builder.ptrtoint(x, cgutils.intp_t) for x in (number, data)))
                number, kind = builder.sdiv(gap, cgutils.intp_t(8)), types.intp
            entry = context.cast(builder, number, kind, types.float64)
            builder.store(entry, builder.gep(data, [cgutils.intp_t(at)]))
        return vector

    return intrinsic(lambda typing, given: (vector_type(record_type), generate))


def vector_by_name(symbol: str, vector: np.ndarray) -> Callable[[], np.ndarray]:
    """Return a function for Numba code that gives the first `vector` that was called `symbol`.

    Code that uses it may be cached, even if each process has its own values, such as addresses.
    """
    binding.add_symbol(symbol, _NAMED.setdefault(symbol, vector).ctypes.data)
    kind = types.float64[::1]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if symbol not in builder.module.globals:
            ir.GlobalVariable(builder.module, ir.DoubleType(), symbol)
        data = builder.module.globals[symbol]
        return array_at(context, builder, kind, data, [cgutils.intp_t(len(vector))])

    return intrinsic(lambda typing: (kind(), generate))
