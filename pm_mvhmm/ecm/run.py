"""One run of ECM, from one start."""

import math
from typing import Any, NamedTuple

import numpy as np

from pm_mvhmm.compiled.linking import link
from pm_mvhmm.compiled.matrices import aligned
from pm_mvhmm.ecm import expectation, loop, steps, vectors
from pm_mvhmm.ecm.chain_patterns import CONSTANT_CHAIN
from pm_mvhmm.ecm.classes.expectation import ClassTables
from pm_mvhmm.ecm.degeneracy.classes import class_reason
from pm_mvhmm.ecm.degeneracy.diagnostics import Diagnostics
from pm_mvhmm.ecm.degeneracy.rules import (
    collapse_reason,
    fall_reason,
    small_state_reason,
    variance_reason,
)
from pm_mvhmm.ecm.estimate import CONVERGED, DEGENERATE, MAX_ITER, SEPARATED
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.regressors import share
from pm_mvhmm.ecm.workspace import NO_BLOCKS, Kernels, Specification, tables_in
from pm_mvhmm.emissions.cells import MOST_CELLS_IF_SMALL
from pm_mvhmm.emissions.distance import Means, subtract_terms
from pm_mvhmm.emissions.indicators import with_indicators
from pm_mvhmm.emissions.scatter import link_for
from pm_mvhmm.markov.classes import smooth_classes
from pm_mvhmm.markov.stationary import update_stationary, write_stationary
from pm_mvhmm.model.chain import ChainData, ChainKernels, ChainSums, Rules
from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.families.kernels import compile_family
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.regression import coefficients, many
from pm_mvhmm.model.regression import update as regression

ABANDONED = "abandoned"

_STATUS = {
    loop.SETTLED: CONVERGED,
    loop.OUT_OF_ITERATIONS: MAX_ITER,
    loop.COLLAPSED: DEGENERATE,
    loop.ABANDONED: ABANDONED,
}


class Target(NamedTuple):
    """An objective that a run must be on course for, or be abandoned."""

    objective: float
    horizon: float  # the iterations that it has left, at its recent pace
    window: int  # the iterations over which that pace is measured


_NO_TARGET = Target(-math.inf, 0.0, 1)


class Run(NamedTuple):
    """Where ECM got to, in the standardised units of its `Problem`."""

    model: Model
    status: str
    reason: str  # as in `Estimate`
    objective: float
    log_likelihood: float
    entropy: float
    vector: np.ndarray  # the last sound parameters
    sizes: np.ndarray  # (state,) expected numbers of matrices
    trace: np.ndarray  # (iteration,)

    @property
    def is_sound(self) -> bool:
        """Whether the run may stand as a result."""
        return self.status in (CONVERGED, MAX_ITER)

    @property
    def is_usable(self) -> bool:
        """Whether it is sound, or was so until a slope was judged to be separated."""
        return self.is_sound or self.status == SEPARATED


def run_ecm(problem: Problem, model: Model, start: np.ndarray, tol: float, max_iter: int) -> Run:
    """Make a single run from the vector `start`."""
    return Runner(problem, model).run(start, tol, max_iter)


def rechecked(problem: Problem, run: Run) -> Run:
    """Apply all the rules to a sound `run` that was cut short."""
    reason = _late_reason(run.model, diagnose(problem, run.model, run.vector))
    return _degenerate_if(run, reason or fall_reason(problem, run.trace))


def _late_reason(model: Model, at: Diagnostics) -> str:
    """Apply the rules that it is too early for after a few steps."""
    return (model.classes and class_reason(model, at)) or variance_reason(model, at)


def diagnose(problem: Problem, model: Model, vector: np.ndarray) -> Diagnostics:
    """Take one E-step at `vector`."""
    return Runner(problem, model).diagnose(vector)


def link_parts(problem: Problem, model: Model) -> None:
    """Compile what a run needs beyond the loop and its family."""
    link_for(problem.panel.cells)
    if problem.prior.active:
        link(steps.sum_of_log_priors)
    if model.terms.of_mean:
        link(subtract_terms, coefficients.write_slopes, regression.update, coefficients.log_prior)
        packed, _, indicators = problem.regression(model)
        if packed.has_many:
            link(many.update_from_moments)
        if packed.has_many and _is_large(problem):
            link(many.update_from_data)
        if len(indicators.off):
            link(with_indicators)
    for term in model.terms.of_chain:
        term.kernels()
    if model.classes:
        link(smooth_classes, subtract_terms)
    if model.constraints.is_stationary:
        link(update_stationary, write_stationary)


def kernels_of(model: Model, with_gradient: bool = False) -> Kernels:
    """Compile those of the family, and of any terms that can change the chain."""
    of_chain = model.terms.of_chain if model.terms and model.n_states > 1 else []
    chain = of_chain[0].kernels(with_gradient) if of_chain else ChainKernels()
    return Kernels(compile_family(model.family, with_gradient), chain)


def _is_large(problem: Problem) -> bool:
    return math.prod(problem.shape) > MOST_CELLS_IF_SMALL


def _degenerate_if(run: Run, reason: str) -> Run:
    return run._replace(status=DEGENERATE, reason=reason) if reason else run


def specification(problem: Problem, model: Model, mean: np.ndarray) -> Specification:
    """Return what the kernels take for `model`, whose (state, cell) means will be in `mean`."""
    structure, (packed, series, indicators) = (
        parse_structure(model.structure),
        problem.regression(model),
    )
    n_indicators = len(indicators.off)
    means = Means(
        mean[..., None],
        np.empty((model.n_states, *series.shape)),
        series.ravel(),
        problem.regressors[: packed.n_series - n_indicators],
        np.empty((model.n_states, len(series), n_indicators and n_indicators + 2)),
        indicators,
    )
    (family, kernels), chain, prior = kernels_of(model), CONSTANT_CHAIN, problem.prior
    if kernels.smooth:
        chain = problem.chain.for_run(model, problem.standardisation.prior_sd)
    if prior.active:
        sides = structure.sides(model.n_states, *problem.shape)
        prior = prior._replace(covariance=prior.covariance.for_sides(*sides))
    bounds = model.family.bounds(problem.shape)
    n_sums = model.family.update.n_sums(math.prod(problem.shape))
    panel, rules = problem.panel, Rules.of(prior.chain, model.constraints, model.n_states)
    if len(panel.known) and not model.constraints.pinned:
        panel = panel._replace(known=panel.known[:0])
    blocks = problem.blocks if model.classes else NO_BLOCKS
    return Specification(
        panel,
        structure,
        family,
        bounds,
        n_sums,
        prior,
        packed,
        means,
        chain,
        rules,
        kernels,
        blocks,
        with_second=bool(model.terms.of_mean) or not _is_large(problem),
        has_data=problem.whole is None,
    )


def _zeros(*shape: int) -> np.ndarray:
    room = aligned(math.prod(shape[:-1]), shape[-1])
    room.fill(0)
    return room.reshape(shape)


class Runner:
    """Runs one model from any number of starts. Each run overwrites the last one's records.

    If it works `from_sums`, one round of those holds all that an update needs.
    """

    def __init__(self, problem: Problem, model: Model, from_sums: bool = False) -> None:
        link_parts(problem, model)
        self.problem, self.model = problem, model
        self._params = vectors.empty(problem, model)
        spec = specification(problem, model, self._params.mean)
        if from_sums or problem.whole:
            spec = spec._replace(with_second=True)
        elif spec.regression.has_many and _is_large(problem) and not model.classes:
            spec = spec._replace(with_second=False)
        self._spec, n_states, length = spec, model.n_states, len(problem.panel.cells.n_observed)
        room = _zeros(3, model.classes.size * n_states, spec.blocks.length or length)
        self._tables: Any = tables_in(room, spec.chain, n_states, spec.n_family_sums)
        self.local_chain_sums = self._tables.chain_sums
        if model.classes:
            of_units = np.zeros(len(problem.kept), np.int64), np.zeros(model.classes.size)
            self._tables = ClassTables(self._tables, _zeros(n_states, length), *of_units)
        self._loop = loop.WITH_CLASSES if model.classes else loop.PLAIN
        workspace = loop.ClassWorkspace if model.classes else loop.Workspace
        self.workspace = workspace(spec, self._tables, self._params)
        self.place = self._loop.locate(self.workspace)

    def run(self, start: np.ndarray, tol: float, max_iter: int, target: Target = _NO_TARGET) -> Run:
        """Iterate from the vector `start`, until a step gains less than `tol` for each matrix."""
        run = self.begin(start, tol, max_iter, target)
        if not run.is_sound:
            return run
        return _degenerate_if(run, _late_reason(self.model, self._diagnostics()))

    def begin(self, start: np.ndarray, tol: float, n_iter: int, target: Target = _NO_TARGET) -> Run:
        """Do as `run`, for so few steps that it is too early to judge the variances."""
        problem, model, params = self.problem, self.model, self._params
        self._load(start)
        stopping = loop.Stopping(tol * problem.size, n_iter, *target, problem.interrupt)
        if problem.whole:
            found = problem.whole.iterate(self, stopping)
            self._smooth()
        else:
            found = self._loop.iterate(self.place, stopping)
        end, trace, objective, log_likelihood, entropy, sizes = found
        status, reason, vector = _STATUS[end], "", params.vector.copy()
        if status == DEGENERATE:
            reason = collapse_reason(sizes)
        elif len(trace):
            counts = self._effective_sizes() if model.constraints.are_sampled else sizes
            reason = small_state_reason(problem, model, counts) or fall_reason(problem, trace)
        run = Run(model, status, "", objective, log_likelihood, entropy, vector, sizes, trace)
        return _degenerate_if(run, reason)

    def resume(self, run: Run, tol: float, max_iter: int, target: Target = _NO_TARGET) -> Run:
        """Carry on with `run`. Its iterations so far count towards `max_iter`."""
        if len(run.trace) >= max_iter:
            return rechecked(self.problem, run._replace(status=MAX_ITER)) if run.is_sound else run
        onward = self.run(run.vector, tol, max_iter - len(run.trace), target)
        onward = onward._replace(trace=np.concatenate([run.trace, onward.trace]))
        return _degenerate_if(onward, onward.reason or fall_reason(self.problem, onward.trace))

    def diagnose(self, vector: np.ndarray) -> Diagnostics:
        """Take one E-step at `vector`. The result holds until the next run."""
        self._load(vector)
        self._smooth()
        return self._diagnostics()

    def chain_sums(self, vector: np.ndarray) -> ChainSums:
        """Return the E-step's sums at `vector`, for a chain with terms."""
        self._load(vector)
        self._smooth()
        if self.problem.whole:
            return self.problem.whole.chain_sums(self.model, self._params.vector)
        expectation.add_up_chain(self._spec, self._params, self.local_chain_sums)
        return self.local_chain_sums

    def _load(self, vector: np.ndarray) -> None:
        self._params.vector[:] = vector
        if self._params.coefficients.size:
            share(self._params.coefficients, self.model.terms, self.problem.shape)

    def _smooth(self) -> None:
        """Write the tables of the panel that is in memory."""
        self._loop.iterate(self.place, loop.Stopping(0.0, 0, *_NO_TARGET, self.problem.interrupt))

    @property
    def chain(self) -> ChainData:
        """The chain's regressors, with their weights in the last E-step."""
        return self._spec.chain

    def _effective_sizes(self) -> np.ndarray:
        """Return Kish's number of matrices in each state: a small weight hides none of them."""
        weights = self.problem.weights * (self.problem.panel.cells.n_observed > 0)
        sizes, squares = (
            np.einsum("ko,o->k", self._tables.probs, x) for x in (weights > 0, weights)
        )
        in_memory = sizes**2 / np.where(squares > 0, squares, 1)
        return in_memory * self.problem.size / weights.sum() if self.problem.whole else in_memory

    def _diagnostics(self) -> Diagnostics:
        has_past, tables = self.model.terms.reach > 0, self._tables
        found = Diagnostics(self.problem, self._params, tables.probs, self._spec.means, has_past)
        return found.in_classes(tables.likeliest, tables.n_units) if self.model.classes else found
