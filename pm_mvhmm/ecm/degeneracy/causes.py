"""What in the data makes a run degenerate, in the user's labels and units, and what to do.

A reason is two sentences, so that a warning can put one of its own before it. The first says what
is wrong and where, and the second names only remedies that suit that cause.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.degeneracy.classes import class_reason, closing_in
from pm_mvhmm.ecm.degeneracy.collapse import LEAST_UNEXPLAINED
from pm_mvhmm.ecm.degeneracy.diagnostics import Diagnostics, Ties
from pm_mvhmm.ecm.degeneracy.rules import (
    SINGULAR,
    collapsing,
    far_above_residuals,
    made_by_ties,
    overstated,
    remedy,
    small_state_reason,
)
from pm_mvhmm.ecm.estimate import Estimate
from pm_mvhmm.ecm.problem import Problem, prepare
from pm_mvhmm.ecm.run import Run, diagnose
from pm_mvhmm.ecm.vectors import from_parameters
from pm_mvhmm.model.covariance.structures import VARYING, parse_structure
from pm_mvhmm.model.design import Regressors
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.panel.dims import COL, ROW, UNIT
from pm_mvhmm.support.messages import counted, sentence, show, show_some

_MAX_VECTORS = 20_000  # enough to recognise a dependence
_MAX_CELLS = 3  # to name in one message
_UNLIKE = 10  # a ratio of standard deviations

_MAKE_IT_NAN = "if that value stands for a missing one, make it NaN, with y.where"
_DROP_SEL = "y.drop_sel(row=...) or y.drop_sel(col=...)"
_DEFAULT_SCALE = "leave the prior's `volume_scale`, `mean` and `mean_weight` at their defaults"


class _Cause(NamedTuple):
    """Two clauses, without capitals or full stops."""

    where: str  # empty if no cell is to blame
    remedy: str


class Causes:
    """Explains the degenerate runs on the panel `y`, which `problem` standardises."""

    def __init__(self, y: xr.DataArray, problem: Problem, prior: Prior | None) -> None:
        self._y, self._problem, self._prior = y, problem, prior

    def explain(self, symptom: str, run: Run) -> str:
        """Add to the sentence `symptom` what lies behind `run`, and a sentence on what to try."""
        at = diagnose(self._problem, run.model, run.vector)
        if run.model.classes and (text := self._of_classes(symptom, run.model, at)):
            return text
        causes = []
        if self._faults:
            causes.append(_Cause(self._faults, f"leave out such a row or column, with {_DROP_SEL}"))
        if ties := self._ties_behind(run, at):
            causes.append(_Cause(ties, _remedy_for_ties(run.model)))
        if causes:
            wheres, remedies = zip(*causes, strict=True)
            return _sentences(symptom, _Cause("; ".join(wheres), "; and ".join(remedies)))
        if (wide := overstated(run.model, at)).any():
            return _sentences(symptom, self._cause_of_width(run.model, at, wide))
        return _sentences(symptom, _Cause("", self._general_remedy(run.model)))

    def _of_classes(self, symptom: str, model: Model, at: Diagnostics) -> str:
        """Explain a run that a class made degenerate; empty if none did."""
        if symptom not in (SINGULAR, reason := class_reason(model, at)):
            return ""
        if not len(units := closing_in(at)):
            return reason and _sentences(reason, _Cause("", "try fewer classes"))
        labels = show_some(self._y.get_index(UNIT)[self._problem.kept[units]], _MAX_CELLS)
        which = f"units {labels}" if len(units) > 1 else f"unit {labels}"
        return _sentences(
            "The scale of a class is collapsing.",
            _Cause(
                f"it closes in on {which}, whose values the model all but repeats",
                "leave such units out, with y.drop_sel(unit=...), or try class_effects=['level']",
            ),
        )

    def _general_remedy(self, model: Model) -> str:
        # A normal state can close in on an outlier, and then does so with fewer states too.
        if model.emission == "normal" and model.n_states > 1:
            return (
                "if the panel has outliers, try emission='t' with fewer states; otherwise "
                f"{remedy(self._problem, model)}"
            )
        return remedy(self._problem, model)

    def _cause_of_width(self, model: Model, at: Diagnostics, wide: np.ndarray) -> _Cause:
        """Name a cell that is made far too wide, and any that is on a scale of its own."""
        width = self.describe_width(at, wide)
        spread = np.sqrt(at.spread.widest) * self._problem.scales.cells.ravel()
        cells = np.flatnonzero(spread)
        if spread.max() >= _UNLIKE * spread[cells].min():
            logs = np.log(spread[cells])
            odd = cells[abs(logs - np.median(logs)).argmax()]
            by_logarithms = "by logarithms or " if self._y.min() > 0 else ""
            return _Cause(
                f"{width}, since the structure cannot follow the scale of {self._cell(odd)}, whose "
                f"residuals have {spread[odd]:.3g}",
                f"put the cells on one scale, {by_logarithms}with y / y.std(['unit', 'time'])",
            )
        if _has_own_scale(self._prior):
            return _Cause(width, _DEFAULT_SCALE)
        return _Cause(
            width,
            f"if other cells determine one, leave out its row or column, with {_DROP_SEL}; "
            f"otherwise {remedy(self._problem, model)}",
        )

    def describe_width(self, at: Diagnostics, wide: np.ndarray) -> str:
        """Compare the worst of the (state, cell) `wide` variances with its cell's residuals."""
        variance, widest = at.spread.variance, at.spread.widest
        with np.errstate(divide="ignore"):
            state, cell = np.unravel_index(
                np.where(wide, variance / widest, 0).argmax(), wide.shape
            )
        fitted, found = np.sqrt([variance[state, cell], widest[cell]]) * self._unit(cell)
        return (
            f"the standard deviation of {self._cell(cell)} is {fitted:.3g}, where its residuals "
            f"have {found:.3g}"
        )

    def _unit(self, cell: int | np.integer) -> float:
        return self._problem.scales.cells.flat[cell]

    def _cell(self, cell: int | np.integer) -> str:
        return _cell(self._y, *divmod(int(cell), self._problem.shape[1]))

    def ties_behind(self, run: Run) -> str:
        """Name the repeated values that may have made `run` degenerate; empty if there are none."""
        return self._ties_behind(run, diagnose(self._problem, run.model, run.vector))

    def _ties_behind(self, run: Run, at: Diagnostics) -> str:
        suspects = collapsing(at)
        if not suspects.any():  # The run collapsed in one step, or was stopped early.
            suspects = at.ties.on_one | at.ties.on_two.all(axis=1, keepdims=True)
            if run.sizes.any() and small_state_reason(self._problem, run.model, run.sizes):
                suspects[run.sizes > run.sizes.min()] = False
        return self.describe(at.ties, suspects)

    def describe(self, ties: Ties, suspects: np.ndarray) -> str:
        """Name the ties of the state with most of the (state, cell) `suspects`, if there is one."""
        suspects = suspects & ~self._constant.ravel()
        state = suspects.sum(axis=1).argmax()
        cells = np.flatnonzero(suspects[state])
        if not len(cells):
            return ""
        named = [self._name(ties, state, cell) for cell in cells[:_MAX_CELLS]]
        if len(cells) > _MAX_CELLS:
            named.append(f"and so on, for {counted(len(cells) - _MAX_CELLS, 'more cell')}")
        return f"in one state, {'; '.join(named)}"

    def _name(self, ties: Ties, state: np.integer, cell: int) -> str:
        p, r = divmod(cell, self._problem.shape[1])
        n_values = 1 if ties.on_one[state, cell] else 2
        count = ties.counts[state, cell, :n_values].sum()
        if ties.are_changes[state, cell]:
            is_still = (np.diff(self._y.to_numpy()[:, :, p, r]) == 0).sum() > count / 2
            what = "repeats its last value" if is_still else "changes by the same amount"
            return f"{_cell(self._y, p, r)} {what} in {count:,.0f} matrices"
        near = self._problem.centre[p, r] + self._unit(cell) * ties.values[state, cell]
        # Undoing the standardisation leaves rounding error, so quote the panel itself.
        panel = self._y.to_numpy()[:, :, p, r].ravel()
        values = [f"{panel[np.nanargmin(np.abs(panel - value))]:.15g}" for value in near[:n_values]]
        return f"{_cell(self._y, p, r)} is {' or '.join(values)} in {count:,.0f} matrices"

    @cached_property
    def _constant(self) -> np.ndarray:
        values = self._y.to_numpy()
        return np.nanmax(values, axis=(0, 1)) == np.nanmin(values, axis=(0, 1))

    @cached_property
    def _faults(self) -> str:
        return _faults_in_data(self._y, self._constant)


def doubts_about(
    y: xr.DataArray, regressors: Regressors, estimate: Estimate, prior: Prior | None
) -> str:
    """Say if a sound `estimate` has a state of repeated values, or a variance that `prior` sets."""
    assert estimate.params is not None
    model = estimate.model
    problem = prepare(y, prior, None, regressors, [model])
    vector = from_parameters(problem, estimate.params)
    at, causes = diagnose(problem, model, vector), Causes(y, problem, prior)
    if prior and (ties := causes.describe(at.ties, collapsing(at))):
        symptom = "Only the prior keeps a variance of this fit from collapsing."
        return _sentences(symptom, _Cause(ties, _remedy_for_ties(model)))
    if prior and (wide := far_above_residuals(at)).any():
        # A default prior widens a state whose mean is far from the others, such as an outlier's.
        cure = _DEFAULT_SCALE if _has_own_scale(prior) else "give it a far smaller `mean_weight`"
        symptom = "The prior, and not the data, sets a variance."
        return _sentences(symptom, _Cause(causes.describe_width(at, wide), cure))
    if ties := causes.describe(at.ties, made_by_ties(at)):
        symptom = f"A state of {model.name} may only hold a fill value."
        return _sentences(symptom, _Cause(ties, f"{_MAKE_IT_NAN}; if it is real, the fit stands"))
    return ""


def _sentences(symptom: str, cause: _Cause) -> str:
    if cause.where:
        symptom = f"{symptom.removesuffix('.')}: {cause.where}."
    return f"{symptom} {sentence(cause.remedy)}"


def _remedy_for_ties(model: Model) -> str:
    """Say what to do about a repeated value. A prior only holds the collapse back."""
    if model.emission != "normal" or VARYING in parse_structure(model.structure):
        otherwise = "fit normal states that share their covariances, as in 'EEE-EE'"
    else:
        otherwise = f"leave out its row or column, with {_DROP_SEL}"
    return f"{_MAKE_IT_NAN}; if it is real, {otherwise}"


def _has_own_scale(prior: Prior | None) -> bool:
    """Whether the user has set a part of `prior` that would otherwise follow the data."""
    if prior is None:
        return False
    has_own_weight = prior.mean_weight != Prior.mean_weight
    return prior.volume_scale is not None or prior.mean is not None or has_own_weight


def _cell(y: xr.DataArray, p: int, r: int) -> str:
    return f"the cell at row {show(y.get_index(ROW)[p])}, col {show(y.get_index(COL)[r])}"


def _faults_in_data(y: xr.DataArray, constant: np.ndarray) -> str:
    """Name the rows, columns or cells of `y` that would make a covariance singular."""
    values, rows, cols = y.to_numpy(), y.get_index(ROW), y.get_index(COL)
    whole_rows, whole_cols = constant.all(axis=1), constant.all(axis=0)
    faults = [f"row {show(label)} is constant" for label in rows[whole_rows]]
    faults += [f"col {show(label)} is constant" for label in cols[whole_cols]]
    faults += [
        f"{_cell(y, p, r)} is constant"
        for p, r in np.argwhere(constant & ~whole_rows[:, None] & ~whole_cols)
    ]
    residuals = values - np.nanmean(values, axis=(0, 1))
    for dim, labels, vectors in (
        (ROW, rows[~whole_rows], residuals.mT[..., ~whole_rows]),
        (COL, cols[~whole_cols], residuals[..., ~whole_cols]),
    ):
        if (involved := _dependent(vectors.reshape(-1, len(labels)))).any():
            faults.append(
                f"the {dim}s {show_some(labels[involved])} are linearly dependent, "
                "as a total is on its parts"
            )
    if not faults:
        return ""
    return f"in the data, {'; '.join(faults[:6])}"


def _dependent(vectors: np.ndarray) -> np.ndarray:
    """Mark the entries of the (vector, entry) array that take part in a linear relation."""
    vectors = vectors[~np.isnan(vectors).any(axis=1)]
    vectors = vectors[:: len(vectors) // _MAX_VECTORS + 1]
    norms = np.linalg.norm(vectors, axis=0)
    if len(vectors) < 2 * vectors.shape[1] or not norms.all():
        return np.zeros(vectors.shape[1], dtype=bool)
    _, singular_values, directions = np.linalg.svd(vectors / norms, full_matrices=False)
    relations = directions[singular_values**2 < LEAST_UNEXPLAINED]
    return (np.abs(relations) > 1e-3).any(axis=0)
