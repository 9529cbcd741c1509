"""The forward algorithm in PyTensor, for any emission."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.batching import (
    batch_shape,
    expand,
    lengths,
    merge,
    merge_or_share,
    require_equal,
    with_axes,
    with_steps_for,
)
from pm_mvhmm.bayes.ops.markov import ForwardBackward


def forward_logp(
    log_emission: Any, initial: Any, transition: Any, *, time_varying: bool = False
) -> TensorVariable:
    """Return the log-likelihood of a hidden Markov model, with the states summed out.

    The result is that of the forward algorithm in log space, and exact where probabilities are 0.
    Its gradient comes from forward-backward. For second derivatives, see `forward_logp_scan`.

    Parameters
    ----------
    log_emission : tensor_like of shape (..., time, state)
        log p(observation | state). Put 0 in every state where an observation is missing.
    initial : tensor_like of shape (..., state)
        The probabilities of the first state.
    transition : tensor_like of shape (..., state, next_state)
        Rows sum to 1. Neither this nor `initial` is checked for that.
    time_varying : bool
        Whether `transition` is (..., time - 1, state, next_state), where step t leads from time t
        to time t + 1.

    Returns
    -------
    TensorVariable of shape (...)
        The leading axes of the three arguments, such as units, broadcast against each other.

    Examples
    --------
    >>> table = np.log([[0.5, 0.1], [0.2, 0.4]])
    >>> logp = forward_logp(table, [1.0, 0.0], [[0.9, 0.1], [0.0, 1.0]])
    >>> round(float(np.exp(logp.eval())), 3)
    0.11
    """
    log_emission, initial, transition = _as_tensors(log_emission, initial, transition, time_varying)
    batch = batch_shape((log_emission, 2), (initial, 1), (transition, 3))
    by_unit = ForwardBackward()(
        merge(log_emission, batch, 2),
        merge_or_share(initial, batch, 1),
        merge_or_share(transition, batch, 3),
    )[0]
    logp = by_unit if len(batch) == 1 else by_unit.reshape(batch)
    return logp.astype(_float_type(log_emission, initial, transition))


def forward_logp_scan(
    log_emission: Any, initial: Any, transition: Any, *, time_varying: bool = False
) -> TensorVariable:
    """Return what `forward_logp` does, from the textbook recursion in plain PyTensor.

    It is several times slower, and its gradient is NaN where a probability is exactly 0, but it
    has derivatives of every order.

    Parameters
    ----------
    log_emission, initial, transition, time_varying
        As for `forward_logp`.

    Returns
    -------
    TensorVariable of shape (...)
    """
    log_emission, initial, transition = _as_tensors(log_emission, initial, transition, time_varying)
    batch = batch_shape((log_emission, 2), (initial, 1), (transition, 3))
    dtype = _float_type(log_emission, initial, transition)
    emissions = pt.moveaxis(log_emission, -2, 0).astype(dtype)
    log_transition = pt.log(transition.astype(dtype))

    def step(emission: Any, *rest: Any) -> list[TensorVariable]:
        onward, predicted = rest if time_varying else reversed(rest)
        joint = predicted + emission  # log p(y up to t, state t)
        return [pt.logsumexp(joint[..., None] + onward, axis=-2), pt.logsumexp(joint, axis=-1)]

    if time_varying:
        steps = pt.moveaxis(log_transition, -3, 0)
        steps = expand(steps, (lengths(emissions)[0] - 1,), steps.ndim - 1)
        unused_last_step = pt.zeros((1, *lengths(steps)[1:]), dtype)
        sequences, constants = [emissions, pt.join(0, steps, unused_last_step)], []
    else:
        sequences, constants = [emissions], [log_transition[..., 0, :, :]]
    first = expand(pt.log(initial.astype(dtype)), batch, 1)
    _, log_likelihoods = pytensor.scan(
        step, sequences, [first, None], constants, return_updates=False
    )
    return log_likelihoods[-1]


def _as_tensors(
    log_emission: Any, initial: Any, transition: Any, time_varying: bool
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """Check what is known of the shapes, and give `transition` an axis of steps."""
    log_emission = with_axes(log_emission, "log_emission", ("time", "state"))
    initial = with_axes(initial, "initial", ("state",))
    axes = ("time - 1",) * bool(time_varying) + ("state", "next_state")
    transition = with_axes(transition, "transition", axes)
    if not time_varying:
        transition = transition[..., None, :, :]
    require_equal(
        "states",
        log_emission=log_emission.type.shape[-1],
        initial=initial.type.shape[-1],
        transition=transition.type.shape[-2:],
    )
    return log_emission, initial, with_steps_for(transition, lengths(log_emission)[-2])


def _float_type(*tensors: TensorVariable) -> str:
    return np.result_type(pytensor.config.floatX, *(tensor.dtype for tensor in tensors)).name
