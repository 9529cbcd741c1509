"""When a model cannot be estimated, and why. No rule here depends on the data's units.

`kernels.collapse` recognises a singular covariance during a run.
"""

import math
from functools import cache

import numpy as np
import xarray as xr

from pm_mvhmm.dims import COL, ROW
from pm_mvhmm.ecm.estimate import Model
from pm_mvhmm.ecm.kernels.collapse import LEAST_UNEXPLAINED
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.messages import show, show_some
from pm_mvhmm.structures import IDENTITY, VARYING, parse_structure

_EMPTY = 0.5  # matrices
_VALUES_PER_PARAMETER = 3
_LEAST_FOR_A_COVARIANCE = 2.5  # matrices
_MAX_VECTORS = 20_000  # enough to recognise a dependence


@cache
def least_state_size(structure: str, n_rows: int, n_cols: int) -> float:
    """Return the fewest matrices on which maximum likelihood may rest a state.

    One fixes the mean. The rest must hold a few values for each covariance parameter that is the
    state's own: on fewer, some handful of matrices always fits far too well by chance.
    """
    parts = parse_structure(structure).part_sizes(n_rows, n_cols)
    own = sum(size for letter, size in parts if letter == VARYING)
    if own == 0:
        return _EMPTY
    return max(1 + _VALUES_PER_PARAMETER * own / (n_rows * n_cols), _LEAST_FOR_A_COVARIANCE)


def small_state_reason(problem: Problem, model: Model, sizes: np.ndarray) -> str:
    """Say that a state rests on too few matrices, if one does. A prior makes any number enough."""
    least = least_state_size(model.structure, *problem.shape)
    if problem.prior.active or sizes.min() >= least:
        return ""
    return f"A state rests on {sizes.min():.1f} matrices, where it needs {least:.1f}."


def collapse_reason(sizes: np.ndarray) -> str:
    """Describe a run that ended in a singular covariance."""
    if sizes.sum() > 0 and sizes.min() < _EMPTY:
        return "A state was left without any matrix."
    return "A covariance became singular, so the likelihood has no maximum."


def shortage(problem: Problem, model: Model) -> str:
    """Say that the panel has too few matrices for `model`, if it has."""
    n_states, (n_rows, n_cols) = model.n_states, problem.shape
    available = f"the panel has {problem.n_matrices:,}"
    if n_states > problem.n_matrices:
        return (
            f"{n_states} states need as many observed matrices, but {available}. Try fewer states."
        )
    if problem.prior.active:
        return ""
    # Each matrix beyond the means adds a rank of R to the rows' scatter, and of P to the columns'.
    structure, for_rank = parse_structure(model.structure), 1.0
    if structure.row_orientation != IDENTITY:
        for_rank = max(for_rank, n_rows / n_cols)
    if structure.col_orientation != IDENTITY:
        for_rank = max(for_rank, n_cols / n_rows)
    by_state = n_states * least_state_size(model.structure, n_rows, n_cols)
    needed = math.ceil(max(n_states + for_rank, by_state))
    if needed <= problem.n_matrices:
        return ""
    return (
        f"Too few observations: maximum likelihood needs at least {needed} matrices of "
        f"{n_rows}×{n_cols} here, but {available}. {remedy(problem)}"
    )


def remedy(problem: Problem) -> str:
    """Say what to try for a model that asks too much of the panel."""
    prior = "a stronger prior" if problem.prior.active else "prior=Prior()"
    return f"Try {prior}, a simpler structure or fewer states."


def faults_in_data(y: xr.DataArray) -> str:
    """Name the rows, columns or cells of `y` that would make a covariance singular."""
    values = y.to_numpy()
    constant = np.nanmax(values, axis=(0, 1)) == np.nanmin(values, axis=(0, 1))
    rows, cols = y.get_index(ROW), y.get_index(COL)
    whole_rows, whole_cols = constant.all(axis=1), constant.all(axis=0)
    faults = [f"row {show(label)} is constant" for label in rows[whole_rows]]
    faults += [f"col {show(label)} is constant" for label in cols[whole_cols]]
    faults += [
        f"the cell at row {show(rows[p])}, col {show(cols[r])} is constant"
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
