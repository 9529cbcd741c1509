"""A shock to the log-odds of the moves of all units.

The states are hidden, so a panel cannot be given other moves. Instead a refit's chain is moved as
far as such a shock would have moved it, which is the shock's regression on the chain's covariates.
"""

from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.model.constraints import stationary_of
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.slopes import block_diagonal
from pm_mvhmm.results.chain import move_scores
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.projection import Projection
from pm_mvhmm.results.shocks.process import Changes, Shock
from pm_mvhmm.support.memory import require_memory

_LEAST_MOVES: Final = 5.0  # of one kind, for its shock to be measured


class MoveShock(NamedTuple):
    """The shock to each move that is common enough, and what it does to the estimate."""

    shock: Shock
    response: np.ndarray  # (free parameter, step, move)
    basis: np.ndarray  # (1 + column, state, next_state, free parameter) of log-odds, then slopes

    def applied_to(self, params: Parameters, rng: np.random.Generator) -> Parameters:
        """Return `params` as another history of shocks would have left them."""
        change = self.basis @ np.tensordot(self.response, self.shock.draw(rng))
        odds = params["transition"] * np.exp(change[0] - change[0].max(axis=1, keepdims=True))
        moved = {"transition": odds / odds.sum(axis=1, keepdims=True)}
        if term := params.terms.of_moves:
            moved[term.slope.name] = params[term.slope.name] + change[1:]
        if params.model.constraints.is_stationary:
            moved["initial"] = stationary_of(moved["transition"])
        return params.updated(moved)


class MoveScores(NamedTuple):
    """Those of a fit, and what a regression of a shock to its moves needs."""

    changes: Changes  # of the moves that are common enough
    totals: np.ndarray  # (unit, common move) over time
    is_common: np.ndarray  # (move,)
    variances: np.ndarray  # (unit, step, move)
    columns: np.ndarray  # (unit or 1, step or 1, 1 + column)

    @classmethod
    def of(cls, model: Evaluation) -> "MoveScores | None":
        """Find them in the panel of `model`, unless it has too few moves to show a shock."""
        (n_units, n_times), n_states = model.y.shape[:2], model.params.n_states
        if n_states == 1 or n_times < 3:
            return None
        n_moves = n_states * (n_states - 1)
        require_memory(5 * 8.0 * n_units * n_times * n_moves, "Looking for shocks to the moves")
        found = zip(*move_scores(model, model.pairs.log_filter()[0]), strict=True)
        scores, variances = (np.concatenate(each)[..., :n_moves] for each in found)
        squares = (scores**2).sum(axis=(0, 1))
        is_common = np.minimum(squares, variances.sum(axis=(0, 1))) >= _LEAST_MOVES
        if not is_common.any():
            return None
        # A move tells less than if the states were seen, by as much as its scores are smaller.
        information = variances[..., is_common].sum(axis=0)
        information *= squares[is_common] / information.sum(axis=0)
        projection = Projection.of_moves(model, model.smooth()[1])
        scores = scores[..., is_common]
        changes = Changes.of(scores, information, projection.time_patterns())
        return cls(changes, scores.sum(axis=1), is_common, variances, projection.columns)


def find_move_shock(model: Evaluation, clusters: np.ndarray) -> MoveShock | None:
    """Return the shock that the (unit,) `clusters` share, or None if none shows."""
    scores, n_states = MoveScores.of(model), model.params.n_states
    if not (scores and (shock := Shock.of(scores.changes, clusters))):
        return None
    is_move = ~np.eye(n_states, dtype=bool)
    blocks = [np.eye(n_states**2)[:, is_move.ravel()]]  # Each move has log-odds of its own.
    if term := model.params.terms.of_moves:
        blocks.append(term.basis(n_states).reshape(term.size * n_states**2, -1))
    basis = block_diagonal(blocks)
    basis = basis.reshape(-1, n_states, n_states, basis.shape[1])
    response = _response(scores.columns, scores.variances, basis[:, is_move])
    return MoveShock(shock, response[..., scores.is_common], basis)


def _response(columns: np.ndarray, variances: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Regress a shock at each step, to each move, on the (unit or 1, step or 1, term) `columns`.

    The weights are the (unit, step, move) `variances`. `basis` is (term, move, free parameter).
    """
    size = basis.shape[2]
    products, by_step = np.zeros((size, size)), np.empty((size, *variances.shape[1:]))
    for move, own in enumerate(basis.swapaxes(0, 1)):
        weighted = columns * variances[..., move, None]
        plain = np.broadcast_to(columns, weighted.shape)
        products += own.T @ np.tensordot(weighted, plain, ([0, 1], [0, 1])) @ own
        by_step[..., move] = (weighted.sum(axis=0) @ own).T
    norms = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    scaling = np.outer(norms, norms)
    return np.tensordot(np.linalg.pinv(products / scaling, 1e-10) / scaling, by_step, 1)
