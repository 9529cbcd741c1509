"""Whether units differ lastingly, in their level or in their spread.

Each residual is multiplied by the sum of its unit's much earlier ones. Near ones are left out,
since a short memory would pass for a level.
"""

import math
from collections.abc import Iterable
from typing import Final

import numpy as np
from scipy import special

from pm_mvhmm.results.checks.finding import Finding, standard_errors
from pm_mvhmm.results.checks.standardised import (
    StateResiduals,
    mean_length,
    squares,
    without_common_shock,
)
from pm_mvhmm.results.evaluation import Evaluation, count_cells

_APART: Final = 0.25  # the least share of an average series that lies between two residuals


def check_unit_differences(fitted: Evaluation, states: Iterable[StateResiduals]) -> Finding:
    """Test the residuals and their sizes, for differences that any classes leave."""
    is_scored = count_cells(fitted.y) > 0
    lengths = is_scored.sum(axis=1)
    if np.count_nonzero(lengths > 1) < 2:
        return Finding.not_applicable("it takes two units that are each scored twice")
    levels, sizes = np.zeros((is_scored.size, fitted.y[0, 0].size)), np.zeros((is_scored.size, 1))
    for state in states:
        levels[state.occasions] += state.weights[:, None] * state.white.reshape(
            len(state.white), -1
        )
        expected = mean_length(state.n_observed)
        own = (np.sqrt(squares(state.white)) - expected) / np.sqrt(state.n_observed - expected**2)
        sizes[state.occasions, 0] += state.weights * own
    gap = math.ceil(_APART * lengths.mean(where=lengths > 1))
    tests = {
        "level": _lasting(levels.reshape(*is_scored.shape, -1), is_scored, gap),
        "spread": _lasting(sizes.reshape(*is_scored.shape, 1), is_scored, gap),
    }
    statistics = {
        name: standard_errors(special.log_ndtr(-z) + math.log(len(tests)))
        for name, (z, _) in tests.items()
    }
    faults = [name for name in tests if not Finding(statistics[name], "").passed]
    found = " and in ".join(
        f"{name}, worth about {tests[name][1]:.0%} of the variance of the residuals"
        + ("' sizes" if name == "spread" else "")
        for name in faults
    )
    return Finding.of(
        max(statistics.values()), f"{_remedy(fitted, faults)}: units differ lastingly in {found}."
    )


def _lasting(values: np.ndarray, is_scored: np.ndarray, gap: int) -> tuple[float, float]:
    """Return the z and the correlation of (unit, time, variable) `values` at least `gap` apart."""
    values = without_common_shock(values, is_scored)
    products = np.vecdot(values[:, gap:], values.cumsum(axis=1)[:, :-gap])
    if not products.any():
        return 0.0, 0.0
    n_pairs = np.vdot(is_scored[:, gap:], is_scored.cumsum(axis=1)[:, :-gap])
    variance = np.vdot(values, values) / is_scored.sum()
    return products.sum() / np.linalg.norm(products), products.sum() / n_pairs / variance


def _remedy(fitted: Evaluation, faults: list[str]) -> str:
    classes = fitted.params.model.classes
    wanted = {"level": "level", "spread": "scale"}
    if classes and any(wanted[fault] not in classes.effects for fault in faults):
        return "Try class_effects=['level', 'scale']"
    return f"Try n_classes={classes.size + 1} or more"
