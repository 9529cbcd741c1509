"""The Markov chain of the hidden states: its parameters, update, prior and draws."""

import math
from collections.abc import Mapping
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.model.declarations import Constraint, Parameter, is_distribution
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.panel.dims import NEXT_STATE, STATE

_MUST: Final = "must be non-negative and sum to 1, but is {value}, with a sum of {sum:.9g}."
_RULE: Final = "a probability distribution"

INITIAL: Final = Parameter(
    "initial",
    (STATE,),
    (Constraint(_RULE, is_distribution, "`{name}` " + _MUST),),
    lambda sizes: sizes.n_states - 1,
)
TRANSITION: Final = Parameter(
    "transition",
    (STATE, NEXT_STATE),
    (Constraint(f"{_RULE} in each row", is_distribution, "Row {state} of `{name}` " + _MUST),),
    lambda sizes: sizes.n_states * (sizes.n_states - 1),
)
PARAMETERS: Final = (INITIAL, TRANSITION)

Counts = tuple[np.ndarray, np.ndarray]  # of first states, and of transitions

# Smaller probabilities become 0, before they reach the subnormal floats that are so slow.
_LEAST_PROBABILITY = 1e-140


class PseudoCounts(NamedTuple):
    """What the Dirichlet priors add to the expected counts."""

    each: float = 0.0  # to every count of first states and of transitions
    staying: float = 0.0  # to the transitions from a state to itself, besides

    @classmethod
    def of(cls, prior: Prior) -> "PseudoCounts":
        """Return the counts of `prior`."""
        return cls(prior.concentration - 1, prior.stickiness)


def concentrations(prior: Prior, n_states: int) -> dict[str, np.ndarray]:
    """Return the parameters of the Dirichlet priors on `initial` and `transition`."""
    initial = np.full(n_states, prior.concentration)
    return {"initial": initial, "transition": initial + prior.stickiness * np.eye(n_states)}


@subroutine
def update(
    initial: np.ndarray, transition: np.ndarray, counts: Counts, prior: PseudoCounts
) -> None:
    """Set `initial` and `transition` from the expected counts."""
    initial_counts, transition_counts = counts
    for j in range(len(initial)):
        initial[j] = initial_counts[j] + prior.each
        for k in range(len(initial)):
            staying = prior.staying if j == k else 0.0
            transition[j, k] = transition_counts[j, k] + prior.each + staying
    restore_constraints(initial, transition)


@subroutine
def restore_constraints(initial: np.ndarray, transition: np.ndarray) -> None:
    """Scale the probabilities to sum to 1. A row without any count becomes uniform."""
    for row in range(len(initial) + 1):
        probs, mass = transition[row] if row < len(initial) else initial, 0.0
        for k in range(len(probs)):
            mass += probs[k]
        for k in range(len(probs)):
            prob = probs[k] / mass if mass > 0 else 1 / len(probs)
            probs[k] = prob if prob > _LEAST_PROBABILITY else 0.0


@subroutine
def log_prior(initial: np.ndarray, transition: np.ndarray, prior: PseudoCounts) -> float:
    """Return the log prior density, up to a constant."""
    value = 0.0
    for j in range(len(initial)):
        value += x_log_y(prior.each, initial[j])
        for k in range(len(initial)):
            value += x_log_y(prior.each + (prior.staying if j == k else 0.0), transition[j, k])
    return value


@subroutine
def x_log_y(x: float, y: float) -> float:
    """Return x log y, and 0 where x is."""
    return x * math.log(y) if x > 0 else 0.0


def on_panel(params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return `initial` (unit or 1, state) and `transition` (unit or 1, step or 1, state, state)."""
    return {"initial": params["initial"][None], "transition": params["transition"][None, None]}


def draw_states(
    params: Mapping[str, np.ndarray],
    shape: tuple[int, int],
    rng: np.random.Generator,
    first: np.ndarray | None = None,
) -> np.ndarray:
    """Draw a path for each unit, (unit, time), from `initial` or the (unit, state) `first`."""
    # The last rows lead out of imaginary states before the first time.
    starts = params["initial"] if first is None else first
    edges = np.vstack([params["transition"], starts]).cumsum(axis=1)
    edges /= edges[:, -1:]
    uniforms, states = rng.random(shape), np.empty(shape, dtype=np.int64)
    current = np.arange(edges.shape[1], len(edges))
    for t in range(shape[1]):
        current = states[:, t] = (uniforms[:, t, None] >= edges[current]).sum(axis=1)
    return states


def probs_ahead(first: np.ndarray, transition: np.ndarray, steps: int) -> np.ndarray:
    """Return (..., unit, step, state) probabilities, from those of the first step."""
    probs = np.empty((*first.shape[:-1], steps, first.shape[-1]))
    for step in range(steps):
        probs[..., step, :] = first / first.sum(axis=-1, keepdims=True)  # Draws may be float32.
        first = probs[..., step, :] @ transition
    return probs
