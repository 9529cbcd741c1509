"""What the Ops share: one Numba kernel serves the Python, C and Numba backends."""

import hashlib
import sys
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from importlib import import_module
from importlib.util import find_spec
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from pm_mvhmm.compiled.linking import call_by_name, float_arrays, link
from pm_mvhmm.compiled.records import vector_by_name

Shape = tuple[Any, ...]  # of whole numbers, None where unknown, or symbolic lengths

_JAX_VERSIONS = "pm_mvhmm.bayes.ops.jax_versions"


class KernelOp(Op):
    """An Op from ``float64`` tensors to ``float64`` tensors, computed by `run`.

    `run` is a `kernel` of C-contiguous arrays that returns a tuple. Numba checks no bounds, so it
    must check any shapes that a user can change. It must not write to its arguments.
    """

    __props__: tuple[str, ...] = ()
    run: ClassVar[Callable[..., tuple[np.ndarray, ...]]]
    #: The `linked` functions that `run` may call. All are compiled, since the data can change.
    linked: ClassVar[tuple[Callable[..., Any], ...]] = ()
    __call__: Callable[..., Any]  # It returns one tensor, or a list of several.

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the shapes of the outputs. By default there is one, like the first input."""
        return [shapes[0]]

    def local_inputs(self) -> dict[str, np.ndarray]:
        """Return by name any further vectors that `run` takes, which hold in this process only."""
        return {}

    def make_node(self, *inputs: Any) -> Apply:
        """Apply the Op. Lower precisions are widened."""
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        shapes = self.output_shapes(*(tensor.type.shape for tensor in tensors))
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def infer_shape(self, *arguments: Any) -> list[Shape]:
        """Return symbolic shapes. Those of the inputs come last in every PyTensor."""
        return self.output_shapes(*arguments[-1])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: list[list[Any]]) -> None:
        """Compute the outputs."""
        arrays = [np.ascontiguousarray(array, np.float64) for array in inputs] + self._local
        run = _entry_point(type(self), *[array.ndim for array in arrays])
        for cell, result in zip(output_storage, run(*arrays), strict=True):
            cell[0] = result

    @cached_property
    def _local(self) -> list[np.ndarray]:
        return list(self.local_inputs().values())

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Refuse: an Op that does not override this one is itself a gradient."""
        raise NotImplementedError(_NO_SECOND_DERIVATIVES)

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return `pullback`, which has this name in PyTensor 2."""
        return self.pullback(inputs, outputs, cotangents)

    def __getstate__(self) -> tuple[dict[str, Any], bool]:
        attributes = {name: x for name, x in vars(self).items() if name != "_local"}
        return attributes, _JAX_VERSIONS in sys.modules

    def __setstate__(self, state: tuple[dict[str, Any], bool]) -> None:
        # A worker process links the compiled function that it is sent without rewriting it again.
        attributes, sender_used_jax = state
        vars(self).update(attributes)
        if sender_used_jax and find_spec("jax"):
            import_module(_JAX_VERSIONS)


@cache
def _entry_point(op: type[KernelOp], *ndims: int) -> Callable[..., Any]:
    """Return an Op's kernel itself: Numba's choice among its compiled forms takes time."""
    link(*op.linked)
    run: Any = op.run
    return run.compile(float_arrays(ndims))


_NO_SECOND_DERIVATIVES = (
    "`forward_logp` and `MatrixNormalHMM` have first derivatives only. For a Hessian, write the "
    "emission densities in PyTensor and pass them to `forward_logp_scan`."
)


def first_cotangents(count: int, cotangents: Any, outputs: Any) -> list[TensorVariable]:
    """Return the cotangents of the first outputs, with zeros where the cost does not use one.

    Any other outputs are derivatives, and the cost must not depend on them.
    """
    is_used = [not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents]
    if any(is_used[count:]):
        raise NotImplementedError(_NO_SECOND_DERIVATIVES)
    return [cotangents[i] if is_used[i] else pt.zeros_like(outputs[i]) for i in range(count)]


@register_funcify_and_cache_key(KernelOp)
def _numba_function(op: KernelOp, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    symbol = f"pm_mvhmm.{type(op).__name__}"
    ndims = [[tensor.type.ndim for tensor in side] for side in (node.inputs, node.outputs)]
    link(*op.linked)
    local = {f"{symbol}.{name}": vector for name, vector in op.local_inputs().items()}
    scope = {f"local{i}": vector_by_name(*each) for i, each in enumerate(local.items())}
    names = [f"x{i}" for i in range(len(node.inputs))]
    arguments = [f"np.ascontiguousarray({name})" for name in names] + [f"{n}()" for n in scope]
    result = f"call({', '.join(arguments)}){'[0]' if len(node.outputs) == 1 else ''}"
    source = f"def kernel_op({', '.join(names)}): return {result}"
    scope["call"] = call_by_name(op.run, symbol, ndims[0] + [1] * len(local))
    function = compile_numba_function_src(source, "kernel_op", globals() | scope)
    key = f"{symbol}{ndims}{source}{[(name, len(x)) for name, x in local.items()]}"
    return numba_njit(function), hashlib.sha256(key.encode()).hexdigest()


class _LoadJaxVersions(GraphRewriter):
    """Rewrites nothing. JAX is optional and slow to import, so wait for a graph that is for it.

    Any such graph will do, since an Op may be hidden inside another, as when it is vectorised.
    """

    def apply(self, fgraph: Any) -> None:
        import_module(_JAX_VERSIONS)


optdb.register("pm_mvhmm_jax_versions", _LoadJaxVersions(), "jax", position=100)
