"""The recursions of `markov` as Ops: forward-backward, and random paths."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pm_mvhmm.bayes.ops.base import KernelOp, Shape, first_cotangents
from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.markov import forward_backward, sample_paths


@subroutine
def _check_chain(shape: tuple[int, ...], initial: np.ndarray, transition: np.ndarray) -> None:
    n_units, n_times, n_states = shape
    if n_times == 0 or n_states == 0:
        raise ValueError("A hidden Markov model needs at least one time and one state.")
    if initial.shape[1] != n_states or transition.shape[2:] != (n_states, n_states):
        raise ValueError("`initial`, `transition` and the emissions differ in number of states.")
    if len(initial) not in (1, n_units) or len(transition) not in (1, n_units):
        raise ValueError("`initial`, `transition` and the emissions differ in number of units.")
    if transition.shape[1] not in (1, n_times - 1):
        raise ValueError("A time-varying `transition` needs one step fewer than there are times.")


@kernel
def _checked_forward_backward(
    log_emission: np.ndarray, initial: np.ndarray, transition: np.ndarray
) -> tuple[np.ndarray, ...]:
    _check_chain(log_emission.shape, initial, transition)
    return forward_backward(log_emission, initial, transition)


@kernel
def _random_paths(
    uniforms: np.ndarray, initial: np.ndarray, transition: np.ndarray
) -> tuple[np.ndarray]:
    no_evidence = np.zeros((*uniforms.shape, initial.shape[1]))
    _check_chain(no_evidence.shape, initial, transition)
    return (sample_paths(no_evidence, initial, transition, uniforms).astype(np.float64),)


class ForwardBackward(KernelOp):
    """`markov.forward_backward`. Only its first output, the log-likelihood, has a gradient."""

    run = staticmethod(_checked_forward_backward)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the shapes of the log-likelihood and of its three derivatives, all by unit."""
        (n_units, n_times, n_states), _, transition = shapes
        by_step = (n_units, transition[1], n_states, n_states)
        return [(n_units,), (n_units, n_times, n_states), (n_units, n_states), by_step]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Weight each unit's derivatives, and add them up for what the units share."""
        (by_unit,) = first_cotangents(1, cotangents, outputs)
        gradients = []
        for argument, derivative in zip(inputs, outputs[1:], strict=True):
            gradient = pt.shape_padright(by_unit, derivative.ndim - 1) * derivative
            shared = argument.type.broadcastable[0]
            gradients.append(gradient.sum(axis=0, keepdims=True) if shared else gradient)
        return gradients


class RandomPaths(KernelOp):
    """The (unit, time) states of a chain, from uniform numbers of that shape and its parameters."""

    run = staticmethod(_random_paths)
