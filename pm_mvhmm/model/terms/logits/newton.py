"""The kernels of a weighted multinomial logit: its probabilities, and one step of Newton's method.

ECM's objective is linear in the expected moves, so its derivatives need only their sums, and each
pattern's weight in each row. No matrix is kept for a pattern.

`coefficients` are (row, state, regressor): the log-probability at the average covariates, and then
the slopes.
"""

import math

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, exp, load, log, maximum, splat, store, total, where
from pm_mvhmm.compiled.matrices import back_substitute, eliminate, padded
from pm_mvhmm.model import chain
from pm_mvhmm.model.chain import Distribution, OutcomeSums

#: No step takes a log-probability at the average covariates lower, or a float could not hold it.
LEAST_INTERCEPT = -650.0

_LEAST_LOG_ODDS = -680.0  # against the likeliest state; any less is a probability of 0
_REACH = 4.0  # A step moves a coefficient by at most about this, plus its own size.
_ROUNDING = 1e-15  # relative, in the objective
_REGULAR = 1e-11  # added to the diagonal of Newton's equations, as a share of it
_HELD = 1e20  # the weight of an equation that holds an intercept at its bound
_MAX_HALVINGS = 20
_SAFE_CHANGE = 1.5  # in log-odds. A whole step gains while exp(r) < 1 + r + r².
_LIFTED = 1e-3  # where the prior starts a probability of 0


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
    logit: Distribution, coefficients: np.ndarray, j: int, at: int, probs: np.ndarray, place: int
) -> float:
    """Write row j's probabilities for the patterns from `at` on, to (row, state, place) `probs`.

    Returns the weighted sum of the logarithms of their denominators.
    """
    (_, n_states, n_terms), peak, mass = coefficients.shape, splat(-math.inf), splat(0.0)
    for k in range(n_states):
        log_odds = splat(coefficients[j, k, 0])
        for a in range(1, n_terms):
            log_odds += coefficients[j, k, a] * load(logit.regressors, (a, at))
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
def expected_log_prob(
    logit: Distribution, sums: OutcomeSums, coefficients: np.ndarray, j: int
) -> float:
    """Add up the expected log-probability of the outcomes in row j."""
    probs, value = np.empty((*coefficients.shape[:2], WIDTH)), _linear_part(sums, coefficients, j)
    for at in range(0, logit.weights.shape[1], WIDTH):
        value -= write_probs(logit, coefficients, j, at, probs, 0)
    return value


@subroutine
def _linear_part(sums: OutcomeSums, coefficients: np.ndarray, j: int) -> float:
    value = 0.0
    for k in range(coefficients.shape[1]):
        for a in range(coefficients.shape[2]):
            if sums.outcomes[a, j, k]:  # An outcome that never occurs may have a logarithm of −∞.
                value += sums.outcomes[a, j, k] * coefficients[j, k, a]
    return value


@subroutine
def add_up(
    logit: Distribution, sums: OutcomeSums, coefficients: np.ndarray, j: int, with_information: bool
) -> None:
    """Write row j's `log_prob` and `gradient`, and perhaps its `information`."""
    (n_rows, n_states, n_terms), x = coefficients.shape, logit.regressors
    probs, fitted = np.empty((n_rows, n_states, WIDTH)), np.zeros((n_states, n_terms, WIDTH))
    # Summed over pairs of states, the information has no differences that could cancel.
    pairs = np.zeros((n_states, n_states, n_terms, n_terms, WIDTH))
    value = _linear_part(sums, coefficients, j)
    for at in range(0, x.shape[1], WIDTH):
        value -= write_probs(logit, coefficients, j, at, probs, 0)
        for k in range(n_states):
            count = load(logit.weights, (j, at)) * load(probs, (j, k, 0))
            for a in range(n_terms):
                weighted = count * load(x, (a, at))
                store(fitted, (k, a, 0), load(fitted, (k, a, 0)) + weighted)
                if not with_information:
                    continue
                for b in range(a + 1):
                    product = weighted * load(x, (b, at))
                    for m in range(k):
                        entry = (k, m, a, b, 0)
                        store(pairs, entry, load(pairs, entry) + product * load(probs, (j, m, 0)))

    sums.log_prob[j], information = value, sums.information[j]
    for u in range(len(information)):
        for v in range(len(information)):
            information[u, v] = 0.0
    for k in range(n_states):
        for a in range(n_terms):
            sums.gradient[j, k, a] = sums.outcomes[a, j, k] - total(load(fitted, (k, a, 0)))
            for m in range(k):
                for b in range(n_terms):
                    amount = total(load(pairs, (k, m, a, b, 0) if b <= a else (k, m, b, a, 0)))
                    _add_contrast(information, k * n_terms, m * n_terms, a, b, amount)


@subroutine
def _add_contrast(matrix: np.ndarray, one: int, other: int, a: int, b: int, amount: float) -> None:
    """Add information on the difference of two states, whose coefficients start at these places."""
    matrix[one + a, one + b] += amount
    matrix[other + a, other + b] += amount
    matrix[one + a, other + b] -= amount
    matrix[other + a, one + b] -= amount


@subroutine
def _ridge(logit: Distribution, coefficients: np.ndarray, a: int, j: int, k: int, m: int) -> float:
    """Return the prior's precision on the difference between two states' slopes, in row j."""
    if logit.is_shared[a]:
        return 2 * logit.ridge / (coefficients.shape[0] * coefficients.shape[1])
    return logit.ridge if j == k or j == m else 0.0  # noqa: SIM109 (A tuple is slow to compile.)


@subroutine
def log_prior(logit: Distribution, coefficients: np.ndarray, j: int) -> float:
    """Return the log prior density of the slopes in row j, up to a constant."""
    value = 0.0
    for k in range(coefficients.shape[1]):
        for m in range(k):
            for a in range(1, coefficients.shape[2]):
                difference = coefficients[j, k, a] - coefficients[j, m, a]
                value -= _ridge(logit, coefficients, a, j, k, m) * difference * difference / 2
    return value


@subroutine
def add_prior_on_slopes(
    logit: Distribution, sums: OutcomeSums, coefficients: np.ndarray, j: int
) -> None:
    """Add their prior to what `add_up` wrote."""
    n_terms = coefficients.shape[2]
    sums.log_prob[j] += log_prior(logit, coefficients, j)
    for k in range(coefficients.shape[1]):
        for m in range(k):
            for a in range(1, n_terms):
                ridge = _ridge(logit, coefficients, a, j, k, m)
                pull = ridge * (coefficients[j, k, a] - coefficients[j, m, a])
                sums.gradient[j, k, a] -= pull
                sums.gradient[j, m, a] += pull
                _add_contrast(sums.information[j], k * n_terms, m * n_terms, a, a, ridge)


@subroutine
def update(
    logit: Distribution,
    sums: OutcomeSums,
    probs: np.ndarray,
    slopes: np.ndarray,
    rules: chain.Outcomes,
    has_data: bool,
) -> None:
    """Raise the objective in the (row, state) `probs` and the (column, row, state) `slopes`.

    Unless the `logit` `has_data`, the `sums` come with their derivatives, and no step is checked.
    """
    (n_rows, n_states), is_joint = probs.shape, False
    for j in range(n_rows):
        for k in range(n_states):
            # The Dirichlet prior is worth some outcomes at the average, which the padding has.
            extra = rules.prior[j, k]
            sums.outcomes[0, j, k] += extra
            logit.weights[j, -1] += extra
            if not len(slopes):
                probs[j, k] = sums.outcomes[0, j, k]
            elif extra > 0 and probs[j, k] == 0:
                probs[j, k] = _LIFTED
    if len(slopes):
        coefficients = coefficients_of(probs, slopes)
        for j in range(n_rows):
            if has_data:
                add_up(logit, sums, coefficients, j, True)
            add_prior_on_slopes(logit, sums, coefficients, j)
        for a in range(len(logit.is_shared)):
            is_joint |= logit.is_shared[a] > 0
        for first in range(1 if is_joint else n_rows):
            _checked_step(
                logit, sums, coefficients, first, n_rows if is_joint else first + 1, has_data
            )
        _write_back(coefficients, probs, slopes)
    for j in range(n_rows):
        chain.normalise(probs[j], rules.allowed[j], 0.0 if len(slopes) else chain.LEAST_PROBABILITY)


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
def _checked_step(
    logit: Distribution,
    sums: OutcomeSums,
    coefficients: np.ndarray,
    first: int,
    stop: int,
    has_data: bool,
) -> None:
    """Take Newton's step in some rows, and halve it until a further round of sums shows a gain.

    Without the data for such a round, it is made so short that it must gain.
    """
    unknown, size = _number_unknowns(logit.is_shared, coefficients, first, stop)
    step, promised = _newton_step(sums, coefficients, unknown, size, first, stop)
    trial, length, before = np.empty(coefficients.shape), 1.0, 0.0
    for j in range(first, stop):
        before += sums.log_prob[j]
    if not has_data:
        length = _safe_length(logit.regressors, unknown, step, first, stop)
    for _ in range(_MAX_HALVINGS):
        if not length * promised > _ROUNDING * abs(before):
            return
        _move(trial, coefficients, unknown, step, length, first, stop)
        after = 0.0
        for j in range(first, stop if has_data else first):
            after += expected_log_prob(logit, sums, trial, j) + log_prior(logit, trial, j)
        if after >= before or not has_data:
            _move(coefficients, coefficients, unknown, step, length, first, stop)
            return
        length /= 2


@subroutine
def _safe_length(
    regressors: np.ndarray, unknown: np.ndarray, step: np.ndarray, first: int, stop: int
) -> float:
    """Return a share of Newton's `step` that gains wherever the `regressors` are like these.

    While no log-odds change by more than r, the curvature grows by at most a factor of exp(r).
    """
    most = 0.0
    for j in range(first, stop):
        for pattern in range(regressors.shape[1]):
            low, high = math.inf, -math.inf
            for k in range(unknown.shape[1]):
                change = 0.0
                for a in range(unknown.shape[2]):
                    change += step[unknown[j, k, a]] * regressors[a, pattern]
                low, high = min(low, change), max(high, change)
            most = max(most, high - low)
    return 1.0 if most < _SAFE_CHANGE else math.log1p(most) / most


@subroutine
def _newton_step(
    sums: OutcomeSums,
    coefficients: np.ndarray,
    unknown: np.ndarray,
    size: int,
    first: int,
    stop: int,
) -> tuple[np.ndarray, float]:
    """Return the step in each unknown of some rows, and the gain that the gradient promises."""
    # The last row and column gather what belongs to the coefficients that stay as they are.
    matrix, gradient = np.zeros((size + 1, size + 1)), np.zeros(size + 1)
    reach, room, (_, n_states, n_terms) = np.zeros(size + 1), np.empty(size + 1), unknown.shape
    for j in range(first, stop):
        for k in range(n_states):
            for a in range(n_terms):
                u, now = unknown[j, k, a], coefficients[j, k, a]
                gradient[u] += sums.gradient[j, k, a]
                reach[u] = max(reach[u], _REACH + abs(now))
                room[u] = max(now - LEAST_INTERCEPT, 0.0) if a == 0 else math.inf
                information = sums.information[j, k * n_terms + a]
                for m in range(n_states):
                    for b in range(n_terms):
                        matrix[u, unknown[j, m, b]] += information[m * n_terms + b]
    step, promised = _solve(matrix, gradient, reach, room), 0.0
    for u in range(size):
        promised += step[u] * gradient[u]
    return step, promised


@subroutine
def _number_unknowns(
    is_shared: np.ndarray, coefficients: np.ndarray, first: int, stop: int
) -> tuple[np.ndarray, int]:
    """Return a number from 0 for each free coefficient of some rows, and the next for the rest."""
    unknown, size = np.empty(coefficients.shape, np.int64), 0
    for j in range(first, stop):
        for k in range(unknown.shape[1]):
            for a in range(unknown.shape[2]):
                if a == 0:  # A probability of 0 holds, as it does without covariates.
                    is_free = k != _likeliest(coefficients, j) and coefficients[j, k, 0] > -math.inf
                else:
                    is_free = k != j and (j == first or not is_shared[a])
                unknown[j, k, a] = size if is_free else -1
                size += is_free
                if j > first and is_shared[a]:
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
