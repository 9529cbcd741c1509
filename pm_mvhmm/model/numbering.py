"""Renumbering a model's states, where its constraints give some of the numbers a meaning."""

import math
from collections.abc import Callable

import numpy as np
import scipy  # It loads its slow `optimize` on first use, which a plain fit never gets to.

from pm_mvhmm.model.constraints import Constraints


def cheapest_order(costs: np.ndarray, constraints: Constraints) -> np.ndarray:
    """List the state that takes each number, among the renumberings that keep the `constraints`.

    `costs` are (number, state).
    """
    allowed = constraints.allowed(len(costs))
    costs = np.where(_keeps_pinned(len(costs), len(costs), constraints.pinned), costs, math.inf)
    order = scipy.optimize.linear_sum_assignment(costs)[1]
    if not constraints.allowed_moves or (allowed[np.ix_(order, order)] == allowed).all():
        return order
    found = _cheapest(costs, lambda order: allowed[np.ix_(order, order)] == _corner(allowed, order))
    assert found is not None  # Leaving the states as they are always keeps them.
    return found


def is_nested(inner: np.ndarray, outer: np.ndarray, pinned: tuple[int, ...]) -> bool:
    """Whether some states of a chain with the moves `outer` can make all those of `inner`."""
    costs = np.where(_keeps_pinned(len(inner), len(outer), pinned), 0.0, math.inf)
    found = _cheapest(costs, lambda order: outer[np.ix_(order, order)] >= _corner(inner, order))
    return found is not None


def _keeps_pinned(n_numbers: int, n_states: int, pinned: tuple[int, ...]) -> np.ndarray:
    is_open = np.ones((n_numbers, n_states), bool)
    for state in pinned:
        is_open[state] = is_open[:, state] = False
        is_open[state, state] = True
    return is_open


def _corner(allowed: np.ndarray, order: list[int]) -> np.ndarray:
    return allowed[: len(order), : len(order)]


def _cheapest(costs: np.ndarray, fits: Callable[[list[int]], np.ndarray]) -> np.ndarray | None:
    """Search, by branch and bound, the orders whose every beginning `fits`."""
    least_to_come = np.append(costs.min(axis=1)[::-1].cumsum()[::-1], 0)
    best, least = None, math.inf

    def extend(order: list[int], cost: float) -> None:
        nonlocal best, least
        if not cost + least_to_come[len(order)] < least or not fits(order).all():
            return
        if len(order) == len(costs):
            best, least = np.array(order), cost
            return
        for state in costs[len(order)].argsort(kind="stable").tolist():
            if state not in order:
                extend([*order, state], cost + costs[len(order), state])

    extend([], 0.0)
    return best
