"""What in the data makes a run degenerate, in the user's labels and units, and what to do."""

from functools import cached_property

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.degeneracy.collapse import LEAST_UNEXPLAINED
from pm_mvhmm.ecm.degeneracy.diagnostics import Ties
from pm_mvhmm.ecm.degeneracy.rules import collapsing, remedy, small_state_reason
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


class Causes:
    """Explains the degenerate runs on the panel `y`, which `problem` standardises."""

    def __init__(self, y: xr.DataArray, problem: Problem) -> None:
        self._y, self._problem = y, problem

    def of(self, run: Run) -> str:
        """Name the rows, columns, cells or repeated values behind `run`, or else just a remedy."""
        ties = self.ties_behind(run)
        if self._faults and not ties:
            return self._faults
        return " ".join(filter(None, [self._faults, ties, remedy(self._problem)]))

    def ties_behind(self, run: Run) -> str:
        """Name the repeated values that may have made `run` degenerate; empty if there are none."""
        at = diagnose(self._problem, run.model, run.vector)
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
        near = self._problem.centre[p, r] + self._problem.scale * ties.values[state, cell]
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


def ties_under_prior(
    y: xr.DataArray, regressors: Regressors, estimate: Estimate, prior: Prior
) -> str:
    """Name the repeated values on which, but for `prior`, `estimate` would be degenerate."""
    assert estimate.params is not None
    model = estimate.model
    problem = prepare(y, prior, None, regressors, model.terms)
    vector = from_parameters(problem, estimate.params, model.emission, model.terms)
    at = diagnose(problem, model, vector)
    suspects = collapsing(at)
    return Causes(y, problem).describe(at.ties, suspects) if suspects.any() else ""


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
