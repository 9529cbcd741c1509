"""The E-step: the probabilities of the states, and what else the M-steps need of them."""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import spliced, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, total, where
from pm_mvhmm.ecm.kernels.penalty import x_log_y
from pm_mvhmm.ecm.kernels.state import PackedPanel, Spectral, Tables
from pm_mvhmm.emissions.density import write_log_densities
from pm_mvhmm.emissions.kronecker import Factors, write_distances
from pm_mvhmm.emissions.missing import Conditionals, condition
from pm_mvhmm.markov.counts import expected_counts


class Expectations(NamedTuple):
    """What an E-step finds, besides its `Tables`."""

    log_likelihood: float
    firsts: np.ndarray  # (state,) expected numbers of units that start there
    moves: np.ndarray  # (state, next_state) expected numbers of transitions
    holes: Conditionals


@spliced
def expect(
    panel: PackedPanel, family: int, params: Spectral, factors: Factors, tables: Tables
) -> Expectations:
    """Take the E-step at `params`, overwriting `tables`."""
    cells, (distance, log_density, probs) = panel.cells, tables
    holes = condition(cells, params.mean, factors)
    write_distances(cells, params.mean, factors, holes.mean, distance)
    write_log_densities(cells, family, params.tail, factors, holes, distance, log_density)
    log_likelihood, firsts, moves = expected_counts(
        log_density, panel.lengths, panel.n_times, params.initial, params.transition, probs
    )
    return Expectations(log_likelihood, firsts, moves, holes)


@subroutine
def path_entropy(params: Spectral, found: Expectations, tables: Tables) -> float:
    """Return the entropy of the paths given the data: log p(y) − E log p(y, paths)."""
    entropy, emitted = found.log_likelihood, splat(0.0)
    for k in range(len(found.firsts)):
        # A count that is not 0 beside a probability that is cannot occur.
        entropy -= x_log_y(found.firsts[k], params.initial[k])
        for j in range(len(found.firsts)):
            entropy -= x_log_y(found.moves[k, j], params.transition[k, j])
        for at in range(0, tables.probs.shape[1], WIDTH):
            prob = load(tables.probs, (k, at))
            emitted += where(prob, prob * load(tables.log_density, (k, at)), 0.0)
    entropy -= total(emitted)
    return entropy if entropy > 0 else 0.0  # Certain paths leave only rounding error.
