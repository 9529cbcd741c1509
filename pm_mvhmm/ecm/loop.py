"""The ECM loop, compiled from end to end so that it needs neither Python nor the GIL.

After each update it tries a point a little further on, with Nesterov's momentum. If that trial has
a lower objective than the last point, it takes the plain update instead, which cannot be lower.
"""

import math
from typing import Any, Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.records import reader_of, writer_of
from pm_mvhmm.ecm import expectation, steps
from pm_mvhmm.ecm.classes import expectation as of_classes
from pm_mvhmm.ecm.classes import steps as class_steps
from pm_mvhmm.ecm.workspace import EigenParameters, Specification, Tables

# Why a run ended.
SETTLED: Final = 0
OUT_OF_ITERATIONS: Final = 1
COLLAPSED: Final = 2
ABANDONED: Final = 3

_ROUNDING: Final = 1e-13  # of the objective. No retreat mends so small a fall.


class Stopping(NamedTuple):
    """When a run ends."""

    least_gain: float  # settled when a plain step gains less; 0 is plain ECM to the last iteration
    max_iter: int
    target: float  # abandoned when it would not reach this objective...
    horizon: float  # ...in so many more iterations, at its pace...
    window: int  # ...over so many of the last
    interrupt: np.ndarray  # (1,) abandoned when another thread sets this


class Workspace(NamedTuple):
    """All that a run works on."""

    spec: Specification
    tables: Tables
    params: EigenParameters


class ClassWorkspace(NamedTuple):
    """The same with classes."""

    spec: Specification
    tables: of_classes.ClassTables
    params: EigenParameters


class Loop(NamedTuple):
    """Python takes as long to pass a workspace as an iteration does. So it passes it only once."""

    locate: (
        Any  # from a workspace, which must then be kept alive, to a vector that says where it is
    )
    iterate: Any


def made_of(expect: Any, path_entropy: Any, own_steps: Any, most_retreats: int) -> Any:
    """Return the loop with an E-step, and the module that has the steps for its sums.

    A step that those leave `unchecked` is halved up to so many times while the objective falls.
    """
    checked_factors, log_prior = own_steps.checked_factors, own_steps.log_prior
    maximise, restore_constraints = own_steps.maximise, own_steps.restore_constraints
    restore_chain, unchecked = own_steps.restore_chain, own_steps.unchecked

    def iterate(
        workspace: Any, stopping: Stopping
    ) -> tuple[int, np.ndarray, float, float, float, np.ndarray]:
        """Run ECM from the workspace's parameters, which end as the last sound iterate.

        Returns why the run ended; the objective after each iteration; the last objective,
        log-likelihood and path entropy; and each state's number of matrices in the last update.
        """
        spec, tables, params = workspace
        vector, trace, sizes = params.vector, np.empty(64), np.zeros(len(params.initial))
        size = len(vector)
        accepted, update, earlier = np.empty(size), np.empty(size), np.empty(size)
        if spec.rules.are_binding:
            restore_chain(spec, params)
        _overwrite(accepted, vector)
        objective, log_likelihood, n_iter, streak, momentum = -math.inf, -math.inf, -1, 0, 0.0
        bold = unchecked(spec, params)
        n_retreats, before = 0, np.zeros(bold.shape)
        while True:
            factors, sound = checked_factors(spec, params)
            found = expect(spec, params, factors, tables)
            value = found.log_likelihood
            if spec.prior.active:
                value += log_prior(spec, params, factors)
            sound = sound and math.isfinite(found.log_likelihood)
            if momentum > 0 and not (sound and value >= objective):
                _overwrite(vector, update)
                streak, momentum = 0, 0.0
                continue
            if n_retreats and not (sound and value >= objective - _ROUNDING * abs(objective)):
                n_retreats -= 1
                _retreat(bold, before, 0.5 if n_retreats else 0.0)
                _overwrite(update, vector)
                continue
            if not sound:
                _overwrite(vector, accepted)
                return COLLAPSED, trace[: max(n_iter, 0)], objective, log_likelihood, 0.0, sizes

            # The start need not obey the structure, so the first gain means nothing. A loss ends
            # the run too, and the caller finds it in the trace.
            stalled = (
                n_iter > 0 and stopping.least_gain > 0 and value - objective < stopping.least_gain
            )
            objective, log_likelihood, n_iter = value, found.log_likelihood, n_iter + 1
            _overwrite(accepted, vector)
            trace = _recorded(trace, n_iter, objective)
            end = SETTLED if stalled and momentum == 0 else _other_end(stopping, trace, n_iter)
            if end >= 0:
                entropy = path_entropy(spec, params, found, tables)
                return end, trace[:n_iter], objective, log_likelihood, entropy, sizes

            _retreat(before, bold, 0.0)
            n_retreats = most_retreats if bold.size and n_iter > 0 else 0
            sizes = maximise(spec, found, tables, params)
            _overwrite(earlier, update)
            _overwrite(update, vector)
            streak = 0 if stalled or n_iter < 2 or stopping.least_gain == 0 else streak + 1
            momentum = streak / (streak + 3)
            if momentum > 0:
                _extrapolate(vector, earlier, momentum, params.is_positive)
                restore_constraints(spec, params)

    return iterate


@subroutine
def _retreat(values: np.ndarray, origin: np.ndarray, share: float) -> None:
    """Keep only a `share` of the way that some `values` have come from their `origin`."""
    for k in range(len(values)):
        for i in range(values.shape[1]):
            values[k, i] = origin[k, i] + (share * (values[k, i] - origin[k, i]) if share else 0.0)


@subroutine
def _extrapolate(
    vector: np.ndarray, earlier: np.ndarray, momentum: float, is_positive: np.ndarray
) -> None:
    """Go on by `momentum` times the step from `earlier`. Positive entries at most halve."""
    for i in range(len(vector)):
        further = vector[i] + momentum * (vector[i] - earlier[i])
        vector[i] = vector[i] / 2 if is_positive[i] and further < vector[i] / 2 else further


@subroutine
def _other_end(stopping: Stopping, trace: np.ndarray, n_iter: int) -> int:
    """Return why a run that has not settled ends here, or -1 if it goes on."""
    if n_iter >= stopping.max_iter:
        return OUT_OF_ITERATIONS
    if n_iter > stopping.window:
        pace = (trace[n_iter - 1] - trace[n_iter - 1 - stopping.window]) / stopping.window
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


_write, _write_with_classes = writer_of(Workspace), writer_of(ClassWorkspace)
_read, _read_with_classes = reader_of(Workspace), reader_of(ClassWorkspace)


@kernel
def _locate(workspace: Workspace) -> np.ndarray:
    return _write(workspace)


@kernel
def _locate_with_classes(workspace: ClassWorkspace) -> np.ndarray:
    return _write_with_classes(workspace)


# A closure over an intrinsic would miss the cache in every new process.
@subroutine
def plain_at(place: np.ndarray) -> Workspace:
    """Return the workspace that was located."""
    return _read(place)


@subroutine
def with_classes_at(place: np.ndarray) -> ClassWorkspace:
    """Do the same with classes."""
    return _read_with_classes(place)


_plain = subroutine(made_of(expectation.smooth, expectation.path_entropy, steps, 0))
_with_classes = subroutine(made_of(of_classes.expect, of_classes.path_entropy, class_steps, 6))


@kernel
def _iterate(place: np.ndarray, stopping: Stopping) -> tuple[Any, ...]:
    return _plain(_read(place), stopping)


@kernel
def _iterate_with_classes(place: np.ndarray, stopping: Stopping) -> tuple[Any, ...]:
    return _with_classes(_read_with_classes(place), stopping)


PLAIN: Final = Loop(_locate, _iterate)
WITH_CLASSES: Final = Loop(_locate_with_classes, _iterate_with_classes)
