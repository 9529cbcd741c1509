"""One pass over a chunked panel, which adds up the E-step's sums for several models at once."""

from collections.abc import Sequence
from copy import deepcopy
from functools import partial
from typing import Any, Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.ecm import expectation, loop, steps
from pm_mvhmm.ecm.classes import expectation as of_classes
from pm_mvhmm.ecm.execution.workers import is_dask_client
from pm_mvhmm.ecm.problem import Problem, Standardised
from pm_mvhmm.ecm.run import Runner
from pm_mvhmm.ecm.workspace import EigenParameters, Specification, chain_of
from pm_mvhmm.emissions.moments import Moments
from pm_mvhmm.model import chain
from pm_mvhmm.model.constraints import Constraints
from pm_mvhmm.model.design import Design
from pm_mvhmm.model.families import kernels as families
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.survey import Survey
from pm_mvhmm.panel import marks
from pm_mvhmm.panel.chunks import Slab, added, joined, map_objects

Request = tuple[Model, np.ndarray]  # and its vector

_KEPT_SHARE: Final = 0.25  # of a cluster's memory


class Sums(NamedTuple):
    """All that the M-step knows of a panel. Those of two sets of units add up to those of both."""

    log_likelihood: float
    entropy: float
    chain: chain.ChainSums
    others: Any  # the family's (state, sum); with classes, their `Totals`
    moments: Moments  # of the residuals and the regressors, with what missing cells hide


@kernel
def _expect(place: np.ndarray) -> Sums:
    spec, tables, params = loop.plain_at(place)
    found = expectation.smooth(spec, params, steps.checked_factors(spec, params)[0], tables)
    entropy = expectation.path_entropy(spec, params, found, tables)
    _complete(spec, params, tables.chain_sums)
    if spec.family.add_up:
        families.add_up(
            spec.family.add_up, params.family, found.data, tables.distance, tables.family_sums
        )
    moments = expectation.add_up(spec, params.family, found, tables)
    return Sums(found.log_likelihood, entropy, tables.chain_sums, tables.family_sums, moments)


@kernel
def _expect_with_classes(place: np.ndarray) -> Sums:
    spec, tables, params = loop.with_classes_at(place)
    found = of_classes.expect(spec, params, steps.checked_factors(spec, params)[0], tables)
    entropy, of_chain = (
        of_classes.path_entropy(spec, params, found, tables),
        tables.of_pairs.chain_sums,
    )
    _complete(spec, params, of_chain)
    return Sums(found.log_likelihood, entropy, of_chain, found.totals, found.moments)


@subroutine
def _complete(spec: Specification, params: EigenParameters, sums: chain.ChainSums) -> None:
    if spec.chain_kernels.add_up:
        chain.add_up_terms(spec.chain_kernels.add_up, spec.chain, chain_of(params), True, sums)


def sums_at(problem: Problem, model: Model, vector: np.ndarray) -> Sums:
    """Take the whole E-step at `vector`, with all that one round of sums must hold."""
    runner = Runner(problem, model, from_sums=True)
    runner.workspace.params.vector[:] = vector
    found = (_expect_with_classes if model.classes else _expect)(runner.place)
    return deepcopy(found)  # Some of its arrays are the runner's.


class _Layout(NamedTuple):
    """How any slab becomes a `Problem`, in the units of the sample's."""

    design: Design
    constraints: Constraints
    n_states: int
    template: Standardised

    def problem(self, slab: Slab) -> Problem | None:
        """Return None if the slab tells nothing."""
        scored, regressors = self.design.apply(self.constraints.marked(slab.y, self.n_states))
        if not marks.informative(scored)[marks.weights_of(scored) > 0].any():
            return None
        return self.template.with_panel(scored, regressors).problem()


def _sums_of(requests: Sequence[Request], problems: list[Problem | None]) -> list[Sums] | None:
    total = None
    for problem in filter(None, problems):
        total = added(total, [sums_at(problem, *request) for request in requests])
    return total


def _sums_of_slab(layout: _Layout, requests: Sequence[Request], slab: Slab) -> list[Sums] | None:
    return _sums_of(requests, [layout.problem(slab)])


class Passes:
    """Passes over the panel of a `survey`, whose sample was laid out as `problem`.

    A cluster with room to spare keeps the chunks as they are laid out. Otherwise every pass reads
    them again, which is as quick as reading what had been spilled.
    """

    def __init__(
        self,
        survey: Survey,
        problem: Problem,
        design: Design,
        largest: Model,
        scheduling: dict[str, Any],
    ) -> None:
        from dask.base import get_scheduler

        self._chunks, self._scheduling, self._kept = survey.chunks, scheduling, None
        self._layout = _Layout(
            design, largest.constraints, largest.n_states, Standardised.like(problem)
        )
        client: Any = getattr(get_scheduler(**scheduling), "__self__", None)
        if is_dask_client(client):
            workers = client.scheduler_info(n_workers=-1)["workers"].values()
            room = _KEPT_SHARE * sum(worker["memory_limit"] for worker in workers)
            if _n_bytes(problem) * survey.size / problem.size < room:
                self._kept = self._chunks.map(self._layout.problem).persist(**scheduling)

    def __call__(self, requests: Sequence[Request]) -> list[Sums]:
        """Return the sums of the whole panel for each request."""
        if self._kept is None:
            work = partial(_sums_of_slab, self._layout, requests)
            return self._chunks.gather(work, added, **self._scheduling)
        return joined(
            map_objects(self._kept, partial(_sums_of, requests)), added, **self._scheduling
        )


def _n_bytes(record: Any) -> int:
    parts = vars(record).values() if isinstance(record, Problem) else record
    arrays = (x.nbytes for x in parts if isinstance(x, np.ndarray))
    return sum(arrays) + sum(_n_bytes(x) for x in parts if isinstance(x, tuple))
