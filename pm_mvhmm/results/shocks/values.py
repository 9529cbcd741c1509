"""A shock that is added to the matrices of all units, whatever their states."""

from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.model.covariance.eigen import volumes
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.regression.part import with_lags
from pm_mvhmm.model.terms import Terms
from pm_mvhmm.panel.design import Design, Regressors
from pm_mvhmm.results import components
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.projection import Projection
from pm_mvhmm.results.shocks.process import Changes, Shock
from pm_mvhmm.support.memory import require_memory

_STEP: Final = 1e-4  # in a squared distance, for the slope of its weight


class Residuals(NamedTuple):
    """A fit's residuals, weighted as in its own means, and averaged over the states."""

    values: np.ndarray  # (unit, time, cell) in `scales`, and 0 where a cell is not scored
    is_scored: np.ndarray  # (unit, time, cell)
    scales: np.ndarray  # (cell,)
    # What a shock to each cell adds to each one's residual, on average, (cell, shocked cell). It is
    # not all of the shock: some passes for a change of state, and some for a heavy tail.
    response: np.ndarray
    patterns: np.ndarray  # as in `Changes`

    @classmethod
    def of(cls, model: Evaluation, terms: Terms) -> "Residuals":
        """Find them in the panel of `model`."""
        y, params, probs = model.y.to_numpy(), model.params, model.smooth()[1]
        is_scored = ~np.isnan(y).reshape(*y.shape[:2], -1)
        n_cells = is_scored.shape[2]
        require_memory(5 * y.nbytes + 48.0 * n_cells**2, "Looking for shocks that the units share")
        scales = np.exp(np.log(components.cell_variances(params)).mean(axis=0) / 2)
        values, response = np.zeros((y[..., 0, 0].size, n_cells)), np.zeros((n_cells, n_cells))
        for at, found in model.densities(count_cells(model.y) > 0):
            place = np.divmod(at, y.shape[1])
            means = model.mean_at(at)
            errors = y[place][:, None] - means
            if (is_missing := np.isnan(y[place])).any():
                by_state = errors.swapaxes(0, 1)
                all_means = np.broadcast_to(means, errors.shape).swapaxes(0, 1)
                by_state[:, is_missing] = found.conditionals.mean - all_means[:, is_missing]
            weights = _weights(params, found.distance, found.n_observed)
            slopes = (_weights(params, found.distance + _STEP, found.n_observed) - weights) / _STEP
            given = errors, is_scored[place], probs[place], weights, slopes
            values[at], of_batch = _weighted(params, scales, *given)
            response += of_batch
        response /= is_scored.sum(axis=(0, 1))[:, None]
        patterns = Projection.of_mean(model, terms, probs).time_patterns()
        return cls(values.reshape(is_scored.shape), is_scored, scales, response, patterns)

    @property
    def levels(self) -> np.ndarray:
        """Each unit's average over time, (unit, 1, cell)."""
        counts = self.is_scored.sum(axis=1, keepdims=True)
        return self.values.sum(axis=1, keepdims=True) / np.maximum(counts, 1)

    @property
    def within(self) -> np.ndarray:
        """The residuals about those levels, which would pass for noise, and so hide a shock."""
        return self.values - self.levels * self.is_scored

    def changes(self) -> Changes:
        """Return each unit's part in the sums of those at each time."""
        return Changes.of(self.within, self.is_scored.sum(axis=0), self.patterns)


def _weights(params: Parameters, distance: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """Return the family's weight of a matrix at each (occasion, state) `distance`."""
    parts = components.components_of(params)
    given = parts, distance[:, parts.state], n_cells
    by_component = components.shares_given(*given) / components.spread_given(*given)[0]
    return by_component.reshape(len(distance), -1, params.n_states).sum(axis=1)


def _weighted(
    params: Parameters,
    scales: np.ndarray,
    errors: np.ndarray,
    is_scored: np.ndarray,
    probs: np.ndarray,
    weights: np.ndarray,
    slopes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Average (occasion, state, row, col) `errors`, and add up the result's derivatives in y.

    A missing cell's error is at its conditional mean. `slopes` are those of the `weights`.
    """
    shape = (*errors.shape[:2], -1)
    rows, cols = (np.linalg.inv(params[name]) for name in ("row_cov", "col_cov"))
    pulls = (rows @ errors @ cols).reshape(shape) * scales  # half the gradient of the distance
    errors = errors.reshape(shape) * is_scored[:, None] / scales
    volume = volumes(params["row_cov"]) * volumes(params["col_cov"])
    shares = probs * (volume.min() / volume)
    average_pull = np.einsum("nk,nkc->nc", probs * weights, pulls)[:, None]
    through_state = weights[..., None] * (average_pull - weights[..., None] * pulls)
    gradients = shares[..., None] * (through_state + 2 * slopes[..., None] * pulls)
    derivatives = np.tensordot(errors, gradients, ([0, 1], [0, 1]))
    derivatives += np.diag(np.vecdot(shares, weights) @ is_scored)
    return np.einsum("nk,nkc->nc", shares * weights, errors), derivatives


def find_value_shock(model: Evaluation, terms: Terms, clusters: np.ndarray) -> Shock | None:
    """Return the shock to each cell, in the data's units, that the (unit,) `clusters` share."""
    residuals = Residuals.of(model, terms)
    shock = Shock.of(residuals.changes(), clusters)
    return shock and shock.mapped(np.linalg.pinv(residuals.response).T * residuals.scales)


def with_added(
    shocks: np.ndarray,
    scored: np.ndarray,
    regressors: Regressors,
    params: Parameters,
    states: np.ndarray,
) -> tuple[np.ndarray, Regressors]:
    """Add (time, cell) `shocks` to the `scored` cells, and return those with their regressors.

    A shock passes on through the lags of the (unit, time) `states`.
    """
    change = shocks.reshape(1, *scored.shape[1:])
    if not (n_lags := params.terms.lags):
        return scored + change, regressors
    # A cell that is not scored is conditioned on, so it stays as it was.
    held = np.where(np.isnan(scored), 0, np.nan).swapaxes(0, 1)
    none = np.zeros((len(scored), len(regressors.lagged), *scored.shape[2:]))
    steps = zip(states.T, np.broadcast_to(change, scored.shape).swapaxes(0, 1), strict=True)
    change = np.stack([*with_lags(params, none[0, :n_lags], none[:, :n_lags], steps, held)], axis=1)
    of_lags = Design(lags=none.shape[1], lag_centre=none[0]).lags_of(np.hstack([none, change]))
    lagged = tuple(map(np.add, regressors.lagged, of_lags))
    return scored + change, regressors._replace(lagged=lagged)
