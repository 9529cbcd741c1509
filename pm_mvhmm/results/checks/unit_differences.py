"""Whether units differ lastingly, in their level or in their spread.

Each residual is multiplied by the sum of its unit's much earlier ones. Near ones are left out,
since a short memory would pass for a level.

States that are hardly ever left hide such differences, by sorting the units. Then it shows in what
the states should have described: the changes within a unit stay in its residuals, as memory.
"""

import math
from collections.abc import Sequence
from typing import Final

import numpy as np
from scipy import special

from pm_mvhmm.results.chain import expected_moves
from pm_mvhmm.results.checks.finding import Finding, standard_errors
from pm_mvhmm.results.checks.standardised import (
    StateResiduals,
    averaged,
    evened,
    mean_length,
    squares,
    without_common_shock,
)
from pm_mvhmm.results.evaluation import Evaluation, count_cells

_APART: Final = 0.25  # the least share of an average series that lies between two residuals
_FEW_MOVES: Final = 0.1  # for each unit


def check_unit_differences(
    fitted: Evaluation, states: Sequence[StateResiduals], memory: Finding
) -> Finding:
    """Test the residuals and their sizes, for differences that any classes leave."""
    is_scored = count_cells(fitted.y) > 0
    if (n_series := np.count_nonzero(is_scored.sum(axis=1) > 1)) < 2:
        return Finding.not_applicable("it takes two units that are each scored twice")
    sizes, allowance = _sizes(fitted, states)
    tests = {
        "level": _lasting(averaged(fitted, states), is_scored),
        "spread": _lasting(sizes, is_scored, allowance),
    }
    tails = {name: special.log_ndtr(-z) for name, (z, _) in tests.items()}
    if fitted.params.n_states > 1 and not math.isnan(memory.statistic):
        moves = expected_moves(fitted)
        if moves.sum() - moves.trace() < _FEW_MOVES * n_series:
            tails["states"] = math.log(2) + special.log_ndtr(-memory.statistic)
    statistics = {n: standard_errors(tail + math.log(len(tails))) for n, tail in tails.items()}
    faults = [name for name in statistics if not Finding(statistics[name], "").passed]
    if "states" in faults:
        found = "hardly any unit changes its state, so the states sort the units, and miss changes"
    else:
        found = "units differ lastingly in " + " and in ".join(
            f"{name}, worth about {tests[name][1]:.0%} of the variance of the residuals"
            + ("' sizes" if name == "spread" else "")
            for name in faults
        )
    return Finding.of(max(statistics.values()), f"{_remedy(fitted, faults)}: {found}.")


def _sizes(fitted: Evaluation, states: Sequence[StateResiduals]) -> tuple[np.ndarray, float]:
    """Return the residuals' standardised lengths, and a bound on what covariates leave."""
    sizes, allowance = np.zeros(math.prod(fitted.y.shape[:2])), 0.0
    for state, left in evened(fitted, states):
        expected = mean_length(state.n_observed)
        own = (np.sqrt(squares(state.white)) - expected) / np.sqrt(state.n_observed - expected**2)
        sizes[state.occasions] += state.weights * own
        # Residuals about a unit's own level are correlated, and their sizes by the square of that.
        allowance += state.weights @ (1 / left - 1)
    return sizes.reshape(*fitted.y.shape[:2], 1), allowance


def _lasting(
    values: np.ndarray, is_scored: np.ndarray, allowance: float = 0.0
) -> tuple[float, float]:
    """Return the z and the correlation of (unit, time, variable) `values` that are far apart."""
    lengths = is_scored.sum(axis=1)
    gap = math.ceil(_APART * lengths.mean(where=lengths > 1))
    values = without_common_shock(values, is_scored)
    products = np.vecdot(values[:, gap:], values.cumsum(axis=1)[:, :-gap])
    if not products.any():
        return 0.0, 0.0
    n_pairs = np.vdot(is_scored[:, gap:], is_scored.cumsum(axis=1)[:, :-gap])
    variance, total = np.vdot(values, values) / is_scored.sum(), products.sum() - allowance
    return total / np.linalg.norm(products), total / n_pairs / variance


def _remedy(fitted: Evaluation, faults: list[str]) -> str:
    classes = fitted.params.model.classes
    wanted = {"scale" if fault == "spread" else fault for fault in faults} - {"states"}
    if classes and not wanted <= set(classes.effects):
        return "Try class_effects=['level', 'scale']"
    return f"Try n_classes={classes.size + 1} or more"
