"""The slopes and the lags in PyMC.

As for the covariances, each variable's value is the parameter of ``Fit.params`` itself, with a
shared slope repeated. Its transform has one coordinate for each free number.
"""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from scipy.linalg import block_diag, null_space

from pm_mvhmm.bayes.draws import draw
from pm_mvhmm.bayes.parts.affine import AffineTransform, first_copies
from pm_mvhmm.bayes.parts.variables import PriorRV, add_constant, add_variable, as_float
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.model.regression import part as regression
from pm_mvhmm.model.regression.part import COL_LAG, ROW_LAG
from pm_mvhmm.model.terms import Terms
from pm_mvhmm.results.evaluation import Evaluation, batches, count_cells


def add_regression(
    terms: Terms, prior: Prior, start: Evaluation, counts: np.ndarray
) -> dict[str, Any]:
    """Add the parameters of `terms` to the model in context, at the reference point `start`."""
    scales = regression.prior_scales(prior, terms.slope_dims, start.y, start.regressors)
    params, variables = start.params, {}
    weights = start.smooth()[1] * (count_cells(start.y) > 0)[..., None]
    weights *= counts / np.maximum(weights.sum(axis=(0, 1)), 1e-300)
    for name, *_ in reversed(regression.parameters_of(terms)):  # The prior of A is given C.
        value, sd = params[name], np.broadcast_to(scales[name], params[name].shape).copy()
        numbers, n_rows = regression.entry_numbers(name, terms, value.shape), start.y.shape[2]
        if name == COL_LAG.name and value.shape[-1] == 1:
            variables[name] = add_constant(name, value)
            continue
        information = _information(start, name, weights)
        if name == COL_LAG.name:
            law, transform = (
                ColumnLagPrior.dist(sd, n_rows),
                SphereTransform(value, information, sd, n_rows),
            )
        else:
            norm = (
                _norm(variables[COL_LAG.name], scales[COL_LAG.name]) if name == ROW_LAG.name else 1
            )
            law, transform = (
                SlopePrior.dist(sd / norm, numbers),
                slope_transform(value, information, sd, numbers),
            )
        variables[name] = add_variable(name, law, value, transform)
    return variables


def mean_by_occasion(params: dict[str, Any], start: Evaluation) -> TensorVariable:
    """Return the (unit, time, state, row, col) means, from the model's variables."""
    shape = start.y.shape
    regressors = map(as_float, start.regressors.at(shape, np.arange(shape[0] * shape[1])))
    means, by_state = params["mean"] + regression.effect(params, *regressors), start.params["mean"]
    return means.reshape((*shape[:2], *by_state.shape))


def _information(start: Evaluation, name: str, weights: np.ndarray) -> np.ndarray:
    """Return each state's information about a parameter's entries, were all else known."""
    params, shape = start.params, start.y.shape
    size, kept = params[name][0].size, [ROW_LAG.name, COL_LAG.name]
    kept = kept if name in kept else [name]
    information = np.zeros((params.n_states, size, size))
    for k, by_occasion in enumerate(weights.reshape(-1, params.n_states).T):
        # The mean is linear in each entry. So each is given a state, in which it alone is 1.
        entries = {each: params[each][k : k + 1].repeat(size, axis=0) for each in kept}
        entries[name] = np.eye(size).reshape(entries[name].shape)
        precision = np.kron(*(np.linalg.inv(params[cov][k]) for cov in ("row_cov", "col_cov")))
        for batch in batches(len(by_occasion), size * max(size, len(precision))):
            regressors = start.regressors.at(shape, np.arange(len(by_occasion))[batch])
            effects = regression.effect(entries, *regressors).reshape(-1, size, len(precision))
            weighted = by_occasion[batch, None, None] * effects @ precision
            information[k] += np.tensordot(weighted, effects, ([0, 2], [0, 2]))
    return information


def _norm(cols: Any, sd: np.ndarray) -> TensorVariable:
    return pt.sqrt(((cols / sd) ** 2).sum(axis=(-2, -1), keepdims=True))


class SlopePriorRV(PriorRV):
    """The random variable of `SlopePrior`."""

    name = "slope_prior"
    extended_signature = "[rng],[size],(k,c,p,r),(k,c,p,r)->[rng],(k,c,p,r)"
    _print_name = ("Normal", "\\operatorname{Normal}")

    @staticmethod
    def draw(rng: Any, size: Any, sd: Any, numbers: Any) -> Any:
        """Return the next generator, and the slopes."""
        rng, noise = draw(pm.Normal, size=(*(size or ()), numbers.data.max() + 1), rng=rng)
        slopes = as_float(sd * noise[..., numbers.data])
        return rng, pt.specify_shape(slopes, (*[None] * len(size or ()), *numbers.data.shape))


class SlopePrior(Continuous):
    """Independent normals about 0. Entries with the same constant number are one slope."""

    rv_type = SlopePriorRV
    rv_op = SlopePriorRV.rv_op

    @classmethod
    def dist(cls, sd: Any, numbers: np.ndarray, **kwargs: Any) -> Any:
        """Return the variable without adding it to a model."""
        return super().dist([as_float(sd), numbers], **kwargs)

    def logp(value: Any, sd: Any, numbers: Any) -> TensorVariable:
        """Return the log-density. A shared slope counts once."""
        copies = np.bincount(numbers.data.ravel())[numbers.data]
        by_copy = -((value / sd) ** 2 + math.log(2 * math.pi)) / 2 - pt.log(sd)
        return as_float((by_copy / copies).sum(axis=(-4, -3, -2, -1)))


def slope_transform(
    start: np.ndarray, information: np.ndarray, sd: np.ndarray, numbers: np.ndarray
) -> AffineTransform:
    """Return a transform with one coordinate for each distinct slope."""
    firsts = first_copies(numbers)
    precision = np.diag(sd.ravel()[firsts] ** -2)
    for own, of_state in zip(numbers.reshape(len(start), -1), information, strict=True):
        np.add.at(precision, np.ix_(own, own), of_state)
    root = np.linalg.cholesky(precision)
    centre, log_det = start.ravel()[firsts][numbers], -np.log(root.diagonal()).sum()
    return AffineTransform(centre, np.linalg.inv(root), log_det, numbers=numbers)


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


class SphereTransform(Transform):
    """Each C, by the point where its direction meets a plane through the reference's.

    The plane covers half the sphere, and so fixes the sign. It is the one in which a step is
    uncorrelated with a change in the scale of A.
    """

    name = "standardised"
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

    def _in_plane(self, value: Any) -> TensorVariable:
        places = np.arange(self.centre.size).reshape(self.centre.shape)
        return self.centre + (value @ self.basis)[..., places]
