"""Whether the chain moves alike at all times.

One test asks whether each move's scores drift from early to late. Two more ask whether all the
moves up, or all those down, come in bursts, as in a recession.
"""

import math
from typing import Any, Final, NamedTuple

import numpy as np
import pandas as pd

from pm_mvhmm.panel.dims import TIME
from pm_mvhmm.results.chain import move_scores
from pm_mvhmm.results.checks.finding import Finding, chi_squared_log_p, standard_errors
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.support.messages import show

_LEAST_MOVES: Final = 5.0  # of one kind, for a test of its drift
_LEAST_IN_A_PERIOD: Final = 10.0
_MOST_PERIODS: Final = 24
_UP, _DOWN = -2, -1  # their places among the moves
_SHARES: Final = (0.7, 0.15, 0.15)  # of the level, for the three tests


class _Sums(NamedTuple):
    """Sums of the scores of each move, and then of all the moves up and of all those down."""

    scores: np.ndarray  # (step, move)
    variances: np.ndarray  # (step, move) as if the states were seen
    squares: np.ndarray  # (move,)
    fourth_powers: np.ndarray  # (move,)

    @property
    def n_moves(self) -> np.ndarray:
        """The number of moves that each sum rests on, in effect, (move,)."""
        ratios = self.squares**2 / np.where(self.fourth_powers > 0, self.fourth_powers, 1)
        return np.minimum(ratios, self.variances.sum(axis=0))


def check_transitions(fitted: Evaluation, log_filtered: np.ndarray) -> Finding:
    """Test for a change with time, beyond any that the chain's covariates account for."""
    n_states, times = fitted.params.n_states, fitted.y.get_index(TIME)[1:]
    if n_states == 1:
        return Finding.not_applicable("one state has no transitions")
    if np.count_nonzero(count_cells(fitted.y)[:, 1:].any(axis=0)) < 2:
        return Finding.not_applicable("a change in the moves takes three scored times")
    sums = _sums(fitted, log_filtered)
    tests = [
        _drift(fitted, log_filtered, sums),
        *(_bursts(sums, each, times) for each in (_UP, _DOWN)),
    ]
    found = [(t[0] - math.log(share), t[1]) for t, share in zip(tests, _SHARES, strict=True) if t]
    if not found:
        return Finding.not_applicable("the units change state too seldom to tell")
    log_p, fault = min(found)
    statistic = standard_errors(log_p)
    advice = (
        "Try transition_covariates with a covariate by time, such as a trend or an indicator of "
        f"some times: {fault}."
    )
    return Finding.of(statistic, advice)


def _sums(fitted: Evaluation, log_filtered: np.ndarray) -> _Sums:
    sums: list[Any] = [0.0] * len(_Sums._fields)
    for scores, variances in move_scores(fitted, log_filtered):
        powers = ((scores**power).sum(axis=(0, 1)) for power in (2, 4))
        sums = list(map(np.add, sums, [scores.sum(axis=0), variances.sum(axis=0), *powers]))
    return _Sums(*sums)


def _drift(fitted: Evaluation, log_filtered: np.ndarray, sums: _Sums) -> tuple[float, str] | None:
    """Return the log p-value of a smooth change in any of the common moves, and the clearest."""
    if not len(moves := np.flatnonzero(sums.n_moves[:_UP] >= _LEAST_MOVES)):
        return None
    # Half a cosine wave suits both a trend and a step. Time runs by each move's own information.
    contrasts = -np.cos(np.pi * _progress(sums.variances[:, moves]))
    contrasts -= np.average(contrasts, axis=0, weights=sums.variances[:, moves])
    totals = (contrasts * sums.scores[:, moves]).sum(axis=0)
    covariance = np.zeros((len(moves), len(moves)))
    for scores, _ in move_scores(fitted, log_filtered):
        terms = (scores[..., moves] * contrasts).reshape(-1, len(moves))
        covariance += terms.T @ terms
    solution, _, df, _ = np.linalg.lstsq(covariance, totals, 1e-10)
    if not df:
        return None
    clearest = (totals * solution).argmax()
    origin, target = np.argwhere(1 - np.eye(fitted.params.n_states))[moves[clearest]]
    trend = "commoner" if totals[clearest] > 0 else "rarer"
    fault = f"the move from state {origin} to state {target} grows {trend} with time"
    return chi_squared_log_p(max(totals @ solution, 0.0), df), fault


def _bursts(sums: _Sums, move: int, times: pd.Index) -> tuple[float, str] | None:
    """Return the log p-value of a difference between periods in `move`, and the clearest."""
    variances = sums.variances[:, move]
    if (n_periods := min(int(sums.n_moves[move] / _LEAST_IN_A_PERIOD), _MOST_PERIODS)) < 2:
        return None
    steps = np.flatnonzero(variances > 0)
    period = pd.factorize((n_periods * _progress(variances[steps])).astype(int))[0]
    totals, shares = (np.bincount(period, x[steps]) for x in (sums.scores[:, move], variances))
    if len(totals) < 2:
        return None
    shares /= shares.sum()
    z = (totals - shares * totals.sum()) / np.sqrt(shares * sums.squares[move])
    first, last = (show(times[at]) for at in steps[period == abs(z).argmax()][[0, -1]])
    when = f"at time {first}" if first == last else f"from time {first} to {last}"
    fault = (
        f"moves to a {'higher' if move == _UP else 'lower'} state are too "
        f"{'many' if z[abs(z).argmax()] > 0 else 'few'} {when}"
    )
    return chi_squared_log_p(z @ z, len(z) - 1), fault


def _progress(variances: np.ndarray) -> np.ndarray:
    """Return the share of the information that has come by the middle of each step."""
    return (variances.cumsum(axis=0) - variances / 2) / variances.sum(axis=0)
