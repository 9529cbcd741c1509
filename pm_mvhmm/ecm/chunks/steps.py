"""ECM's steps from sums that were added up elsewhere, for its loop to call from Python.

The workspace is the sample's. No step may be checked against that, so the loop halves those of the
family and of a logit if the next pass shows a fall.
"""

from typing import Any

import numpy as np

from pm_mvhmm.compiled.jit import kernel
from pm_mvhmm.ecm import expectation, loop, steps, vectors
from pm_mvhmm.ecm.chunks.sums import Sums
from pm_mvhmm.ecm.classes import expectation as of_classes
from pm_mvhmm.ecm.classes import steps as class_steps
from pm_mvhmm.ecm.run import Runner
from pm_mvhmm.ecm.workspace import Tables
from pm_mvhmm.emissions.missing import condition
from pm_mvhmm.emissions.moments import WeightedResiduals
from pm_mvhmm.model import chain
from pm_mvhmm.model.families import kernels as families


def _kernels(read: Any, own_steps: Any) -> tuple[Any, Any]:
    """Compile the steps that need no sums."""
    checked_factors, log_prior = own_steps.checked_factors, own_steps.log_prior
    restore_constraints = own_steps.restore_constraints

    def judge(place: np.ndarray) -> tuple[float, bool]:
        spec, _, params = read(place)
        factors, sound = checked_factors(spec, params)
        return log_prior(spec, params, factors) if spec.prior.active else 0.0, sound

    def restore(place: np.ndarray, only_chain: bool) -> None:
        spec, _, params = read(place)
        if only_chain:
            steps.restore_chain(spec, params)
        else:
            restore_constraints(spec, params)

    for function in (judge, restore):  # Numba's cache and its symbols both go by this name.
        function.__qualname__ = f"{function.__name__}_{read.__name__}"
    return kernel(judge), kernel(restore)


@kernel
def _maximise(place: np.ndarray, sums: Sums) -> np.ndarray:
    spec, tables, params = loop.plain_at(place)
    factors, family = steps.checked_factors(spec, params)[0], spec.family
    conditionals = condition(spec.panel.cells, spec.means, factors)
    unread = WeightedResiduals(
        spec.panel.cells, spec.means, conditionals, tables.probs, tables.probs
    )
    steps.update_chain(spec, params, sums.chain)
    if family.update:
        with_prior = spec.prior.active
        families.update(
            family.update, params.family, unread, tables.distance, sums.others, with_prior, False
        )
    families.restore_constraints(params.family, spec.bounds)
    # If the means have moved too far for that, the covariances wait for the next pass.
    if steps.update_means(spec, params, spec.prior.mean, sums.moments, factors):
        steps.update_covariances(spec, params, sums.moments, unread)
    return sums.moments.size


@kernel
def _maximise_with_classes(place: np.ndarray, sums: Sums) -> np.ndarray:
    spec, tables, params = loop.with_classes_at(place)
    local = of_classes.expect(spec, params, steps.checked_factors(spec, params)[0], tables)
    found = of_classes.PairSums(
        sums.log_likelihood, sums.others, sums.moments, local.factors, local.at, local.last
    )
    distance, log_density, probs, _, family_sums = tables.of_pairs
    of_pairs = Tables(distance, log_density, probs, sums.chain, family_sums)
    whole = of_classes.ClassTables(of_pairs, tables.probs, tables.likeliest, tables.n_units)
    return class_steps.maximise(spec, found, whole, params)


_PLAIN = *_kernels(loop.plain_at, steps), _maximise
_WITH_CLASSES = *_kernels(loop.with_classes_at, class_steps), _maximise_with_classes


class Steps:
    """What the loop asks of a module of steps, for the workspace of one `runner`."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._place = runner, runner.place
        self._judge, self._restore, self._maximise = (
            _WITH_CLASSES if runner.model.classes else _PLAIN
        )

    def checked_factors(self, *_: Any) -> tuple[float, bool]:
        """Return the log prior in the place of the factors, and whether those are sound."""
        return self._judge(self._place)

    def log_prior(self, spec: Any, params: Any, value: float) -> float:
        """Return what `checked_factors` found."""
        return value

    def restore_chain(self, *_: Any) -> None:
        """Make the chain obey its rules."""
        self._restore(self._place, True)

    def restore_constraints(self, *_: Any) -> None:
        """Make the parameters valid again after a step with momentum."""
        self._restore(self._place, False)

    def unchecked(self, spec: Any, params: Any) -> np.ndarray:
        """Return a view of the parameters whose steps may go too far."""
        if spec.chain_kernels.update:
            return vectors.chain_and_family(
                self._runner.problem, params.vector, self._runner.model
            )[None]
        return steps.unchecked(spec, params)

    def maximise(self, spec: Any, sums: Sums, tables: Any, params: Any) -> np.ndarray:
        """Update the parameters from the `sums`. Return each state's number of matrices."""
        if spec.chain_kernels.update and spec.prior.active:
            self._add_prior_on_chain(sums.chain)
        return self._maximise(self._place, sums)

    def _add_prior_on_chain(self, sums: chain.ChainSums) -> None:
        """Add the derivatives that the Dirichlet prior gives, as outcomes at the average."""
        (spec, _, params), of_prior = self._runner.workspace, self._runner.local_chain_sums
        for name, own in of_prior._asdict().items():
            counts, weights = getattr(spec.rules, name).prior, getattr(spec.chain, name).weights
            own.outcomes[:], weights[:] = 0, 0
            own.outcomes[0], weights[:, -1] = counts, counts.sum(axis=1)
        expectation.add_up_chain(spec, params, of_prior)
        for total, own in zip(sums, of_prior, strict=True):
            for name in ("log_prob", "gradient", "information"):
                getattr(total, name)[:] += getattr(own, name)
