"""Numba's compiler, without the work that our kernels do not need.

Numba optimises each function and turns it into machine code, and then does both again in every
caller. Here a subroutine stays unoptimised until it is part of a kernel.
"""

import copy
import gc
import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np
from numba import types
from numba.core import codegen, compiler, compiler_machinery, ir, typed_passes, untyped_passes
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from pm_mvhmm.compiled.arrays import ALLOCATORS
from pm_mvhmm.compiled.calls import for_subroutines
from pm_mvhmm.compiled.lowering import CompactLower, SubroutineLower

# Kernels have no closures, array expressions, unrolled loops or `with`, and LLVM does the inlining.
_UNUSED = (
    untyped_passes.InlineClosureLikes,
    untyped_passes.MakeFunctionToJitFunction,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralUnroll,
    untyped_passes.LiteralPropagationSubPipelinePass,
    untyped_passes.WithLifting,
    untyped_passes.InlineInlinables,
    typed_passes.NopythonRewrites,
    typed_passes.InlineOverloads,
    typed_passes.NoPythonSupportedFeatureValidation,
)


class _Library(codegen.JITCodeLibrary):
    """Code that is left as it was generated, with a list of the libraries that it calls."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.called: list[Any] = []

    def add_linking_library(self, library: Any) -> None:
        """Note `library` and all that it calls. Each stands after its callers, as LLVM needs."""
        added = [library, *getattr(library, "called", [])]
        self.called = [other for other in self.called if other not in added] + added

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout


class _SubroutineLibrary(_Library):
    """Code that only ever runs as a part of a kernel."""

    def finalize(self) -> None:
        """Make no machine code."""
        self._finalized = True


class _KernelLibrary(_Library):
    """The code of a kernel and its subroutines, which is optimised once, as a whole."""

    def finalize(self) -> None:
        """Link, optimise and make machine code."""
        self._linking_libraries = self.called
        super().finalize()

    def add_ir_module(self, module: Any) -> None:
        """Take in code. Numba's wrapper only unpacks Python's arguments, so it is not optimised."""
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        # Our loops are short, or already work on `Lanes`.
        passes, builder = self.codegen._module_pass_manager(loop_vectorize=False)
        passes.run(self._final_module, builder)


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _Allocation(compiler_machinery.FunctionPass):
    """Stands in for `np.empty` and `np.zeros`, which Numba would compile for each type of shape."""

    _name = "pm_mvhmm_allocation"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for inst in block.find_insts(ir.Assign):
                value = inst.value
                if getattr(value, "op", "") != "getattr" or value.attr not in ALLOCATORS:
                    continue
                if getattr(state.func_ir.get_definition(value.value), "value", None) is np:
                    inst.value = ir.Global(value.attr, ALLOCATORS[value.attr], value.loc)
        return True


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _KernelLowering(typed_passes.NativeLowering):
    _name = "pm_mvhmm_kernel"
    lowering_class, library_class = CompactLower, _KernelLibrary

    def run_pass(self, state: Any) -> bool:
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().run_pass(state)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _LinkedLowering(_KernelLowering):
    _name = "pm_mvhmm_linked"
    lowering_class = SubroutineLower


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _SubroutineLowering(_LinkedLowering):
    _name = "pm_mvhmm_subroutine"
    library_class = _SubroutineLibrary


# These say how a function is wrapped and called, and not what it computes.
_PACKAGING = {
    "enable_looplift",
    "enable_pyobject_looplift",
    "forceinline",
    "no_cfunc_wrapper",
    "no_compile",
    "no_cpython_wrapper",
    "release_gil",
}
_other_options = attrgetter(*(name for name in compiler.Flags.options if name not in _PACKAGING))


class _Flags(compiler.Flags):
    """Flags that are equal if they differ only in packaging.

    Numba compiles `max` and the like again for each caller whose flags are unequal.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and _other_options(self) == _other_options(other)

    def __hash__(self) -> int:
        return 0  # Numba asks at every operator that it types, and some options have no hash.


@cache
def _say_once_that_we_compile() -> None:
    # Python shows a logger's warnings by default, and they fail no test that forbids `warnings`.
    logging.getLogger("pm_mvhmm").warning(
        "pm_mvhmm is compiling code on its first use, which takes some seconds. "
        "Later runs load it from Numba's cache."
    )


@cache
def _remembering(typing: Any, flags: _Flags) -> Any:
    """Return a copy of Numba's `typing` context that resolves each kind of call only once.

    It serves only these `flags`, since a callee is compiled for those of its caller.
    """
    own = copy.copy(typing)
    known: dict[Any, Any] = {}

    def resolve(function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or not isinstance(function, types.Function):
            return typing.resolve_function_type(function, arguments, keywords)
        if (key := (function, *arguments)) not in known or known[key] is None:
            known[key] = typing.resolve_function_type(function, arguments, keywords)
        return known[key]

    own.resolve_function_type = resolve
    return own


class Compiler(compiler.CompilerBase):
    """The pipeline of kernels and subroutines."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags = _Flags(self.state.flags)
        self.state.typingctx = _remembering(self.state.typingctx, _Flags(self.state.flags))
        _say_once_that_we_compile()

    def define_pipelines(self) -> list[Any]:
        """Return Numba's passes, with our own last step."""
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        last = _LinkedLowering if self.state.flags.no_cpython_wrapper else _KernelLowering
        last = _SubroutineLowering if self.state.flags.no_compile else last
        pipeline.passes = [
            (last if step is typed_passes.NativeLowering else step, name)
            for step, name in pipeline.passes
            if step not in _UNUSED
        ]
        pipeline.add_pass_after(_Allocation, untyped_passes.IRProcessing)
        pipeline.finalize()
        return [pipeline]


def register_subroutine(function: Callable[..., Any], always_inline: bool) -> None:
    """Let kernels call `function`. It is compiled once for each set of argument types."""
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.nrt = True
    flags.error_model, flags.forceinline = "numpy", always_inline

    @cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        contexts = cpu_target.typing_context, cpu_target.target_context
        return compiler.compile_extra(
            *contexts, function, arguments, None, flags, {}, pipeline_class=Compiler
        )

    class Call(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            given = inspect.signature(function).bind(*arguments, **keywords).args
            return compiled(tuple(map(types.unliteral, given))).signature

    infer_global(function, types.Function(Call))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        return for_subroutines(context).call_internal(builder, result.fndesc, signature, values)


@contextmanager
def without_collecting() -> Iterator[None]:
    """Pause the garbage collector. Compiling makes millions of objects, and it would scan them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
