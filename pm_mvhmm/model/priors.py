"""The prior that ECM maximises and NUTS samples."""

import math
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Final

import numpy as np
import xarray as xr

from pm_mvhmm.model.slopes import weighted_mean
from pm_mvhmm.panel.alignment import align, is_default, labels_of, with_own_labels, without_labels
from pm_mvhmm.panel.covariates import WIDEST
from pm_mvhmm.panel.dims import COL, ROW
from pm_mvhmm.panel.marks import weights_of
from pm_mvhmm.support.messages import warn

_VOLUME_SCALE_PER_VARIANCE: Final = 0.1
# A cell's variance counts for at most this many times its noise's. Where states or units are far
# apart, a prior on the scale of the whole panel would swamp the variances within them.
_MOST_REPEATED = 2**22  # occasions
_MOST_PER_NOISE: Final = 100
_MEDIAN_CHANGE: Final = 0.954  # between two standard normal values
_MEDIAN_SPACING: Final = 3.0  # of those, in standard deviations for each unit of probability


@dataclass(frozen=True)
class Prior:
    """A proper, weakly informative prior, scaled to the data by default.

    ``fit(prior=p)`` finds the mode of the posterior that ``build_model(prior=p)`` samples.

    Parameters
    ----------
    concentration : float, at least 1
        Of the Dirichlet priors on `initial` and on each row of `transition`. The mode adds
        ``concentration - 1`` to every count.
    stickiness : float, at least 0
        Extra concentration on the diagonal of `transition`, in favour of staying.
    mean : float or array of shape (row, col), optional
        Centre of the matrix-normal prior on each state's mean, whose covariances are
        ``row_cov / mean_weight`` and ``col_cov``. Rows and columns are in the panel's order;
        a DataArray with those two dims is matched by label. By default, each cell's mean in the
        data.
    mean_weight : float
        The number of matrices that the prior on a mean is worth. If this and `mean` are left at
        their defaults, it is lowered where a cell's variance is over 100 times that of its noise.
    volume_shape, volume_scale : float
        Of the inverse-gamma prior on each distinct volume. The scale is a variance: by default
        a tenth of the geometric mean of the cells' variances, each at most 100 times that of its
        noise. Giving it says that all the cells are on that one scale.
    shape_weight : float
        How strongly each distinct Q×Q covariance C, at determinant 1, is drawn to a diagonal S. The
        log-density is ``-α Q log tr(S C⁻¹)``, with ``α = (Q - 1) / 2 + shape_weight``. S has the
        relative variances of the rows, or of the columns, in the data. It is the identity if
        `volume_scale` is given, and for the letters EV and VE, whose orientations are uniform.
    slope_scale : float
        The standard deviation of the normal prior about 0 on each distinct slope of a covariate,
        in standard deviations of the cell for each one of the covariate.
    lag_scale : float
        The same for each entry of `lag_slope` or of `row_lag`.
    log_odds_scale : float
        The same for each entry of `transition_slope` or of `initial_slope`, in log-odds for each
        standard deviation of the covariate.
    class_level_sd, class_scale_sd : float
        The standard deviations of the normal priors on each class's level, in standard deviations
        of the cell, and on the logarithm of its scale. `concentration` serves `class_prob` too.

    Examples
    --------
    >>> Prior(stickiness=10).stickiness
    10.0
    """

    concentration: float = 1.5
    stickiness: float = 0.0
    mean: Any = None
    mean_weight: float = 0.01
    volume_shape: float = 1.0
    volume_scale: float | None = None
    shape_weight: float = 1.0
    slope_scale: float = 2.5
    lag_scale: float = 1.0
    log_odds_scale: float = 2.5
    class_level_sd: float = 2.5
    class_scale_sd: float = 1.5

    def __post_init__(self) -> None:
        self._require("concentration", least=1)
        self._require("stickiness", least=0)
        for name in (
            "mean_weight",
            "volume_shape",
            "shape_weight",
            "class_level_sd",
            "class_scale_sd",
        ):
            self._require(name)
        for name in ("slope_scale", "lag_scale", "log_odds_scale"):
            self._require(name)
        if self.volume_scale is not None:
            self._require("volume_scale")
        if self.mean is not None:
            object.__setattr__(self, "mean", _frozen_mean(self.mean))

    def _require(self, name: str, least: float | None = None) -> None:
        value = getattr(self, name)
        number = float(value) if isinstance(value, Real) else math.nan
        if not (math.isfinite(number) and (number > 0 if least is None else number >= least)):
            bound = "above 0" if least is None else f"of at least {least}"
            raise ValueError(f"Prior: `{name}` must be a finite number {bound}, not {value!r}.")
        object.__setattr__(self, name, number)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and all(
            _are_equal(value, vars(other)[name]) for name, value in vars(self).items()
        )

    def __hash__(self) -> int:
        return hash(tuple(value for name, value in vars(self).items() if name != "mean"))


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledPrior(Prior):
    """A prior that leaves nothing to the data. Its `mean` is a (row, col) array."""

    volume_scale: float = field()
    row_variances: np.ndarray  # (row,) relative to each other, with a product of 1
    col_variances: np.ndarray  # (col,) likewise
    level_sd: np.ndarray  # (row, col) of a class's level


def _are_equal(one: Any, other: Any) -> bool:
    if isinstance(one, xr.DataArray) and isinstance(other, xr.DataArray):
        return one.reset_coords(drop=True).equals(other.reset_coords(drop=True))
    return np.array_equal(one, other)


def _frozen_mean(mean: Any) -> Any:
    values = np.array(mean, dtype=float)
    if values.ndim not in (0, 2) or not np.isfinite(values).all():
        raise ValueError("Prior: `mean` must be a finite number, or a finite (row, col) matrix.")
    if values.ndim == 0:
        return float(values)
    if isinstance(mean, xr.DataArray) and set(mean.dims) == {ROW, COL}:
        return with_own_labels(mean.transpose(ROW, COL).astype(float))
    if isinstance(mean, xr.DataArray) and mean.indexes:
        warn(
            f"Prior: `mean` has the dims {mean.dims}, so it is read by position. To match it by "
            f"label, rename them to {ROW!r} and {COL!r}."
        )
    values.flags.writeable = False
    return values


def scale_prior(prior: Prior, y: xr.DataArray) -> ScaledPrior:
    """Fill in what `prior` leaves to the (unit, time, row, col) panel `y`."""
    if isinstance(prior, ScaledPrior):
        return prior
    if not isinstance(prior, Prior):
        raise TypeError(f"`prior` must be None or a Prior, such as Prior(), not {prior!r}.")
    cell_means, cell_variances = cell_moments(y.to_numpy(), weights_of(y))
    variances = np.minimum(cell_variances, _MOST_PER_NOISE * _noise_variances(y))
    filled: dict[str, Any] = {
        "mean": cell_means if prior.mean is None else _mean_matrix(prior.mean, y)
    }
    if prior.mean is None and prior.mean_weight == Prior.mean_weight:
        # The prior on a mean is in units of the noise, and has to reach across the panel.
        shares = variances[cell_variances > 0] / cell_variances[cell_variances > 0]
        filled["mean_weight"] = prior.mean_weight * shares.min(initial=1)
    if prior.volume_scale is None:
        filled["volume_scale"] = _VOLUME_SCALE_PER_VARIANCE * typical_variance(variances)
        rows, cols = relative_variances(variances)
    else:
        rows, cols = map(np.ones, cell_variances.shape)
    filled["level_sd"] = prior.class_level_sd * np.sqrt(_positive_or_ones(cell_variances))
    return ScaledPrior(**(vars(prior) | filled), row_variances=rows, col_variances=cols)


def _positive_or_ones(variances: np.ndarray) -> np.ndarray:
    """Serve even a constant panel, which has a model if the prior has a `volume_scale`."""
    return positive_variances(variances) if variances.any() else np.ones(variances.shape)


def _noise_variances(y: xr.DataArray) -> np.ndarray:
    """Roughly measure each cell's variance within a state, (row, col); infinite if it is constant.

    Changes over time do not see the units' levels, and the spacing of sorted values does not see
    the distances between states. Each is scaled to give 1 for standard normal noise.
    """
    values, weights, variances = y.to_numpy(), weights_of(y), np.empty(y.shape[2:])
    # The spacing has no weighted form, so units are repeated where that is possible.
    is_whole = not (weights % 1).any() and weights.sum() * y.shape[1] <= _MOST_REPEATED
    units = np.repeat(np.arange(len(y)), (weights if is_whole else weights > 0).astype(int))
    for p, r in np.ndindex(variances.shape):
        series = values[units, :, p, r]
        ordered = np.sort(series[~np.isnan(series)])
        step = max(len(ordered) // 10, 1)
        by_change = _positive_median(abs(np.diff(series))) / _MEDIAN_CHANGE
        by_spacing = _positive_median(ordered[step:] - ordered[:-step]) * len(ordered) / step
        variances[p, r] = min(by_change, by_spacing / _MEDIAN_SPACING) ** 2
    return variances


def _positive_median(values: np.ndarray) -> float:
    positive = values[values > 0]
    return float(np.median(positive)) if positive.size else math.inf


def _mean_matrix(mean: Any, y: xr.DataArray) -> np.ndarray:
    shape = y.shape[2:]
    if np.ndim(mean) and mean.shape != shape:
        raise ValueError(f"Prior: `mean` has shape {mean.shape}, but the matrices are {shape}.")
    if isinstance(mean, xr.DataArray):
        mean = align(mean, {dim: labels_of(y, dim) for dim in (ROW, COL)}, "the prior's `mean`")
    return np.broadcast_to(mean, shape)


def as_matched(prior: Prior | None, y: xr.DataArray) -> Prior | None:
    """Return `prior` such that its `mean` still matches by position once `y` is numbered from 0."""
    if prior is None or not isinstance(prior.mean, xr.DataArray):
        return prior
    bare = [d for d in (ROW, COL) if d not in y.coords and not is_default(prior.mean.get_index(d))]
    return replace(prior, mean=without_labels(prior.mean, *bare))


def cell_moments(
    values: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's mean and variance, both (row, col), with any (unit,) `weights`."""
    # Measured from a value that occurs, a constant cell has a variance of exactly 0.
    origin = np.nanmax(values, axis=(0, 1))
    offsets = values - origin
    ranges = -np.nanmin(offsets, axis=(0, 1))
    if (extreme := ranges[(ranges > WIDEST) | ((ranges > 0) & (ranges < 1 / WIDEST))]).size:
        raise ValueError(
            f"A cell of the panel spans {extreme[0]:.3g}, so its variance is beyond what floating "
            "point can hold. Rescale the panel."
        )
    by_unit = ~np.isnan(offsets), np.ones(len(values)) if weights is None else weights
    offsets -= (mean := weighted_mean(offsets, *by_unit))
    return origin + mean, weighted_mean(np.square(offsets, out=offsets), *by_unit)


def positive_variances(cell_variances: np.ndarray) -> np.ndarray:
    """Give each constant cell the variance that its row and column suggest, for use as a scale."""
    if (varies := cell_variances > 0).all():
        return cell_variances
    typical, (n_rows, n_cols) = typical_variance(cell_variances), cell_variances.shape
    rows, cols = np.nonzero(varies)
    indicators = np.hstack([np.eye(n_rows)[rows], np.eye(n_cols)[cols]])
    logs = np.linalg.lstsq(indicators, np.log(cell_variances[varies] / typical))[0]
    return np.where(varies, cell_variances, typical * np.exp(logs[:n_rows, None] + logs[n_rows:]))


def relative_variances(cell_variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the geometric mean of each row's variances, and of each column's, over that of all."""
    logs = np.log(positive_variances(cell_variances))
    logs -= logs.mean()
    return np.exp(logs.mean(axis=1)), np.exp(logs.mean(axis=0))


def typical_variance(cell_variances: np.ndarray) -> float:
    """Return the geometric mean of the variances of the cells that vary."""
    varying = cell_variances[cell_variances > 0]
    if not varying.size:
        raise ValueError("Every cell of the panel is constant, so there is no variance to model.")
    return float(np.exp(np.log(varying).mean()))
