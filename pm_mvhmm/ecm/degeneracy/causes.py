"""What in the data makes a run degenerate, in the user's labels and units, and what to do."""

from functools import cached_property

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.degeneracy.collapse import LEAST_UNEXPLAINED
from pm_mvhmm.ecm.degeneracy.diagnostics import Diagnostics, Ties
from pm_mvhmm.ecm.degeneracy.rules import (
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
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.panel.design import Regressors
from pm_mvhmm.panel.dims import COL, ROW
from pm_mvhmm.support.messages import counted, show, show_some

_MAX_VECTORS = 20_000  # enough to recognise a dependence
_MAX_CELLS = 3  # to name in one message
_UNLIKE = 10  # a ratio of standard deviations


class Causes:
    """Explains the degenerate runs on the panel `y`, which `problem` standardises."""

    def __init__(self, y: xr.DataArray, problem: Problem) -> None:
        self._y, self._problem = y, problem

    def of(self, run: Run) -> str:
        """Name the rows, columns, cells or repeated values behind `run`, or else just a remedy."""
        at = diagnose(self._problem, run.model, run.vector)
        if ties := self._ties_behind(run, at):
            return " ".join(filter(None, [self._faults, ties, remedy(self._problem)]))
        return self._faults or self._scales_behind(run, at) or remedy(self._problem)

    def _scales_behind(self, run: Run, at: Diagnostics) -> str:
        """Name a cell that `run` makes far too wide, and any that is on a scale of its own."""
        if not (wide := overstated(run.model, at)).any():
            return ""
        cause = self.describe_width(at, wide)
        spread = np.sqrt(at.spread.widest) * self._problem.scales.cells.ravel()
        cells = np.flatnonzero(spread)
        if spread.max() < _UNLIKE * spread[cells].min():
            return f"{cause} Leave out any cell that others determine. {remedy(self._problem)}"
        logs = np.log(spread[cells])
        odd = cells[abs(logs - np.median(logs)).argmax()]
        return (
            f"{cause} The structure cannot follow the scale of {self._cell(odd)}, whose residuals "
            f"have {spread[odd]:.3g}. Put the cells on one scale, by logarithms or with "
            "y / y.std(['unit', 'time'])."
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
            f"The standard deviation of {self._cell(cell)} is {fitted:.3g}, where its residuals "
            f"have {found:.3g}."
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
        return (
            f"In one state, {'; '.join(named)}. "
            "If that stands for a missing value, make it NaN, with y.where."
        )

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
    vector = from_parameters(problem, estimate.params, model.emission, model.terms)
    at, causes = diagnose(problem, model, vector), Causes(y, problem)
    if prior and (ties := causes.describe(at.ties, collapsing(at))):
        return f"Only the prior keeps a variance of this fit from collapsing. {ties}"
    if prior and (wide := far_above_residuals(at)).any():
        return (
            f"The prior, and not the data, sets a variance. {causes.describe_width(at, wide)} "
            "Give the prior a smaller `volume_scale`, or fit without one."
        )
    if ties := causes.describe(at.ties, made_by_ties(at)):
        return f"A state of {model.name} may only hold a fill value. {ties}"
    return ""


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
    return f"In the data, {'; '.join(faults[:6])}. Leave that out, with y.drop_sel."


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
