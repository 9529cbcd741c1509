"""The kernels of a weighted multinomial logit: its probabilities, and one step of Newton's method.

The data are *patterns* of covariates, each a unit, a time or an occasion. ECM's objective is
linear in the expected moves, so the update needs only their sums, and each pattern's weight in
each row. It keeps no matrix for a pattern.

`coefficients` are (row, state, term): the log-probability at the average covariates, and then the
slopes.
"""

import math
from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.elementary import exp, log
from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, maximum, splat, store, total, where
from pm_mvhmm.compiled.linking import Array2, Array3, Indices
from pm_mvhmm.compiled.matrices import back_substitute, eliminate, padded
from pm_mvhmm.model import chain

#: No step takes a log-probability at the average covariates lower, or a float could not hold it.
LEAST_INTERCEPT = -650.0

_LEAST_LOG_ODDS = -680.0  # against the likeliest state; any less is a probability of 0
_REACH = 4.0  # A step moves a coefficient by at most about this, plus its own size.
_ROUNDING = 1e-15  # relative, in the objective
_REGULAR = 1e-11  # added to the diagonal of Newton's equations, as a share of it
_HELD = 1e20  # the weight of an equation that holds an intercept at its bound
_MAX_HALVINGS = 20
_LIFTED = 1e-3  # where the prior starts a probability of 0


class Logit(NamedTuple):
    """The logit of the first state, or of the moves, with the sums that an E-step leaves it."""

    covariates: Array2  # (term, pattern) ones, and then the standardised columns, 0 in the padding
    is_shared: Indices  # (term,) whether the rows share its slopes
    ridge: float  # the prior's precision
    weights: Array2  # (row, pattern) the expected number of draws
    sums: Array3  # (term, row, state) of the covariates, over the expected outcomes


@subroutine
def coefficients_of(probs: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Gather the (row, state) probabilities and the (column, row, state) slopes."""
    coefficients = np.empty((*probs.shape, 1 + len(slopes)))
    for j in range(probs.shape[0]):
        for k in range(probs.shape[1]):
            coefficients[j, k, 0] = math.log(probs[j, k]) if probs[j, k] > 0 else -math.inf
            for column in range(len(slopes)):
                coefficients[j, k, 1 + column] = slopes[column, j, k]
    return coefficients


@subroutine
def write_probs(
    logit: Logit, coefficients: np.ndarray, j: int, at: int, probs: np.ndarray, place: int
) -> float:
    """Write row j's probabilities for the patterns from `at` on, to (row, state, place) `probs`.

    Returns the weighted sum of the logarithms of their denominators.
    """
    (_, n_states, n_terms), peak, mass = coefficients.shape, splat(-math.inf), splat(0.0)
    for k in range(n_states):
        log_odds = splat(coefficients[j, k, 0])
        for a in range(1, n_terms):
            log_odds += coefficients[j, k, a] * load(logit.covariates, (a, at))
        store(probs, (j, k, place), log_odds)
        peak = maximum(peak, log_odds)
    for k in range(n_states):
        gap = load(probs, (j, k, place)) - peak
        odds = where(gap < _LEAST_LOG_ODDS, 0.0, exp(maximum(gap, _LEAST_LOG_ODDS)))
        store(probs, (j, k, place), odds)
        mass += odds
    inverse = 1.0 / mass
    for k in range(n_states):
        store(probs, (j, k, place), load(probs, (j, k, place)) * inverse)
    return total(load(logit.weights, (j, at)) * (peak + log(mass)))


@subroutine
def expected_log_prob(logit: Logit, coefficients: np.ndarray, first: int, stop: int) -> float:
    """Return the expected log-probability of the outcomes in some rows."""
    probs, value = np.empty((*coefficients.shape[:2], WIDTH)), 0.0
    for j in range(first, stop):
        value += _linear_part(logit, coefficients, j)
        for at in range(0, logit.weights.shape[1], WIDTH):
            value -= write_probs(logit, coefficients, j, at, probs, 0)
    return value


@subroutine
def _linear_part(logit: Logit, coefficients: np.ndarray, j: int) -> float:
    value = 0.0
    for k in range(coefficients.shape[1]):
        for a in range(coefficients.shape[2]):
            value += logit.sums[a, j, k] * coefficients[j, k, a] if logit.sums[a, j, k] else 0.0
    return value


@subroutine
def _ridge(logit: Logit, a: int, j: int, k: int, m: int) -> float:
    """Return the prior's precision on the difference between two states' slopes, in row j."""
    n_rows, n_states = logit.sums.shape[1:]
    if logit.is_shared[a]:
        return 2 * logit.ridge / (n_rows * n_states)
    return logit.ridge if j == k or j == m else 0.0  # noqa: SIM109 (A tuple is slow to compile.)


@subroutine
def log_prior(logit: Logit, coefficients: np.ndarray, first: int, stop: int) -> float:
    """Return the log prior density of the slopes in some rows, up to a constant."""
    value = 0.0
    for j in range(first, stop):
        for k in range(coefficients.shape[1]):
            for m in range(k):
                for a in range(1, coefficients.shape[2]):
                    difference = coefficients[j, k, a] - coefficients[j, m, a]
                    value -= _ridge(logit, a, j, k, m) * difference * difference / 2
    return value


@kernel
def derivatives(
    logit: Logit, coefficients: np.ndarray, j: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return row j's objective, its (state, term) gradient, and its information, twice as long."""
    (n_rows, n_states, n_terms), x = coefficients.shape, logit.covariates
    probs, fitted = np.empty((n_rows, n_states, WIDTH)), np.zeros((n_states, n_terms, WIDTH))
    # Summed over pairs of states, the information has no differences that could cancel.
    pairs = np.zeros((n_states, n_states, n_terms, n_terms, WIDTH))
    value = _linear_part(logit, coefficients, j) + log_prior(logit, coefficients, j, j + 1)
    for at in range(0, x.shape[1], WIDTH):
        value -= write_probs(logit, coefficients, j, at, probs, 0)
        for k in range(n_states):
            count = load(logit.weights, (j, at)) * load(probs, (j, k, 0))
            for a in range(n_terms):
                weighted = count * load(x, (a, at))
                store(fitted, (k, a, 0), load(fitted, (k, a, 0)) + weighted)
                for b in range(a + 1):
                    product = weighted * load(x, (b, at))
                    for m in range(k):
                        entry = (k, m, a, b, 0)
                        store(pairs, entry, load(pairs, entry) + product * load(probs, (j, m, 0)))

    gradient = np.zeros((n_states, n_terms))
    information = np.zeros((n_states, n_terms, n_states, n_terms))
    for k in range(n_states):
        for a in range(n_terms):
            gradient[k, a] += logit.sums[a, j, k] - total(load(fitted, (k, a, 0)))
            for m in range(k):
                for b in range(n_terms):
                    amount = total(load(pairs, (k, m, a, b, 0) if b <= a else (k, m, b, a, 0)))
                    if a == b > 0:
                        ridge = _ridge(logit, a, j, k, m)
                        pull = ridge * (coefficients[j, k, a] - coefficients[j, m, a])
                        gradient[k, a] -= pull
                        gradient[m, a] += pull
                        amount += ridge
                    information[k, a, k, b] += amount
                    information[m, a, m, b] += amount
                    information[k, a, m, b] = information[m, a, k, b] = -amount
    return value, gradient, information


@subroutine
def update(logit: Logit, probs: np.ndarray, slopes: np.ndarray, prior: chain.PseudoCounts) -> None:
    """Raise the objective in the (row, state) `probs` and the (column, row, state) `slopes`."""
    (n_rows, n_states), is_joint = probs.shape, False
    for j in range(n_rows):
        for k in range(n_states):
            # The Dirichlet prior is worth some outcomes at the average, which the padding has.
            extra = prior.each + (prior.staying if j == k else 0.0)
            logit.sums[0, j, k] += extra
            logit.weights[j, -1] += extra
            if not len(slopes):
                probs[j, k] = logit.sums[0, j, k]
            elif extra > 0 and probs[j, k] == 0:
                probs[j, k] = _LIFTED
    if len(slopes):
        coefficients = coefficients_of(probs, slopes)
        for a in range(len(logit.is_shared)):
            is_joint |= logit.is_shared[a] > 0
        for first in range(1 if is_joint else n_rows):
            _newton_step(logit, coefficients, first, n_rows if is_joint else first + 1)
        _write_back(coefficients, probs, slopes)
    for j in range(n_rows):
        chain.normalise(probs[j], 0.0 if len(slopes) else chain.LEAST_PROBABILITY)


@subroutine
def _write_back(coefficients: np.ndarray, probs: np.ndarray, slopes: np.ndarray) -> None:
    for j in range(probs.shape[0]):
        peak = coefficients[j, _likeliest(coefficients, j), 0]
        for k in range(probs.shape[1]):
            probs[j, k] = math.exp(coefficients[j, k, 0] - peak)
            for column in range(len(slopes)):
                slopes[column, j, k] = (
                    coefficients[j, k, 1 + column] - coefficients[j, j, 1 + column]
                )


@subroutine
def _likeliest(coefficients: np.ndarray, j: int) -> int:
    winner = 0
    for k in range(coefficients.shape[1]):
        winner = k if coefficients[j, k, 0] > coefficients[j, winner, 0] else winner
    return winner


@subroutine
def _newton_step(logit: Logit, coefficients: np.ndarray, first: int, stop: int) -> None:
    """Take one step in some rows, and halve it until it gains."""
    unknown, size = _number_unknowns(logit, coefficients, first, stop)
    # The last row and column gather what belongs to the coefficients that stay as they are.
    matrix, gradient = np.zeros((size + 1, size + 1)), np.zeros(size + 1)
    reach, room, before = np.zeros(size + 1), np.empty(size + 1), 0.0
    for j in range(first, stop):
        value, own_gradient, information = derivatives(logit, coefficients, j)
        before += value
        for k in range(unknown.shape[1]):
            for a in range(unknown.shape[2]):
                u, now = unknown[j, k, a], coefficients[j, k, a]
                gradient[u] += own_gradient[k, a]
                reach[u] = max(reach[u], _REACH + abs(now))
                room[u] = max(now - LEAST_INTERCEPT, 0.0) if a == 0 else math.inf
                for m in range(unknown.shape[1]):
                    for b in range(unknown.shape[2]):
                        matrix[u, unknown[j, m, b]] += information[k, a, m, b]
    step, promised = _solve(matrix, gradient, reach, room), 0.0
    for u in range(size):
        promised += step[u] * gradient[u]

    trial, length = np.empty(coefficients.shape), 1.0
    for _ in range(_MAX_HALVINGS):
        if not length * promised > _ROUNDING * abs(before):
            return
        _move(trial, coefficients, unknown, step, length, first, stop)
        after = expected_log_prob(logit, trial, first, stop) + log_prior(logit, trial, first, stop)
        if after >= before:
            _move(coefficients, coefficients, unknown, step, length, first, stop)
            return
        length /= 2


@subroutine
def _number_unknowns(
    logit: Logit, coefficients: np.ndarray, first: int, stop: int
) -> tuple[np.ndarray, int]:
    """Return a number from 0 for each free coefficient of some rows, and the next for the rest."""
    unknown, size = np.empty(coefficients.shape, np.int64), 0
    for j in range(first, stop):
        for k in range(unknown.shape[1]):
            for a in range(unknown.shape[2]):
                if a == 0:  # A probability of 0 holds, as it does without covariates.
                    is_free = k != _likeliest(coefficients, j) and coefficients[j, k, 0] > -math.inf
                else:
                    is_free = k != j and (j == first or not logit.is_shared[a])
                unknown[j, k, a] = size if is_free else -1
                size += is_free
                if j > first and logit.is_shared[a]:
                    unknown[j, k, a] = unknown[first, k, a]
    for j in range(first, stop):
        for k in range(unknown.shape[1]):
            for a in range(unknown.shape[2]):
                unknown[j, k, a] = unknown[j, k, a] if unknown[j, k, a] >= 0 else size
    return unknown, size


@subroutine
def _solve(
    matrix: np.ndarray, gradient: np.ndarray, reach: np.ndarray, room: np.ndarray
) -> np.ndarray:
    """Return a damped Newton step that lowers no unknown by more than its `room`, and then a 0.

    A move that is all but impossible has hardly any curvature, so its plain step could be vast.
    The damping keeps it within `reach`, and vanishes with the gradient.
    """
    size = len(gradient) - 1
    system, step, is_held = padded(1, size + 1)[0], np.zeros(size + 1), np.zeros(size, np.bool_)
    while True:
        for u in range(size):
            for v in range(u, size):
                system[u, v] = matrix[u, v]
            system[u, u] += _REGULAR * matrix[u, u] + abs(gradient[u]) / reach[u]
            system[u, size] = gradient[u]
            if is_held[u]:
                system[u, u] *= _HELD
                system[u, size] = -room[u] * system[u, u]
        eliminate(system, 0, size)
        back_substitute(system, 0, size, step[:size])
        is_within = True
        for u in range(size):
            if step[u] < -room[u] and not is_held[u]:
                is_held[u], is_within = True, False
        if is_within:
            return step


@subroutine
def _move(
    to: np.ndarray,
    coefficients: np.ndarray,
    unknown: np.ndarray,
    step: np.ndarray,
    length: float,
    first: int,
    stop: int,
) -> None:
    for j in range(first, stop):
        for k in range(unknown.shape[1]):
            for a in range(unknown.shape[2]):
                to[j, k, a] = coefficients[j, k, a] + length * step[unknown[j, k, a]]
