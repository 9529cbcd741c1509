"""The slopes of the chain that maximum likelihood cannot estimate.

A move that never occurs has a probability of 0, and no slope. A covariate that separates the units
that make a move from the rest has an infinite one. The likelihood stays bounded in both cases, so
the run keeps its place in a search, and is judged here once it has won.
"""

from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.estimate import CONVERGED, SEPARATED
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run, diagnose, run_ecm
from pm_mvhmm.ecm.workspace import EigenParameters
from pm_mvhmm.model.logit.part import as_rows, contrasts, smallest_equivalent
from pm_mvhmm.model.logit.update import LEAST_INTERCEPT, Logit, coefficients_of, derivatives
from pm_mvhmm.panel.chain_covariates import ChainDesign
from pm_mvhmm.panel.covariates import names_of
from pm_mvhmm.panel.dims import INITIAL_COVARIATE
from pm_mvhmm.support.messages import show_some

# Expected numbers of moves. Those under the first are ruled out, or else those under the second.
_NEVER: Final = (0.05, 1e-10)
_ROUNDING: Final = 1e-9  # in the objective
# The standard error of a slope's effect on the log-odds, over a typical change in its covariate.
# For an indicator, it means that fewer than 0.04 moves are expected at one of its two values.
_UNBOUNDED: Final = 5.0
_LEAST_INFORMATION: Final = 1e-6

_SEPARATION: Final = (
    "This is separation: the covariate tells, or nearly, which units have that outcome, or it "
    "hardly varies among those that could. Such a slope is not an estimate, and only shows where "
    "the iterations stopped. So does that probability at the average."
)


class _Table(NamedTuple):
    """One logit of a run, with views of its parameters."""

    logit: Logit
    probs: np.ndarray  # (row, state)
    slopes: np.ndarray  # (column, row, state)
    design: ChainDesign

    @property
    def is_shared(self) -> list[bool]:
        """Whether the rows share each column's slopes."""
        return (self.logit.is_shared[1:] > 0).tolist()


def judged(problem: Problem, run: Run, designs: Sequence[ChainDesign], is_settled: bool) -> Run:
    """Return a sound `run` with a `reason` for any slope that is no estimate.

    If it `is_settled`, the moves that never occur get a probability of exactly 0.
    """
    model = run.model
    if problem.prior.active or model.n_states == 1 or not model.terms.has_logits:
        return run
    order = vectors.final_order(vectors.view(problem, run.vector, model.n_states))
    run = run._replace(
        vector=vectors.with_states(problem, run.vector, model.n_states, order).vector
    )
    for least in _NEVER if is_settled else ():
        if (ruled_out := _without_moves_under(least, problem, run, designs)) is not None:
            run = ruled_out
            break
    tables = _tables(problem, run, designs)[1]
    unbounded = [text for table in tables for text in _describe_unbounded(table)]
    never = [text for table in tables for text in _describe_never(table)]
    if not (faults := unbounded + [_SEPARATION] * bool(unbounded) + never):
        return run
    status = SEPARATED if unbounded and run.status == CONVERGED else run.status
    return run._replace(status=status, reason=" ".join([*faults, _advice(tables)]))


def _tables(
    problem: Problem, run: Run, designs: Sequence[ChainDesign]
) -> tuple[EigenParameters, list[_Table]]:
    """Take an E-step at a copy of the run's parameters, and list the logits with covariates."""
    at = diagnose(problem, run.model, run.vector)
    params, logits = at.params, at.logits
    tables = (
        _Table(logits.initial, params.initial[None], as_rows(params.initial_slope), designs[0]),
        _Table(logits.transition, params.transition, params.transition_slope, designs[1]),
    )
    return params, [table for table in tables if len(table.slopes)]


def _without_moves_under(
    least: float, problem: Problem, run: Run, designs: Sequence[ChainDesign]
) -> Run | None:
    """Rule out the moves that are expected fewer than `least` times, unless that scores lower."""
    (params, tables), is_changed = _tables(problem, run, designs), False
    for table in tables:
        counts = table.logit.sums[0]
        is_never = counts < least
        is_never[np.arange(len(counts)), (counts + least * table.probs).argmax(axis=1)] = False
        if is_never.any():
            table.probs[is_never], is_changed = 0, True
            table.probs[:] /= table.probs.sum(axis=1, keepdims=True)
            table.slopes[:] = smallest_equivalent(table.slopes, table.is_shared, ~is_never)
    if not is_changed:
        return run
    new = run_ecm(problem, run.model, params.vector, 0.0, 0)
    if not (new.is_sound and new.objective >= run.objective - _ROUNDING):
        return None
    return new._replace(status=run.status, trace=np.append(run.trace[:-1], new.objective))


def _describe_unbounded(table: _Table) -> list[str]:
    is_unbounded, columns, texts = _unbounded(table), table.design.columns, []
    for name in names_of(columns):
        own = [column.name == name for column in columns]
        if (marked := is_unbounded[own].any(axis=0)).any():
            is_shared = len(marked) > 1 and table.is_shared[own.index(True)]
            others = ", nor on the moves that share those effects" * is_shared
            outcomes = _name_outcomes(table, marked)
            texts.append(f"The covariate {name!r} has no finite slope on {outcomes}{others}.")
    return texts


def _unbounded(table: _Table) -> np.ndarray:
    """Mark the (column, row, state) slopes that the expected outcomes do not bound."""
    (n_rows, n_states), is_possible = table.probs.shape, table.probs > 0
    rows = np.arange(n_rows)
    references = np.where(is_possible[rows, rows], rows, table.probs.argmax(axis=1))
    changes = _typical_changes(table.logit)
    basis = contrasts(table.is_shared, n_rows, n_states)
    basis = basis - basis[:, rows, references, None]

    # The unknowns are every intercept, and then the free slopes, by their typical effects.
    scaled = (basis.T / changes).T.reshape(table.slopes.size, -1)
    unknowns = block_diag(np.eye(table.probs.size), scaled)
    unknowns = unknowns.reshape(-1, n_rows, n_states, unknowns.shape[1])
    coefficients = coefficients_of(table.probs, table.slopes)
    information = np.zeros((unknowns.shape[-1],) * 2)
    for j in range(n_rows):
        own = unknowns[:, j].swapaxes(0, 1).reshape(coefficients[j].size, -1)
        information += (
            own.T @ derivatives(table.logit, coefficients, j)[2].reshape(len(own), -1) @ own
        )
    information += np.diag(_LEAST_INFORMATION + 1e-12 * information.diagonal())
    covariance = np.linalg.inv(information)[table.probs.size :, table.probs.size :]
    variances = (np.vecdot(basis @ covariance, basis).T / _inflations(table.logit)).T

    # A slope that the least probability holds back would have gone on growing.
    effects = abs(table.slopes - table.slopes[:, rows, table.probs.argmax(axis=1), None])
    is_held = (table.probs < np.exp(LEAST_INTERCEPT + 1)) & (effects == effects.max(axis=0))
    return is_possible & ((variances > _UNBOUNDED**2) | is_held)


def _typical_changes(logit: Logit) -> np.ndarray:
    """Return each column's median distance from its median, among the patterns that differ."""
    changes = []
    for values in logit.covariates[1:, logit.weights.any(axis=0)]:
        distances = abs(values - np.quantile(values, 0.5, method="lower"))
        changes.append(np.median(distances[distances > 0]) if distances.any() else 1.0)
    return np.array(changes)


def _inflations(logit: Logit) -> np.ndarray:
    """Return the factor on each slope's variance that the other columns alone account for."""
    x, weights = logit.covariates[1:], logit.weights.sum(axis=0)
    return np.linalg.inv((x * weights) @ x.T / weights.sum()).diagonal()


def _describe_never(table: _Table) -> list[str]:
    """Name the impossible outcomes, unless the other rows tell their slopes."""
    is_possible, is_shared = table.probs > 0, table.is_shared
    probe = contrasts(is_shared, *is_possible.shape)
    probe = probe @ np.sqrt(np.arange(2.0, 2 + probe.shape[-1]))  # slopes with no tie among them
    is_lost = abs(smallest_equivalent(probe, is_shared, is_possible) - probe) > 1e-8
    if not is_lost.any():
        return []
    columns = [c for c, own in zip(table.design.columns, is_lost, strict=True) if own.any()]
    marked = ~is_possible & is_lost.any(axis=(0, 2))[:, None]
    verb = "occur" if marked.sum() > 1 else "occurs"
    text = (
        f"In this fit {_name_outcomes(table, marked)} never {verb}, so "
        f"{show_some(names_of(columns))} can have no slope there: `params` holds a placeholder."
    )
    if marked.diagonal().any():
        text += " Against a reference that never occurs, only differences of slopes have a meaning."
    return [text]


def _name_outcomes(table: _Table, marked: np.ndarray) -> str:
    places = np.argwhere(marked).tolist()
    if table.design.dim == INITIAL_COVARIATE:
        names = [f"starting in state {k}" for _, k in places]
    else:
        moves = [f"from state {j} to state {k}" for j, k in places if j != k]
        names = [f"the move{'s' * (len(moves) > 1)} {moves[0]}", *moves[1:]] if moves else []
        names += [f"staying in state {j}" for j, k in places if j == k]
    return " and ".join([", ".join(names[:-1]), names[-1]] if names[1:] else names)


def _advice(tables: list[_Table]) -> str:
    columns = zip(tables[-1].design.columns, tables[-1].is_shared, strict=True)
    if by_move := [column.name for column, is_shared in columns if not is_shared]:
        return (
            "Pass prior=Prior(), or use one effect on entering each state, as in "
            f"transition_covariates={{{by_move[0]!r}: ['next_state']}}."
        )
    return "Pass prior=Prior()."
