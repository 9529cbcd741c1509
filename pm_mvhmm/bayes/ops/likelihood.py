"""The likelihood and its gradient in one pass, for normal states that all units and times share.

It computes what `Distances` and `ForwardBackward` do together, but as an iteration of ECM would:
the gradient is a function of the sums of one E-step.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors

from pm_mvhmm.bayes.emission import log_emissions
from pm_mvhmm.bayes.forward import forward_logp
from pm_mvhmm.bayes.ops.base import KernelOp, Shape, first_cotangents
from pm_mvhmm.bayes.ops.determinants import symmetrised
from pm_mvhmm.bayes.ops.distances import DistanceGradients, add_product, scatter_to_gradient
from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, lane_numbers, load, store, total, where
from pm_mvhmm.compiled.linking import Array1, Array2, Array3, Array4, linked
from pm_mvhmm.emissions import scatter
from pm_mvhmm.emissions.cells import pack_cells
from pm_mvhmm.emissions.distance import Factors, Means, factorise
from pm_mvhmm.emissions.missing import measure
from pm_mvhmm.emissions.moments import WeightedResiduals, weighted_moments
from pm_mvhmm.markov.counts import chain_in_lanes
from pm_mvhmm.markov.layout import table_length
from pm_mvhmm.markov.scaled import Block, smooth_block
from pm_mvhmm.model import mean as mean_part
from pm_mvhmm.model.families.kernels import write_normal_log_densities
from pm_mvhmm.model.families.normal import FAMILY

# The second moments lose as many digits as the cells' variance inflation has.
_MOST_INFLATION_FOR_MOMENTS = 1e5
_MOST_PAIRS_FOR_A_CELL = 4  # of missing cells


class Point(NamedTuple):
    """The parameters, or a gradient with respect to them."""

    initial: Array1
    transition: Array2
    mean: Array3
    row_cov: Array3
    col_cov: Array3


class Evaluated(NamedTuple):
    """What `evaluate` returns."""

    by_unit: Array1  # the log-likelihood
    log_prior: float  # of the means
    gradient: Point


def suits(y: np.ndarray) -> bool:
    """Whether to take the panel `y` in one pass, which holds every gap's covariance at once."""
    n_missing = np.isnan(y).sum(axis=(2, 3))
    n_pairs = (n_missing[n_missing < y[0, 0].size] ** 2).sum()
    return bool(n_pairs <= _MOST_PAIRS_FOR_A_CELL * y.size)


@linked
def evaluate(y: Array4, at: Point, weights: Array1, prior: mean_part.PseudoCounts) -> Evaluated:
    """Evaluate the panel `y`.

    The gradient is that of the units' log-likelihoods times their `weights`, plus the log `prior`.
    Without any weights it is left at 0.
    """
    (n_units, n_times, _, _), n_states = y.shape, len(at.initial)
    cells = pack_cells(_in_table_order(y), table_length(n_units * n_times))
    mean = at.mean.reshape((n_states, -1))
    factors = factorise(symmetrised(at.row_cov), symmetrised(at.col_cov))
    no_terms = np.empty((n_states, mean.shape[1], 0))
    means = Means(mean.reshape((n_states, -1, 1)), no_terms, np.empty(0, np.int64), mean[:0])
    tables = np.zeros((3, n_states, len(cells.n_observed)))
    distance, table, probs = tables[0], tables[1], tables[2]
    measured = measure(cells, means, factors, distance)
    write_normal_log_densities(np.zeros((n_states, 0)), measured, table)

    of_chain = np.zeros(at.initial.shape), np.zeros(at.transition.shape)
    of_covariances = np.zeros(at.row_cov.shape), np.zeros(at.col_cov.shape)
    gradient = Point(*of_chain, np.zeros(at.mean.shape), *of_covariances)
    by_unit = _smooth(table, (n_units, n_times), at, weights, probs, gradient)
    if len(weights):
        for k in range(n_states):
            for n in range(0, cells.n_occasions, WIDTH):
                store(probs, (k, n), where(load(cells.n_observed, n), load(probs, (k, n)), 0.0))
        data = WeightedResiduals(cells, means, measured.conditionals, probs, probs)
        _write_emission_gradient(data, at, factors, mean, prior, gradient)
    log_prior = mean_part.log_prior(mean, factors, prior) if prior.weight else 0.0
    return Evaluated(by_unit, log_prior, gradient)


@subroutine
def _in_table_order(y: np.ndarray) -> np.ndarray:
    n_units, n_times, n_rows, n_cols = y.shape
    matrices, n = np.empty((n_units * n_times, n_rows, n_cols)), 0
    for first in range(0, n_units, WIDTH):
        for t in range(n_times):
            for unit in range(first, first + WIDTH if first + WIDTH < n_units else n_units):
                for p in range(n_rows):
                    for r in range(n_cols):
                        matrices[n, p, r] = y[unit, t, p, r]
                n += 1
    return matrices


@subroutine
def _smooth(
    log_density: np.ndarray,
    sizes: tuple[int, int],
    at: Point,
    weights: np.ndarray,
    probs: np.ndarray,
    gradient: Point,
) -> np.ndarray:
    """Return each unit's log-likelihood. Write the weighted `probs`, and the chain's `gradient`."""
    (n_units, n_times), n_states = sizes, len(probs)
    initial, transition = chain_in_lanes(at.initial, at.transition)
    by_unit, lengths, own = np.empty(n_units), np.empty(WIDTH), np.empty(WIDTH)
    for first in range(0, n_units, WIDTH):
        start, width = first * n_times, WIDTH if first + WIDTH < n_units else n_units - first
        in_use, is_weighted = lane_numbers() < width, False
        store(lengths, 0, where(in_use, n_times, 0.0))
        block = Block(start, width, n_times, lengths, initial, transition, 0)
        by_lane, d_initial, d_transition = smooth_block(log_density, block, probs)
        for lane in range(width):
            by_unit[first + lane] = by_lane[lane]
            own[lane] = weights[first + lane] if len(weights) else 1.0
            is_weighted |= own[lane] != 1
        if len(weights) == 0:
            continue
        for j in range(n_states):
            gradient.initial[j] += total(where(in_use, load(own, 0) * load(d_initial, (j, 0)), 0.0))
            for k in range(n_states):
                weighted = load(own, 0) * load(d_transition, (j, k, 0))
                gradient.transition[j, k] += total(where(in_use, weighted, 0.0))
            if is_weighted:
                for t in range(n_times):
                    for lane in range(width):
                        probs[j, start + t * width + lane] *= own[lane]
    return by_unit


@subroutine
def _write_emission_gradient(
    data: WeightedResiduals,
    at: Point,
    factors: Factors,
    mean: np.ndarray,
    prior: mean_part.PseudoCounts,
    gradient: Point,
) -> None:
    """Write the gradient for the means and the covariances. The prior counts as one more matrix."""
    rows, cols, (_, n_rows, n_cols) = factors.row_precision, factors.col_precision, at.mean.shape
    inflation = _inflation(at.row_cov, rows) * _inflation(at.col_cov, cols)
    sums = weighted_moments(data, inflation < _MOST_INFLATION_FOR_MOMENTS)
    extra = mean_part.prior_residuals(mean, prior)
    if prior.weight:
        for k in range(len(mean)):
            for a in range(mean.shape[1]):
                sums.first[k, a] += math.sqrt(prior.weight) * extra[k, 0, a]
                if sums.second.size:
                    for b in range(a + 1):
                        sums.second[k, a, b] += extra[k, 0, a] * extra[k, 0, b]
    for is_rows in (True, False):
        own = gradient.row_cov if is_rows else gradient.col_cov
        if sums.second.size:
            scatter.add_scatter_of_moments(sums.second, cols if is_rows else rows, is_rows, own)
        else:
            other = factors.col_whitener if is_rows else factors.row_whitener
            scatter.add_scatter_of_residuals(data, extra, other, is_rows, own)
        scatter.add_conditional_covariances(data, cols if is_rows else rows, is_rows, own)
        for k in range(len(mean)):
            whitener = factors.row_whitener[k] if is_rows else factors.col_whitener[k]
            count = (sums.size[k] + extra.shape[1]) * (n_cols if is_rows else n_rows)
            scatter_to_gradient(own[k], whitener, count, -0.5)
    for k in range(len(mean)):
        add_product(1.0, rows[k], sums.first[k], cols[k], gradient.mean[k])


@subroutine
def _inflation(cov: np.ndarray, precision: np.ndarray) -> float:
    """Return the largest ratio of a variance to what the other entries leave unexplained."""
    largest = 1.0
    for k in range(len(cov)):
        for i in range(cov.shape[1]):
            ratio = cov[k, i, i] * precision[k, i, i]
            largest = ratio if ratio > largest else largest
    return largest


@kernel
def _likelihood(
    y: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    mean: np.ndarray,
    row_cov: np.ndarray,
    col_cov: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, ...]:
    n_states, (n_units, _, n_rows, n_cols) = len(initial), y.shape
    if not (transition.shape == (n_states, n_states) and n_states > 0):
        raise ValueError("`initial` and `transition` differ in number of states.")
    shapes = (n_states, n_rows, n_cols), (n_states, n_rows, n_rows), (n_states, n_cols, n_cols)
    weights_fit = len(weights) == 0 or len(weights) == n_units
    if (mean.shape, row_cov.shape, col_cov.shape) != shapes or not weights_fit:
        raise ValueError("The data and the parameters differ in units, states, rows or columns.")
    at = Point(initial, transition, mean, row_cov, col_cov)
    by_unit, _, of = evaluate(y, at, weights, mean_part.PseudoCounts(0.0, np.empty(0)))
    return by_unit, of.initial, of.transition, of.mean, of.row_cov, of.col_cov


class Likelihood(KernelOp):
    """Each unit's log-likelihood, and then the gradient of their sum times some weights.

    The inputs are a panel, a `Point`, and the (unit,) weights, which are empty where the gradient
    is not wanted.
    """

    run = staticmethod(_likelihood)
    linked = (*DistanceGradients.linked, evaluate)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return (unit,), and the shapes of the parameters."""
        return [shapes[0][:1], *shapes[1:-1]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Apply the Op again, with the cotangent for weights. A graph seldom uses that for `y`."""
        (weights,) = first_cotangents(1, cotangents, outputs)
        y, *at, unused = inputs
        initial, transition, mean, row_cov, col_cov = at
        panel = y.copy()
        table = log_emissions(panel, mean[None], row_cov, col_cov, FAMILY, [])
        d_y = pt.grad(None, panel, known_grads={forward_logp(table, initial, transition): weights})
        return [d_y, *self(y, *at, weights)[1:], pt.zeros_like(unused)]


@node_rewriter([Likelihood])
def _share_the_e_step(fgraph: FunctionGraph, node: Apply) -> Any:
    """Take the log-likelihood from the gradient's node, where a graph has both."""
    if node.inputs[-1].type.shape != (0,):
        return None
    for other, _ in fgraph.clients[node.inputs[1]]:
        if other is node or other.op != node.op or other.inputs[:-1] != node.inputs[:-1]:
            continue
        if node.outputs[0] not in ancestors([other.inputs[-1]]):
            return {node.outputs[0]: other.outputs[0]}
    return None


# After the last merge of equal nodes, which makes the twins' inputs the same.
optdb.register("pm_mvhmm_share_the_e_step", in2out(_share_the_e_step), "fast_run", position=49.1)
