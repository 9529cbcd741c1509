"""Lags in the matrix form in PyMC. Those in the cell form are slopes like any other."""

import math
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable
from scipy.linalg import block_diag, null_space

from pm_mvhmm.bayes.draws import draw
from pm_mvhmm.bayes.layout import Layout
from pm_mvhmm.bayes.parts.regression import information_on, normal_recipe, prior_sd, slope_recipes
from pm_mvhmm.bayes.parts.variables import CompiledTransform, Free, PriorRV, Recipe, as_float
from pm_mvhmm.bayes.reference import ReferencePoint
from pm_mvhmm.model.terms.lags import COL_LAG, ROW_LAG, Lags


def lag_recipes(term: Lags, reference: ReferencePoint) -> dict[str, Recipe]:
    """Return those of the lags. In the matrix form, the prior of A is given C."""
    if not term.n_bilinear:
        return slope_recipes(term, reference)
    cols: Recipe = (start := reference.params[COL_LAG.name])
    sd, n_rows = prior_sd(term, COL_LAG.name, reference), reference.at.y.shape[2]
    if start.shape[-1] > 1:
        information = information_on(term, COL_LAG.name, reference)
        transform = SphereTransform(start, information, sd, n_rows)
        cols = Free(partial(ColumnLagPrior.dist, sd, n_rows), transform)
    normal, steps, _ = normal_recipe(term, ROW_LAG.name, reference)
    rows = Free(lambda given: normal(_norm(given, sd)), steps, (COL_LAG.name,))
    return {COL_LAG.name: cols, ROW_LAG.name: rows}


def _norm(cols: Any, sd: np.ndarray) -> TensorVariable:
    return pt.sqrt(((cols / sd) ** 2).sum(axis=(-2, -1), keepdims=True))


class ColumnLagPriorRV(PriorRV):
    """The random variable of `ColumnLagPrior`."""

    name = "column_lag_prior"
    extended_signature = "[rng],[size],(k,l,r,r),()->[rng],(k,l,r,r)"
    _print_name = ("AngularNormal", "\\operatorname{AngularNormal}")

    @staticmethod
    def draw(rng: Any, size: Any, sd: Any, n_rows: Any) -> Any:
        """Return the next generator, and the matrices."""
        rng, noise = draw(pm.Normal, size=(*(size or ()), *sd.type.shape), rng=rng)
        return rng, as_float(_on_the_sphere(sd * noise, sd.type.shape[-1]))


class ColumnLagPrior(Continuous):
    """Each C, whose direction is uniform once its entries are divided by `sd`.

    The density is with respect to that distribution and to volume in each A, in the same units.
    With A's own density, that makes −½ ‖A/a‖² ‖C/c‖², which is the prior that ECM maximises.
    """

    rv_type = ColumnLagPriorRV
    rv_op = ColumnLagPriorRV.rv_op

    @classmethod
    def dist(cls, sd: np.ndarray, n_rows: int, **kwargs: Any) -> Any:
        """Return the variable without adding it to a model."""
        return super().dist([sd, n_rows], **kwargs)

    def logp(value: Any, sd: Any, n_rows: Any) -> TensorVariable:
        """Return the log-density, up to a constant."""
        return as_float(-pt.log(_norm(value, sd)).sum(axis=(-4, -3, -2, -1)) * n_rows * n_rows)


def _on_the_sphere(cols: Any, size: int) -> TensorVariable:
    return math.sqrt(size) * cols / _norm(cols, np.ones(()))


class SphereTransform(CompiledTransform):
    """Each C, by the point where its direction meets a plane through the reference's.

    The plane covers half the sphere, and so fixes the sign. It is the one in which a step is
    uncorrelated with a change in the scale of A.
    """

    ndim_supp = 4

    def __init__(
        self, start: np.ndarray, information: np.ndarray, sd: np.ndarray, n_rows: int
    ) -> None:
        self.centre, self.sd, self.n_rows = start, sd, n_rows
        n_states, n_lags, size = *start.shape[:2], start[0, 0].size
        precision = information + np.eye(n_lags * size) / sd.reshape(n_states, 1, -1) ** 2
        by_lag = precision.reshape(n_states, n_lags, size, n_lags, size)
        self.normal = np.einsum("klalb,klb->kla", by_lag, start.reshape(n_states, n_lags, size))
        bases = []
        for normals, own in zip(self.normal, precision, strict=True):
            plane = block_diag(*(null_space(normal[None]).T for normal in normals))
            bases.append(np.linalg.solve(np.linalg.cholesky(plane @ own @ plane.T), plane))
        self.basis, self.normal = block_diag(*bases), self.normal.reshape(start.shape)

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the matrices at these coordinates."""
        return as_float(_on_the_sphere(self._in_plane(value), self.centre.shape[-1]))

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the coordinates of these matrices."""
        height, own = ((x * self.normal).sum((-2, -1), keepdims=True) for x in (self.centre, value))
        steps = (value * height / own - self.centre).flatten(value.ndim - 3)
        return as_float(steps @ np.linalg.pinv(self.basis))

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the log-Jacobian to the measure of `ColumnLagPrior`, up to a constant."""
        point = self._in_plane(value)
        plain, scaled = (pt.log(_norm(point, sd)) for sd in (np.ones(()), self.sd))
        by_matrix = self.n_rows**2 * (scaled - plain) - self.centre[0, 0].size * scaled
        return as_float(by_matrix.sum(axis=(-4, -3, -2, -1)))

    def lay_out(self, layout: Layout, name: str) -> None:
        """Add the same steps in the plane to `layout`, and then the way to the sphere."""
        layout.add_linear(name, self.centre, self.basis)
        layout.normalise(name, self.sd)

    def _in_plane(self, value: Any) -> TensorVariable:
        places = np.arange(self.centre.size).reshape(self.centre.shape)
        return self.centre + (value @ self.basis)[..., places]
