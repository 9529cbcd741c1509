"""Every emission family as a finite mixture of normal or of t components.

A normal or t state is one component. A contaminated state is two: typical and inflated. So
forecasts, residuals and imputations need to know of two distributions only.
"""

import math
from typing import Final, NamedTuple

import numpy as np
from scipy import special

from pm_mvhmm.model.parameters import Parameters

_SMALLEST_ACCURATE: Final = 1e-290  # Probabilities below this are about to underflow.


class Components(NamedTuple):
    """The components of all the states. Each array is (component,)."""

    state: np.ndarray
    share: np.ndarray  # of its state
    inflation: np.ndarray  # of its state's covariance
    nu: np.ndarray | None  # None for normal components


def components_of(params: Parameters) -> Components:
    """Split the states into components, the typical ones first."""
    n_states, family = params.n_states, params.family
    shares, inflations, nu = family.mixture(*(params[name] for name in family.names))
    share, inflation = (
        np.concatenate([np.broadcast_to(each, n_states) for each in values])
        for values in (shares, inflations)
    )
    state = np.tile(np.arange(n_states), len(shares))
    nu = None if nu is None else np.broadcast_to(nu, n_states)[state]
    return Components(state, share, inflation, nu)


def mean_inflations(params: Parameters) -> np.ndarray:
    """Return the ratio of each state's covariance to its Σ ⊗ Ψ, (state,)."""
    parts = components_of(params)
    return np.bincount(parts.state, parts.share * parts.inflation * standard_variance(parts.nu))


def cell_variances(params: Parameters) -> np.ndarray:
    """Return the diagonal of each state's Σ ⊗ Ψ, (state, cell)."""
    products = np.einsum("kpp,krr->kpr", params["row_cov"], params["col_cov"])
    return products.reshape(len(products), -1)


def cell_scales(parts: Components, params: Parameters) -> np.ndarray:
    """Return the scale of each cell on its own, (component, cell)."""
    return np.sqrt(cell_variances(params)[parts.state] * parts.inflation[:, None])


def log_joint(parts: Components, distance: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """Return the log of each component's share times its density, (..., component).

    `distance` is the squared Mahalanobis distance of `n_cells` cells in the component's state,
    whose own determinant is left out.
    """
    with np.errstate(divide="ignore"):
        log_share = np.log(parts.share) - n_cells / 2 * np.log(math.pi * parts.inflation)
    if parts.nu is None:
        return log_share - (n_cells * math.log(2) + distance / parts.inflation) / 2
    half = (parts.nu + n_cells) / 2
    constant = (
        special.gammaln(half) - special.gammaln(parts.nu / 2) - n_cells / 2 * np.log(parts.nu)
    )
    return log_share + constant - half * np.log1p(distance / (parts.nu * parts.inflation))


def shares_given(parts: Components, distance: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """Return p(component | its state, the observed cells), (..., component)."""
    n_states = parts.state[-1] + 1
    if len(parts.state) == n_states:
        return np.ones(distance.shape)
    by_kind = log_joint(parts, distance, n_cells).reshape(*distance.shape[:-1], -1, n_states)
    return special.softmax(by_kind, axis=-2).reshape(distance.shape)


def spread_given(
    parts: Components, distance: np.ndarray, n_cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the factor on another cell's squared scale, and its degrees of freedom.

    Given `n_cells` cells at `distance`, a t has more degrees of freedom, and a new scale.
    """
    if parts.nu is None:
        return parts.inflation, None
    return (parts.nu * parts.inflation + distance) / (parts.nu + n_cells), parts.nu + n_cells


def standard_variance(nu: np.ndarray | None) -> np.ndarray:
    """Return the variance of a standard normal, or of a standard t: infinite up to ν = 2."""
    if nu is None:
        return np.ones(())
    return np.divide(nu, nu - 2, out=np.full(nu.shape, np.inf), where=nu > 2)


def standard_cdf(z: np.ndarray, nu: np.ndarray | None) -> np.ndarray:
    """Return the distribution function of a standard normal or t."""
    return special.ndtr(z) if nu is None else special.stdtr(nu, z)


def standard_density(z: np.ndarray, nu: np.ndarray | None) -> np.ndarray:
    """Return the derivative of `standard_cdf`."""
    one = np.ones(())
    return np.exp(log_joint(Components(one, one, one, nu), z * z, one))


def standard_quantile(level: float | np.ndarray, nu: np.ndarray | None) -> np.ndarray:
    """Invert `standard_cdf`."""
    return special.ndtri(level) if nu is None else special.stdtrit(nu, level)


def mixture_score(z: np.ndarray, nu: np.ndarray | None, log_weights: np.ndarray) -> np.ndarray:
    """Return the normal score of a value that is `z`, (..., component), in each component."""
    weights, nearer = np.exp(log_weights), standard_cdf(-abs(z), nu)
    below = np.vecdot(weights, np.where(z < 0, nearer, 1 - nearer))
    above = np.vecdot(weights, np.where(z < 0, 1 - nearer, nearer))
    smaller = np.minimum(below, above)
    scores = np.copysign(special.ndtri(smaller), below - above)
    if (far := smaller < _SMALLEST_ACCURATE).any():  # Logarithms take four times as long.
        tails = standard_log_tails(z[far], nu if nu is None else np.broadcast_to(nu, z.shape)[far])
        log_weights = np.broadcast_to(log_weights, z.shape)[far]
        scores[far] = normal_score(*(special.logsumexp(log_weights + t, axis=-1) for t in tails))
    return scores


def standard_log_tails(z: np.ndarray, nu: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return log P(Z < z) and log P(Z > z), accurate however far out `z` is."""
    nearer = special.log_ndtr(-abs(z)) if nu is None else _t_log_tail(abs(z), nu)
    farther = np.log1p(-np.exp(nearer))
    return np.where(z < 0, nearer, farther), np.where(z < 0, farther, nearer)


def _t_log_tail(z: np.ndarray, nu: np.ndarray) -> np.ndarray:
    tail = special.stdtr(nu, -z)
    log_tail = np.log(np.maximum(tail, _SMALLEST_ACCURATE))
    if (far := tail < _SMALLEST_ACCURATE).any():  # Mills's ratio takes over.
        z, nu = z[far], np.broadcast_to(nu, far.shape)[far]
        log_density = -(nu + 1) / 2 * np.log1p(z**2 / nu) - special.betaln(nu / 2, 0.5)
        log_tail[far] = log_density - np.log(nu) / 2 + np.log(1 / z + z / nu)
    return log_tail


def chi_squared_log_tails(x: np.ndarray, df: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return log P(X < x) and log P(X > x), accurate however far out `x` is."""
    a, half = df / 2, x / 2
    below, above = special.gammainc(a, half), special.gammaincc(a, half)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Where a tail underflows, the first two terms of its continued fraction are enough.
        leading = a * np.log(half) - half - special.gammaln(a)
        far_below = leading - np.log(a - a * half / (a + 1))
        far_above = leading - np.log(half + 1 - a + (a - 1) / (half + 3 - a))
        return (
            np.where(below < _SMALLEST_ACCURATE, far_below, np.log(below)),
            np.where(above < _SMALLEST_ACCURATE, far_above, np.log(above)),
        )


def normal_score(log_below: np.ndarray, log_above: np.ndarray) -> np.ndarray:
    """Return the standard normal value with these two tails, found from the smaller."""
    smaller = special.ndtri_exp(np.minimum(log_below, log_above))
    return np.where(log_below < log_above, smaller, -smaller)
