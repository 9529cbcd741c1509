"""The structured covariances in PyMC.

The prior's values are `row_cov` and `col_cov` themselves. So a posterior needs nothing else to be
relabelled, or to be passed back to a model for predictive draws.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.batching import expand
from pm_mvhmm.bayes.draws import draw
from pm_mvhmm.bayes.ops.determinants import determinants
from pm_mvhmm.bayes.parts.covariance_transform import CovarianceTransform
from pm_mvhmm.bayes.parts.variables import (
    PriorRV,
    add_constant,
    add_variable,
    as_float,
    as_log_density,
)
from pm_mvhmm.bayes.reference import ReferencePoint
from pm_mvhmm.model.covariance.part import shape_centre, shape_concentration
from pm_mvhmm.model.covariance.structures import Side, Structure
from pm_mvhmm.model.priors import ScaledPrior


def add_covariances(
    structure: Structure, prior: ScaledPrior, reference: ReferencePoint
) -> dict[str, Any]:
    """Add `row_cov` and `col_cov` to the model in context."""
    variables, transforms = {}, covariance_transforms(structure, reference)
    by_side = prior.row_variances, prior.col_variances
    for (name, transform), variances in zip(transforms.items(), by_side, strict=True):
        side = transform.side
        if side.n_parameters == 0:
            variables[name] = add_constant(name, np.tile(np.eye(side.size), (side.n_states, 1, 1)))
            continue
        start, alpha = reference.params[name], shape_concentration(prior, side.size)
        structured = CovariancePrior.dist(
            side, alpha, prior.volume_shape, prior.volume_scale, entry_units(variances, side)
        )
        variables[name] = add_variable(name, structured, start, transform)
    return variables


def covariance_transforms(
    structure: Structure, reference: ReferencePoint
) -> dict[str, CovarianceTransform]:
    """Return the transforms of `row_cov` and `col_cov`."""
    sizes = reference.params["mean"].shape
    rows, cols = structure.simplest_equivalent(*sizes).sides(*sizes)
    return {
        name: CovarianceTransform(side, reference.params[name], other.size * reference.counts)
        for name, side, other in (("row_cov", rows, cols), ("col_cov", cols, rows))
    }


def entry_units(variances: np.ndarray, side: Side) -> np.ndarray:
    """Return the (size, size) units of a covariance's entries, in which S is the identity."""
    sd = np.sqrt(shape_centre(variances, side))
    return np.outer(sd, sd)


def log_prior_weights(side: Side, alpha: Any, volume_shape: Any, volume_scale: Any) -> list[Any]:
    """Return the weights of log λ, 1/λ and log tr(S C⁻¹) in a state's share of the log prior."""
    volumes = side.copies(side.volume) / side.n_states
    shapes = side.copies(side.shape) / side.n_states
    of_trace = -shapes * alpha * side.size
    return [of_trace - volumes * (volume_shape + 1), -volumes * volume_scale, of_trace]


class CovariancePriorRV(PriorRV):
    """The random variable of `CovariancePrior`. Its first parameter is a constant `Side`."""

    name = "covariance_prior"
    extended_signature = "[rng],[size],(5),(),(),(),(q,q)->[rng],(k,q,q)"
    _print_name = ("StructuredCovariance", "\\operatorname{StructuredCovariance}")

    @staticmethod
    def draw(
        rng: Any, size: Any, letters: Any, alpha: Any, shape: Any, scale: Any, units: Any
    ) -> Any:
        """Return the next generator, and the covariances. `shape` and `scale` are the volumes'."""
        side, batch = _side(letters), size or ()
        rng, cov = _draw_shapes(side, alpha, batch, rng)
        cov *= units
        if n_volumes := side.copies(side.volume):
            rng, gamma = draw(pm.Gamma, shape, 1, size=(*batch, n_volumes), rng=rng)
            cov *= (scale / gamma)[..., None, None]
        known = (*[None] * len(batch), side.n_states, side.size, side.size)
        return rng, pt.specify_shape(as_float(expand(cov, (*batch, side.n_states), 2)), known)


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
        cls,
        side: Side,
        alpha: float,
        volume_shape: float,
        volume_scale: float,
        units: np.ndarray,
        **kwargs: Any,
    ) -> Any:
        """Return the variable without adding it to a model."""
        numbers = map(np.float64, (alpha, volume_shape, volume_scale))
        return super().dist([np.array(side), *numbers, units], **kwargs)

    def logp(
        value: Any, letters: Any, alpha: Any, volume_shape: Any, volume_scale: Any, units: Any
    ) -> Any:
        """Return the log-density. A part that the states share counts once."""
        side = _side(letters)
        log_det, log_inverse_trace = determinants(value / units)
        log_volume = log_det / side.size
        of_log_volume, of_inverse, of_trace = log_prior_weights(
            side, alpha, volume_shape, volume_scale
        )
        of_volume = of_log_volume * log_volume + of_inverse * pt.exp(-log_volume)
        return as_log_density((of_volume + of_trace * log_inverse_trace).sum(axis=-1))


def _side(letters: Any) -> Side:
    return Side(*letters.data.tolist())


def _draw_shapes(side: Side, alpha: Any, batch: Any, rng: Any) -> tuple[Any, TensorVariable]:
    """Draw covariances of determinant 1, (*batch, state or 1, size, size)."""
    identity, size = np.eye(side.size), side.size
    if not side.copies(side.shape):
        return rng, pt.as_tensor(identity[None])
    shapes = (*batch, side.copies(side.shape), size)
    freedom = alpha
    if side.is_wishart:  # Bartlett's factor of the precision has a little less in each row.
        freedom = alpha - np.arange(size) / 2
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
    eigenvectors = pt.vectorize(lambda square: pt.linalg.eigh(square)[1], "(q,q)->(q,q)")
    axes: Any = eigenvectors(noise @ noise.mT)
    return rng, axes @ diagonal @ axes.mT
