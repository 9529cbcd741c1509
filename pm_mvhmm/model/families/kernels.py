"""Each family's functions applied to whole tables, and compiled when the family is first used.

Other kernels call these by address, so they are compiled once for all families. `values` is
(state, `N_VALUES`), and the tables are (state, occasion).
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, store, where
from pm_mvhmm.compiled.linking import Array2, address_of, call_by_address
from pm_mvhmm.emissions.missing import Measured, pattern_cells
from pm_mvhmm.emissions.moments import WeightedResiduals
from pm_mvhmm.model.families import FAMILIES
from pm_mvhmm.model.families.family import Family, Values


class CompiledFamily(NamedTuple):
    """The addresses of a family's kernels in this process, and the bounds of its values."""

    log_densities: int
    update: int
    log_prior: int
    bounds: tuple[Values, ...]


@cache
def compile_family(name: str) -> CompiledFamily:
    """Compile the kernels of a family, or load them from the cache."""
    log_densities, update, log_prior = map(address_of, _KERNELS[name])
    return CompiledFamily(log_densities, update, log_prior, FAMILIES[name].bounds)


@subroutine
def restore_constraints(values: np.ndarray, bounds: tuple[Values, ...]) -> None:
    """Put each state's `values` within their bounds."""
    for k in range(len(values)):
        values[k, 0], values[k, 1] = _clipped((values[k, 0], values[k, 1]), bounds)


@subroutine
def _clipped(own: Values, bounds: tuple[Values, ...]) -> Values:
    (low, high), (other_low, other_high) = bounds
    return min(max(own[0], low), high), min(max(own[1], other_low), other_high)


def _log_densities_of(family: Family) -> Any:
    log_kernel, log_constant = family.log_kernel, family.log_constant

    def write_log_densities(values: Array2, measured: Measured, log_density: Array2) -> None:
        """Write `log_density`. A wholly missing matrix has density 1."""
        cells, factors, conditionals, distance = measured
        missing, n_cells = cells.missing, len(cells.values)
        for k in range(len(values)):
            own = (values[k, 0], values[k, 1])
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


def _update_of(family: Family) -> Any:
    update_state, weight, bounds = family.update, family.weight, family.bounds

    def update(values: Array2, data: WeightedResiduals, distance: Array2, with_prior: bool) -> None:
        """Update `values`, and then write the weights of `data`."""
        cells, _, _, probs, weights = data
        for k in range(len(values)):
            own = (values[k, 0], values[k, 1])
            own = _clipped(update_state(cells, distance[k], probs[k], own, with_prior), bounds)
            values[k, 0], values[k, 1] = own
            for at in range(0, cells.n_occasions, WIDTH):
                n_observed = load(cells.n_observed, at)
                prob = where(n_observed, load(probs, (k, at)), 0.0)
                store(weights, (k, at), prob * weight(load(distance, (k, at)), n_observed, own))

    return update


def _log_prior_of(family: Family) -> Any:
    of_state = family.log_prior

    def log_prior(values: Array2) -> float:
        """Return the log prior density, up to a constant."""
        value = 0.0
        for k in range(len(values)):
            value += of_state((values[k, 0], values[k, 1]))
        return value

    return log_prior


def _kernels(family: Family) -> list[Any]:
    functions = [define(family) for define in (_log_densities_of, _update_of, _log_prior_of)]
    for function in functions:  # Numba's cache and its symbols both go by this name.
        function.__qualname__ = f"{function.__name__}_{family.name}"
    return [kernel(function, for_python=False) for function in functions]


_KERNELS = {name: _kernels(family) for name, family in FAMILIES.items()}

#: Each takes the matching address of a `CompiledFamily`, and then the arguments above.
write_log_densities, update, log_prior = map(call_by_address, _KERNELS["normal"])

#: For a kernel that serves this family alone, and so needs no address.
write_normal_log_densities = _KERNELS["normal"][0]
