"""Each family's functions applied to whole tables, and compiled when the family is first used.

Other kernels call these by address, so they are compiled once for all families. `values` is
(state, value), the sums are (state, sum), and the tables are (state, occasion).
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, store, where
from pm_mvhmm.compiled.linking import Array2, address_of, call_by_address
from pm_mvhmm.emissions.missing import Measured, pattern_cells
from pm_mvhmm.emissions.moments import WeightedResiduals
from pm_mvhmm.model.families import NORMAL
from pm_mvhmm.model.families.family import NO_UPDATE, Family

_MAX_HALVINGS = 6


class CompiledFamily(NamedTuple):
    """The addresses of a family's kernels in this process. With `NO_UPDATE`, most are 0."""

    log_densities: int
    weights: int
    add_up: int = 0
    update: int = 0
    log_prior: int = 0
    gradient: int = 0  # only for a sampler


@cache
def compile_family(family: Family, with_gradient: bool = False) -> CompiledFamily:
    """Compile the kernels of a family, or load them from the cache."""
    definitions: list[Callable[[Family], Any]] = [_log_densities_of, _weights_of]
    if family.update is not NO_UPDATE:
        definitions += [_add_up_of, _update_of, _log_prior_of]
        if with_gradient:
            definitions.append(_gradient_of)
    return CompiledFamily(*(address_of(_kernel(define, family)) for define in definitions))


@subroutine
def restore_constraints(values: np.ndarray, bounds: np.ndarray) -> None:
    """Put each state's `values` within their (2, value) `bounds`."""
    for k in range(len(values)):
        for i in range(values.shape[1]):
            values[k, i] = min(max(values[k, i], bounds[0, i]), bounds[1, i])


def _log_densities_of(family: Family) -> Any:
    read, log_kernel, log_constant = family.read, family.log_kernel, family.log_constant

    def write_log_densities(values: Array2, measured: Measured, log_density: Array2) -> None:
        """Write `log_density`. A wholly missing matrix has density 1."""
        cells, factors, conditionals, distance = measured
        missing, n_cells = cells.missing, len(cells.values)
        for k in range(len(values)):
            own = read(values[k])
            complete = log_constant(n_cells, own)
            constant = complete - factors.log_det[k] / 2
            for at in range(0, cells.n_occasions, WIDTH):
                n_observed = load(cells.n_observed, at)
                value = log_kernel(load(distance, (k, at)), n_observed, own)
                store(log_density, (k, at), where(n_observed, value + constant, 0.0))
            for pattern in range(len(missing.pattern_start) - 1):
                partial = log_constant(n_cells - len(pattern_cells(cells, pattern)), own)
                change = partial - complete - conditionals.log_det_change[k, pattern] / 2
                for i in range(missing.pattern_start[pattern], missing.pattern_start[pattern + 1]):
                    log_density[k, missing.incomplete[i]] += change

    return write_log_densities


def _weights_of(family: Family) -> Any:
    read, weight = family.read, family.weight

    def write_weights(values: Array2, data: WeightedResiduals, distance: Array2) -> None:
        """Write the weights of `data`."""
        cells, _, _, probs, weights = data
        for k in range(len(values)):
            own = read(values[k])
            for at in range(0, cells.n_occasions, WIDTH):
                n_observed = load(cells.n_observed, at)
                prob = where(n_observed, load(probs, (k, at)), 0.0)
                store(weights, (k, at), prob * weight(load(distance, (k, at)), n_observed, own))

    return write_weights


def _add_up_of(family: Family) -> Any:
    of_state = family.update.add_up

    def add_up(values: Array2, data: WeightedResiduals, distance: Array2, sums: Array2) -> None:
        """Write the family's `sums`."""
        for k in range(len(values)):
            for i in range(sums.shape[1]):
                sums[k, i] = 0.0
            of_state(data.cells, distance[k], data.probs[k], values[k], sums[k])

    return add_up


def _update_of(family: Family) -> Any:
    step, gains = family.update.step, family.update.gains

    def update(
        values: Array2,
        data: WeightedResiduals,
        distance: Array2,
        sums: Array2,
        with_prior: bool,
        is_checked: bool,
    ) -> None:
        """Step from the `sums`. The data serve only to halve a step that `is_checked`."""
        trial = np.empty(values.shape[1])
        for k in range(len(values)):
            own, probs = values[k], data.probs[k]
            for n_halvings in range(_MAX_HALVINGS):
                if not step(own, sums[k], with_prior, 0.5**n_halvings, trial):
                    break
                if not is_checked or gains(
                    data.cells, distance[k], probs, own, trial, sums[k], with_prior
                ):
                    for i in range(len(own)):
                        own[i] = trial[i]
                    break

    return update


def _log_prior_of(family: Family) -> Any:
    of_state = family.update.log_prior

    def log_prior(values: Array2) -> float:
        """Return the log prior density, up to a constant."""
        value = 0.0
        for k in range(len(values)):
            value += of_state(values[k])
        return value

    return log_prior


def _gradient_of(family: Family) -> Any:
    of_state = family.update.gradient

    def write_gradient(values: Array2, sums: Array2, gradient: Array2) -> None:
        """Write the gradient of the log-posterior."""
        for k in range(len(values)):
            of_state(values[k], sums[k], gradient[k])

    return write_gradient


@cache
def _kernel(define: Callable[[Family], Any], family: Family) -> Any:
    function = define(family)
    # Numba's cache and its symbols both go by this name.
    function.__qualname__ = f"{function.__name__}_{family.name}"
    return kernel(function, for_python=False)


# Each takes the matching address of a `CompiledFamily`, and then the arguments above.
write_log_densities = call_by_address(_log_densities_of(NORMAL))
write_weights = call_by_address(_weights_of(NORMAL))
add_up = call_by_address(_add_up_of(NORMAL))
update = call_by_address(_update_of(NORMAL))
log_prior = call_by_address(_log_prior_of(NORMAL))
write_gradient = call_by_address(_gradient_of(NORMAL))
