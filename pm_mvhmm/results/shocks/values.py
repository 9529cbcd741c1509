"""A shock to the matrices of all units. The states may share it, or each have its own."""

from dataclasses import replace
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.model.classes.pairs import by_class
from pm_mvhmm.model.design import Regressors
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.slopes import block_diagonal
from pm_mvhmm.results import components
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.projection import Projection
from pm_mvhmm.results.shocks.process import Changes, Shock
from pm_mvhmm.support.memory import require_memory

_STEP: Final = 1e-4  # in a squared distance, for the slope of its weight


class Residuals(NamedTuple):
    """A fit's residuals in each state, weighted as in that state's mean."""

    values: np.ndarray  # (unit, time, state, cell) in `scales`
    probs: (
        np.ndarray
    )  # (unit, time, state, cell) over any class scale; 0 where a cell is not scored
    scales: np.ndarray  # (state, cell)
    # What a shock to a cell adds to each residual on average, (state, cell, shocked cell). It is
    # not all of the shock: some passes for a change of state, and some for a heavy tail.
    response: np.ndarray
    patterns: np.ndarray  # as in `Changes`

    @classmethod
    def of(cls, model: Evaluation) -> "Residuals":
        """Find them in the panel of `model`."""
        y, params, smoothed = model.y.to_numpy(), model.pairs.params, model.pairs.smooth()[1]
        n_states, shape = model.params.n_states, (params.n_states, y[0, 0].size)
        scales = np.sqrt(components.cell_variances(model.params))
        of_pairs = np.resize(scales, shape)
        # A class of a wider scale has less weight in a state's mean.
        of_class = of_pairs[:, 0] ** 2 / components.cell_variances(params)[:, 0]
        n_bytes = 6 * params.n_states * y.nbytes + 40.0 * of_pairs.size**2
        require_memory(n_bytes, "Looking for shocks that the units share")
        probs = smoothed[..., None] * ~np.isnan(y).reshape(*y.shape[:2], 1, -1)
        values, response = np.zeros(probs.shape), np.zeros((*shape, shape[1]))
        for at, found in model.pairs.densities(count_cells(model.y) > 0):
            place = np.divmod(at, y.shape[1])
            completed = np.repeat(y[place][None], params.n_states, axis=0)
            completed[:, np.isnan(y[place])] = found.conditionals.mean
            errors = completed.swapaxes(0, 1) - model.pairs.mean_at(at)
            weights = _weights(params, found.distance, found.n_observed)
            slopes = (_weights(params, found.distance + _STEP, found.n_observed) - weights) / _STEP
            weighted = (
                probs[place] * errors.reshape(len(at), *shape) * (of_class[:, None] / of_pairs)
            )
            values[place] = weighted * weights[..., None]
            # The derivative of that product has a term for each of its three factors.
            gradients = _of_weights(params, errors, smoothed[place], weights, slopes) * of_pairs
            response += weighted.transpose(1, 2, 0) @ gradients.swapaxes(0, 1)
            of_errors = np.einsum("nk,nkc->kc", weights * of_class, probs[place])
            response += of_errors[..., None] * np.eye(shape[1])
        probs *= of_class[:, None]
        values, probs = (
            x.reshape(*y.shape[:2], -1, *scales.shape).sum(axis=2) for x in (values, probs)
        )
        response = response.reshape(-1, n_states, shape[1], shape[1]).sum(axis=0)
        response /= np.maximum(probs.sum(axis=(0, 1)), 1)[..., None]
        patterns = Projection.of_mean(
            model, by_class(smoothed, n_states).sum(axis=2)
        ).time_patterns()
        return cls(values, probs, scales, response, patterns)

    @property
    def levels(self) -> np.ndarray:
        """Each unit's average over the times and the states, (unit, 1, 1, cell)."""
        totals, counts = (x.sum(axis=(1, 2), keepdims=True) for x in (self.values, self.probs))
        return totals / np.maximum(counts, 1)

    @property
    def within(self) -> np.ndarray:
        """The residuals about those levels, which would pass for noise, and so hide a shock."""
        return self.values - self.levels * self.probs

    def changes(self) -> Changes:
        """Return each unit's part in the sums of those at each time, by state and cell."""
        shape = (*self.values.shape[:2], -1)
        information = self.probs.reshape(shape).sum(axis=0)
        return Changes.of(self.within.reshape(shape), information, self.patterns)


def _weights(params: Parameters, distance: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """Return the family's weight of a matrix at each (occasion, state) `distance`."""
    parts = components.components_of(params)
    given = parts, distance[:, parts.state], n_cells
    by_component = components.shares_given(*given) / components.spread_given(*given)[0]
    return by_component.reshape(len(distance), -1, params.n_states).sum(axis=1)


def _of_weights(
    params: Parameters,
    errors: np.ndarray,
    probs: np.ndarray,
    weights: np.ndarray,
    slopes: np.ndarray,
) -> np.ndarray:
    """Return the gradient in y of `probs` times `weights`, over `probs`, (occasion, state, cell).

    A missing cell's error is at its conditional mean. `slopes` are the weights' in the distance.
    """
    rows, cols = (np.linalg.inv(params[name]) for name in ("row_cov", "col_cov"))
    of_distance = 2 * (rows @ errors @ cols).reshape(*errors.shape[:2], -1)
    of_log_density = -weights[..., None] * of_distance / 2
    of_log_probs = of_log_density - np.einsum("nk,nkc->nc", probs, of_log_density)[:, None]
    return weights[..., None] * of_log_probs + slopes[..., None] * of_distance


class ValueShock(NamedTuple):
    """The shock to each state's cells, and the states in which it finds each unit."""

    shock: Shock  # in the data's units
    probs: np.ndarray  # (unit, time, state)

    def added(
        self,
        history: np.ndarray,
        units: np.ndarray,
        scored: np.ndarray,
        regressors: Regressors,
        params: Parameters,
    ) -> tuple[np.ndarray, Regressors]:
        """Add a (time, variable) `history` to the `scored` cells of some `units`, and their past.

        It passes on through the autoregression of each occasion's most probable state.
        """
        probs = self.probs[units].swapaxes(0, 1)
        by_time = probs @ history.reshape(len(probs), params.n_states, -1)
        by_time = by_time.reshape(*probs.shape[:2], *scored.shape[2:])
        if not (past := params.terms.past):
            return scored + by_time.swapaxes(0, 1), regressors
        # A cell that is not scored is conditioned on, so it stays as it was.
        held = np.where(np.isnan(scored), 0, np.nan).swapaxes(0, 1)
        past = replace(past, centre=np.zeros(past.centre.shape))  # Changes have no centres.
        before = np.zeros((len(scored), *past.centre.shape))
        steps = zip(probs.argmax(axis=2), by_time, strict=True)
        change = np.stack(list(past.run_forward(params, before, steps, held)), axis=1)
        earlier = map(
            np.add, regressors.of_term(past), past.values(np.hstack([before, change]), scored)
        )
        return scored + change, regressors.with_term(past, tuple(earlier))


def find_value_shock(model: Evaluation, clusters: np.ndarray) -> ValueShock | None:
    """Return the shock that the (unit,) `clusters` share, or None if none shows."""
    residuals = Residuals.of(model)
    if (shock := Shock.of(residuals.changes(), clusters)) is None:
        return None
    to_cells = np.linalg.pinv(residuals.response).mT * residuals.scales[:, None]
    return ValueShock(shock.mapped(block_diagonal(list(to_cells))), model.smooth()[1])
