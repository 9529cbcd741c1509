"""Checks of symbolic shapes: at once where a length is known, and otherwise at run time."""

from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable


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
