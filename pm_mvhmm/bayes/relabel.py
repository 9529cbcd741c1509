"""Numbering the states of every draw as a fit numbers its own."""

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from pm_mvhmm.dims import DRAW_DIMS, NEXT_STATE, PARAMETER_DIMS, STATE
from pm_mvhmm.parameters import ParameterArrays


def relabel(posterior: xr.Dataset, reference: ParameterArrays) -> xr.Dataset:
    """Permute the states of each draw to match those of `reference`.

    The match minimises the summed Kullback–Leibler divergence between the states' matrix normals.
    So it weighs whole matrices, and tells apart states that differ only in their covariances.
    """
    mean, row_cov, col_cov = (
        posterior[name].transpose(*DRAW_DIMS, *PARAMETER_DIMS[name]).to_numpy()
        for name in ("mean", "row_cov", "col_cov")
    )
    orders = np.empty(mean.shape[:3], dtype=np.int64)
    row_precision, col_precision = map(np.linalg.inv, (reference.row_cov, reference.col_cov))
    for at in np.ndindex(orders.shape[:2]):
        # By (fit's state, draw's state). The determinants add up to the same for every match.
        gap = mean[at] - reference.mean[:, None]
        distance = (row_precision[:, None] @ gap @ col_precision[:, None] * gap).sum(axis=(2, 3))
        row_trace = np.einsum("jpq,kpq->jk", row_precision, row_cov[at])
        col_trace = np.einsum("jrs,krs->jk", col_precision, col_cov[at])
        orders[at] = linear_sum_assignment(distance + row_trace * col_trace)[1]

    def permuted(variable: xr.Variable) -> xr.Variable:
        dims = variable.dims
        for dim in {STATE, NEXT_STATE}.intersection(dims):
            variable = variable.isel({dim: xr.Variable((*DRAW_DIMS, dim), orders)})
        return variable.transpose(*dims)

    return posterior.assign({name: permuted(posterior.variables[name]) for name in posterior})
