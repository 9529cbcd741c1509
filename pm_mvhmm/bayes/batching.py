"""Symbolic shapes: checking them, and merging leading axes into the one that the Ops take.

A length is checked at once where it is known, and otherwise at run time.
"""

import math
from collections.abc import Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

_HINT = "A time axis is taken for a batch axis, such as units, unless `time_varying` declares it."


def batch_shape(*tensors: tuple[TensorVariable, int]) -> tuple[Any, ...]:
    """Broadcast the leading axes of tensors, each paired with its number of core axes.

    A length is a whole number where it is known, and symbolic elsewhere.
    """
    n_axes = max(tensor.ndim - core for tensor, core in tensors)
    padded = [pt.atleast_Nd(tensor, n=n_axes + core) for tensor, core in tensors]
    shape = []
    for axis in range(n_axes):
        known = {tensor.type.shape[axis] for tensor in padded} - {1, None}
        if len(known) > 1:
            raise ValueError(f"The batch axes have the unequal lengths {sorted(known)}. {_HINT}")
        unknown = [tensor.shape[axis] for tensor in padded if tensor.type.shape[axis] is None]
        shape.append([*known, *unknown, 1][0])
    return tuple(shape)


def require_within(batch: Sequence[Any], size: Sequence[Any]) -> None:
    """Check that the parameters' `batch` shape broadcasts to `size`, as far as both are known."""
    ours, theirs = ([n if isinstance(n, int) else None for n in shape] for shape in (batch, size))
    pairs = zip(reversed(ours), reversed(theirs), strict=False)
    if len(ours) > len(theirs) or any(n not in (None, 1, m or n) for n, m in pairs):
        raise ValueError(
            f"The parameters have the batch shape {tuple(ours)}, but the series have "
            f"{tuple(theirs)}. {_HINT}"
        )


def lengths(tensor: TensorVariable) -> tuple[Any, ...]:
    """Return the shape, with whole numbers where it is known."""
    return tuple(tensor.shape[i] if n is None else n for i, n in enumerate(tensor.type.shape))


def expand(tensor: TensorVariable, leading: Sequence[Any], core: int) -> TensorVariable:
    """Broadcast the axes before the last `core` to the shape `leading`."""
    tensor = pt.atleast_Nd(tensor, n=len(leading) + core)
    shape = (*leading, *lengths(tensor)[len(leading) :])
    stretched = [
        ours == 1 and not (isinstance(theirs, int) and theirs == 1)
        for ours, theirs in zip(tensor.type.shape, leading, strict=False)
    ]
    # An axis whose length is unknown must match at run time, even where that length is 1.
    wanted = [None if stretch else n for stretch, n in zip(stretched, leading, strict=True)]
    if any(
        n is not None and own is None for n, own in zip(wanted, tensor.type.shape, strict=False)
    ):
        tensor = pt.specify_shape(tensor, (*wanted, *[None] * core))
    return pt.broadcast_to(tensor, shape) if any(stretched) else tensor


def merge(tensor: TensorVariable, leading: Sequence[Any], core: int) -> TensorVariable:
    """Broadcast to `leading` as `expand` does, and make those axes one."""
    tensor = expand(tensor, leading, core)
    if len(leading) <= 1:
        return pt.atleast_Nd(tensor, n=core + 1)
    # A reshape's inferred shape has arithmetic that JAX cannot do while it traces.
    shape = (math.prod(leading), *lengths(tensor)[len(leading) :])
    return pt.specify_shape(tensor.reshape(shape), shape)


def is_shared(tensor: TensorVariable, core: int) -> bool:
    """Whether all axes before the last `core` are known to have length 1."""
    return all(tensor.type.broadcastable[: tensor.ndim - core])


def merge_or_share(tensor: TensorVariable, leading: Sequence[Any], core: int) -> TensorVariable:
    """Do as `merge`, but leave an axis of length 1 where the whole batch shares one value."""
    if is_shared(tensor, core):
        return tensor.dimshuffle("x", *range(tensor.ndim - core, tensor.ndim))
    return merge(tensor, leading, core)


def with_axes(value: Any, name: str, axes: tuple[str, ...]) -> TensorVariable:
    """Return `value` as a tensor of floats, if it has at least the `axes`."""
    tensor = pt.as_tensor(value.to_numpy() if hasattr(value, "to_numpy") else value)
    if tensor.ndim < len(axes):
        raise ValueError(
            f"`{name}` must have the axes (..., {', '.join(axes)}), but has only {tensor.ndim}."
        )
    return tensor if tensor.dtype.startswith("float") else tensor.astype(pytensor.config.floatX)


def require_equal(what: str, **sizes: int | tuple[int | None, ...] | None) -> None:
    """Check that the named arguments agree on a length. None stands for one that is unknown."""
    known = {
        name: sorted({n for n in (size if isinstance(size, tuple) else [size]) if n is not None})
        for name, size in sizes.items()
    }
    if len(set().union(*known.values())) > 1:
        found = [
            f"`{name}` has {' and '.join(map(str, own))}" for name, own in known.items() if own
        ]
        raise ValueError(f"The numbers of {what} differ: {', '.join(found)}.")


def with_length(tensor: TensorVariable, axis: int, length: Any) -> TensorVariable:
    """Return `tensor`, with a check at run time of the length of one axis."""
    shape: list[Any] = [None] * tensor.ndim
    shape[axis] = length
    return pt.specify_shape(tensor, shape)


def with_steps_for(transition: TensorVariable, n_times: Any) -> TensorVariable:
    """Check that a (..., step, state, next_state) tensor has one step for all times, or each."""
    n_steps = transition.type.shape[-3]
    if n_steps == 1:
        return transition
    if n_steps is not None and isinstance(n_times, int) and n_steps != n_times - 1:
        raise ValueError(
            f"A time-varying `transition` needs one step fewer than the {n_times} times, but has "
            f"{n_steps}. Step t leads from time t to time t + 1."
        )
    return with_length(transition, -3, n_times - 1)
