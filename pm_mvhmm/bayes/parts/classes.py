"""The classes of units in PyMC.

Levels and log scales average 0 under `class_prob`. The data fix each class's own mean and variance
far better than that average, so the states' means and volumes would move with `class_prob` along a
narrow, curved ridge. Their coordinates stand for an average with constant weights instead.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.draws import draw
from pm_mvhmm.bayes.layout import Layout
from pm_mvhmm.bayes.ops.classes import Anchor
from pm_mvhmm.bayes.parts.chain import SimplexTransform
from pm_mvhmm.bayes.parts.mean import MeanPrior
from pm_mvhmm.bayes.parts.variables import CompiledTransform, Free, PriorRV, Recipe, as_float
from pm_mvhmm.bayes.reference import ReferencePoint
from pm_mvhmm.model.classes.part import CLASS_LEVEL, CLASS_PROB, CLASS_SCALE
from pm_mvhmm.model.covariance.structures import VARYING, parse_structure
from pm_mvhmm.model.priors import ScaledPrior
from pm_mvhmm.model.slopes import block_diagonal

_PROB, _LEVEL, _SCALE = CLASS_PROB.name, CLASS_LEVEL.name, CLASS_SCALE.name


def with_classes(others: dict[str, Any], reference: ReferencePoint) -> dict[str, Recipe]:
    """Return the classes' recipes, and then the `others` as they are given those."""
    start, prior, counts = reference.params, reference.prior, reference.counts
    prob, n_cells, model = start[_PROB], start["mean"][0].size, start.model
    a = np.full(len(prob), prior.concentration, pytensor.config.floatX)
    n_units = np.minimum(reference.n_units, counts.sum())
    own = {
        _PROB: Free(partial(pm.Dirichlet.dist, a, shape=a.shape), SimplexTransform(prob, n_units))
    }
    n_volumes = model.n_states if parse_structure(model.structure).volume == VARYING else 1
    anchor, others = Anchor(prob, n_volumes), dict(others)
    if _LEVEL in start:
        precisions = (np.linalg.inv(start[name]) for name in ("row_cov", "col_cov"))
        information = sum(
            n * np.kron(*sides) for n, *sides in zip(counts, *precisions, strict=True)
        )
        by_class = np.multiply.outer(prob / start.get(_SCALE, 1), information)
        transform = ContrastTransform(start[_LEVEL], by_class, prior.level_sd, False)
        own[_LEVEL] = Free(
            partial(LevelPrior.dist, sd=prior.level_sd, n_classes=len(prob)), transform, (_PROB,)
        )
        others["mean"] = others["mean"]._replace(
            transform=AnchoredTransform(others["mean"].transform, _LEVEL, anchor)
        )
    if _SCALE in start:
        by_class = (prob * counts.sum() * n_cells / 2)[:, None, None]
        sd = np.array(prior.class_scale_sd)
        transform = ContrastTransform(np.log(start[_SCALE]), by_class, sd, True)
        own[_SCALE] = Free(
            partial(ScalePrior.dist, sd=sd, n_classes=len(prob)), transform, (_PROB,)
        )
        others["row_cov"] = others["row_cov"]._replace(
            transform=AnchoredTransform(others["row_cov"].transform, _SCALE, anchor)
        )
    effects = tuple(own)[1:]
    of_means = partial(_prior_on_means, prior, start["mean"].shape, effects)
    others["mean"] = Free(of_means, others["mean"].transform, ("row_cov", "col_cov", *effects))
    return own | others


def _prior_on_means(
    prior: ScaledPrior, shape: tuple[int, ...], names: tuple[str, ...], *values: Any
) -> TensorVariable:
    """Return that of the states' means, which is about the middle class."""
    row_cov, col_cov, *effects = values
    centre, weight = pt.as_tensor(np.array(prior.mean)), prior.mean_weight
    for name, effect in zip(names, effects, strict=True):
        if name == _LEVEL:
            centre = centre - effect.mean(axis=0)
        else:
            weight = weight * pt.exp(-pt.log(effect).mean())
    return MeanPrior.dist(centre, row_cov, col_cov, weight, shape=shape)


def _less_average(values: Any, prob: Any, n_dims: int) -> TensorVariable:
    """Centre `values`, whose last `n_dims` axes follow that of the classes."""
    return values - (pt.shape_padright(prob, n_dims) * values).sum(axis=-1 - n_dims, keepdims=True)


class ContrastTransform(CompiledTransform):
    """Levels, or scales by their logarithms, as steps from the class that is best known.

    `centre` is (unit_class, ...), and `information` is (unit_class, entry, entry).
    """

    reads = (_PROB,)

    def __init__(
        self, centre: np.ndarray, information: np.ndarray, sd: np.ndarray, is_log: bool
    ) -> None:
        self.centre, self.is_log, self.ndim_supp = centre, is_log, centre.ndim
        self.fixed, size = int(information.trace(axis1=1, axis2=2).argmax()), centre[0].size
        roots = np.linalg.cholesky(information + np.diag(sd.ravel() ** -2))
        blocks, inverses = list(np.linalg.inv(roots)), list(roots)
        blocks[self.fixed], inverses[self.fixed] = np.empty((0, size)), np.empty((size, 0))
        self.steps, self.inverse = block_diagonal(blocks), block_diagonal(inverses)
        # The prior's density is that of orthonormal contrasts.
        self.log_det = -np.log(np.delete(roots, self.fixed, 0).diagonal(axis1=1, axis2=2)).sum()
        self.log_det -= size * math.log(len(centre)) / 2

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the parameter at these coordinates."""
        numbers = np.arange(self.centre.size).reshape(self.centre.shape)
        found = _less_average(
            self.centre + (value @ self.steps)[..., numbers], inputs[-1], self.ndim_supp - 1
        )
        return as_float(pt.exp(found) if self.is_log else found)

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the coordinates of this parameter."""
        steps = (pt.log(value) if self.is_log else pt.as_tensor(value)) - self.centre
        steps = _less_average(steps, np.eye(len(self.centre))[self.fixed], self.ndim_supp - 1)
        places = np.unravel_index(np.arange(self.centre.size), self.centre.shape)
        return as_float(steps[..., *places] @ self.inverse)

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the log-Jacobian, which is constant."""
        return as_float(self.log_det)

    def lay_out(self, layout: Layout, name: str) -> None:
        """Add the same steps, which the kernels then centre."""
        layout.add_linear(name, self.centre, self.steps)


class AnchoredTransform(CompiledTransform):
    """That of `mean` or `row_cov`, whose `inner` one gives it for the `anchor` of an `effect`."""

    def __init__(self, inner: Any, effect: str, anchor: Anchor) -> None:
        self.inner, self.reads, self.anchor = inner, (effect,), anchor
        self.ndim_supp, self.is_level = inner.ndim_supp, effect == _LEVEL

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the parameter at these coordinates."""
        return self._moved(self.inner.backward(value, *inputs[:-1]), -self._average(inputs[-1]))

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the coordinates of this parameter."""
        return self.inner.forward(self._moved(value, self._average(inputs[-1])), *inputs[:-1])

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the log-Jacobian. A factor on the covariances multiplies each distinct volume."""
        own = self.inner.log_jac_det(value, *inputs[:-1])
        if self.is_level:
            return own
        return as_float(own - self.anchor.n_volumes * self._average(inputs[-1]))

    def lay_out(self, layout: Layout, name: str) -> None:
        """Add the same to `layout`."""
        self.inner.lay_out(layout, name)
        layout.anchor = self.anchor

    def _average(self, effect: Any) -> TensorVariable:
        if self.is_level:
            return (self.anchor.prob[:, None, None] * effect).sum(axis=-3)
        return (self.anchor.prob * pt.log(effect)).sum(axis=-1)

    def _moved(self, values: Any, by: Any) -> TensorVariable:
        if self.is_level:
            return as_float(values + by[..., None, :, :])
        return as_float(values * pt.exp(by)[..., None, None, None])


def _log_density(values: Any, sd: Any, n_dims: int) -> TensorVariable:
    """Return that of the contrasts of independent normals. `n_dims` axes follow the classes'."""
    axis = -1 - n_dims
    share = 1 - 1 / values.shape[axis].astype("float64")  # Each class has so much of a contrast.
    squares = ((values - values.mean(axis=axis, keepdims=True)) / sd) ** 2
    by_entry = -(squares + share * pt.log(2 * math.pi * sd**2)) / 2
    return as_float(by_entry.sum(axis=tuple(range(axis, 0))))


class LevelPriorRV(PriorRV):
    """The random variable of `LevelPrior`."""

    name = "level_prior"
    extended_signature = "[rng],[size],(g),(g,p,r)->[rng],(g,p,r)"
    _print_name = ("CentredNormal", "\\operatorname{CentredNormal}")

    @staticmethod
    def draw(rng: Any, size: Any, prob: Any, sd: Any) -> Any:
        """Return the next generator, and the levels."""
        rng, noise = draw(pm.Normal, size=(*(size or ()), *sd.type.shape), rng=rng)
        return rng, as_float(_less_average(sd * noise, prob, 2))


class LevelPrior(Continuous):
    """Independent normals, less their average under the classes' probabilities."""

    rv_type = LevelPriorRV
    rv_op = LevelPriorRV.rv_op

    @classmethod
    def dist(cls, prob: Any, sd: np.ndarray, n_classes: int, **kwargs: Any) -> Any:
        """Return the variable without adding it to a model."""
        return super().dist([prob, np.array([sd] * n_classes)], **kwargs)

    def logp(value: Any, prob: Any, sd: Any) -> TensorVariable:
        """Return the log-density of the differences between the levels."""
        return _log_density(value, sd, 2)


class ScalePriorRV(PriorRV):
    """The random variable of `ScalePrior`."""

    name = "scale_prior"
    extended_signature = "[rng],[size],(g),(g)->[rng],(g)"
    _print_name = ("CentredLogNormal", "\\operatorname{CentredLogNormal}")

    @staticmethod
    def draw(rng: Any, size: Any, prob: Any, sd: Any) -> Any:
        """Return the next generator, and the scales."""
        rng, noise = draw(pm.Normal, size=(*(size or ()), *sd.type.shape), rng=rng)
        return rng, as_float(pt.exp(_less_average(sd * noise, prob, 0)))


class ScalePrior(LevelPrior):
    """The same for the logarithms of the scales, so a mode is that of the logarithms."""

    rv_type = ScalePriorRV
    rv_op = ScalePriorRV.rv_op

    def logp(value: Any, prob: Any, sd: Any) -> TensorVariable:
        """Return the log-density of the differences between the logarithms."""
        return _log_density(pt.log(value), sd, 0)
