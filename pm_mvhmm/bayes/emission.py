"""The log-density of each matrix's observed cells in each state, in PyTensor."""

import math
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.batching import batch_shape, is_shared, lengths, merge, merge_or_share
from pm_mvhmm.bayes.ops.distances import Distances
from pm_mvhmm.model.families.family import Family


def log_emissions(
    y: Any, mean: Any, row_cov: Any, col_cov: Any, family: Family, values: list[Any]
) -> TensorVariable:
    """Return the (..., time, state) table of log-densities.

    `y` is (..., time, row, col), `mean` (..., time or 1, state, row, col), the covariances
    (..., state, size, size), and the `values` of each family parameter (..., state, its own dims).
    """
    distance, log_det = distances(y, mean, row_cov, col_cov)
    # PyTensor 2 fails to fuse a sum of integers with a function of floats.
    is_observed = pt.switch(pt.isnan(y), np.float64(0), np.float64(1))
    n_observed = is_observed.sum(axis=(-2, -1)).astype("int64")[..., None]
    values = [x.astype("float64") for x in values]
    axes = [1 + len(parameter.dims) for parameter in family.parameters]
    law, shares, inflations = family.mixture(
        *(pt.expand_dims(x, -1 - n) for x, n in zip(values, axes, strict=True))
    )
    kernels = [
        law.log_kernel(distance / inflation, n_observed, pt) - n_observed * pt.log(inflation) / 2
        for inflation in inflations
    ]
    n_cells = math.prod(lengths(y)[-2:])
    if law.precision and isinstance(n_cells, int) and all(map(is_shared, values, axes)):
        # A gamma function is slow, so take the constant once for each number of cells.
        shared = (
            x.dimshuffle("x", *range(x.ndim - n, x.ndim)) for x, n in zip(values, axes, strict=True)
        )
        by_size = family.mixture(*shared).law.log_constant(pt.arange(n_cells + 1)[:, None], pt)
        constant = by_size[n_observed[..., 0]]
    else:
        constant = law.log_constant(n_observed, pt)
    kernel = _log_mixture(shares, kernels) if len(kernels) > 1 else kernels[0]
    return kernel + constant - log_det / 2


def _log_mixture(shares: Any, kernels: list[TensorVariable]) -> TensorVariable:
    # The shares stay out of the logarithms, so that the gradient is finite at a share of 0.
    pairs = list(zip(shares, kernels, strict=True))
    possible = (pt.switch(share > 0, kernel, -math.inf) for share, kernel in pairs)
    peak = disconnected_grad(reduce(pt.maximum, possible))
    return peak + pt.log(sum(share * pt.exp(pt.minimum(x - peak, 600)) for share, x in pairs))


def distances(y: Any, mean: Any, row_cov: Any, col_cov: Any) -> list[TensorVariable]:
    """Return the squared distance and the log-determinant, for the arguments of `log_emissions`."""
    batch = batch_shape((y, 3), (mean, 4), (row_cov, 3), (col_cov, 3))
    occasions = (*batch, lengths(y)[-3])
    if is_shared(row_cov, 3) and is_shared(col_cov, 3):
        matrices = merge(y, occasions, 2)[None], merge_or_share(mean, occasions, 3)[None]
        covariances = [merge_or_share(side, batch, 3) for side in (row_cov, col_cov)]
    else:
        matrices = merge(y, batch, 3), merge(mean, batch, 4)
        covariances = [merge(side, batch, 3) for side in (row_cov, col_cov)]
    outputs = Distances()(*matrices, *covariances)
    return [output.reshape((*occasions, lengths(mean)[-3])) for output in outputs]
