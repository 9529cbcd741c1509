"""The conditional maximisations: the chain, the tails, the means, then Σ, then Ψ."""

import numpy as np

from pm_mvhmm.compiled.jit import inlined, subroutine
from pm_mvhmm.ecm.kernels.covariance import update_orientation, update_shape, update_volume
from pm_mvhmm.ecm.kernels.expect import Expectations
from pm_mvhmm.ecm.kernels.state import PseudoCounts, Spectral, Tables, compose
from pm_mvhmm.emissions import families
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.emissions.moments import Moments, weighted_moments
from pm_mvhmm.structures import Structure

# Smaller probabilities become 0, before they reach the subnormal floats that are so slow.
_LEAST_PROBABILITY = 1e-140
# Moving the centre of a scatter by many standard deviations cancels digits: at most 5 here.
_LARGEST_CANCELLATION = 1e5
_MAX_PASSES = 3


@inlined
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
    distance, _, probs = tables
    update_chain(params, found.firsts, found.moves, prior)
    tail = params.tail
    for k in range(len(tail)):
        tail[k, 0], tail[k, 1] = families.update(
            family, cells, distance[k], probs[k], (tail[k, 0], tail[k, 1]), prior.active
        )
    passes = 0
    while True:  # Once, unless a mean moved so far that its moments must be summed again.
        moments = weighted_moments(cells, family, tail, params.mean, found.holes, distance, probs)
        passes += 1
        if update_means(params.mean, moments, prior) or passes == _MAX_PASSES:
            break
    update_covariances(params, structure, moments, prior)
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
            for b in range(a + 1):
                second[k, a, b] += prior.mean_weight * to_prior[a] * to_prior[b]
                second[k, a, b] -= total_weight * shift[a] * shift[b]
                second[k, b, a] = second[k, a, b]
            if total_weight * shift[a] * shift[a] > _LARGEST_CANCELLATION * second[k, a, a]:
                accurate = False
    return accurate


@inlined
def update_covariances(
    params: Spectral, structure: Structure, moments: Moments, prior: PseudoCounts
) -> None:
    """Update Σ given Ψ, and then Ψ given Σ, from second moments about the new means."""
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
        scatter = _scatter(moments.second, compose(other, ones, True), side.shape.shape[1], is_rows)
        spread = update_orientation(side, shape_letter, orientation_letter, scatter, volume)
        update_shape(side.shape, shape_letter, spread, volume, pull)
        if is_rows:
            update_volume(volume, structure.volume, spread, side.shape, n_cells, prior)


@subroutine
def _scatter(second: np.ndarray, precision: np.ndarray, size: int, is_rows: bool) -> np.ndarray:
    """Return Σ E A E′ for the rows, or Σ E′ A E for the columns; A is the other `precision`."""
    n_states, other_size, _ = precision.shape
    stride, other_stride = (other_size, 1) if is_rows else (1, size)
    scatter = np.empty((n_states, size, size))
    for k in range(n_states):
        for i in range(size):
            for j in range(i + 1):
                entry = 0.0
                for a in range(other_size):
                    for b in range(other_size):
                        cell, partner = i * stride + a * other_stride, j * stride + b * other_stride
                        entry += precision[k, a, b] * second[k, cell, partner]
                scatter[k, i, j] = scatter[k, j, i] = entry
    return scatter
