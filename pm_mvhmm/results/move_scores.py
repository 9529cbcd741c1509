"""A move's *score*: its probability given the series so far, less what the chain predicted."""

from collections.abc import Iterator

import numpy as np

from pm_mvhmm.results.evaluation import Evaluation, batches, count_cells


def move_scores(fitted: Evaluation, log_filtered: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the (unit, step, move) scores and their variances, for batches of units.

    The moves between two different states come row by row. Two more entries add up all the moves
    to a higher state, and all those to a lower one. A variance is as if the states were seen.
    """
    n_states, is_observed = fitted.params.n_states, count_cells(fitted.y)[:, 1:, None] > 0
    log_predicted = fitted.log_predicted(log_filtered)[:, 1:]
    log_gains = log_filtered[:, 1:] - np.where(np.isfinite(log_predicted), log_predicted, 0)
    is_up = np.triu(np.ones((n_states, n_states), bool), 1)

    def by_move(values: np.ndarray) -> list[np.ndarray]:
        """Return (..., state, next_state) `values` by move, and their sums up and down by state."""
        sums = ((values * is_in).sum(axis=-1) for is_in in (is_up, is_up.T))
        return [values[..., is_up | is_up.T], *sums]

    for units in batches(len(log_filtered), 4 * n_states * log_filtered[0].size):
        transition, log_earlier = fitted.chain_of(units)[1], log_filtered[units, :-1, :, None]
        with np.errstate(divide="ignore"):
            pairs = np.exp(log_earlier + np.log(transition) + log_gains[units, :, None])
        scores = by_move(pairs - pairs.sum(axis=3, keepdims=True) * transition)
        earlier = np.exp(log_earlier[..., 0])
        origins = earlier.repeat(n_states - 1, axis=2), earlier, earlier
        variances = [w * p * (1 - p) for w, p in zip(origins, by_move(transition), strict=True)]
        yield tuple(
            np.dstack([each, up.sum(axis=2), down.sum(axis=2)]) * is_observed[units]
            for each, up, down in (scores, variances)
        )
