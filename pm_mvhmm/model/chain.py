"""The Markov chain of the hidden states: its parameters, update, prior and draws."""

import math
from collections.abc import Iterable
from functools import cache
from typing import Final, NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.linking import Array1, Array2, Array3, Indices, call_by_address
from pm_mvhmm.markov.layout import Units
from pm_mvhmm.markov.stationary import update_stationary, write_stationary
from pm_mvhmm.model.constraints import Constraints
from pm_mvhmm.model.declarations import Constraint, Parameter, is_distribution
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.panel.dims import NEXT_STATE, STATE
from pm_mvhmm.panel.marks import span_of

_MUST: Final = "must be non-negative and sum to 1, but is {value}, with a sum of {sum:.9g}."
_RULE: Final = "a probability distribution"

INITIAL: Final = Parameter(
    "initial",
    (STATE,),
    (Constraint(_RULE, is_distribution, "`{name}` " + _MUST),),
    lambda sizes: 0 if sizes.constraints.is_stationary else sizes.n_states - 1,
)
TRANSITION: Final = Parameter(
    "transition",
    (STATE, NEXT_STATE),
    (Constraint(f"{_RULE} in each row", is_distribution, "Row {state} of `{name}` " + _MUST),),
    lambda sizes: int(sizes.constraints.allowed(sizes.n_states).sum()) - sizes.n_states,
)
PARAMETERS: Final = (INITIAL, TRANSITION)

# Smaller probabilities become 0, before they reach the subnormal floats that are so slow.
LEAST_PROBABILITY = 1e-140


class PseudoCounts(NamedTuple):
    """What the Dirichlet priors add to the expected counts."""

    each: float = 0.0  # to every count of first states and of transitions
    staying: float = 0.0  # to the transitions from a state to itself, besides

    @classmethod
    def of(cls, prior: Prior) -> "PseudoCounts":
        """Return the counts of `prior`."""
        return cls(prior.concentration - 1, prior.stickiness)


class Outcomes(NamedTuple):
    """Those of the first state, which has one row, or of the moves. Both are (row, state)."""

    allowed: Array2  # 1 or 0
    prior: Array2  # what it adds to their expected counts


class Rules(NamedTuple):
    """The prior and the constraints of the chain in a run of ECM."""

    initial: Outcomes
    transition: Outcomes
    is_stationary: bool
    are_binding: bool  # whether a start may break them

    @classmethod
    @cache
    def of(cls, prior: PseudoCounts, constraints: Constraints, n_states: int) -> "Rules":
        """Return those for so many states. Runs share them."""
        allowed, ones = constraints.allowed(n_states).astype(float), np.ones((1, n_states))
        is_stationary = constraints.is_stationary
        initial = Outcomes(ones, ones * (0.0 if is_stationary else prior.each))
        moves = Outcomes(allowed, allowed * (prior.each + prior.staying * np.eye(n_states)))
        return cls(initial, moves, is_stationary, is_stationary or not allowed.all())


class Distribution(NamedTuple):
    """The first state or the moves in a run of ECM: any regressors, and room for the E-step.

    The data are *patterns* of regressors, each a unit, a time or an occasion. The moves have a
    *row* for each state that they leave, and the first state has one row.
    """

    regressors: Array2  # (regressor, pattern) ones, and then the standardised columns
    is_shared: Indices  # (regressor,) whether the rows share its slopes
    ridge: float  # the prior's precision
    weights: Array2  # (row, pattern) the expected number of draws


class ChainData(NamedTuple):
    """The chain's regressors in a run of ECM. The first state's patterns are the units.

    The moves' patterns follow the order of `markov.layout`, from the second time on. Where they
    do not vary by unit there is one block of them, and where not by time, one time.
    """

    by_unit: bool
    by_time: bool
    initial: Distribution
    transition: Distribution


class OutcomeSums(NamedTuple):
    """The E-step's sums for the first state or for the moves. Only terms need the last three."""

    outcomes: Array3  # (regressor, row, state) of each regressor, so the first are the counts
    log_prob: Array1  # (row,) expected, of the outcomes
    gradient: Array3  # (row, state, regressor) of that
    information: Array3  # (row, state × regressor, state × regressor)


@subroutine
def room_for_sums(n_regressors: int, n_rows: int, n_states: int) -> OutcomeSums:
    """Return sums of 0."""
    outcomes, size = np.zeros((n_regressors, n_rows, n_states)), n_states * n_regressors
    gradient = np.zeros((n_rows, n_states, n_regressors))
    return OutcomeSums(outcomes, np.zeros(n_rows), gradient, np.zeros((n_rows, size, size)))


class ChainSums(NamedTuple):
    """Those of both."""

    initial: OutcomeSums
    transition: OutcomeSums


class Chain(NamedTuple):
    """The chain's parameters in a run of ECM. Probabilities are at the average regressors."""

    initial: Array1
    transition: Array2
    slopes_of_initial: Array3  # (column, 1, state)
    slopes_of_transition: Array3  # (column, state, next_state)


class ChainKernels(NamedTuple):
    """The addresses of the kernels of a chain with terms. They are 0 for a constant chain."""

    smooth: int = 0
    add_up: int = 0
    update: int = 0
    log_prior: int = 0
    gradient: int = 0  # only for a sampler


# What those kernels take. ECM calls each by its address, and then these arguments.


@call_by_address
def smooth_with_terms(
    data: ChainData,
    chain: Chain,
    log_emission: Array2,
    units: Units,
    probs: Array2,
    sums: ChainSums,
) -> float:
    """Do as `markov.counts.expected_counts`, but write the `outcomes` and the patterns' weights."""
    raise NotImplementedError


@call_by_address
def add_up_terms(data: ChainData, chain: Chain, with_derivatives: bool, sums: ChainSums) -> None:
    """Write the `log_prob` of the `sums`, and perhaps its derivatives."""
    raise NotImplementedError


@call_by_address
def update_with_terms(
    data: ChainData, chain: Chain, rules: Rules, sums: ChainSums, has_data: bool
) -> None:
    """Step from the `sums`. If it `has_data`, add them up first, and check the step with those."""
    raise NotImplementedError


@call_by_address
def log_prior_of_terms(data: ChainData, chain: Chain) -> float:
    """Return the log prior density of the slopes, up to a constant."""
    raise NotImplementedError


@call_by_address
def write_gradient_with_terms(data: ChainData, chain: Chain, sums: ChainSums, of: Chain) -> None:
    """Write to `of` the gradient for the log-probabilities, and with their prior, the slopes."""
    raise NotImplementedError


def occasions_read(target: str, y: xr.DataArray, scored: np.ndarray | None = None) -> np.ndarray:
    """Mark where the likelihood of `y`, or of its `scored` cells, reads `initial` or `transition`.

    The chain steps through missing matrices, over each unit's `Span`. The result is (unit, time, 1,
    1). For `initial`, it ends with the last time at which a chain starts.
    """
    first, stop = (each[:, None, None, None] for each in span_of(y, scored))
    if target == INITIAL.name:
        return (np.arange(first.max() + 1)[:, None, None] == first) & (stop > 0)
    times = np.arange((y if scored is None else scored).shape[1])[:, None, None]
    return (first < times) & (times < stop)


def held_until(entries: np.ndarray, transition: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
    """Make (unit or 1, step or 1, state, next_state) moves stays, at `steps` before the `entries`.

    A chain that waits so has its first state's probabilities at its entry.
    """
    is_waiting = (steps < entries[:, None])[..., None, None]
    return np.where(is_waiting, np.eye(transition.shape[-1]), transition)


def concentrations(prior: Prior, n_states: int) -> dict[str, np.ndarray]:
    """Return the parameters of the Dirichlet priors on `initial` and `transition`."""
    initial = np.full(n_states, prior.concentration)
    return {"initial": initial, "transition": initial + prior.stickiness * np.eye(n_states)}


@subroutine
def update(initial: np.ndarray, transition: np.ndarray, sums: ChainSums, rules: Rules) -> None:
    """Set `initial` and `transition` from the expected counts."""
    first, moves = np.zeros(initial.shape), np.zeros(transition.shape)
    add_counts(first, moves, sums)
    add_prior(first, moves, rules)
    if rules.is_stationary:
        update_stationary(transition, initial, moves, first)
        return
    for j in range(len(initial)):
        initial[j] = first[j]
        for k in range(len(initial)):
            transition[j, k] = moves[j, k]
    restore_constraints(initial, transition, rules, LEAST_PROBABILITY)


@subroutine
def add_counts(initial: np.ndarray, transition: np.ndarray, sums: ChainSums) -> None:
    """Add the expected counts, which are also the gradient for the log-probabilities."""
    for j in range(len(initial)):
        initial[j] += sums.initial.outcomes[0, 0, j]
        for k in range(len(initial)):
            transition[j, k] += sums.transition.outcomes[0, j, k]


@subroutine
def add_prior(initial: np.ndarray, transition: np.ndarray, rules: Rules) -> None:
    """Add the prior's counts to those."""
    for j in range(len(initial)):
        initial[j] += rules.initial.prior[0, j]
        for k in range(len(initial)):
            transition[j, k] += rules.transition.prior[j, k]


@subroutine
def restore_constraints(
    initial: np.ndarray, transition: np.ndarray, rules: Rules, least: float
) -> None:
    """Normalise `initial` and each row of `transition`, and make them obey the `rules`."""
    normalise(initial, rules.initial.allowed[0], least)
    for j in range(len(initial)):
        normalise(transition[j], rules.transition.allowed[j], least)
    if rules.is_stationary:
        write_stationary(transition, rules.transition.allowed, initial)


@subroutine
def normalise(probs: np.ndarray, allowed: np.ndarray, least: float) -> None:
    """Scale the `allowed` counts to sum to 1, with 0 for any under `least`, or else to be equal."""
    mass = n_allowed = 0.0
    for k in range(len(probs)):
        mass += probs[k] * allowed[k]
        n_allowed += allowed[k]
    for k in range(len(probs)):
        prob = allowed[k] * (probs[k] / mass if mass > 0 else 1 / n_allowed)
        probs[k] = prob if prob > least else 0.0


@subroutine
def log_prior(initial: np.ndarray, transition: np.ndarray, rules: Rules) -> float:
    """Return the log prior density, up to a constant."""
    value = 0.0
    for j in range(len(initial)):
        value += x_log_y(rules.initial.prior[0, j], initial[j])
        for k in range(len(initial)):
            value += x_log_y(rules.transition.prior[j, k], transition[j, k])
    return value


@subroutine
def x_log_y(x: float, y: float) -> float:
    """Return x log y, and 0 where x is."""
    return x * math.log(y) if x > 0 else 0.0


def draw_states(
    first: np.ndarray, moves: Iterable[np.ndarray], shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Draw paths of this `shape`: (unit, time), or (unit, path, time).

    The probabilities of the `first` state broadcast against it, with states for times. `moves`
    yields each step's (unit or 1, state, next_state) probabilities.
    """
    uniforms, states = rng.random(shape), np.empty(shape, dtype=np.int64)
    states[..., 0] = (uniforms[..., :1] >= _edges(first)).sum(axis=-1)
    units = np.arange(shape[0]).reshape(-1, *[1] * (len(shape) - 2))
    last = None
    for t, probs in zip(range(1, shape[-1]), moves, strict=False):
        if probs is not last:  # A chain that is constant in time yields one array over and over.
            last, edges = probs, _edges(probs)
        own = edges[units if len(edges) > 1 else 0, states[..., t - 1]]
        states[..., t] = (uniforms[..., t, None] >= own).sum(axis=-1)
    return states


def _edges(probs: np.ndarray) -> np.ndarray:
    edges = probs.cumsum(axis=-1)
    return edges / edges[..., -1:]


def advance(probs: np.ndarray, transition: np.ndarray) -> np.ndarray:
    """Take (..., unit, state) probabilities through (..., unit or 1, state, next_state) moves."""
    if transition.shape[-3] == 1:
        return probs @ transition[..., 0, :, :]
    return (probs[..., None, :] @ transition)[..., 0, :]


def probs_ahead(first: np.ndarray, moves: Iterable[np.ndarray], steps: int) -> np.ndarray:
    """Return (..., unit, step, state) probabilities, from the first step's and the later moves."""
    probs, moves = np.empty((*first.shape[:-1], steps, first.shape[-1])), iter(moves)
    for step in range(steps):
        found = advance(probs[..., step - 1, :], next(moves)) if step else first
        probs[..., step, :] = found / found.sum(axis=-1, keepdims=True)  # Draws may be float32.
    return probs
