"""The covariances as a part of the model: their parameters, prior and draws."""

import math
from collections.abc import Mapping
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.linking import Array1
from pm_mvhmm.emissions.distance import Factors
from pm_mvhmm.model.covariance.structures import VARYING, Side, Structure
from pm_mvhmm.model.declarations import IS_COVARIANCE, Parameter, Sizes
from pm_mvhmm.model.priors import Prior, ScaledPrior
from pm_mvhmm.panel.dims import COL, COL_AUX, ROW, ROW_AUX, STATE


def _n_free(sizes: Sizes, side: int) -> int:
    return sizes.structure.sides(sizes.n_states, sizes.n_rows, sizes.n_cols)[side].n_parameters


PARAMETERS: Final = (
    Parameter("row_cov", (STATE, ROW, ROW_AUX), IS_COVARIANCE, lambda sizes: _n_free(sizes, 0)),
    Parameter("col_cov", (STATE, COL, COL_AUX), IS_COVARIANCE, lambda sizes: _n_free(sizes, 1)),
)


class ShapePrior(NamedTuple):
    """The prior on one side's covariances C at determinant 1: −½ `weight` log tr(S C⁻¹)."""

    weight: float  # 2αQ
    centre: Array1  # (size,) the diagonal of S


class PseudoCounts(NamedTuple):
    """What the priors on the volumes and the shapes add to ECM's sums."""

    volume_cells: float  # 2(a + 1), to the count of cells behind a volume
    volume_squares: float  # 2b, to their sum of squares
    rows: ShapePrior
    cols: ShapePrior

    @classmethod
    def of(
        cls, prior: ScaledPrior, scale: float, rows: np.ndarray, cols: np.ndarray
    ) -> "PseudoCounts":
        """Return the counts of `prior`, for matrices divided by `scale`, `rows` and `cols`."""
        sides = (
            ShapePrior(2 * shape_concentration(prior, len(centre)) * len(centre), centre)
            for centre in (prior.row_variances / rows**2, prior.col_variances / cols**2)
        )
        return cls(2 * (prior.volume_shape + 1), 2 * prior.volume_scale / scale**2, *sides)

    @classmethod
    def flat(cls, shape: tuple[int, ...]) -> "PseudoCounts":
        """Return those of maximum likelihood, for matrices of this `shape`."""
        return cls(0.0, 0.0, *(ShapePrior(0.0, np.ones(size)) for size in shape))

    def for_sides(self, rows: Side, cols: Side) -> "PseudoCounts":
        """Return the counts in one structure."""
        return self._replace(
            rows=self.rows._replace(centre=shape_centre(self.rows.centre, rows)),
            cols=self.cols._replace(centre=shape_centre(self.cols.centre, cols)),
        )


def shape_centre(variances: np.ndarray, side: Side) -> np.ndarray:
    """Return the diagonal of S, given the relative `variances` of one side's rows or columns.

    Where shapes and orientations are shared differently, the prior turns the axes at random. No
    axis then belongs to a row, so none can take its variance.
    """
    return variances if side.follows_scales else np.ones(side.size)


def shape_concentration(prior: Prior, size: int) -> float:
    """Return α for a `size`×`size` shape. It exceeds (size − 1)/2, so Wishart(2α) is proper."""
    return (size - 1) / 2 + prior.shape_weight


@subroutine
def log_prior(factors: Factors, structure: Structure, prior: PseudoCounts) -> float:
    """Return the log prior density, up to a constant. Ψ must have a determinant of 1."""
    value = 0.0
    for k in range(len(factors.log_det)):
        for is_rows in (True, False):
            cells, squares, weight, trace, volume = _share(factors, structure, prior, is_rows, k)
            value -= (cells * math.log(volume) + squares / volume) / 2
            value -= weight * math.log(volume * trace) / 2
    return value


@subroutine
def add_prior(
    factors: Factors,
    structure: Structure,
    prior: PseudoCounts,
    is_rows: bool,
    k: int,
    scatter: np.ndarray,
) -> float:
    """Add to one `scatter` the vectors whose gradient is that of `log_prior`, and count them."""
    cells, squares, weight, trace, volume = _share(factors, structure, prior, is_rows, k)
    centre = prior.rows.centre if is_rows else prior.cols.centre
    for i in range(len(centre)):
        scatter[i, i] += weight * centre[i] / trace
    return (cells - squares / volume + weight) / len(centre)


@subroutine
def _share(
    factors: Factors, structure: Structure, prior: PseudoCounts, is_rows: bool, k: int
) -> tuple[float, float, float, float, float]:
    """Return the pseudo-counts of one side in state k, its tr(S Σ⁻¹), and its volume.

    What the states share counts once, in the first.
    """
    shape, precision = prior.cols, factors.col_precision[k]
    letter, cells, squares, volume = structure.col_shape, 0.0, 0.0, 1.0
    if is_rows:
        volume = math.exp(factors.log_det[k] / (len(precision) * len(prior.rows.centre)))
        shape, precision, letter = prior.rows, factors.row_precision[k], structure.row_shape
        if k == 0 or structure.volume == VARYING:
            cells, squares = prior.volume_cells, prior.volume_squares
    trace = 0.0
    for i in range(len(precision)):
        trace += shape.centre[i] * precision[i, i]
    return cells, squares, shape.weight if k == 0 or letter == VARYING else 0.0, trace, volume


def draw_residuals(
    params: Mapping[str, np.ndarray], states: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw a matrix normal about 0 in each of the (unit, time) `states`."""
    row_roots, col_roots = (np.linalg.cholesky(params[each.name]) for each in PARAMETERS)
    residuals = rng.standard_normal((*states.shape, row_roots.shape[1], col_roots.shape[1]))
    for k in range(len(row_roots)):
        own = np.nonzero(states == k)
        residuals[own] = row_roots[k] @ residuals[own] @ col_roots[k].T
    return residuals
