"""Forward-backward as an Op: the log-likelihood of each unit, and its gradient with it."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.ops.base import NO_SECOND_DERIVATIVES, KernelOp, Shape, is_connected
from pm_mvhmm.compiled.jit import kernel
from pm_mvhmm.markov import forward_backward


@kernel
def _checked_forward_backward(
    log_emission: np.ndarray, initial: np.ndarray, transition: np.ndarray
) -> tuple[np.ndarray, ...]:
    n_units, n_times, n_states = log_emission.shape
    if n_times == 0 or n_states == 0:
        raise ValueError("A hidden Markov model needs at least one time and one state.")
    if initial.shape[1] != n_states or transition.shape[2:] != (n_states, n_states):
        raise ValueError("`initial`, `transition` and the emissions differ in number of states.")
    if len(initial) not in (1, n_units) or len(transition) not in (1, n_units):
        raise ValueError("`initial`, `transition` and the emissions differ in number of units.")
    if transition.shape[1] not in (1, n_times - 1):
        raise ValueError("A time-varying `transition` needs one step fewer than there are times.")
    return forward_backward(log_emission, initial, transition)


class ForwardBackward(KernelOp):
    """`markov.forward_backward`. Only its first output, the log-likelihood, has a gradient."""

    run = staticmethod(_checked_forward_backward)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the shapes of the log-likelihood and of its three derivatives, all by unit."""
        (n_units, n_times, n_states), _, transition = shapes
        by_step = (n_units, transition[1], n_states, n_states)
        return [(n_units,), (n_units, n_times, n_states), (n_units, n_states), by_step]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        """Weight each unit's derivatives, and add them up for what the units share."""
        if any(map(is_connected, cotangents[1:])):
            raise NotImplementedError(NO_SECOND_DERIVATIVES)
        gradients = []
        for argument, derivative in zip(inputs, outputs[1:], strict=True):
            gradient = pt.shape_padright(cotangents[0], derivative.ndim - 1) * derivative
            shared = argument.type.broadcastable[0]
            gradients.append(gradient.sum(axis=0, keepdims=True) if shared else gradient)
        return gradients
