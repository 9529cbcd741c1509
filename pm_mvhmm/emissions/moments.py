"""Each state's weighted first and second moments: all that its mean and covariances need."""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, store, total, where
from pm_mvhmm.emissions import families
from pm_mvhmm.emissions.cells import CHUNK, Cells
from pm_mvhmm.emissions.kronecker import chunk_buffer, chunk_residuals
from pm_mvhmm.emissions.missing import Conditionals, holes_of
from pm_mvhmm.emissions.scatter import prefers_moments


class Moments(NamedTuple):
    """Sums over the matrices with an observed cell, of residuals e from a state's centre.

    With z the probability of the state and u the family's weight:
    """

    size: np.ndarray  # (state,) Σ z
    weight: np.ndarray  # (state,) Σ z u
    first: np.ndarray  # (state, cell) Σ z u e
    second: np.ndarray  # (state, cell, cell) Σ z u e e′ in the lower triangle, padded to even


@subroutine
def weighted_moments(
    cells: Cells,
    family: int,
    tail: np.ndarray,
    centre: np.ndarray,
    holes: Conditionals,
    distance: np.ndarray,
    probs: np.ndarray,
    weights: np.ndarray,
) -> Moments:
    """Sum the moments about the (state, cell) `centre`, from (state, occasion) tables.

    z u is written to `weights`. `second` is left empty where the scatter will not be made from it.
    """
    n_states, n_cells = centre.shape
    residuals, weighted = chunk_buffer(n_cells), chunk_buffer(n_cells)
    side = len(residuals) if prefers_moments(cells) else 0
    second = np.zeros((n_states, side, side))
    moments = Moments(np.zeros(n_states), np.zeros(n_states), np.zeros(centre.shape), second)
    for start in range(0, cells.n_occasions, CHUNK):
        for k in range(n_states):
            length = chunk_residuals(cells, start, centre[k], holes.mean[k], residuals)
            own_tail, size, weight = (tail[k, 0], tail[k, 1]), splat(0.0), splat(0.0)
            for at in range(0, length, WIDTH):
                n_observed = load(cells.n_observed, start + at)
                delta = load(distance, (k, start + at))
                z = where(n_observed, load(probs, (k, start + at)), 0.0)
                zu = z * families.weight(family, delta, n_observed, own_tail)
                store(weights, (k, start + at), zu)
                size += z
                weight += zu
            moments.size[k] += total(size)
            moments.weight[k] += total(weight)
            for cell in range(n_cells):
                first = splat(0.0)
                for at in range(0, length, WIDTH):
                    term = load(weights, (k, start + at)) * load(residuals, (cell, at))
                    store(weighted, (cell, at), term)
                    first += term
                moments.first[k, cell] += total(first)
            _add_products(weighted, residuals, length, second[k])
    _add_conditional_covariances(cells, holes, probs, second)
    return moments


@subroutine
def _add_products(left: np.ndarray, right: np.ndarray, length: int, products: np.ndarray) -> None:
    """Add the lower triangle of `left` times `right`′, in 2×2 tiles that share their loads."""
    for a in range(0, len(products), 2):
        for b in range(0, a + 1, 2):
            north_west = north_east = south_west = south_east = splat(0.0)
            for at in range(0, length, WIDTH):
                north, south = load(left, (a, at)), load(left, (a + 1, at))
                west, east = load(right, (b, at)), load(right, (b + 1, at))
                north_west += north * west
                north_east += north * east
                south_west += south * west
                south_east += south * east
            products[a, b] += total(north_west)
            products[a, b + 1] += total(north_east)
            products[a + 1, b] += total(south_west)
            products[a + 1, b + 1] += total(south_east)


@subroutine
def _add_conditional_covariances(
    cells: Cells, holes: Conditionals, probs: np.ndarray, second: np.ndarray
) -> None:
    """Add what filling in conditional means leaves out. The family's weight cancels in it."""
    gaps = cells.gaps
    for pattern in range(len(gaps.pattern_start) - 1):
        lacking, pairs = holes_of(cells, pattern), gaps.pair_start[pattern]
        for k in range(len(second)):
            size = 0.0
            for gap in range(gaps.pattern_start[pattern], gaps.pattern_start[pattern + 1]):
                size += probs[k, gaps.occasion[gap]]
            for a in range(len(lacking)):
                for b in range(a + 1):
                    cov = holes.cov[k, pairs + a * len(lacking) + b]
                    second[k, lacking[a], lacking[b]] += size * cov
