"""Warn of transition probabilities that rest on almost no moves of the fitted panel.

A row of the transition matrix is estimated from the moves out of its state, where staying counts as
a move. Each occasion adds to them the smoothed probability that the unit was in that state just
before. A logit gives a probability at any covariates, however few of those moves were made there.
"""

import math
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.panel.covariates import Column
from pm_mvhmm.results.evaluation import seen_moves
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.intervals.evidence import ChainEvidence
from pm_mvhmm.results.resampling.scheme import Scheme
from pm_mvhmm.support.messages import show, show_some, warn

# Expected numbers of moves. With fewer than the first, a proportion's standard error can pass 0.22.
_FEW: Final = 5.0
# A value is outside a state's range if fewer than this are made at it or further out.
_NONE: Final = 0.5


class _Moves(NamedTuple):
    """The moves of the fitted panel that its data bear on."""

    leaving: np.ndarray  # (move, state) the probability that the move is out of each state
    covariates: np.ndarray  # (move, column) centred

    @classmethod
    def of(cls, fit: Fitted) -> "_Moves":
        """Find those between each unit's first and last scored times."""
        model = fit.applied_to(fit.reference) if fit.chunked else fit.evaluate()
        is_seen, by_step = seen_moves(model.y), model.regressors.by_step
        covariates = np.broadcast_to(by_step, (*is_seen.shape, by_step.shape[2]))[is_seen]
        if fit.chunked:  # Its sample shows the covariates' ranges, but not what is rare.
            return cls(np.full((len(covariates), fit.model.n_states), float(_FEW)), covariates)
        return cls(model.smooth()[1][:, :-1][is_seen], covariates)


class _Bearing(NamedTuple):
    """The moves that bear on one covariate's effects."""

    name: str
    leaving: np.ndarray  # (move, state), and 0 for a state whose row is not estimated
    states: np.ndarray  # those whose rows are to be judged
    is_shared: bool  # whether one effect serves all the rows

    def behind_rows(self) -> np.ndarray:
        """Return what each move adds to the row of each of `states`, (move, judged state)."""
        if self.is_shared:
            return np.repeat(self.leaving.sum(axis=1, keepdims=True), len(self.states), axis=1)
        return self.leaving[:, self.states]

    def name_rows(self, marked: np.ndarray) -> str:
        """Name the states behind the `marked` rows."""
        return "any state" if self.is_shared else _name_states(self.states[marked])

    @property
    def sharing(self) -> str:
        """The advice to let all the rows share the effect."""
        return (
            "let the other states' moves inform the effect, with "
            f"transition_covariates={{{self.name!r}: ['next_state']}}"
        )


def warn_of_rare_moves(fit: Fitted, columns: dict[int, np.ndarray]) -> None:
    """Warn of the rows with almost no moves behind them, overall or where `set_columns` are."""
    is_estimated = ~fit.is_fixed("transition").all(axis=1)
    if not is_estimated.any():
        return
    moves, term = _Moves.of(fit), fit.model.terms.of_moves
    counts = moves.leaving.sum(axis=0)
    if (is_rare := is_estimated & (counts < _FEW)).any():
        warn(
            f"The probabilities of the moves out of {_name_states(np.flatnonzero(is_rare))} rest "
            f"on almost no occasions: the fitted panel has {_name_counts(counts[is_rare])} "
            "expected moves from there, stays included. Fit fewer states, or more units or times."
        )
    states, leaving = np.flatnonzero(is_estimated & ~is_rare), moves.leaving * is_estimated
    if term is None or not len(states):
        return
    for name in term.names:
        own = [place for place in columns if term.columns[place].name == name]
        if not own:
            continue
        is_shared = term.is_shared[own[0]]
        evidence = _Bearing(name, leaving, states, is_shared)
        fitted = moves.covariates[:, own] + np.take(term.centre, own)
        asked = np.column_stack([columns[place].ravel() for place in own])
        asked = asked[~np.isnan(asked).any(axis=1)]
        _judge(evidence, [term.columns[place] for place in own], fitted, asked)


def warn_of_blind_refits(fit: Fitted, scheme: Scheme, columns: dict[int, np.ndarray]) -> None:
    """Warn where a bootstrap's draws hardly vary for want of data, at the `set_columns`."""
    _warn_of_unseen_moves(fit)
    by_step, term = fit.regressors.by_step, fit.model.terms.of_moves
    is_chosen = np.ones(by_step.shape[:2], bool)
    for place, values in columns.items():
        # Values that vary stand for all the moves, as the panel's own do.
        if term and values.size == 1:
            is_chosen &= np.isclose(by_step[..., place], values.item() - term.centre[place])
    support, chances = ChainEvidence(fit, scheme).of_average_moves(is_chosen)
    if len(states := np.flatnonzero(~support.is_enough & (chances >= _FEW))):
        warn(
            f"At these covariates, the moves out of {_name_states(states)} rest on one "
            f"{scheme.noun}, or nearly so. Resampling cannot measure their error, so the quantiles "
            "of these draws are far too narrow. Set commoner values in `at`, or join levels."
        )


def _warn_of_unseen_moves(fit: Fitted) -> None:
    chances = _Moves.of(fit).leaving.sum(axis=0)[:, None]
    is_unseen = (chances * fit.average_chain["transition"] < _NONE) & (chances >= _FEW)
    is_unseen &= ~fit.is_fixed("transition")
    if len(moves := np.argwhere(is_unseen)):
        origin, target = moves[0]
        others = f" (nor {len(moves) - 1} more kinds of move)" if len(moves) > 1 else ""
        warn(
            f"The fitted panel has no move from state {origin} to state {target}{others}, "
            "so no resample has, and the quantiles of these draws are far too narrow there. Take "
            "that interval from `summary` or `plot_transitions`, which allow for it."
        )


def _judge(
    evidence: _Bearing, columns: list[Column], fitted: np.ndarray, asked: np.ndarray
) -> None:
    """Compare a covariate's `asked` values with its `fitted` ones, each (occasion, column)."""
    if not len(asked):
        return
    if columns[0].level:
        levels = [columns[0].reference, *(column.level for column in columns)]
        numbers = np.arange(1, len(levels))
        codes, asked_codes = (np.rint(x @ numbers).astype(int) for x in (fitted, asked))
        _warn_of_levels(evidence, {show(levels[c]): codes == c for c in np.unique(asked_codes)})
        return
    x, values = fitted[:, 0], asked[:, 0]
    # Taking the centre off and putting it back may have changed the last digit.
    rounding = 4 * np.spacing(abs(x).max())
    distinct = np.unique(x)
    is_at_ends = abs(values[:, None] - distinct[[0, -1]]) <= rounding
    is_indicator = len(distinct) == 2
    if is_indicator and is_at_ends.any(axis=1).all():
        chosen = distinct[is_at_ends.any(axis=0)]
        _warn_of_levels(evidence, {f"{round(end, 12) + 0:g}": x == end for end in chosen})
    else:
        _warn_of_range(evidence, x, values, rounding)


def _warn_of_levels(evidence: _Bearing, levels: dict[str, np.ndarray]) -> None:
    """Warn of the rarest of some `levels`, each of which marks the fitted moves that have it."""
    weights = evidence.behind_rows()
    counts = {level: weights[is_at].sum(axis=0) for level, is_at in levels.items()}
    rare = [level for level in levels if counts[level].min() < _FEW]
    if not rare:
        return
    level = min(rare, key=lambda each: counts[each].min())
    is_rare = counts[level] < _FEW
    found = counts[level][:1] if evidence.is_shared else counts[level][is_rare]
    n_others = len(rare) - 1
    others = f" ({n_others} more of the levels in `at` are rare too)" if n_others else ""
    would_sharing_help = evidence.leaving[levels[level]].sum() >= _FEW
    remedy = evidence.sharing if would_sharing_help else "fit a panel with more occasions at it"
    warn(
        f"Where {evidence.name!r} is {level}, the probabilities of the moves out of "
        f"{evidence.name_rows(is_rare)} rest on almost no occasions: the fitted panel has "
        f"{_name_counts(found)} such expected moves, stays included{others}. Set a commoner value "
        f"in `at`, or {remedy}."
    )


def _warn_of_range(evidence: _Bearing, x: np.ndarray, values: np.ndarray, rounding: float) -> None:
    """Warn if any of `values` is outside the range of `x`, (move,), among a state's moves."""
    weights = evidence.behind_rows()
    lows, highs = _lowest(x, weights), -_lowest(-x, weights)
    shortfalls, excesses = lows - values.min(), values.max() - highs
    if max(shortfalls.max(), excesses.max()) <= rounding:
        return
    is_too_low = shortfalls.max() > excesses.max()
    value, distances = (values.min(), shortfalls) if is_too_low else (values.max(), excesses)
    if lows.max() < highs.min():
        low, high = _rounded_inwards(lows.max(), highs.min())
        remedy = f"Set a value from {low:.15g} to {high:.15g}."
    else:
        remedy = f"No range serves all the states: read only the other rows, or {evidence.sharing}."
    warn(
        f"`at` sets {evidence.name!r} to {value:.6g}, outside its range among the fitted panel's "
        f"moves out of {evidence.name_rows(distances > rounding)}. Those probabilities rest on "
        f"almost no occasions, and only extend the logit's curve. {remedy}"
    )


def _lowest(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the least of `x` by which each state's (move, state) `weights` add up to a move."""
    order = x.argsort()
    return x[order][(weights[order].cumsum(axis=0) >= _NONE).argmax(axis=0)]


def _rounded_inwards(low: float, high: float) -> tuple[float, float]:
    """Round a range to three digits of its width, so that its ends as printed are within it."""
    step = 10.0 ** (math.floor(math.log10(high - low)) - 2)
    return math.ceil(low / step) * step, math.floor(high / step) * step


def _name_states(states: np.ndarray) -> str:
    return f"state{'s' if len(states) > 1 else ''} {show_some(states)}"


def _name_counts(counts: np.ndarray) -> str:
    # Rounded down, so that none reads as the threshold itself.
    return show_some(np.floor(10 * counts) / 10)
