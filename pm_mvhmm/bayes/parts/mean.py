"""The means in PyMC."""

import math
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
from pm_mvhmm.bayes.parts.variables import PriorRV, add_variable, as_float, as_log_density
from pm_mvhmm.bayes.reference import ReferencePoint
from pm_mvhmm.model.priors import Prior


def add_mean(prior: Prior, reference: ReferencePoint, row_cov: Any, col_cov: Any) -> dict[str, Any]:
    """Add `mean` to the model in context, given the variables of the covariances."""
    start, centre = reference.params["mean"], np.array(prior.mean)
    normal = MeanPrior.dist(centre, row_cov, col_cov, prior.mean_weight, shape=start.shape)
    return {"mean": add_variable("mean", normal, start, mean_transform(prior, reference))}


def mean_transform(prior: Prior, reference: ReferencePoint) -> AffineTransform:
    """Return the transform of `mean`, whose coordinates are (state, row, col) too."""
    start, counts = reference.params, reference.counts + prior.mean_weight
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
    def dist(cls, centre: Any, row_cov: Any, col_cov: Any, weight: float, **kwargs: Any) -> Any:
        """Return the variable without adding it to a model."""
        return super().dist([centre, row_cov, col_cov, np.float64(weight)], **kwargs)

    def logp(value: Any, centre: Any, row_cov: Any, col_cov: Any, weight: Any) -> TensorVariable:
        """Return the log-density of each state's mean."""
        # The density is symmetric in the value and the centre, so the centre serves as the data.
        distance, log_det = distances(centre[None], value[..., None, :, :, :], row_cov, col_cov)
        constant = math.prod(centre.type.shape) * pt.log(2 * math.pi / weight)
        return as_log_density(-(weight * distance + log_det + constant)[..., 0, :] / 2)
