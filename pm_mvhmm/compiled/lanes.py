"""A vector of `WIDTH` floats that kernels compute with as if it were one number.

Numba vectorises a loop only when it can rule out aliasing, and then goes through memory at every
step. `Lanes` stay in registers, and LLVM splits them to suit the processor. They support
``+ - * /`` with each other and with numbers, and ``<`` and ``>``, which give 1.0 or 0.0.
The functions here work inside kernels only, and check no bounds. `exp` and `log` are accurate to a
few units in the last place; Numba's own are scalar.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, Final, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pm_mvhmm.compiled.arrays import entry_address, index_values
from pm_mvhmm.compiled.jit import inlined

WIDTH: Final = 16

Lanes: TypeAlias = Any

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_POSITIONS = ir.VectorType(ir.IntType(32), WIDTH)
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023

_LOG_2 = math.log(2)
# log 2 in two parts, the first short enough that its product with an exponent is exact.
_LOG_2_HEAD = 0.693359375
_LOG_2_TAIL = -2.1219444005469058e-4
_ROUNDER = 1.5 * 2.0**52
_EXP_SERIES = np.array([1 / math.factorial(n) for n in reversed(range(13))])
_ATANH_SERIES = np.array([1 / (2 * n + 1) for n in reversed(range(10))])


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_LANES = _LanesType()


def _vector(context: Any, builder: Any, value: Any, value_type: Any) -> Any:
    """Return `value` as a vector: a number is repeated in every lane."""
    if value_type == _LANES:
        return value
    number = context.cast(builder, value, value_type, types.float64)
    first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _POSITIONS(None))


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Make Numba's code generator from one that takes a builder and vectors."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        typed = zip(args, signature.args, strict=True)
        return emit(builder, *(_vector(context, builder, *pair) for pair in typed))

    return generate


def _define_operator(symbols: list[Any], emit: Callable[..., Any]) -> None:
    def result_type(left: Any, right: Any) -> Any:
        return _LANES if _LANES in (left, right) else None

    for symbol in symbols:
        type_callable(symbol)(lambda context: result_type)
        for operands in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
            lower_builtin(symbol, *operands)(_lanewise(emit))


_FUSE = ("contract",)
_define_operator([operator.add, operator.iadd], lambda b, x, y: b.fadd(x, y, flags=_FUSE))
_define_operator([operator.sub, operator.isub], lambda b, x, y: b.fsub(x, y, flags=_FUSE))
_define_operator([operator.mul, operator.imul], lambda b, x, y: b.fmul(x, y, flags=_FUSE))
_define_operator([operator.truediv], lambda b, x, y: b.fdiv(x, y))
_define_operator([operator.lt], lambda b, x, y: b.uitofp(b.fcmp_ordered("<", x, y), _FLOATS))
_define_operator([operator.gt], lambda b, x, y: b.uitofp(b.fcmp_ordered(">", x, y), _FLOATS))


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """Repeat a number in every lane."""
    return _LANES(number), _lanewise(lambda builder, x: x)


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """Return 0, 1, 2 and so on."""
    return _LANES(), _lanewise(lambda builder: _FLOATS([float(i) for i in range(WIDTH)]))


@intrinsic
def where(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Take `chosen` in the lanes where `condition` is not zero."""

    def emit(builder: Any, mask: Any, x: Any, y: Any) -> Any:
        return builder.select(builder.fcmp_ordered("!=", mask, _FLOATS(None)), x, y)

    return _LANES(condition, chosen, otherwise), _lanewise(emit)


@intrinsic
def maximum(typing: Any, left: Any, right: Any) -> Any:
    """Take the larger in each lane. A NaN in `left` is kept."""
    return _LANES(left, right), _lanewise(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), y, x))


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """Add up the lanes, pairwise."""

    def emit(builder: Any, x: Any) -> Any:
        for level in reversed(range(WIDTH.bit_length() - 1)):
            partners = _POSITIONS([i ^ (1 << level) for i in range(WIDTH)])
            x = builder.fadd(x, builder.shuffle_vector(x, x, partners))
        return builder.extract_element(x, ir.IntType(32)(0))

    return types.float64(lanes), _lanewise(emit)


@intrinsic
def power_of_two(typing: Any, exponent: Any) -> Any:
    """Return 2ⁿ, for whole n from −1022 to 1023."""

    def emit(builder: Any, n: Any) -> Any:
        # Adding 2⁵² leaves the biased exponent in the lowest bits.
        biased = builder.fadd(n, _FLOATS(2.0**_MANTISSA_BITS + _EXPONENT_BIAS))
        bits = builder.shl(builder.bitcast(biased, _INTEGERS), _INTEGERS(_MANTISSA_BITS))
        return builder.bitcast(bits, _FLOATS)

    return _LANES(exponent), _lanewise(emit)


@intrinsic
def floor_log2(typing: Any, lanes: Any) -> Any:
    """Return the binary exponent of positive, normal floats."""

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS(_MANTISSA_BITS))
        exponent = builder.sitofp(builder.trunc(biased, _POSITIONS), _FLOATS)
        return builder.fsub(exponent, _FLOATS(float(_EXPONENT_BIAS)))

    return _LANES(lanes), _lanewise(emit)


def _is_float_table(array: Any, index: Any) -> bool:
    n_indices = len(index) if isinstance(index, types.BaseTuple) else 1
    return (array.dtype, array.layout, array.ndim) == (types.float64, "C", n_indices)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    indices = index_values(context, builder, args[1], signature.args[1])
    return builder.bitcast(entry_address(builder, args[0], indices), _FLOATS.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Read `WIDTH` consecutive floats of a C-contiguous array, from ``array[index]`` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8, typ=_FLOATS)

    return (_LANES(array, index), generate) if _is_float_table(array, index) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write `WIDTH` consecutive floats of a C-contiguous array, from ``array[index]`` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = _vector(context, builder, args[2], signature.args[2])
        builder.store(value, _address(context, builder, signature, args), align=8)

    return (types.void(array, index, lanes), generate) if _is_float_table(array, index) else None


@inlined
def exp(x: Lanes) -> Lanes:
    """Return eˣ, for x from −700 to 700."""
    n = (x * (1 / _LOG_2) + _ROUNDER) - _ROUNDER
    rest = (x - n * _LOG_2_HEAD) - n * _LOG_2_TAIL
    series, square = splat(_EXP_SERIES[0]), rest * rest
    for i in range(1, len(_EXP_SERIES), 2):  # Two terms at a time, so that fewer steps must wait.
        series = series * square + (_EXP_SERIES[i] * rest + _EXP_SERIES[i + 1])
    return series * power_of_two(n)


@inlined
def log(x: Lanes) -> Lanes:
    """Return log x, for x from 1e-300 to 1e300."""
    n = floor_log2(x * math.sqrt(2))
    near_one = x * power_of_two(0.0 - n)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    series = splat(_ATANH_SERIES[0])
    for i in range(1, len(_ATANH_SERIES)):
        series = series * (ratio * ratio) + _ATANH_SERIES[i]
    return n * _LOG_2 + 2.0 * ratio * series
