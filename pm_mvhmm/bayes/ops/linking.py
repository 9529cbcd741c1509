"""Calling a kernel from PyTensor's Numba backend by name, as one would call a C library.

Numba otherwise copies a callee's code into its caller and optimises it again, at each of the
several levels at which PyTensor and nutpie wrap a graph. That takes minutes for every new model.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def call_by_name(kernel: Any, symbol: str, ndims: list[int]) -> Callable[..., Any]:
    """Return a function for Numba code that passes a tuple of ``float64`` arrays to `kernel`.

    The arrays must be C-contiguous. Code that uses it may be cached: it holds only the `symbol`,
    which this function binds in the present process.
    """
    arguments = tuple(types.Array(types.float64, ndim, "C") for ndim in ndims)
    kernel.compile(arguments)
    compiled = kernel.overloads[arguments]
    result = compiled.signature.return_type
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    binding.add_symbol(symbol, address)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        kind = convention.get_function_type(result, arguments)
        function = cgutils.get_or_insert_function(builder.module, kind, symbol)
        arrays = cgutils.unpack_tuple(builder, values[0])
        status, returned = convention.call_function(builder, function, result, arguments, arrays)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return returned

    @intrinsic
    def call(typing: Any, arrays: Any) -> Any:
        return (result(arrays), generate) if tuple(arrays) == arguments else None

    return call
