"""Numbering the states and the classes of each draw as a fit does.

The match minimises the summed Kullback–Leibler divergence between the states' matrix normals. So it
weighs whole matrices, and tells apart states that differ only in their covariances. Any slopes
count through the means at the regressors of some occasions, each as `Regressors.at` gives them.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Final

import numpy as np

from pm_mvhmm.model.classes.part import centred
from pm_mvhmm.model.covariance.eigen import volumes
from pm_mvhmm.model.density import densities
from pm_mvhmm.model.numbering import cheapest_order
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.results.classes import class_divergences, class_orders
from pm_mvhmm.results.evaluation import Evaluation, count_cells

_N_COMPARED: Final = 32  # occasions
# A match is clear while its divergence is under this share of that from any other state.
_CLEAR: Final = 0.5


def some_regressors(model: Evaluation) -> list[dict[str, np.ndarray]]:
    """Return those of a few scored occasions, on which to compare the states' means."""
    occasions = np.flatnonzero(count_cells(model.y))
    occasions = occasions if len(occasions) else np.zeros(1, int)
    count = _N_COMPARED if model.params.terms.of_mean else 1
    chosen = occasions[np.linspace(0, len(occasions) - 1, count).astype(int)]
    return [model.regressors.at(model.y.shape, occasion) for occasion in chosen[:, None]]


def _divergences(
    draws: Mapping[str, np.ndarray], reference: Parameters, regressors: Sequence[Any]
) -> np.ndarray:
    """Compare the states of (draw, ...) `draws` with the reference's, (draw, its state, state)."""
    draws, reference = centred(draws), reference.updated(centred(reference))
    n_cells, sides = reference["mean"][0].size, ("row_cov", "col_cov")
    rows, cols = (np.einsum("jpq,dkpq->dkj", np.linalg.inv(reference[n]), draws[n]) for n in sides)
    own, fitted = (sum(np.log(volumes(each[n])) for n in sides) for each in (draws, reference))
    twice = rows * cols + n_cells * (fitted - np.expand_dims(own, -1) - 1)
    pooled = {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}
    for at in regressors:
        drawn, centres = (
            x["mean"][None] + reference.terms.effect(x, at) for x in (pooled, reference)
        )
        distance = densities(drawn[0], centres, reference).distance
        twice += distance.reshape(twice.shape) / len(regressors)
    return twice / 2


def matched(
    draws: Sequence[Parameters], reference: Parameters, regressors: Sequence[Any]
) -> tuple[list[Parameters], np.ndarray]:
    """Return `draws` with their states and classes matched, and mark the (draw, state) in doubt."""
    draws = with_classes_matched(draws, reference)
    if reference.n_states == 1:
        return list(draws), np.zeros((len(draws), 1), bool)
    costs = _divergences(stacked(draws), reference, regressors)
    orders = _best_orders(costs, reference)
    is_unclear = _in_doubt(np.take_along_axis(costs, orders[..., None], axis=1))
    if reference.model.constraints.pinned:  # Those cannot be taken for any other.
        is_unclear[:, reference.model.constraints.pinned] = False
    return list(map(Parameters.reordered, draws, orders)), is_unclear


def with_classes_matched(draws: Sequence[Parameters], reference: Parameters) -> list[Parameters]:
    """Return `draws` with any classes numbered as those of `reference`."""
    if not reference.model.classes:
        return list(draws)
    return list(map(Parameters.with_classes_in, draws, class_orders(stacked(draws), reference)))


def unclear_classes(draws: Sequence[Parameters], reference: Parameters) -> np.ndarray:
    """Mark the (draw, unit_class) matches in doubt, among `draws` that are matched."""
    if not reference.model.classes:
        return np.zeros((len(draws), 1), bool)
    return _in_doubt(class_divergences(stacked(draws), reference))


def _in_doubt(costs: np.ndarray) -> np.ndarray:
    others = costs.min(axis=2, where=~np.eye(costs.shape[1], dtype=bool), initial=np.inf)
    return costs.diagonal(axis1=1, axis2=2) > _CLEAR * others


def orders_among(draws: Sequence[Parameters], regressors: Sequence[Any]) -> np.ndarray:
    """Match the states of `draws` to each other, where there is no fit, (draw, state).

    They get the numbers that most draws already have. A tie goes to those in order of their means.
    """
    stacks = stacked(draws)
    orders = best_orders(stacks, draws[0], regressors)
    # One draw is a noisy guide, so match them again to their average.
    roughly = stacked(list(map(Parameters.reordered, draws, orders)))
    average = draws[0].updated({name: values.mean(axis=0) for name, values in roughly.items()})
    if not average.model.constraints.orders_the_states:
        average = average.reordered(average["mean"].sum(axis=(1, 2)).argsort())
    orders = best_orders(stacks, average, regressors)
    distinct, counts = np.unique(orders, axis=0, return_counts=True)
    return orders[:, distinct[counts.argmax()].argsort()]


def stacked(draws: Sequence[Parameters]) -> dict[str, np.ndarray]:
    """Return each parameter as (draw, ...)."""
    return {name: np.array([draw[name] for draw in draws]) for name in draws[0]}


def _best_orders(costs: np.ndarray, reference: Parameters) -> np.ndarray:
    """From `_divergences`, list the state of each draw that matches each state, (draw, state)."""
    return np.array([cheapest_order(each.T, reference.model.constraints) for each in costs])


def best_orders(
    draws: Mapping[str, np.ndarray], reference: Parameters, regressors: Sequence[Any]
) -> np.ndarray:
    """List the state of each of (draw, ...) `draws` that matches each state of `reference`."""
    if reference.n_states == 1:
        return np.zeros((len(draws["mean"]), 1), int)
    return _best_orders(_divergences(draws, reference, regressors), reference)
