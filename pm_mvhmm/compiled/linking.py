"""Calling a kernel that was compiled on its own, as one would call a C library.

Numba otherwise compiles all that a function could call, and optimises it again in every caller.
A kernel that is linked is compiled once, and only when something needs it. It declares the types of
its arguments with the annotations below, numbers, and named tuples of those.
"""

import ctypes
from collections.abc import Callable, Iterable
from functools import cache
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pm_mvhmm.compiled.calls import for_subroutines
from pm_mvhmm.compiled.jit import kernel

Indices = Annotated[np.ndarray, types.int64[::1]]
Mask = Annotated[np.ndarray, types.boolean[::1]]
Array1 = Annotated[np.ndarray, types.float64[::1]]
Array2 = Annotated[np.ndarray, types.float64[:, ::1]]
Array3 = Annotated[np.ndarray, types.float64[:, :, ::1]]
Array4 = Annotated[np.ndarray, types.float64[:, :, :, ::1]]

_Function = TypeVar("_Function", bound=Callable[..., Any])

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}

_LINKED: dict[Any, tuple[Any, str]] = {}  # the kernel and the symbol of each `linked` function


def linked(function: _Function) -> _Function:
    """Mark a function that kernels call only for some data. Python must `link` it before that."""
    symbol = f"{function.__module__}.{function.__name__}"
    call = _caller(_signature(function), symbol)
    _LINKED[call] = kernel(function, for_python=False), symbol
    return cast(_Function, call)


@cache
def link(*functions: Callable[..., Any]) -> None:
    """Compile `linked` functions, or load them from the cache, so that kernels may call them."""
    for compiled, symbol in map(_LINKED.__getitem__, functions):
        _address_variable(symbol).value = address_of(compiled)


def address_of(compiled: Any) -> int:
    """Compile an annotated kernel, and return its address, which holds in this process only."""
    if not compiled.targetoptions["no_cpython_wrapper"]:
        raise TypeError("A kernel that is `for_python` takes its arguments in another way.")
    return _compile(compiled, _signature(compiled.py_func))[1]


def call_by_address(prototype: Callable[..., Any]) -> Callable[..., Any]:
    """Return ``call(address, *arguments)``, for any kernel that is annotated as `prototype` is."""
    return _caller(_signature(prototype))


def call_by_name(compiled: Any, symbol: str, ndims: list[int]) -> Callable[..., Any]:
    """Return a function for Numba code that passes C-contiguous ``float64`` arrays to a kernel.

    Code that uses it may be cached: it holds only the `symbol`, which is bound here.
    """
    signature, _address_variable(symbol).value = _compile(compiled, float_arrays(ndims))
    # The kernel only reads them, and compiled code passes every array alike.
    read_only = (array.copy(readonly=True) for array in signature.args)
    return _caller(signature.return_type(*read_only), symbol, is_for_python=True)


def float_arrays(ndims: Iterable[int]) -> tuple[Any, ...]:
    """Return Numba's types of C-contiguous ``float64`` arrays."""
    return tuple(types.Array(types.float64, ndim, "C") for ndim in ndims)


@cache
def _address_variable(symbol: str) -> ctypes.c_int64:
    """Return the variable that compiled code knows as `symbol`. It holds a kernel's address."""
    variable = ctypes.c_int64(0)
    binding.add_symbol(symbol, ctypes.addressof(variable))
    return variable


def _compile(compiled: Any, signature: Any) -> tuple[Any, int]:
    compiled.compile(signature)
    result = compiled.overloads[getattr(signature, "args", signature)]
    return result.signature, result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def _signature(function: Callable[..., Any]) -> Any:
    *arguments, result = _annotated_types(function)
    return result(*arguments)


def numba_type(hint: Any) -> Any:
    """Return the type that an annotation stands for."""
    if hasattr(hint, "_fields"):
        return types.BaseTuple.from_types(_annotated_types(hint), hint)
    return _SCALARS.get(hint) or hint.__metadata__[0]


def _annotated_types(owner: Any) -> list[Any]:
    return [numba_type(hint) for hint in get_type_hints(owner, include_extras=True).values()]


def _caller(signature: Any, symbol: str = "", is_for_python: bool = False) -> Callable[..., Any]:
    """Return what calls the kernel whose address is in `symbol`, or else is the first argument."""
    result, arguments = signature.return_type, signature.args
    expected = arguments if symbol else (types.int64, *arguments)
    if symbol:
        _address_variable(symbol)  # Cached code can be loaded only once this exists.

    def generate(context: Any, builder: Any, _: Any, packed: Any) -> Any:
        own = context if is_for_python else for_subroutines(context)
        convention, values = own.call_conv, cgutils.unpack_tuple(builder, packed[0])
        if symbol and symbol not in builder.module.globals:
            ir.GlobalVariable(builder.module, ir.IntType(64), symbol)
        address = builder.load(builder.module.globals[symbol]) if symbol else values.pop(0)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
            convention.return_user_exc(builder, RuntimeError, (f"{symbol} is not linked.",))
        kind = convention.get_function_type(result, arguments)
        pointer = builder.inttoptr(address, kind.as_pointer())
        status, returned = convention.call_function(builder, pointer, result, arguments, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return returned

    @intrinsic
    def call(typing: Any, *given: Any) -> Any:
        fits = len(given) == len(expected) and all(map(typing.can_convert, given, expected))
        return (result(types.StarArgTuple.from_types(expected)), generate) if fits else None

    return call
