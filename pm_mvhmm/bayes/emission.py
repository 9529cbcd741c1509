"""The log-density of each matrix's observed cells in each state, in PyTensor."""

import math
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.batching import batch_shape, is_shared, lengths, merge, merge_or_share
from pm_mvhmm.bayes.ops.distances import Distances


def log_emissions(
    y: TensorVariable,
    mean: TensorVariable,
    by_row: TensorVariable,
    by_col: TensorVariable,
    tails: list[TensorVariable],
) -> TensorVariable:
    """Return the (..., time, state) table of log-densities.

    `y` is (..., time, row, col), `mean` (..., time or 1, state, row, col), the whiteners
    (..., state, size, size), and each of the family's `tails` (..., state).
    """
    distance, log_det = distances(y, mean, by_row, by_col)
    n_observed = (~pt.isnan(y)).sum(axis=(-2, -1))[..., None]
    tails = [tail[..., None, :].astype("float64") for tail in tails]
    if len(tails) == 1:
        return _student(distance, n_observed, math.prod(lengths(y)[-2:]), *tails) - log_det / 2
    kernel = _contaminated(distance, n_observed, *tails) if tails else -distance / 2
    return kernel - (log_det + n_observed * pt.constant(math.log(2 * math.pi), dtype="float64")) / 2


def _student(distance: Any, n_observed: Any, n_cells: Any, nu: Any) -> TensorVariable:
    def constant(size: Any) -> TensorVariable:
        return pt.gammaln((nu + size) / 2) - pt.gammaln(nu / 2) - size / 2 * pt.log(nu * math.pi)

    kernel = -(nu + n_observed) / 2 * pt.log1p(distance / nu)
    if not (is_shared(nu, 1) and isinstance(n_cells, int)):
        return kernel + constant(n_observed)
    # The gamma function is dear, so take it once for each number of cells.
    nu = nu.dimshuffle("x", nu.ndim - 1)
    return kernel + constant(pt.arange(n_cells + 1)[:, None])[n_observed[..., 0]]


def _contaminated(distance: Any, n_observed: Any, typical_prob: Any, inflation: Any) -> Any:
    typical, atypical = -distance / 2, -(n_observed * pt.log(inflation) + distance / inflation) / 2
    # The weights stay out of the logarithms, so that the gradient is finite at a weight of 0.
    peak = pt.switch(typical_prob < 1, pt.maximum(typical, atypical), typical)
    peak = disconnected_grad(peak)
    rest = (1 - typical_prob) * pt.exp(pt.minimum(atypical - peak, 600))
    return peak + pt.log(typical_prob * pt.exp(typical - peak) + rest)


def distances(y: Any, mean: Any, by_row: Any, by_col: Any) -> list[TensorVariable]:
    """Return the squared distance and the log-determinant, for the arguments of `log_emissions`."""
    batch = batch_shape((y, 3), (mean, 4), (by_row, 3), (by_col, 3))
    occasions = (*batch, lengths(y)[-3])
    if is_shared(by_row, 3) and is_shared(by_col, 3):
        matrices = merge(y, occasions, 2)[None], merge_or_share(mean, occasions, 3)[None]
        whiteners = [merge_or_share(side, batch, 3) for side in (by_row, by_col)]
    else:
        matrices = merge(y, batch, 3), merge(mean, batch, 4)
        whiteners = [merge(side, batch, 3) for side in (by_row, by_col)]
    outputs = Distances()(*matrices, *whiteners)
    return [output.reshape((*occasions, lengths(mean)[-3])) for output in outputs]
