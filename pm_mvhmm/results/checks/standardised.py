"""Each state's residuals, made standard normal in every family, and that state's probability."""

from collections.abc import Iterable, Iterator
from typing import Final, NamedTuple

import numpy as np
from scipy import special

from pm_mvhmm.model.covariance.eigen import correlations
from pm_mvhmm.model.density import densities
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.results.components import components_of
from pm_mvhmm.results.evaluation import Evaluation, batches, count_cells
from pm_mvhmm.results.projection import Projection
from pm_mvhmm.support.memory import require_memory

_NEGLIGIBLE: Final = 1e-8  # a probability that adds nothing to any statistic
_LEAST_LEFT: Final = 0.05  # of its variance, for a residual to count
_SHARED: Final = 2.0  # the variance of a sum over units, as a multiple of what independence gives


class StateResiduals(NamedTuple):
    """Those of the occasions that may be in one state, and in one class."""

    number: int
    params: Parameters  # of that state alone
    occasions: np.ndarray  # (occasion,) counted unit by unit
    weights: np.ndarray  # (occasion,) the filtered probabilities
    is_missing: np.ndarray  # (occasion, row, col)
    white: np.ndarray  # (occasion, row, col) standard normal in the directions that were observed

    @property
    def n_observed(self) -> np.ndarray:
        """The numbers of observed cells, (occasion,)."""
        return np.count_nonzero(~self.is_missing, axis=(1, 2))

    def completed(self, rng: np.random.Generator) -> np.ndarray:
        """Return matrices in the same directions, with a draw of what the missing cells hide.

        An incomplete one also gets a new length, so that the draw suits it however heavy the tails.
        """
        whole, at = self.white.copy(), self.is_missing.any(axis=(1, 2))
        if at.any():
            noise = rng.standard_normal(whole[at].shape)
            rows, cols = map(np.linalg.inv, _whiteners(self.params))
            seen = _whiten(
                np.where(self.is_missing[at], np.nan, rows @ noise @ cols.T), self.params
            )
            whole[at] = with_squares(whole[at], squares(seen)) + noise - seen
        return whole


def by_state(model: Evaluation, filtered: np.ndarray) -> Iterator[StateResiduals]:
    """Yield each state's residuals, given the (unit, time, state) `filtered` probabilities.

    With classes, `model` is the `pairs`, and a state comes once for each class.
    """
    values, is_observed = model.y.to_numpy(), count_cells(model.y) > 0
    require_memory((5 + model.params.n_states) * values.nbytes, "Checking this fit")
    n_terms = 1 + model.regressors.n_series
    for k in range(model.params.n_states):
        occasions = np.flatnonzero(is_observed & (filtered[..., k] > _NEGLIGIBLE))
        if not len(occasions):
            continue
        at, params = np.divmod(occasions, values.shape[1]), model.params.reordered(np.array([k]))
        errors = values[at]
        for batch in batches(len(occasions), n_terms * model.params["mean"].size):
            errors[batch] -= model.mean_at(occasions[batch])[:, k]
        state = StateResiduals(
            k % model.params.unpaired.n_states,
            params,
            occasions,
            filtered[*at, k],
            np.isnan(errors),
            _whiten(errors, params),
        )
        yield state._replace(white=_as_normal(state))


def averaged(fitted: Evaluation, states: Iterable[StateResiduals]) -> np.ndarray:
    """Return the residuals averaged over the states, (unit, time, cell)."""
    n_units, n_times, *shape = fitted.y.shape
    residuals = np.zeros((n_units * n_times, *shape))
    for state in states:
        residuals[state.occasions] += state.weights[:, None, None] * state.white
    return residuals.reshape(n_units, n_times, -1)


def evened(
    fitted: Evaluation, states: Iterable[StateResiduals]
) -> Iterator[tuple[StateResiduals, np.ndarray]]:
    """Yield residuals of one variance, with the share of its own that each had kept, (occasion,).

    That is small where a slope rests on few occasions. Such uneven sizes would pass for a fault.
    """
    left = np.ones((*fitted.y.shape[:2], fitted.params.n_states))
    if fitted.params.terms.exogenous:
        projection = Projection.of_mean(fitted, fitted.smooth()[1])
        for units in batches(len(left), projection.floats_per_unit):
            left[units] -= projection.rows(units) ** 2 @ projection.per_cell
    left = np.maximum(left, _LEAST_LEFT).reshape(-1, left.shape[2])
    for state in states:
        own = left[state.occasions, state.number]
        factors = np.sqrt(np.average(own, weights=state.weights) / own)[:, None, None]
        weights = state.weights * (own > _LEAST_LEFT)
        yield state._replace(white=factors * state.white, weights=weights), own


def squares(matrices: np.ndarray) -> np.ndarray:
    """Return the sum of squares of each of (occasion, row, col) `matrices`."""
    return np.einsum("npr,npr->n", matrices, matrices)


def with_squares(matrices: np.ndarray, wanted: np.ndarray | float) -> np.ndarray:
    """Scale each to the sum of squares `wanted`, unless it is 0."""
    own = squares(matrices)
    return matrices * (np.sqrt(wanted) / np.sqrt(np.where(own > 0, own, 1)))[:, None, None]


def without_common_shock(residuals: np.ndarray, is_scored: np.ndarray) -> np.ndarray:
    """Centre (unit, time, variable) `residuals` at each time, if their averages are not just noise.

    The chance correlation of a few shocks would otherwise count once for every unit.
    """
    sums = residuals.sum(axis=0)
    if np.vdot(sums, sums) <= _SHARED * np.vdot(residuals, residuals):
        return residuals
    return residuals - is_scored[..., None] * sums / np.maximum(is_scored.sum(axis=0), 1)[:, None]


def mean_length(n_cells: np.ndarray) -> np.ndarray:
    """Return the expected root of the sum of squares of so many standard normal cells."""
    return np.sqrt(2) * special.poch(n_cells / 2, 0.5)


def inverse_root(cov: np.ndarray) -> np.ndarray:
    """Return a W with W `cov` W′ = I, that treats the variables alike in any order and units."""
    # The left singular vectors of a Cholesky factor stay accurate where eigenvectors would not.
    axes, sizes, _ = np.linalg.svd(np.linalg.cholesky(correlations(cov)))
    return (axes / sizes) @ axes.T / np.sqrt(cov.diagonal())


def _whiteners(params: Parameters) -> list[np.ndarray]:
    return [inverse_root(params[name][0]) for name in ("row_cov", "col_cov")]


def _whiten(errors: np.ndarray, params: Parameters) -> np.ndarray:
    """Whiten one state's `errors`, with any missing cell at its mean given the observed ones."""
    if (is_missing := np.isnan(errors)).any():
        found = densities(errors, np.zeros((1, *params["mean"].shape)), params)
        errors = errors.copy()
        errors[is_missing] = found.conditionals.mean[0]
    rows, cols = _whiteners(params)
    return rows @ errors @ cols.T


def _as_normal(state: StateResiduals) -> np.ndarray:
    """Give each residual the length that is as rare for a normal as its own is for its family."""
    parts, n_cells = components_of(state.params), state.n_observed[:, None]
    if not parts.law.precision and (parts.inflation == 1).all():
        return state.white
    distance = squares(state.white)[:, None] / parts.inflation
    beyond = parts.law.distance_tail(distance, n_cells)
    normal = special.chdtri(n_cells[:, 0], np.minimum(beyond @ parts.share, 1))
    # Where the probability underflows, only the widest component counts.
    return with_squares(state.white, np.where(np.isinf(normal), distance.min(axis=1), normal))
