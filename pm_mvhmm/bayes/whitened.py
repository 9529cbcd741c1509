"""The paper's model for `sample`: one vector of coordinates, whitened by the mode's curvature.

The posterior is that of `bayes.model`. NUTS needs fewer steps here, and there is next to nothing to
compile.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pm_mvhmm.bayes.ops.likelihood import Point
from pm_mvhmm.bayes.ops.posterior import LogPosterior, as_constants, log_posterior, parameters_at
from pm_mvhmm.bayes.parts.chain import simplex_transforms
from pm_mvhmm.bayes.parts.covariance import (
    CovarianceTransform,
    covariance_transforms,
    entry_units,
    log_prior_weights,
)
from pm_mvhmm.bayes.parts.mean import mean_transform
from pm_mvhmm.bayes.parts.variables import as_float
from pm_mvhmm.bayes.reference import ReferencePoint
from pm_mvhmm.compiled.linking import link
from pm_mvhmm.compiled.matrices import padded
from pm_mvhmm.model.chain import concentrations
from pm_mvhmm.model.covariance.part import shape_concentration
from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.parameters import DECLARED, Model
from pm_mvhmm.model.priors import ScaledPrior
from pm_mvhmm.panel.dims import DRAW_DIMS

COORDINATES = "coordinates"

_MOST_COORDINATES = 600  # Beyond this, the product with the whitener costs more than it saves.
_STEP = 1e-3  # for the curvature, in the transforms' rough standard deviations
# The curvature at one point can be near 0, or negative, where the posterior is not that wide.
_LEAST_CURVATURE = 0.1


def can_whiten(model: Model) -> bool:
    """Whether `model` is one of the paper's."""
    return model.emission == "normal" and not model.terms


class WhitenedPosterior:
    """The posterior of the scored panel `y`, under a `prior` that is scaled to it.

    Attributes
    ----------
    size : int
        The number of coordinates. The reference point is at their origin.
    whitener : ndarray of shape (coordinate, coordinate), or empty
        The transforms' coordinates are this times the sampler's.
    constants : ndarray
        As `LogPosterior` takes them.
    """

    def __init__(
        self, y: np.ndarray, structure: str, prior: ScaledPrior, reference: ReferencePoint
    ) -> None:
        n_states = len(reference.counts)
        chain = simplex_transforms(reference, len(y)).values()
        rows, cols = covariance_transforms(parse_structure(structure), reference).values()
        mean = mean_transform(prior, reference)
        blocks: list[Any] = [
            np.vstack([each.centre for each in chain]),
            np.vstack([np.array(each.basis, ndmin=3) for each in chain]),
            np.vstack(list(concentrations(prior, n_states).values())),
            *_side_blocks(rows, prior, prior.row_variances),
            *_side_blocks(cols, prior, prior.col_variances),
            *(mean.centre, mean.left, mean.right, np.append(prior.mean_weight, prior.mean)),
        ]
        self.size = n_states**2 - 1 + rows.n_coordinates + cols.n_coordinates + mean.centre.size
        panel = y.reshape(*y.shape[:2], -1)
        link(*LogPosterior.linked)
        self.whitener, self.constants = np.empty((0, 0)), as_constants([panel, [], *blocks])
        hessian = _hessian(self.size, self.constants) if self.size <= _MOST_COORDINATES else np.nan
        if np.isfinite(hessian).all():  # A degenerate fit may have none.
            self.whitener, room = _inverse_root(-hessian), padded(1, self.size)
            room[0, :, : self.size] = self.whitener
            self.constants = as_constants([panel, room, *blocks])

    def model(self) -> pm.Model:
        """Return a model whose one variable is `COORDINATES`."""
        with pm.Model(model=None) as built:
            constants = pytensor.shared(self.constants, "constants", borrow=True)
            coordinates = pm.Flat(COORDINATES, shape=self.size)
            pm.Potential("posterior", as_float(LogPosterior()(coordinates, constants)[0]))
        return built

    def parameters(self, draws: xr.Dataset) -> xr.Dataset:
        """Turn draws of `COORDINATES` into draws of the parameters."""
        coordinates = np.ascontiguousarray(draws[COORDINATES].transpose(*DRAW_DIMS, ...), float)
        points = [parameters_at(x, self.constants) for x in coordinates.reshape(-1, self.size)]
        at_origin = parameters_at(np.zeros(self.size), self.constants)
        variables = {}
        for place, name in enumerate(Point._fields):
            shape = (*coordinates.shape[:2], *at_origin[place].shape)
            values = np.reshape([point[place] for point in points], shape)
            variables[name] = (*DRAW_DIMS, *DECLARED[name].dims), values
        return xr.Dataset(variables, {dim: draws[dim] for dim in DRAW_DIMS}, draws.attrs)


def _side_blocks(
    transform: CovarianceTransform, prior: ScaledPrior, variances: np.ndarray
) -> list[Any]:
    side, alpha = transform.side, shape_concentration(prior, transform.side.size)
    weights = log_prior_weights(side, alpha, prior.volume_shape, prior.volume_scale)
    *arrays, is_rotated = transform.constants()
    gaps = [transform.is_gap, transform.offset]
    return [*arrays, gaps, [*is_rotated, *weights], entry_units(variances, side)]


def _hessian(size: int, constants: np.ndarray) -> Any:
    """Return that of `log_posterior` at the origin, by differences of its gradient."""
    ahead, behind = (
        np.array([log_posterior(step, constants)[1] for step in length * np.eye(size)])
        for length in (_STEP, -_STEP)
    )
    slopes = (ahead - behind) / (2 * _STEP)
    return (slopes + slopes.T) / 2


def _inverse_root(curvature: Any) -> np.ndarray:
    """Return the symmetric root, which turns the axes least."""
    values, axes = np.linalg.eigh(curvature)
    return axes / np.sqrt(np.maximum(abs(values), _LEAST_CURVATURE)) @ axes.T
