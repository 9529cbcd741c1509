"""How a subroutine gets its arguments, and how records are copied.

Numba takes a record apart for every call, to the last stride of each array. Hundreds of values are
slow to pass, and slower to compile. Here a record goes by its address, and an array goes whole.
"""

import copy
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils, datamodel


def for_subroutines(context: Any) -> Any:
    """Return a copy of Numba's `context` that declares and calls functions as subroutines."""
    own = copy.copy(context)
    own.get_arg_packer = partial(_Arguments, context)
    vars(own).pop("call_conv", None)  # Older versions of Numba cache it.
    return own


class _Arguments(datamodel.ArgPacker):
    def __init__(self, context: Any, kinds: Any) -> None:
        self._kinds = tuple(map(context.get_value_type, kinds))
        self._are_records = [isinstance(kind, types.BaseNamedTuple) for kind in kinds]

    @property
    def argument_types(self) -> tuple[Any, ...]:
        """LLVM's type of each argument."""
        return self._with_records(self._kinds, lambda kind: kind.as_pointer())

    def as_arguments(self, builder: Any, values: Any) -> Any:
        """Return what the caller passes."""
        return self._with_records(values, partial(_address, builder))

    def from_arguments(self, builder: Any, values: Any) -> Any:
        """Return what the subroutine works with."""
        return self._with_records(values, builder.load)

    def assign_names(self, arguments: Any, names: Any) -> None:
        """Leave the arguments without names."""

    def _with_records(self, values: Any, convert: Any) -> tuple[Any, ...]:
        pairs = zip(values, self._are_records, strict=True)
        return tuple(convert(value) if is_record else value for value, is_record in pairs)


class RecordBuilder(ir.IRBuilder):
    """A builder that copies a record as one block of memory, where LLVM would copy each value."""

    def insert_value(self, agg: Any, value: Any, idx: Any, name: str = "") -> Any:
        """Set a field. Numba takes apart whatever is returned, and puts it together again."""
        record = super().insert_value(agg, value, idx, name)
        if not isinstance(value, ir.ExtractValue) or value.aggregate.type != record.type:
            return record
        parts = _parts(record).items()
        is_same = parts and all(
            isinstance(x, ir.ExtractValue)
            and x.aggregate is value.aggregate
            and (*x.indices,) == at
            for at, x in parts
        )
        return value.aggregate if is_same else record

    def store(self, value: Any, ptr: Any, align: Any = None) -> Any:
        """Write `value` at `ptr`."""
        fields = getattr(value.type, "elements", ())
        if not any(isinstance(each, ir.LiteralStructType) for each in fields):
            return super().store(value, ptr, align)
        if not isinstance(value, ir.Constant):
            return _copy(self, ptr, _address(self, value))
        if value.constant is not None:
            return super().store(value, ptr, align)
        return cgutils.memset(self, ptr, cgutils.sizeof(self, ptr.type), 0)


class _Place(NamedTuple):
    """A part of a record in memory, which does not change while its value is in use."""

    record: Any
    indices: tuple[int, ...] = ()

    def address(self, builder: Any) -> Any:
        indices = [cgutils.int32_t(index) for index in (0, *self.indices)]
        return builder.gep(self.record, indices, inbounds=True)


def _address(builder: Any, value: Any) -> Any:
    block, place = builder.block, _place(builder.function, value)
    # That may have put instructions before the builder's position.
    if block.is_terminated:
        builder.position_before(block.terminator)
    else:
        builder.position_at_end(block)
    return place.address(builder)


def _place(function: Any, value: Any) -> _Place:
    """Find `value` in memory. If it is not there, copy it to the stack as soon as it is made."""
    if isinstance(value, ir.ExtractValue):
        if (part := _parts(value.aggregate).get(tuple(value.indices))) is not None:
            return _place(function, part)
        whole = _place(function, value.aggregate)
        return _Place(whole.record, (*whole.indices, *value.indices))
    if isinstance(value, ir.LoadInstr) and isinstance(value.operands[0], ir.Argument):
        return _Place(value.operands[0])
    if not hasattr(value, "on_stack"):
        value.on_stack = _Place(_copy_to_stack(function, value))
    return value.on_stack


def _copy_to_stack(function: Any, value: Any) -> Any:
    parts, builder = _parts(value), ir.IRBuilder()
    places = {at: _place(function, x) for at, x in parts.items() if _is_in_memory(x)}
    builder.position_at_start(function.entry_basic_block)
    room = builder.alloca(value.type)
    if isinstance(value, ir.Instruction):
        builder.position_after(value)
    if isinstance(value, ir.LoadInstr):
        _copy(builder, room, value.operands[0])
    elif not parts:
        builder.store(value, room)
    for at, part in parts.items():
        target = _Place(room, at).address(builder)
        if at in places:
            _copy(builder, target, places[at].address(builder))
        else:
            builder.store(part, target)
    return room


def _parts(value: Any) -> dict[tuple[int, ...], Any]:
    """Return the fields of a record that was put together from them all, or else nothing."""
    parts: dict[tuple[int, ...], Any] = {}
    while isinstance(value, ir.InsertValue) and len(value.indices) == 1:
        parts.setdefault(tuple(value.indices), value.value)
        value = value.aggregate
    return parts if len(parts) == len(value.type.elements) else {}


def _is_in_memory(value: Any) -> bool:
    is_read = isinstance(value, ir.ExtractValue | ir.LoadInstr)
    return is_read and isinstance(value.type, ir.Aggregate)


def _copy(builder: Any, to: Any, source: Any) -> None:
    cgutils.raw_memcpy(builder, to, source, cgutils.sizeof(builder, to.type), 1)
