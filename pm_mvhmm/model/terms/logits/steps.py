"""What each step of an iteration does for a chain with covariates. Only those fits compile it.

The probabilities and the expected moves exist for one block of units at a time.
"""

from functools import cache

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, lane_numbers, load, splat, store, total, where
from pm_mvhmm.compiled.linking import Array2, address_of
from pm_mvhmm.markov.classes import smooth_units
from pm_mvhmm.markov.layout import Units, table_length
from pm_mvhmm.markov.scaled import Block, gather_units
from pm_mvhmm.model.chain import (
    Chain,
    ChainData,
    ChainKernels,
    ChainSums,
    Distribution,
    OutcomeSums,
    Rules,
)
from pm_mvhmm.model.terms.logits import newton


@cache
def compile_kernels(with_gradient: bool) -> ChainKernels:
    """Compile the functions below, which `model.chain` describes."""
    kernels = ChainKernels(*map(address_of, _KERNELS))
    return kernels._replace(gradient=address_of(_GRADIENT)) if with_gradient else kernels


def _smooth(
    logits: ChainData,
    chain: Chain,
    emission: Array2,
    units: Units,
    probs: Array2,
    sums: ChainSums,
) -> float:
    (first_states, moves), n_states = _coefficients(chain), len(chain.initial)
    n_units, n_times = len(units.lengths), units.n_times
    n_steps, widest = n_times - 1 if logits.by_time else 1, min(WIDTH, n_units)
    initial, lengths, weights = np.empty((1, n_states, WIDTH)), np.empty(WIDTH), np.empty(WIDTH)
    transition = np.zeros((n_states, n_states, table_length(n_steps * widest)))
    initial_sums = _carried_on(logits.initial, sums.initial, units.first > 0)
    transition_sums = _carried_on(logits.transition, sums.transition, units.first > 0)
    log_likelihood = 0.0
    for first in range(0, n_units, WIDTH):
        start, width = first * n_times, gather_units(units, first, lengths, weights)
        step_width = width if logits.by_unit else widest
        unit = units.first + first
        pattern, count = unit * n_steps * logits.by_unit, n_steps * step_width
        _write_probs(logits.initial, first_states, unit, width, initial)
        if logits.by_unit or first == 0:
            _write_probs(logits.transition, moves, pattern, count, transition)
        stride = step_width * logits.by_time
        block = Block(start, width, n_times, lengths, weights, initial[0], transition, stride)
        by_unit, d_initial, d_transition = smooth_units(emission, block, probs)
        log_likelihood += total(where(lane_numbers() < width, load(by_unit, 0), 0.0))
        d_first = d_initial.reshape(initial.shape)
        _add_outcomes(logits.initial, initial_sums, unit, width, initial, d_first)
        _add_outcomes(logits.transition, transition_sums, pattern, count, transition, d_transition)
    _write_sums(sums.initial, initial_sums)
    _write_sums(sums.transition, transition_sums)
    return log_likelihood


def _add_up(logits: ChainData, chain: Chain, with_derivatives: bool, sums: ChainSums) -> None:
    first_states, moves = _coefficients(chain)
    _add_up_rows(logits.initial, sums.initial, first_states, with_derivatives)
    _add_up_rows(logits.transition, sums.transition, moves, with_derivatives)


def _update(logits: ChainData, chain: Chain, rules: Rules, sums: ChainSums, has_data: bool) -> None:
    initial, slopes = chain.initial.reshape(1, -1), chain.slopes_of_initial
    newton.update(logits.initial, sums.initial, initial, slopes, rules.initial, has_data)
    slopes = chain.slopes_of_transition
    newton.update(
        logits.transition, sums.transition, chain.transition, slopes, rules.transition, has_data
    )


def _log_prior(logits: ChainData, chain: Chain) -> float:
    first_states, moves = _coefficients(chain)
    value = newton.log_prior(logits.initial, first_states, 0)
    for j in range(len(moves)):
        value += newton.log_prior(logits.transition, moves, j)
    return value


def _gradient(logits: ChainData, chain: Chain, sums: ChainSums, of: Chain) -> None:
    (first_states, moves), of_initial = _coefficients(chain), of.initial.reshape(1, -1)
    _write_gradient(logits.initial, sums.initial, first_states, of_initial, of.slopes_of_initial)
    of_slopes = of.slopes_of_transition
    _write_gradient(logits.transition, sums.transition, moves, of.transition, of_slopes)


_GRADIENT = kernel(_gradient, for_python=False)
_KERNELS = [kernel(each, for_python=False) for each in (_smooth, _add_up, _update, _log_prior)]


@subroutine
def _coefficients(chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    first_states = newton.coefficients_of(chain.initial.reshape(1, -1), chain.slopes_of_initial)
    return first_states, newton.coefficients_of(chain.transition, chain.slopes_of_transition)


@subroutine
def _add_up_rows(
    own: Distribution, sums: OutcomeSums, coefficients: np.ndarray, with_derivatives: bool
) -> None:
    for j in range(len(coefficients)):
        if with_derivatives:
            newton.add_up(own, sums, coefficients, j, True)
        else:
            sums.log_prob[j] = newton.expected_log_prob(own, sums, coefficients, j)


@subroutine
def _write_gradient(
    own: Distribution,
    sums: OutcomeSums,
    coefficients: np.ndarray,
    of_logs: np.ndarray,
    of_slopes: np.ndarray,
) -> None:
    for j in range(len(coefficients)):
        newton.add_up(own, sums, coefficients, j, False)
        newton.add_prior_on_slopes(own, sums, coefficients, j)
        for k in range(of_logs.shape[1]):
            of_logs[j, k] = sums.gradient[j, k, 0]
            for column in range(len(of_slopes)):
                of_slopes[column, j, k] = sums.gradient[j, k, 1 + column]


@subroutine
def _carried_on(own: Distribution, sums: OutcomeSums, has_earlier: bool) -> np.ndarray:
    """Return sums for each lane to add to. They and the weights keep any earlier units' part."""
    by_lane = np.zeros((*sums.outcomes.shape, WIDTH))
    for j in range(len(own.weights)):
        for at in range(0, 0 if has_earlier else own.weights.shape[1], WIDTH):
            store(own.weights, (j, at), 0.0)
        for a in range(len(by_lane) if has_earlier else 0):
            for k in range(by_lane.shape[2]):
                by_lane[a, j, k, 0] = sums.outcomes[a, j, k]
    return by_lane


@subroutine
def _write_probs(
    own: Distribution, coefficients: np.ndarray, pattern: int, count: int, probs: np.ndarray
) -> None:
    for j in range(len(probs)):
        for at in range(0, count, WIDTH):
            newton.write_probs(own, coefficients, j, pattern + at, probs, at)


@subroutine
def _add_outcomes(
    own: Distribution,
    sums: np.ndarray,
    pattern: int,
    count: int,
    probs: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Add the expected outcomes of `count` patterns: each probability times its derivative."""
    for j in range(len(probs)):
        for at in range(0, count, WIDTH):
            weight = splat(0.0)
            for k in range(probs.shape[1]):
                outcomes = load(probs, (j, k, at)) * load(gradient, (j, k, at))
                weight += outcomes
                for a in range(len(sums)):
                    added = outcomes * load(own.regressors, (a, pattern + at))
                    store(sums, (a, j, k, 0), load(sums, (a, j, k, 0)) + added)
            store(own.weights, (j, pattern + at), load(own.weights, (j, pattern + at)) + weight)


@subroutine
def _write_sums(sums: OutcomeSums, by_lane: np.ndarray) -> None:
    for a in range(by_lane.shape[0]):
        for j in range(by_lane.shape[1]):
            for k in range(by_lane.shape[2]):
                sums.outcomes[a, j, k] = total(load(by_lane, (a, j, k, 0)))
