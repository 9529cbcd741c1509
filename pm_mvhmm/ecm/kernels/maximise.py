"""The conditional maximisations: the chain, the tails, the means, then Σ, then Ψ."""

import numpy as np

from pm_mvhmm.compiled.jit import spliced, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, store
from pm_mvhmm.ecm.kernels.covariance import update_orientation, update_shape, update_volume
from pm_mvhmm.ecm.kernels.expect import Expectations
from pm_mvhmm.ecm.kernels.state import PseudoCounts, Spectral, Tables, compose
from pm_mvhmm.emissions import families
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.emissions.moments import Moments, weighted_moments
from pm_mvhmm.emissions.scatter import add_scatter_of_matrices, scatter_from_moments
from pm_mvhmm.structures import Structure

# Smaller probabilities become 0, before they reach the subnormal floats that are so slow.
_LEAST_PROBABILITY = 1e-140
# Moving the centre of a scatter by many standard deviations cancels digits: at most 5 here.
_LARGEST_CANCELLATION = 1e5
_MAX_PASSES = 3


@spliced
def maximise(
    cells: Cells,
    structure: Structure,
    family: int,
    prior: PseudoCounts,
    found: Expectations,
    tables: Tables,
    params: Spectral,
) -> np.ndarray:
    """Update `params`, at which the E-step was taken. Return each state's number of matrices."""
    distance, weights, probs = tables  # The log-densities are spent, and give up their room.
    update_chain(params, found.firsts, found.moves, prior)
    tail = params.tail
    for k in range(len(tail)):
        tail[k, 0], tail[k, 1] = families.update(
            family, cells, distance[k], probs[k], (tail[k, 0], tail[k, 1]), prior.active
        )
    passes = 0
    while True:  # Once, unless a mean moved so far that its moments must be summed again.
        moments = weighted_moments(
            cells, family, tail, params.mean, found.holes, distance, probs, weights
        )
        passes += 1
        if update_means(params.mean, moments, prior) or passes == _MAX_PASSES:
            break
    update_covariances(params, structure, cells, weights, moments, prior)
    return moments.size


@subroutine
def update_chain(
    params: Spectral, firsts: np.ndarray, moves: np.ndarray, prior: PseudoCounts
) -> None:
    """Set `initial` and `transition` from the expected counts of first states and of moves."""
    for j in range(len(firsts)):
        params.initial[j] = firsts[j] + prior.moves
        for k in range(len(firsts)):
            params.transition[j, k] = moves[j, k] + prior.moves + (prior.stays if j == k else 0.0)
        normalise(params.transition[j])
    normalise(params.initial)


@subroutine
def normalise(probs: np.ndarray) -> None:
    """Scale `probs` to sum to 1. Without any count every choice is as likely: take the uniform."""
    mass = 0.0
    for k in range(len(probs)):
        mass += probs[k]
    for k in range(len(probs)):
        prob = probs[k] / mass if mass > 0 else 1 / len(probs)
        probs[k] = prob if prob > _LEAST_PROBABILITY else 0.0


@subroutine
def update_means(mean: np.ndarray, moments: Moments, prior: PseudoCounts) -> bool:
    """Move each mean, and recentre its second moments on it. Return whether those stay accurate."""
    _, weight, first, second = moments
    n_states, n_cells = mean.shape
    to_prior, shift, accurate = np.empty(n_cells), np.empty(n_cells), True
    for k in range(n_states):
        total_weight = weight[k] + prior.mean_weight
        for a in range(n_cells):
            to_prior[a] = prior.mean[a] - mean[k, a]
            shift[a] = (first[k, a] + prior.mean_weight * to_prior[a]) / total_weight
            mean[k, a] += shift[a]
        for a in range(n_cells if second.size else 0):
            for b in range(a + 1):
                second[k, a, b] += prior.mean_weight * to_prior[a] * to_prior[b]
                second[k, a, b] -= total_weight * shift[a] * shift[b]
                second[k, b, a] = second[k, a, b]
            if total_weight * shift[a] * shift[a] > _LARGEST_CANCELLATION * second[k, a, a]:
                accurate = False
    return accurate


@spliced
def update_covariances(
    params: Spectral,
    structure: Structure,
    cells: Cells,
    weights: np.ndarray,
    moments: Moments,
    prior: PseudoCounts,
) -> None:
    """Update Σ given Ψ, and then Ψ given Σ, about the new means."""
    volume, n_states = params.volume, len(params.volume)
    n_cells, ones = np.empty(n_states), np.empty(n_states)
    for k in range(n_states):
        # The prior on a mean is one more matrix with the state's covariance.
        n_cells[k] = (moments.size[k] + prior.active) * params.mean.shape[1]
        ones[k] = 1.0
    for is_rows in (True, False):
        side, other = (params.rows, params.cols) if is_rows else (params.cols, params.rows)
        shape_letter = structure.row_shape if is_rows else structure.col_shape
        orientation_letter = structure.row_orientation if is_rows else structure.col_orientation
        pull = prior.row_pull if is_rows else prior.col_pull
        precision = compose(other, ones, True)
        if moments.second.size:
            scatter = scatter_from_moments(moments.second, precision, side.shape.shape[1], is_rows)
        else:
            scatter = _scatter_of_large_matrices(
                cells.values, weights, params.mean, prior, precision, is_rows
            )
        spread = update_orientation(side, shape_letter, orientation_letter, scatter, volume)
        update_shape(side.shape, shape_letter, spread, volume, pull)
        if is_rows:
            update_volume(volume, structure.volume, spread, side.shape, n_cells, prior)


@subroutine
def _scatter_of_large_matrices(
    values: np.ndarray,
    weights: np.ndarray,
    mean: np.ndarray,
    prior: PseudoCounts,
    precision: np.ndarray,
    is_rows: bool,
) -> np.ndarray:
    """Return the scatter of the data, and of the prior's mean as one more matrix."""
    n_states, size = len(mean), len(values) // precision.shape[1]
    centre, centre_weights = np.empty((len(values), WIDTH)), np.zeros((n_states, WIDTH))
    for cell in range(len(values)):
        store(centre, (cell, 0), prior.mean[cell])
    for k in range(n_states):
        centre_weights[k, 0] = prior.mean_weight
    scatter = np.zeros((n_states, size, size))
    add_scatter_of_matrices(values, weights, mean, precision, is_rows, scatter)
    add_scatter_of_matrices(centre, centre_weights, mean, precision, is_rows, scatter)
    return scatter
