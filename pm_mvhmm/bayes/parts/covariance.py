"""The structured covariances in PyMC: their prior, and their unconstrained coordinates.

The prior's values are `row_cov` and `col_cov` themselves. So a posterior needs nothing else to be
relabelled, or to be passed back to a model for predictive draws.
"""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorVariable
from scipy.linalg import block_diag, helmert
from scipy.optimize import linear_sum_assignment

from pm_mvhmm.bayes.batching import expand
from pm_mvhmm.bayes.draws import draw
from pm_mvhmm.bayes.layout import Layout
from pm_mvhmm.bayes.ops.covariances import Constants, Covariances, entries_of
from pm_mvhmm.bayes.ops.determinants import determinants
from pm_mvhmm.bayes.parts.variables import (
    CompiledTransform,
    Free,
    PriorRV,
    Recipe,
    as_float,
    as_log_density,
)
from pm_mvhmm.bayes.reference import ReferencePoint
from pm_mvhmm.model.covariance.eigen import own_axes, shared_axes, unit_volume, volumes
from pm_mvhmm.model.covariance.part import shape_centre, shape_concentration
from pm_mvhmm.model.covariance.structures import EQUAL, IDENTITY, Side, parse_structure

_SMALLEST_GAP = 1e-8  # Tied variances, as in a sphere, would have an infinite coordinate.


def covariance_recipes(reference: ReferencePoint) -> dict[str, Recipe]:
    """Return those of `row_cov` and `col_cov`."""
    params, prior, sizes = reference.params, reference.prior, reference.params["mean"].shape
    rows, cols = parse_structure(params.model.structure).simplest_equivalent(*sizes).sides(*sizes)

    def recipe(side: Side, variances: np.ndarray, start: np.ndarray, n_vectors: int) -> Recipe:
        if side.n_parameters == 0:
            return np.tile(np.eye(side.size), (side.n_states, 1, 1))
        sd, alpha = np.sqrt(shape_centre(variances, side)), shape_concentration(prior, side.size)
        of_volume = prior.volume_shape, prior.volume_scale
        structured = partial(CovariancePrior.dist, side, alpha, *of_volume, np.outer(sd, sd))
        return Free(structured, CovarianceTransform(side, start, n_vectors * reference.counts))

    return {
        "row_cov": recipe(rows, prior.row_variances, params["row_cov"], cols.size),
        "col_cov": recipe(cols, prior.col_variances, params["col_cov"], rows.size),
    }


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
        """Return the variable without adding it to a model. In its `units`, S is the identity."""
        numbers = map(np.float64, (alpha, volume_shape, volume_scale))
        return super().dist([np.array(side), *numbers, units], **kwargs)

    def logp(
        value: Any, letters: Any, alpha: Any, volume_shape: Any, volume_scale: Any, units: Any
    ) -> Any:
        """Return the log-density. A part that the states share counts once."""
        side = _side(letters)
        log_det, log_inverse_trace = determinants(value / units)
        log_volume = log_det / side.size
        n_volumes, n_shapes = side.copies(side.volume), side.copies(side.shape)
        of_volume = (volume_shape + 1) * log_volume + volume_scale * pt.exp(-log_volume)
        of_shape = alpha * side.size * (log_volume + log_inverse_trace)
        return as_log_density(-(n_volumes * of_volume + n_shapes * of_shape).mean(axis=-1))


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


class CovarianceTransform(CompiledTransform):
    """The covariances of a `Side` from one vector of coordinates, as `ops.covariances` describes.

    Where the states turn one shape, its variances are kept in order. Otherwise chains would stray
    to copies of the mode with the axes permuted, which this transform serves badly.

    Parameters
    ----------
    side : Side
    reference : ndarray of shape (state, size, size)
    counts : ndarray of shape (state,)
        The number of vectors that inform each covariance.
    """

    ndim_supp = 3

    def __init__(self, side: Side, reference: np.ndarray, counts: np.ndarray) -> None:
        self.side = side
        self.frame, self.centre = _frame_and_logs(side, reference)
        self.basis = _basis(side, counts)
        self.scale = _triangle_scales(side, self.centre, counts)
        self.n_coordinates = self.basis.shape[1] + int(np.count_nonzero(self.scale))
        # For the gaps between ordered log-variances, `basis` multiplies softplus(x + offset).
        self.is_gap, self.offset = np.zeros(self.n_coordinates, bool), np.zeros(self.n_coordinates)
        if side.is_ordered:
            gaps = slice(side.copies(side.volume), self.basis.shape[1])
            unit_gaps = np.diff(self.basis[: side.size, gaps], axis=0).diagonal()
            steps = np.diff(self.centre[0]) / unit_gaps
            self.is_gap[gaps] = True
            self.offset[gaps] = _inverse_softplus(np.maximum(steps, 1))
            self.centre = self.centre.mean(axis=1, keepdims=True) * np.ones(side.size)

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the covariances at these coordinates."""
        cov, _ = self._apply(value)
        return as_float(cov)

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the coordinates of these covariances."""
        return as_float(_Coordinates(self)(value))

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the log-density of `CovariancePrior`'s base measure, up to a constant."""
        _, log_jacobian = self._apply(value)
        total = log_jacobian.squeeze(0)
        if self.side.is_ordered:
            total -= (self.is_gap * pt.softplus(-(value + self.offset))).sum()
        return as_float(total)

    def lay_out(self, layout: Layout, name: str) -> None:
        """Add the same covariances to `layout`."""
        layout.add_covariances(name, self.constants(), self.is_gap, self.offset)

    def constants(self) -> Constants:
        """Return the inputs of `Covariances` after the coordinates."""
        side, axis = self.side, np.arange(self.side.size)
        # A volume's measure is λ d log λ. A Wishart shape's is Π exp((ℓᵢ − ℓⱼ)/2) over i < j.
        by_axis = np.full(side.size, side.copies(side.volume) / side.size)
        if side.is_wishart:
            by_axis += side.copies(side.shape) * (axis.mean() - axis)
        basis = self.basis.reshape(*self.centre.shape, self.basis.shape[1])
        slopes = by_axis @ basis.mean(axis=0)
        constants = (self.centre, basis, slopes, self.frame, self.scale, [side.is_rotated])
        return Constants(*(np.array(part, float) for part in constants))

    def _apply(self, value: Any) -> list[TensorVariable]:
        value = pt.specify_shape(value, (self.n_coordinates,))
        if self.side.is_ordered:
            value = pt.switch(self.is_gap, pt.softplus(value + self.offset), value)
        return Covariances()(value, *self.constants())

    def coordinates(self, cov: np.ndarray) -> np.ndarray:
        """Invert `backward`, in NumPy."""
        inverse = np.linalg.inv(self.frame)
        inner = inverse @ cov @ inverse.mT
        triangle, diagonal = np.zeros(inner.shape), _diagonals(inner)
        if self.side.is_wishart:
            root = np.linalg.cholesky(inner)
            triangle, diagonal = root / _diagonals(root)[:, None, :], _diagonals(root) ** 2
        elif self.side.is_rotated:
            axes = _eigenvectors(self.side, inner)
            if not self.side.is_ordered:  # Any order will do. Take the one nearest the frame's.
                _, order = linear_sum_assignment((axes**2).sum(axis=0), maximize=True)
                axes = axes[:, :, order]
            triangle = np.array([entries_of(own) for own in axes])
            diagonal = _diagonals(axes.mT @ inner @ axes)
        linear = np.linalg.lstsq(self.basis, (np.log(diagonal) - self.centre).ravel())[0]
        filled = self.scale.mT != 0
        result = np.append(linear, triangle[: len(filled)].mT[filled] / self.scale.mT[filled])
        gaps = np.maximum(result[self.is_gap], _SMALLEST_GAP)
        result[self.is_gap] = _inverse_softplus(gaps) - self.offset[self.is_gap]
        return result


class _Coordinates(Op):
    """`CovarianceTransform.coordinates`. PyMC needs it only for initial points, in Python."""

    def __init__(self, transform: CovarianceTransform) -> None:
        self.transform = transform

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(
            self,
            [pt.as_tensor(*inputs)],
            [pt.tensor(dtype="float64", shape=(self.transform.n_coordinates,))],
        )

    def infer_shape(self, *arguments: Any) -> list[tuple[int]]:
        return [(self.transform.n_coordinates,)]

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = self.transform.coordinates(inputs[0].astype(float))


def _inverse_softplus(value: np.ndarray) -> np.ndarray:
    return value + np.log(-np.expm1(-value))


def _diagonals(stack: np.ndarray) -> np.ndarray:
    return np.diagonal(stack, axis1=1, axis2=2)


def _eigenvectors(side: Side, cov: np.ndarray) -> np.ndarray:
    """Return each distinct orientation, its axes from the least variance to the most."""
    return (shared_axes(cov) if side.orientation == EQUAL else own_axes(cov))[..., ::-1]


def _frame_and_logs(side: Side, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return F, (distinct orientation or 1, size, size), and the reference's ℓ."""
    if side.is_wishart:
        frame = np.linalg.cholesky(unit_volume(reference))[: side.copies(side.shape)]
        return frame, np.log(volumes(reference))[:, None] * np.ones(side.size)
    frame = _eigenvectors(side, reference) if side.is_rotated else np.eye(side.size)[None]
    return frame, np.log(_diagonals(frame.mT @ reference @ frame))


def _basis(side: Side, counts: np.ndarray) -> np.ndarray:
    """Return the change in ℓ for each linear coordinate, (state × size, coordinate)."""
    volume, shape = np.full((side.size, 1), side.size**-0.5), helmert(side.size).T
    if side.is_ordered:
        raised = np.sqrt(2) * np.tri(side.size, side.size - 1, k=-1)
        shape = raised - raised.mean(axis=0)
    columns = [np.empty((side.n_states * side.size, 0))]
    for letter, directions in ((side.volume, volume), (side.shape, shape)):
        if letter == EQUAL:
            columns.append(np.tile(directions, (side.n_states, 1)) / np.sqrt(1 + counts.sum() / 2))
        elif letter != IDENTITY:
            columns.append(block_diag(*(directions / np.sqrt(1 + n / 2) for n in counts)))
    return np.hstack(columns)


def _triangle_scales(side: Side, logs: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return one over the root of the information on each free entry of M, and 0 elsewhere."""
    if side.orientation == IDENTITY:
        return np.zeros((1, side.size, side.size))
    information = counts[:, None, None]
    if side.is_rotated:
        # An angle is known the better, the more the variances along its two axes differ.
        gaps = logs[:, :, None] - logs[:, None, :]
        information = information * (2 * np.cosh(gaps) - 2)
    if side.copies(side.orientation) <= 1:
        information = information.sum(axis=0, keepdims=True)
    return np.tri(side.size, k=-1) / np.sqrt(1 + information)
