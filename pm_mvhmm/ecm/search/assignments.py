"""Starts that give the states other numbers, for a model whose constraints order them.

ECM cannot change that, since a forbidden move or a known state stands in the way. So a start first
runs without those. Each assignment of its states is then scored by how many of its moves would be
allowed and how many known states it would get right, and the best are tried.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import permutations

import numpy as np

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.run import Run, Runner
from pm_mvhmm.ecm.search.split_merge import loosened
from pm_mvhmm.model.parameters import Model

_MOST_TO_LIST = 6  # states, whose orders are all scored
_N_CLIMBS = 8  # from random orders, where there are more
_TOL, _MOST_ITERATIONS = 1e-4, 30


def assignments(
    free: Runner, run: Run, model: Model, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return up to `count` starts for `model`, from a `run` of the same without its order."""
    problem, n_states = free.problem, model.n_states
    run = free.begin(run.vector, _TOL, _MOST_ITERATIONS)
    moves = run.sizes[:, None] * vectors.view(problem, run.vector, model).transition
    agreement = np.zeros((n_states, n_states))  # (state, number)
    if model.constraints.pinned:
        probs = free.diagnose(run.vector).probs
        agreement = probs @ (problem.panel.known[:, None] == np.arange(n_states))
    allowed = model.constraints.allowed(n_states)

    def score(orders: np.ndarray) -> np.ndarray:
        kept = (moves[orders[:, :, None], orders[:, None]] * allowed).sum(axis=(1, 2))
        return kept + agreement[orders, np.arange(n_states)].sum(axis=1)

    if n_states <= _MOST_TO_LIST:
        orders = _all_orders(n_states)
    else:
        orders = np.vstack([_climbed(score, rng.permutation(n_states)) for _ in range(_N_CLIMBS)])
    # Orders that the constraints cannot tell apart have one score.
    places = np.unique(-np.round(score(orders) / problem.size, 10), return_index=True)[1]
    return [
        loosened(vectors.with_states(problem, run.vector, model, order))
        for order in orders[places[:count]].tolist()
    ]


@cache
def _all_orders(n_states: int) -> np.ndarray:
    return np.array(list(permutations(range(n_states))))


def _climbed(score: Callable[[np.ndarray], np.ndarray], order: np.ndarray) -> np.ndarray:
    """Change `order` while that raises its `score`, and return the last with its neighbours."""
    while True:
        nearby = order[_small_changes(len(order))]
        if not (best := score(nearby).argmax()):
            return nearby
        order = nearby[best]


@cache
def _small_changes(n_states: int) -> np.ndarray:
    """List no change, and then each swap of two states, move of one, and reversal of a stretch."""

    def changes(order: list[int]) -> Iterator[list[int]]:
        yield order
        for first, last in permutations(order, 2):
            others = [state for state in order if state != first]
            yield [*others[:last], first, *others[last:]]
            if first < last:
                before, between, after = order[:first], order[first + 1 : last], order[last + 1 :]
                yield [*before, last, *between, first, *after]
                yield [*before, last, *between[::-1], first, *after]

    return np.array(list(changes(list(range(n_states)))))
