"""The states of a model as components of their family's law, and the normal scores of tails.

A normal or t state is one component. A contaminated state is two: typical and inflated. So
forecasts, residuals and imputations need to know only what a `Law` tells them.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pm_mvhmm.model.families.family import SMALLEST_ACCURATE, Law
from pm_mvhmm.model.parameters import Parameters


class Components(NamedTuple):
    """The components of all the states. Each array is (component,)."""

    state: np.ndarray
    share: np.ndarray  # of its state
    inflation: np.ndarray  # of its state's covariance
    law: Law

    def take(self, places: np.ndarray) -> "Components":
        """Return some of them, which may repeat."""
        state, share, inflation = (x[places] for x in (self.state, self.share, self.inflation))
        return Components(state, share, inflation, self.law.map(lambda x: x[places]))


def components_of(params: Parameters) -> Components:
    """Split the states into components, the typical ones first."""
    n_states, family = params.n_states, params.family
    law, shares, inflations = family.mixture(*(params[name] for name in family.names))
    share, inflation = (
        np.concatenate([np.broadcast_to(each, n_states) for each in values])
        for values in (shares, inflations)
    )
    state = np.tile(np.arange(n_states), len(shares))
    return Components(
        state, share, inflation, law.map(lambda x: np.broadcast_to(x, n_states)[state])
    )


def mean_inflations(params: Parameters) -> np.ndarray:
    """Return the ratio of each state's covariance to its Σ ⊗ Ψ, (state,)."""
    parts = components_of(params)
    return np.bincount(parts.state, parts.share * parts.inflation * parts.law.variance)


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
        log_share = np.log(parts.share) - n_cells / 2 * np.log(parts.inflation)
    log_kernel = parts.law.log_kernel(distance / parts.inflation, n_cells)
    return log_share + parts.law.log_constant(n_cells) + log_kernel


def shares_given(parts: Components, distance: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """Return p(component | its state, the observed cells), (..., component)."""
    n_states = parts.state[-1] + 1
    if len(parts.state) == n_states:
        return np.ones(distance.shape)
    by_kind = log_joint(parts, distance, n_cells).reshape(*distance.shape[:-1], -1, n_states)
    return special.softmax(by_kind, axis=-2).reshape(distance.shape)


def spread_given(
    parts: Components, distance: np.ndarray, n_cells: np.ndarray
) -> tuple[np.ndarray, Law]:
    """Return the factor on other cells' squared scale, and their law, given some at `distance`."""
    factor, law = parts.law.given(distance / parts.inflation, n_cells)
    return parts.inflation * factor, law


def mixture_score(z: np.ndarray, law: Law, log_weights: np.ndarray) -> np.ndarray:
    """Return the normal score of a value that is `z`, (..., component), in each component."""
    weights, nearer = np.exp(log_weights), law.cdf(-abs(z))
    below = np.vecdot(weights, np.where(z < 0, nearer, 1 - nearer))
    above = np.vecdot(weights, np.where(z < 0, 1 - nearer, nearer))
    smaller = np.minimum(below, above)
    scores = np.copysign(special.ndtri(smaller), below - above)
    if (far := smaller < SMALLEST_ACCURATE).any():  # Logarithms take four times as long.
        tails = log_tails(z[far], law.map(lambda x: np.broadcast_to(x, z.shape)[far]))
        log_weights = np.broadcast_to(log_weights, z.shape)[far]
        scores[far] = normal_score(*(special.logsumexp(log_weights + t, axis=-1) for t in tails))
    return scores


def log_tails(z: np.ndarray, law: Law) -> tuple[np.ndarray, np.ndarray]:
    """Return log P(Z < z) and log P(Z > z), accurate however far out `z` is."""
    nearer = law.log_tail(abs(z))
    farther = np.log1p(-np.exp(nearer))
    return np.where(z < 0, nearer, farther), np.where(z < 0, farther, nearer)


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
            np.where(below < SMALLEST_ACCURATE, far_below, np.log(below)),
            np.where(above < SMALLEST_ACCURATE, far_above, np.log(above)),
        )


def normal_score(log_below: np.ndarray, log_above: np.ndarray) -> np.ndarray:
    """Return the standard normal value with these two tails, found from the smaller."""
    smaller = special.ndtri_exp(np.minimum(log_below, log_above))
    return np.where(log_below < log_above, smaller, -smaller)
