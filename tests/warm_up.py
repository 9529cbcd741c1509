"""Compile the kernels that most tests use, in two groups that share few of them."""

import sys
import warnings

import numpy as np

import pm_mvhmm as mv
from tests.models import EMISSIONS


def fitting():
    y = mv.load_example()[:20]
    y = y.assign_coords(x=(y.dims[:2], np.random.default_rng(0).normal(size=y.shape[:2])))
    y[0, 1, 0, 0] = np.nan
    for emission in EMISSIONS:
        terms = {"lags": 1, "transition_covariates": ["x"], "emission": emission}
        mv.fit(y, 2, "EII-II", search="paper", max_iter=5, random_seed=0, **terms)


def sampling():
    from pm_mvhmm.bayes.ops.base import KernelOp
    from pm_mvhmm.compiled.linking import float_arrays, link

    ndims = {"LogDensity": [1, 1, 1]}
    ndims |= {"Distances": [4, 5, 4, 4], "DistanceGradients": [4, 5, 4, 4, 3, 3]}
    for op in KernelOp.__subclasses__():
        if op.__name__ in ndims:
            link(*op.linked)
            op.run.compile(float_arrays(ndims[op.__name__]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"fitting": fitting, "sampling": sampling}[sys.argv[1]]()
