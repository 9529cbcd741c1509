"""When a model cannot be estimated, and why. No rule here depends on the data's units or origin.

A run is degenerate when it has a variance that the data do not measure. `collapse` ends a
run that arrives at a singular covariance. The rules here judge one that has stopped short of that.
"""

import math
import operator
from functools import cache

import numpy as np

from pm_mvhmm.ecm.degeneracy.diagnostics import Diagnostics
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.model.covariance.structures import IDENTITY, VARYING, Structure, parse_structure
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.support.messages import sentence

_EMPTY = 0.5  # matrices
_VALUES_PER_PARAMETER = 3
_LEAST_FOR_A_COVARIANCE = 2.5  # matrices

# Ratios of a state's variance to the data's, written as squares of those of standard deviations.
_NARROW_ON_ONE_VALUE = 1 / 5**2
_NARROW_ON_TWO_VALUES = 1 / 200**2  # as on one fill at two precisions
_WIDE_WITH_TIES = 5**2
_WIDE = 10**2
_APART = 2.0  # standard deviations
_BY_CHANCE = 1e-8  # about how often a cell's residuals may seem that narrow

_SIMPLEST = "EII-II"
SINGULAR = "A covariance became singular, so the likelihood has no maximum."
_TOO_WIDE = "A variance is far wider than the data."

# The objective's rounding error, for each observed value, in a nearly singular covariance.
_ROUNDING = 1e-9


@cache
def least_state_size(model: Model, n_rows: int, n_cols: int) -> float:
    """Return the fewest matrices on which maximum likelihood may rest a state.

    One fixes the mean. The rest must hold a few values for each slope or covariance parameter that
    is the state's own: on fewer, some handful of matrices always fits far too well by chance.
    """
    sides = parse_structure(model.structure).sides(1, n_rows, n_cols)
    own = sum(size for side in sides for letter, size in side.part_sizes() if letter == VARYING)
    own += model._replace(n_states=2).n_slopes(n_rows, n_cols)
    own -= model._replace(n_states=1).n_slopes(n_rows, n_cols)
    if own == 0:
        return _EMPTY
    return max(1 + _VALUES_PER_PARAMETER * own / (n_rows * n_cols), _LEAST_FOR_A_COVARIANCE)


def small_state_reason(problem: Problem, model: Model, sizes: np.ndarray) -> str:
    """Say that a state rests on too few matrices, if one does. A prior makes any number enough."""
    least = least_state_size(model, *problem.shape)
    if problem.prior.active or min(sizes.tolist()) >= least:
        return ""
    return f"A state rests on {sizes.min():.1f} matrices, where it needs {least:.1f}."


def collapsing(at: Diagnostics) -> np.ndarray:
    """Mark where a state sits on ties with far less than the cell's usual variance, (state, cell).

    Neither is enough alone: a state may be really tight, and ties do no harm to a variance that
    other states or cells measure.
    """
    spread = at.spread
    narrow = spread.variance < _NARROW_ON_ONE_VALUE * spread.pooled
    if not narrow.any():
        return narrow
    very_narrow = spread.variance < _NARROW_ON_TWO_VALUES * spread.pooled
    return (narrow & at.ties.on_one) | (very_narrow & at.ties.on_two)


def made_by_ties(at: Diagnostics) -> np.ndarray:
    """Mark where a state sits on a value that no other state is near, (state, cell)."""
    ties, sd = at.ties, np.sqrt(at.spread.variance)
    if not (on_one := ties.on_one & ~ties.are_changes).any():
        return on_one
    # (state with the ties, other state, cell)
    distances = abs(ties.values[:, None, :, 0] - at.params.mean) / sd
    is_near = (distances < _APART) & ~np.eye(len(sd), dtype=bool)[..., None]
    return on_one & ~is_near.any(axis=1) & ~on_one.all(axis=0)


def variance_reason(model: Model, at: Diagnostics) -> str:
    """Say that the data do not measure a variance, if so. A prior keeps them from collapsing."""
    structure = parse_structure(model.structure)
    if at.problem.prior.active:
        return _TOO_WIDE if overstated(model, at).any() else ""
    if VARYING in structure and at.problem.repeats_a_matrix and at.ties.on_one.all(axis=1).any():
        return "A state repeats a value in every cell, so its own covariance is all but singular."
    if at.spread.least_ratio >= _NARROW_ON_ONE_VALUE and at.spread.most_ratio <= _WIDE_WITH_TIES:
        return ""  # The usual case. The checks below are too slow to make on every run.
    if collapsing(at).any():
        return "A variance is collapsing onto a repeated value, towards a singular covariance."
    if overstated(model, at).any() or _runs_away(structure, at):
        return _TOO_WIDE
    return ""


def far_above_residuals(at: Diagnostics) -> np.ndarray:
    """Mark the variances that are far above what their cell shows in any state, (state, cell)."""
    spread, (n_states, _, n_terms) = at.spread, at.means.slopes.shape
    if spread.most_ratio <= _WIDE:
        return np.zeros(spread.variance.shape, bool)
    # A few residuals can all be small by chance, and as many as the means' parameters are 0.
    freedom = spread.n_values - n_states * (1 + n_terms + len(at.means.indicators.off))
    limit = np.maximum(_WIDE, _BY_CHANCE ** (-2 / np.maximum(freedom, 1)))
    wide = (spread.variance > limit * spread.widest) & (freedom >= 1) & (at.problem.variances > 0)
    # A cell that is tied in every state has no spread to exceed.
    return wide & ~at.ties.on_one.all(axis=0) if wide.any() else wide


def overstated(model: Model, at: Diagnostics) -> np.ndarray:
    """Mark the variances that are too wide for a run to stand, (state, cell)."""
    wide, problem = far_above_residuals(at), at.problem
    if not problem.prior.active:
        return wide
    # The prior is scaled to the whole panel, so it may widen a state as far as that.
    wide &= at.spread.variance > _WIDE * problem.variances
    sides = parse_structure(model.structure).sides(model.n_states, *problem.shape)
    if any(side.is_rotated and side.shape == VARYING for side in sides):
        # Here it draws shapes to a sphere, which a state can reach by giving up its matrices.
        is_empty = at.probs.sum(axis=1, keepdims=True) < _EMPTY
        wide |= is_empty & (at.spread.variance > problem.variances) & (problem.variances > 0)
    return wide


def _runs_away(structure: Structure, at: Diagnostics) -> bool:
    """Whether a variance has grown to make up for another that shrinks onto ties.

    That can gain ever less, so the run stops anywhere on the way. A structure that is too simple
    also overstates some cells, but it stays within the spread of the widest.
    """
    spread = at.spread
    # Where rows and columns have their own scales, a cell can run away and stay under the widest.
    is_spherical = IDENTITY in (structure.row_shape, structure.col_shape)
    limit = _WIDE_WITH_TIES * (spread.widest.max() if is_spherical else spread.widest)
    if not (wide := spread.variance > limit).any():
        return False
    if spread.variance.max() > _WIDE * spread.widest.max():
        return True
    is_tied = at.ties.on_one
    wide &= ~is_tied.all(axis=0)  # A cell that is tied in every state has no spread to exceed.
    return bool(wide[is_tied.any(axis=1)].any())


def fall_reason(problem: Problem, trace: np.ndarray) -> str:
    """Say that the objective fell, if it did. In exact arithmetic no step of ECM lowers it."""
    values = trace.tolist()  # Most runs are so short that a call to NumPy costs more.
    fall = max(map(operator.sub, values, values[1:]), default=0.0)
    if fall <= _ROUNDING * problem.panel.cells.values.size * problem.size / problem.n_matrices:
        return ""
    return f"The objective fell by {fall:.2g} in one iteration, so rounding error has taken over."


def collapse_reason(sizes: np.ndarray) -> str:
    """Describe a run that ended in a singular covariance."""
    if sizes.sum() > 0 and sizes.min() < _EMPTY:
        return "A state was left without any matrix."
    return SINGULAR


def reason_infeasible(problem: Problem, model: Model) -> str:
    """Say that the panel has too few matrices for `model`, or that its constraints rule it out."""
    if reason := model.constraints.reason_against(model.n_states):
        return reason
    n_states, (n_rows, n_cols) = model.n_states, problem.shape
    available = f"the panel has {problem.n_matrices:,}"
    if n_states > problem.n_matrices:
        return (
            f"{n_states} states need as many observed matrices, but {available}. Try fewer states."
        )
    if (n_classes := model.classes.size) > len(problem.kept):
        return (
            f"{n_classes} classes need as many observed units, but the panel has "
            f"{len(problem.kept):,}. Try fewer classes."
        )
    if problem.prior.active:
        return ""
    # Each matrix beyond the means adds a rank of R to the rows' scatter, and of P to the columns'.
    structure, for_rank = parse_structure(model.structure), 1.0
    if structure.row_orientation != IDENTITY:
        for_rank = max(for_rank, n_rows / n_cols)
    if structure.col_orientation != IDENTITY:
        for_rank = max(for_rank, n_cols / n_rows)
    by_state = n_states * least_state_size(model, n_rows, n_cols)
    for_means = n_states + model.n_slopes(n_rows, n_cols) / (n_rows * n_cols)
    for_means += (n_classes - 1) * ("level" in model.classes.effects)
    needed = math.ceil(max(for_means + for_rank, by_state))
    if needed <= problem.n_matrices:
        return ""
    return (
        f"Too few observations: maximum likelihood needs at least {needed} matrices of "
        f"{n_rows}×{n_cols} here, but {available}. {sentence(remedy(problem, model))}"
    )


def remedy(problem: Problem, model: Model) -> str:
    """Say, in a clause, what is left to try for a model that asks too much of the panel."""
    options = []
    if not problem.prior.active:
        options.append("prior=Prior()")
    if model.structure != _SIMPLEST:
        options.append("a simpler structure")
    if model.n_states > 1:
        options.append("fewer states")
    if model.classes:
        options.append("fewer classes")
    *others, last = options or ["another prior"]
    return f"try {', '.join(others)} or {last}" if others else f"try {last}"
