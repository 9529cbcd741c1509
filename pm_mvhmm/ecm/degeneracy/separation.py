"""The slopes of the chain that maximum likelihood cannot estimate.

A move that never occurs has a probability of 0, and no slope. A covariate that separates the units
that make a move from the rest has an infinite one. The likelihood stays bounded in both cases, so
the run keeps its place in a search, and is judged here once it has won.
"""

from collections.abc import Iterable, Sequence
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.estimate import CONVERGED, SEPARATED
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run, Runner, run_ecm
from pm_mvhmm.model.chain import INITIAL, Distribution, OutcomeSums
from pm_mvhmm.model.constraints import connected
from pm_mvhmm.model.slopes import block_diagonal
from pm_mvhmm.model.term import ChainTerm
from pm_mvhmm.model.terms.logits.newton import LEAST_INTERCEPT
from pm_mvhmm.model.terms.logits.term import typical_change
from pm_mvhmm.model.zeros import Zeros, renumbered
from pm_mvhmm.panel.covariates import names_of
from pm_mvhmm.support.messages import sentence, show_some

# Expected numbers of moves. Those under the first are ruled out, or else those under the second.
_NEVER: Final = (0.05, 1e-10)
_ROUNDING: Final = 1e-9  # in the objective
# The standard error of a slope's effect on the log-odds, over a typical change in its covariate.
# For an indicator, it means that fewer than 0.04 moves are expected at one of its two values.
_UNBOUNDED: Final = 5.0
_CLEAR: Final = 3.0  # standard errors from 0. A slope that runs away comes ever nearer, in those.
_LEAST_INFORMATION: Final = 1e-6
# That keeps every standard error under 1,000, so a slope that has run far would seem clear of 0.
_NEVER_CLEAR: Final = 100.0

_SEPARATION: Final = (
    "which is separation, or near it, so such a slope is not an estimate, and nor is that "
    "probability at the average"
)


class _Fault(NamedTuple):
    """Some slopes that are no estimates."""

    text: str  # a part of a sentence
    by_move: list[str]  # the covariates behind them, if one effect on entering would be measured


class _Table(NamedTuple):
    """One logit of a run, with views of its parameters."""

    term: ChainTerm
    data: Distribution
    sums: OutcomeSums
    probs: np.ndarray  # (row, state)
    slopes: np.ndarray  # (column, row, state)

    def canonical(self, slopes: np.ndarray) -> np.ndarray:
        """Return the smallest (column, row, state) slopes that give the same possible moves."""
        own = slopes[:, 0] if self.term.target == INITIAL.name else slopes
        params = {self.term.target: self.probs, self.term.slope.name: own}
        return self.term.canonical(params).reshape(slopes.shape)

    def fault(self, text: str, is_involved: Iterable[bool], is_measured: np.ndarray) -> _Fault:
        """Record what `text` says of some columns, whose other (row, state) slopes are measured."""
        # Effects on entering are measured if the rows, between them, compare every two states.
        are_compared = is_measured.T @ is_measured
        if not connected(are_compared).all():
            return _Fault(text, [])
        columns = zip(self.term.columns, is_involved, self.term.is_shared, strict=True)
        return _Fault(text, [c.name for c, is_in, shared in columns if is_in and not shared])


def judge_separation(problem: Problem, run: Run, zeros: Zeros, is_settled: bool) -> Run:
    """Return a sound `run` with a `reason` for any slope that is no estimate.

    If it `is_settled`, the moves that never occur get a probability of exactly 0. Those that
    its start's `zeros` rule out have no slopes to estimate.
    """
    model = run.model
    if problem.prior.active or model.n_states == 1 or not model.terms.of_chain:
        return run
    order = vectors.final_order(problem, run.vector, model)
    run = run._replace(vector=vectors.with_states(problem, run.vector, model, order).vector)
    run, tables = _with_exact_zeros(problem, run, _NEVER if is_settled else ())
    unbounded = [fault for table in tables for fault in _describe_unbounded(table)]
    fixed = renumbered(zeros, order)
    fixed["transition"] = fixed.get("transition", np.False_) | ~model.allowed
    never = [fault for table in tables for fault in _describe_never(table, fixed)]
    if not unbounded + never:
        return run
    clauses = [fault.text for fault in never]
    if unbounded:
        slopes = ", nor ".join(fault.text for fault in unbounded)
        clauses.insert(0, f"the data do not bound {slopes}, {_SEPARATION}")
    reason = f"{sentence('; '.join(clauses))} {_advice(unbounded + never)}"
    status = SEPARATED if unbounded and run.status == CONVERGED else run.status
    return run._replace(status=status, reason=reason)


def _tables(problem: Problem, run: Run) -> tuple[np.ndarray, list[_Table]]:
    """Take an E-step at a copy of the run's vector, and return that with a table for each logit."""
    runner, params = Runner(problem, run.model), vectors.view(problem, run.vector.copy(), run.model)
    sums, tables = runner.chain_sums(params.vector), []
    for term in run.model.terms.of_chain:
        data, own, probs = (getattr(each, term.target) for each in (runner.chain, sums, params))
        tables.append(
            _Table(term, data, own, np.atleast_2d(probs), vectors.slopes_of(params, term))
        )
    return params.vector, tables


def _with_exact_zeros(
    problem: Problem, run: Run, thresholds: Sequence[float]
) -> tuple[Run, list[_Table]]:
    """Rule out the moves under the first of `thresholds` at which that does not score lower."""
    for least in thresholds:
        vector, tables = _tables(problem, run)
        if not sum(_rule_out(table, least) for table in tables):
            return run, tables
        new = run_ecm(problem, run.model, vector, 0.0, 0)
        if new.is_sound and new.objective >= run.objective - _ROUNDING:
            run = new._replace(status=run.status, trace=np.append(run.trace[:-1], new.objective))
            break
    return run, _tables(problem, run)[1]


def _rule_out(table: _Table, least: float) -> int:
    """Give the outcomes that are expected under `least` times no probability, and count them."""
    counts = table.sums.outcomes[0]
    is_never = counts < least
    # Every row keeps one, even that of a state that occurs only at the last time.
    is_never[np.arange(len(counts)), (counts + least * table.probs).argmax(axis=1)] = False
    if is_never.any():
        table.probs[is_never] = 0
        table.probs[:] /= table.probs.sum(axis=1, keepdims=True)
        table.slopes[:] = table.canonical(table.slopes)
    return int(is_never.sum())


def _describe_unbounded(table: _Table) -> list[_Fault]:
    is_unbounded, columns, faults = _unbounded(table), table.term.columns, []
    for name in names_of(columns):
        own = [column.name == name for column in columns]
        if (marked := is_unbounded[own].any(axis=0)).any():
            is_shared = len(marked) > 1 and table.term.is_shared[own.index(True)]
            others = ", nor on the moves that share those effects" if is_shared else ""
            outcomes = _name_outcomes(table, marked)
            text = f"the slope of {name!r} on {outcomes}{others}"
            faults.append(table.fault(text, own, (table.probs > 0) & ~marked))
    return faults


def _unbounded(table: _Table) -> np.ndarray:
    """Mark the (column, row, state) slopes that the expected outcomes do not bound."""
    (n_rows, n_states), is_possible = table.probs.shape, table.probs > 0
    rows = np.arange(n_rows)
    references = np.where(is_possible[rows, rows], rows, table.probs.argmax(axis=1))
    columns = table.data.regressors[1:, table.data.weights.any(axis=0)]
    changes = np.array([typical_change(values) for values in columns])
    basis = table.term.basis(n_states)
    basis = basis - basis[:, rows, references, None]

    # The unknowns are every intercept, and then the free slopes, by their typical effects.
    scaled = (basis.T / changes).T.reshape(table.slopes.size, -1)
    unknowns = block_diagonal([np.eye(table.probs.size), scaled])
    unknowns = unknowns.reshape(-1, n_rows, n_states, unknowns.shape[1])
    information = np.zeros((unknowns.shape[-1],) * 2)
    for j in range(n_rows):
        own = unknowns[:, j].swapaxes(0, 1).reshape(table.sums.gradient[j].size, -1)
        information += own.T @ table.sums.information[j] @ own
    information += np.diag(_LEAST_INFORMATION + 1e-12 * information.diagonal())
    covariance = np.linalg.inv(information)[table.probs.size :, table.probs.size :]
    variances = (np.vecdot(basis @ covariance, basis).T / _inflations(table.data)).T

    effects = abs((table.slopes - table.slopes[:, rows, references, None]).T * changes).T
    is_loose = np.sqrt(variances) > np.clip(effects / _CLEAR, _UNBOUNDED, _NEVER_CLEAR)
    # A slope that the least probability holds back would have gone on growing.
    steepest = abs(table.slopes - table.slopes[:, rows, table.probs.argmax(axis=1), None])
    is_held = (table.probs < np.exp(LEAST_INTERCEPT + 1)) & (steepest == steepest.max(axis=0))
    return is_possible & (is_loose | is_held)


def _inflations(logit: Distribution) -> np.ndarray:
    """Return the factor on each slope's variance that the other columns alone account for."""
    x, weights = logit.regressors[1:], logit.weights.sum(axis=0)
    return np.linalg.inv((x * weights) @ x.T / weights.sum()).diagonal()


def _describe_never(table: _Table, zeros: Zeros) -> list[_Fault]:
    """Name the impossible outcomes, unless the other rows tell their slopes."""
    is_possible = table.probs > 0
    is_never = ~is_possible & ~zeros.get(table.term.target, np.False_)
    if not is_never.any():
        return []
    probe = table.term.basis(is_possible.shape[1])
    probe = probe @ np.sqrt(np.arange(2.0, 2 + probe.shape[-1]))  # slopes with no tie among them
    is_lost = abs(table.canonical(probe) - probe) > 1e-8
    if not (marked := is_never & is_lost.any(axis=(0, 2))[:, None]).any():
        return []
    columns = [c for c, own in zip(table.term.columns, is_lost, strict=True) if own.any()]
    verb = "occur" if marked.sum() > 1 else "occurs"
    text = (
        f"in this fit {_name_outcomes(table, marked)} never {verb}, so "
        f"{show_some(names_of(columns))} can have no slope there, and `params` holds a placeholder"
    )
    if marked.diagonal().any():
        text += " (against a reference that never occurs, only differences of slopes mean anything)"
    return [table.fault(text, is_lost.any(axis=(1, 2)), is_possible)]


def _name_outcomes(table: _Table, marked: np.ndarray) -> str:
    places = np.argwhere(marked).tolist()
    if table.term.target == INITIAL.name:
        names = [f"starting in state {k}" for _, k in places]
    else:
        moves = [(j, k) for j, k in places if j != k]
        plural = "s" if len(moves) > 1 else ""
        names = [f"the move{plural} from state {j} to state {k}" for j, k in moves[:1]]
        names += [f"{j} to {k}" for j, k in moves[1:]]
        names += [f"staying in state {j}" for j, k in places if j == k]
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _advice(faults: list[_Fault]) -> str:
    if not all(fault.by_move for fault in faults):
        return "Pass prior=Prior()."
    entering = {name: ["next_state"] for fault in faults for name in fault.by_move}
    return (
        "Pass prior=Prior(), or use one effect on entering each state, as in "
        f"transition_covariates={entering}."
    )
