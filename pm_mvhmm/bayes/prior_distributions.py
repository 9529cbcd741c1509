"""The priors of the means and of the structured covariances, as PyMC distributions.

Their values are `mean`, `row_cov` and `col_cov` themselves. So a posterior needs nothing else to
be relabelled, or to be passed back to a model for predictive draws.
"""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pm_mvhmm.bayes.batching import batch_shape, expand, lengths
from pm_mvhmm.bayes.draws import draw
from pm_mvhmm.bayes.emission import distances
from pm_mvhmm.bayes.ops.whitener import factorise
from pm_mvhmm.bayes.sides import Side


def _as_log_density(value: TensorVariable) -> TensorVariable:
    """Turn the NaN of a covariance that is not positive definite into an impossibility."""
    return pt.switch(pt.isnan(value), -np.inf, value).astype(pytensor.config.floatX)


class MeanPriorRV(SymbolicRandomVariable):
    """The random variable of `MeanPrior`."""

    name = "mean_prior"
    extended_signature = "[rng],[size],(p,r),(p,p),(r,r),()->[rng],(p,r)"
    _print_name = ("MatrixNormal", "\\operatorname{MatrixNormal}")

    @classmethod
    def rv_op(cls, *inputs: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        """Build the variable."""
        centre, row_cov, col_cov, weight = inputs = tuple(map(pt.as_tensor, inputs))
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        batch = batch_shape((row_cov, 2), (col_cov, 2)) if rv_size_is_none(size) else size
        next_rng, noise = draw(pm.Normal, size=(*batch, *lengths(centre)), rng=rng)
        spread = pt.linalg.cholesky(row_cov) @ noise @ pt.linalg.cholesky(col_cov).mT
        means = (centre + spread / pt.sqrt(weight)).astype(pytensor.config.floatX)
        return cls(inputs=[rng, size, *inputs], outputs=[next_rng, means])(rng, size, *inputs)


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
        # The density is symmetric in the value and the centre, which can so pass for the data.
        by_row, by_col = factorise(row_cov)[0], factorise(col_cov)[0]
        distance, log_det = distances(centre[None], value[..., None, :, :, :], by_row, by_col)
        constant = math.prod(centre.type.shape) * pt.log(2 * math.pi / weight)
        return _as_log_density(-(weight * distance + log_det + constant)[..., 0, :] / 2)


class CovariancePriorRV(SymbolicRandomVariable):
    """The random variable of `CovariancePrior`. Its first parameter is a constant `Side`."""

    name = "covariance_prior"
    extended_signature = "[rng],[size],(5),(),(),()->[rng],(k,q,q)"
    _print_name = ("StructuredCovariance", "\\operatorname{StructuredCovariance}")

    @classmethod
    def rv_op(cls, *inputs: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        """Build the variable."""
        letters, alpha, volume_shape, volume_scale = inputs = tuple(map(pt.as_tensor, inputs))
        rng, size, side = normalize_rng_param(rng), normalize_size_param(size), _side(letters)
        batch = () if rv_size_is_none(size) else tuple(size)
        next_rng, cov = _draw_shapes(side, alpha, batch, rng)
        if n_volumes := side.copies(side.volume):
            next_rng, gamma = draw(
                pm.Gamma, volume_shape, 1, size=(*batch, n_volumes), rng=next_rng
            )
            cov *= (volume_scale / gamma)[..., None, None]
        cov = expand(cov, (*batch, side.n_states), 2).astype(pytensor.config.floatX)
        cov = pt.specify_shape(cov, (*[None] * len(batch), side.n_states, side.size, side.size))
        return cls(inputs=[rng, size, *inputs], outputs=[next_rng, cov])(rng, size, *inputs)


class CovariancePrior(Continuous):
    """The (state, size, size) covariances of one `Side`, under the `Prior` that ECM maximises.

    The density, up to a constant, is with respect to length for each volume, to log coordinates
    for each diagonal shape, and to the invariant measure for each orientation and for each
    Wishart shape. It is meant for values that obey the structure.
    """

    rv_type = CovariancePriorRV
    rv_op = CovariancePriorRV.rv_op

    @classmethod
    def dist(
        cls, side: Side, alpha: float, volume_shape: float, volume_scale: float, **kwargs: Any
    ) -> Any:
        """Return the variable without adding it to a model."""
        numbers = map(np.float64, (alpha, volume_shape, volume_scale))
        return super().dist([np.array(side), *numbers], **kwargs)

    def logp(value: Any, letters: Any, alpha: Any, volume_shape: Any, volume_scale: Any) -> Any:
        """Return the log-density. A part that the states share counts once."""
        side = _side(letters)
        _, log_det, inverse_trace = factorise(value)
        log_volume = log_det / side.size
        of_volume = -(volume_shape + 1) * log_volume - volume_scale * pt.exp(-log_volume)
        of_shape = -alpha * side.size * (log_volume + pt.log(inverse_trace))
        by_state = side.copies(side.volume) * of_volume + side.copies(side.shape) * of_shape
        return _as_log_density(by_state.sum(axis=-1) / side.n_states)


def _side(letters: Any) -> Side:
    return Side(*letters.data.tolist())


def _draw_shapes(side: Side, alpha: Any, batch: Any, rng: Any) -> tuple[Any, TensorVariable]:
    """Draw covariances of determinant 1, (*batch, state or 1, size, size)."""
    identity, size = np.eye(side.size), side.size
    if not side.copies(side.shape):
        return rng, pt.as_tensor(identity[None])
    shapes = (*batch, side.copies(side.shape), size)
    # Bartlett's factor of a Wishart precision has a little less freedom in each row.
    freedom = alpha - np.arange(size) / 2 * side.is_wishart
    rng, gamma = draw(pm.Gamma, freedom, 0.5, size=shapes, rng=rng)
    scale = pt.exp(pt.log(gamma).mean(axis=-1))[..., None, None]
    if side.is_wishart:
        rng, noise = draw(pm.Normal, size=(*shapes, size), rng=rng)
        root: Any = pt.linalg.inv(noise * np.tri(size, k=-1) + pt.sqrt(gamma)[..., None] * identity)
        return rng, scale * (root.mT @ root)
    diagonal = scale * identity / gamma[..., None]
    if not side.is_rotated:
        return rng, diagonal
    # The eigenvectors of a Wishart matrix are uniform, whatever its eigenvalues.
    rng, noise = draw(pm.Normal, size=(*batch, side.copies(side.orientation), size, size), rng=rng)
    axes: Any = pt.vectorize(lambda square: pt.linalg.eigh(square)[1], "(q,q)->(q,q)")(
        noise @ noise.mT
    )
    return rng, axes @ diagonal @ axes.mT
