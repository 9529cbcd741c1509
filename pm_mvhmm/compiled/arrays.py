"""Short LLVM code to make C-contiguous arrays, and to find their parts."""

from typing import Any, Final

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

CACHE_LINE: Final = 64  # bytes

# The fields of Numba's arrays.
OWNER, PARENT, SIZE, ITEMSIZE, DATA, SHAPE, STRIDES = range(7)


def entry_address(builder: Any, array: Any, indices: list[Any]) -> Any:
    """Return the address of an entry."""
    offset, *others = indices
    for axis, index in enumerate(others, 1):
        length = builder.extract_value(array, [SHAPE, axis])
        offset = builder.add(builder.mul(offset, length, flags=["nsw"]), index, flags=["nsw"])
    return builder.gep(builder.extract_value(array, DATA), [offset], inbounds=True)


def index_values(context: Any, builder: Any, index: Any, index_type: Any) -> list[Any]:
    """Return a whole number, or each of a tuple of them, as an offset."""
    if not isinstance(index_type, types.BaseTuple):
        return [context.cast(builder, index, index_type, types.intp)]
    return [
        context.cast(builder, builder.extract_value(index, i), kind, types.intp)
        for i, kind in enumerate(index_type)
    ]


def subarray(context: Any, builder: Any, array: Any, indices: list[Any], kind: Any) -> Any:
    """Return the view, of type `kind`, that `indices` of the first axes pick."""
    shape = [builder.extract_value(array, [SHAPE, len(indices) + i]) for i in range(kind.ndim)]
    data = entry_address(builder, array, indices + [cgutils.intp_t(0)] * kind.ndim)
    view = _header(context, builder, kind, shape)
    view = builder.insert_value(view, builder.extract_value(array, OWNER), OWNER)
    return builder.insert_value(view, data, DATA)


def array_at(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """Return an array of the memory at `data`, which something else must keep alive."""
    array = _header(context, builder, kind, shape)
    return builder.insert_value(array, builder.bitcast(data, array.type.elements[DATA]), DATA)


def _header(context: Any, builder: Any, kind: Any, shape: list[Any]) -> Any:
    """Return an array of this `shape` that has no memory yet."""
    itemsize = cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    array, size = context.get_value_type(kind)(None), cgutils.intp_t(1)
    for axis in reversed(range(kind.ndim)):
        array = builder.insert_value(array, shape[axis], [SHAPE, axis])
        array = builder.insert_value(array, builder.mul(size, itemsize), [STRIDES, axis])
        size = builder.mul(size, shape[axis])
    return builder.insert_value(builder.insert_value(array, size, SIZE), itemsize, ITEMSIZE)


def allocated(context: Any, builder: Any, kind: Any, shape: list[Any], clears: bool = False) -> Any:
    """Return a new array."""
    array = _header(context, builder, kind, shape)
    n_bytes = builder.mul(*(builder.extract_value(array, i) for i in (SIZE, ITEMSIZE)))
    with cgutils.if_unlikely(builder, cgutils.is_neg_int(builder, n_bytes)):
        context.call_conv.return_user_exc(builder, ValueError, ("A size is negative.",))
    owner = context.nrt.meminfo_alloc_aligned(builder, n_bytes, CACHE_LINE)
    data = context.nrt.meminfo_data(builder, owner)
    if clears:
        cgutils.memset(builder, data, n_bytes, 0)
    data = builder.bitcast(data, array.type.elements[DATA])
    return builder.insert_value(builder.insert_value(array, owner, OWNER), data, DATA)


def _allocator(clears: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = index_values(context, builder, args[0], signature.args[0])
        return allocated(context, builder, signature.return_type, shape, clears)

    @intrinsic
    def allocate(typing: Any, shape: Any, dtype: Any = None) -> Any:
        entry = types.float64 if dtype is None else dtype.instance_type
        ndim = len(shape) if isinstance(shape, types.BaseTuple) else 1
        return types.Array(entry, ndim, "C")(shape, dtype or types.Omitted(None)), generate

    return allocate


#: What stands for NumPy's function of this name in a kernel. The arrays begin on a cache line.
ALLOCATORS: Final = {"empty": _allocator(clears=False), "zeros": _allocator(clears=True)}
