"""The ECM loop.

Each update is tried a little further on, with momentum. A trial that scores under the point before
it is dropped for the update itself, which cannot. So the objective never falls.
"""

import math
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.ecm.kernels.collapse import checked_factors
from pm_mvhmm.ecm.kernels.expect import expect, path_entropy
from pm_mvhmm.ecm.kernels.maximise import maximise
from pm_mvhmm.ecm.kernels.momentum import extrapolate, restore_constraints
from pm_mvhmm.ecm.kernels.penalty import log_prior
from pm_mvhmm.ecm.kernels.state import PackedPanel, PseudoCounts, Tables, n_positive, spectral_view
from pm_mvhmm.structures import Structure

# Why a run ended.
SETTLED: Final = 0
OUT_OF_ITERATIONS: Final = 1
COLLAPSED: Final = 2
ABANDONED: Final = 3

_WINDOW = 4  # iterations over which a run's pace is measured


class Stopping(NamedTuple):
    """When a run ends."""

    least_gain: float  # settled when a plain step gains less; 0 is plain ECM to the last iteration
    max_iter: int
    target: float  # abandoned when it would not reach this objective...
    horizon: float  # ...in so many more iterations, at its recent pace
    interrupt: np.ndarray  # (1,) abandoned when another thread sets this


@kernel
def iterate(
    panel: PackedPanel,
    structure: Structure,
    family: int,
    prior: PseudoCounts,
    stopping: Stopping,
    tables: Tables,
    accepted: np.ndarray,
) -> tuple[int, np.ndarray, float, float, float, np.ndarray]:
    """Run ECM from the parameter vector `accepted`, which ends as the last sound iterate.

    Returns why it ended; the objective after each iteration; the last objective, log-likelihood
    and path entropy; and each state's number of matrices in the last update.
    """
    cells = panel.cells
    n_states, n_rows, n_cols = len(tables.probs), cells.n_rows, cells.n_cols
    trial, update, earlier = _copy(accepted), _copy(accepted), _copy(accepted)
    at_trial = spectral_view(trial, n_states, n_rows, n_cols)
    at_update = spectral_view(update, n_states, n_rows, n_cols)
    trace, sizes = np.empty(64), np.zeros(n_states)
    objective, log_likelihood, n_iter, streak, momentum = -math.inf, -math.inf, -1, 0, 0.0
    while True:
        factors, sound = checked_factors(at_trial, panel.least_variance)
        found = expect(panel, family, at_trial, factors, tables)
        value = found.log_likelihood
        if prior.active:
            value += log_prior(at_trial, factors, structure, family, prior)
        sound = sound and math.isfinite(found.log_likelihood)
        if momentum > 0 and not (sound and value >= objective):
            _overwrite(trial, update)
            streak, momentum = 0, 0.0
            continue
        if not sound:
            return COLLAPSED, trace[: n_iter * (n_iter > 0)], objective, log_likelihood, 0.0, sizes

        # The start need not obey the structure, so the first gain means nothing. A loss ends the
        # run too, and the caller finds it in the trace.
        stalled = n_iter > 0 and stopping.least_gain > 0 and value - objective < stopping.least_gain
        objective, log_likelihood, n_iter = value, found.log_likelihood, n_iter + 1
        _overwrite(accepted, trial)
        trace = _recorded(trace, n_iter, objective)
        end = SETTLED if stalled and momentum == 0 else _other_end(stopping, trace, n_iter)
        if end >= 0:
            entropy = path_entropy(at_trial, found, tables)
            return end, trace[:n_iter], objective, log_likelihood, entropy, sizes

        _overwrite(earlier, update)
        _overwrite(update, trial)
        sizes = maximise(cells, structure, family, prior, found, tables, at_update)
        streak = 0 if stalled or n_iter < 2 or stopping.least_gain == 0 else streak + 1
        momentum = streak / (streak + 3)
        _overwrite(trial, update)
        if momentum > 0:
            extrapolate(update, earlier, momentum, n_positive(n_states, n_rows, n_cols), trial)
            restore_constraints(at_trial, family)


@subroutine
def _other_end(stopping: Stopping, trace: np.ndarray, n_iter: int) -> int:
    """Return why a run that has not settled ends here, or -1 if it goes on."""
    if n_iter >= stopping.max_iter:
        return OUT_OF_ITERATIONS
    if n_iter > _WINDOW:
        pace = (trace[n_iter - 1] - trace[n_iter - 1 - _WINDOW]) / _WINDOW
        if trace[n_iter - 1] + stopping.horizon * pace < stopping.target:
            return ABANDONED
    return ABANDONED if stopping.interrupt[0] else -1


@subroutine
def _recorded(trace: np.ndarray, n_iter: int, objective: float) -> np.ndarray:
    if n_iter > len(trace):
        longer = np.empty(2 * len(trace))
        _overwrite(longer, trace)
        trace = longer
    if n_iter > 0:
        trace[n_iter - 1] = objective
    return trace


# Numba's own copy and slice assignment take seconds to compile.
@subroutine
def _overwrite(vector: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(values)):
        vector[i] = values[i]


@subroutine
def _copy(vector: np.ndarray) -> np.ndarray:
    copy = np.empty(len(vector))
    _overwrite(copy, vector)
    return copy
