"""Shorter LLVM code for what kernels do most: pass records of arrays, and read their entries.

The time to compile goes with the length of that code.
"""

from collections import defaultdict
from functools import cached_property
from typing import Any

from numba import types
from numba.core import analysis, cgutils, ir, lowering

from pm_mvhmm.compiled.arrays import SHAPE, SIZE, entry_address, index_values, subarray
from pm_mvhmm.compiled.calls import RecordBuilder, for_subroutines

_SELECTIONS = ("getattr", "getitem", "static_getitem", "exhaust_iter")
_ATTRIBUTES = {"shape": SHAPE, "size": SIZE}


def _is_plain_index(array: Any, index: Any) -> bool:
    """Whether `index` is whole numbers, none a negative literal, and `array` is C-contiguous."""
    if not (isinstance(array, types.Array) and array.layout == "C" and array.aligned):
        return False
    indices = index if isinstance(index, types.BaseTuple) else [index]
    return (
        array.dtype in (types.float64, types.int64)
        and len(indices) > 0
        and all(isinstance(i, types.Integer) for i in indices)
        and all(getattr(i, "literal_value", 0) >= 0 for i in indices)
    )


def _assigned_values(blocks: Any) -> dict[str, list[Any]]:
    values = defaultdict(list)
    for block in blocks.values():
        for assignment in block.find_insts(ir.Assign):
            values[assignment.target.name].append(assignment.value)
    return values


def _borrowed_variables(blocks: Any, typeof: Any) -> set[str]:
    """Return the variables that only ever hold an argument, or a part or a view of one."""

    def borrows(value: Any) -> bool:
        if isinstance(value, ir.Var):
            return value.name in borrowed
        if not isinstance(value, ir.Expr):
            return isinstance(value, ir.Arg)
        if value.op == "build_tuple":
            holding = [x for x in value.items if not isinstance(typeof(x.name), types.Number)]
            return all(item.name in borrowed for item in holding)
        if value.op not in _SELECTIONS or value.value.name not in borrowed:
            return False
        if isinstance(typeof(value.value.name), types.BaseTuple):
            return True
        if value.op in ("getattr", "exhaust_iter"):
            return False
        # A whole number or a slice gives a view. Another index may give a copy.
        index = value.index if value.op == "getitem" else value.index_var
        return bool(index) and isinstance(typeof(index.name), types.Integer | types.SliceType)

    borrowed: set[str] = set()
    others = {
        name: values
        for name, values in _assigned_values(blocks).items()
        if isinstance(typeof(name), types.Array | types.BaseTuple)
    }
    while found := {x for x in others.keys() - borrowed if all(map(borrows, others[x]))}:
        borrowed |= found
    return borrowed


def _set_before_use(blocks: Any) -> set[str]:
    """Return the variables with one assignment, which is generated and run before any use."""
    uses, assignments = analysis.compute_use_defs(blocks)
    dominators = analysis.compute_cfg_from_blocks(blocks).dominators()
    names = {name for name, values in _assigned_values(blocks).items() if len(values) == 1}
    home = {name: label for label, assigned in assignments.items() for name in assigned}
    return names - {
        name
        for label, used in uses.items()
        for name in used & names
        if not (home[name] < label and home[name] in dominators.get(label, ()))
    }


class CompactLower(lowering.Lower):
    """Numba's code generator, with three differences.

    It counts no references to the arguments or their parts, since the caller holds those. It keeps
    no copy in memory of a variable that is set once. And a whole-number index counts from the end
    only if it is a negative literal. Under ``NUMBA_BOUNDSCHECK=1`` any other negative one raises.
    """

    builder: Any

    def pre_lower(self) -> None:
        """Prepare one function."""
        super().pre_lower()
        self.builder = RecordBuilder(self.builder.block)
        # Were LLVM to unroll our loops, it would take twice as long, and they would run slower.
        self.function.attributes.add("optsize")
        self._borrowed = _borrowed_variables(self.blocks, self.typeof)
        self._registers = dict.fromkeys(filter(self._is_uncounted, _set_before_use(self.blocks)))
        for block in self.blocks.values():
            block.body = [inst for inst in block.body if not self._releases_nothing(inst)]

    def _is_uncounted(self, name: str) -> bool:
        model = self.context.data_model_manager[self.typeof(name)]
        return name in self._borrowed or not model.contains_nrt_meminfo()

    def _releases_nothing(self, inst: Any) -> bool:
        return isinstance(inst, ir.Del) and self._is_uncounted(inst.value)

    def loadvar(self, name: str) -> Any:
        """Return the value of a variable."""
        return self._registers[name] if name in self._registers else super().loadvar(name)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        """Set a variable."""
        if name in self._registers:
            self._registers[name] = value
        else:
            super().storevar(value, name, argidx)

    def lower_inst(self, inst: Any) -> None:
        """Generate one statement."""
        if not (isinstance(inst, ir.Assign) and inst.target.name in self._borrowed):
            return super().lower_inst(inst)
        self.context.enable_nrt = False
        try:
            super().lower_inst(inst)
        finally:
            self.context.enable_nrt = True

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        """Generate an expression. Numba would copy a whole array's header to read its shape."""
        if expr.op == "getattr" and expr.attr in _ATTRIBUTES and self._is_array(expr.value):
            return self.builder.extract_value(self.loadvar(expr.value.name), _ATTRIBUTES[expr.attr])
        callee = self.typeof(expr.func.name) if expr.op == "call" else None
        if getattr(callee, "typing_key", None) is len and self._is_array(expr.args[0]):
            length = self.builder.extract_value(self.loadvar(expr.args[0].name), [SHAPE, 0])
            return self.context.cast(self.builder, length, types.intp, resty)
        return super().lower_expr(resty, expr)

    def _is_array(self, variable: Any) -> bool:
        return isinstance(kind := self.typeof(variable.name), types.Array) and kind.ndim > 0

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        """Generate ``value[index]``."""
        if not (indices := self._indices(value, index)):
            return super().lower_getitem(resty, expr, value, index, signature)
        array, kind = self.loadvar(value.name), signature.return_type
        if isinstance(kind, types.Array):
            part = subarray(self.context, self.builder, array, indices, kind)
            self.incref(kind, part)
        else:
            part = self.builder.load(entry_address(self.builder, array, indices))
        return self.context.cast(self.builder, part, kind, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        """Generate ``target[index] = value``."""
        indices, kind = self._indices(target, index), self.typeof(target.name)
        if not indices or len(indices) < kind.ndim:
            return super().lower_setitem(target, index, value, signature)
        given = self.loadvar(value.name), self.typeof(value.name)
        address = entry_address(self.builder, self.loadvar(target.name), indices)
        return self.builder.store(self.context.cast(self.builder, *given, kind.dtype), address)

    def _indices(self, array: Any, index: Any) -> list[Any]:
        if not _is_plain_index(self.typeof(array.name), kind := self.typeof(index.name)):
            return []
        indices = index_values(self.context, self.builder, self.loadvar(index.name), kind)
        for axis, value in enumerate(indices if self.context.enable_boundscheck else []):
            length = self.builder.extract_value(self.loadvar(array.name), [SHAPE, axis])
            cgutils.do_boundscheck(self.context, self.builder, value, length)
        return indices


class SubroutineLower(CompactLower):
    """The same for a function that only our own code calls."""

    context: Any

    @cached_property
    def call_conv(self) -> Any:
        """How the function gets its arguments."""
        return for_subroutines(self.context).call_conv

    def setup_function(self, fndesc: Any) -> None:
        """Declare the function."""
        context, self.context = self.context, for_subroutines(self.context)
        super().setup_function(fndesc)
        self.context = context
