"""The means in PyMC."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.batching import batch_shape, lengths
from pm_mvhmm.bayes.draws import draw
from pm_mvhmm.bayes.emission import distances
from pm_mvhmm.bayes.parts.affine import AffineTransform
from pm_mvhmm.bayes.parts.variables import Free, PriorRV, Recipe, as_float, as_log_density
from pm_mvhmm.bayes.reference import ReferencePoint


def mean_recipes(reference: ReferencePoint) -> dict[str, Recipe]:
    """Return that of `mean`, whose prior is given the covariances."""
    start, prior = reference.params, reference.prior
    normal = partial(
        MeanPrior.dist, np.array(prior.mean), weight=prior.mean_weight, shape=start["mean"].shape
    )
    transform = mean_transform(start, reference.counts + prior.mean_weight)
    return {"mean": Free(normal, transform, ("row_cov", "col_cov"))}


def mean_transform(start: Mapping[str, np.ndarray], counts: np.ndarray) -> AffineTransform:
    """Return the transform of `mean`, whose coordinates are (state, row, col) too."""
    left = np.linalg.cholesky(start["row_cov"] / counts[:, None, None])
    right = np.linalg.cholesky(start["col_cov"]).mT
    _, n_rows, n_cols = start["mean"].shape
    log_det = n_cols * np.linalg.slogdet(left)[1] + n_rows * np.linalg.slogdet(right)[1]
    return AffineTransform(start["mean"], right, log_det, left=left)


class MeanPriorRV(PriorRV):
    """The random variable of `MeanPrior`."""

    name = "mean_prior"
    extended_signature = "[rng],[size],(p,r),(p,p),(r,r),()->[rng],(p,r)"
    _print_name = ("MatrixNormal", "\\operatorname{MatrixNormal}")

    @staticmethod
    def draw(rng: Any, size: Any, centre: Any, row_cov: Any, col_cov: Any, weight: Any) -> Any:
        """Return the next generator, and the means."""
        batch = batch_shape((row_cov, 2), (col_cov, 2)) if size is None else size
        rng, noise = draw(pm.Normal, size=(*batch, *lengths(centre)), rng=rng)
        spread = pt.linalg.cholesky(row_cov) @ noise @ pt.linalg.cholesky(col_cov).mT
        return rng, as_float(centre + spread / pt.sqrt(weight))


class MeanPrior(Continuous):
    """Matrix normal, with covariances ``row_cov / weight`` and ``col_cov``, batched over states."""

    rv_type = MeanPriorRV
    rv_op = MeanPriorRV.rv_op

    @classmethod
    def dist(cls, centre: Any, row_cov: Any, col_cov: Any, weight: Any, **kwargs: Any) -> Any:
        """Return the variable without adding it to a model."""
        return super().dist(
            [centre, row_cov, col_cov, pt.as_tensor(weight, dtype="float64")], **kwargs
        )

    def logp(value: Any, centre: Any, row_cov: Any, col_cov: Any, weight: Any) -> TensorVariable:
        """Return the log-density of each state's mean."""
        # The density is symmetric in the value and the centre, so the centre serves as the data.
        distance, log_det = distances(centre[None], value[..., None, :, :, :], row_cov, col_cov)
        constant = math.prod(lengths(centre)) * pt.log(2 * math.pi / weight)
        return as_log_density(-(weight * distance + log_det + constant)[..., 0, :] / 2)
