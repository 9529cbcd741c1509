"""The classes of units in a fit: their numbers in each draw, and whether they can be told apart."""

from collections.abc import Mapping
from typing import Final

import numpy as np
import scipy

from pm_mvhmm.model.classes.part import CLASS_LEVEL, CLASS_PROB, CLASS_SCALE, centred
from pm_mvhmm.model.constraints import connected
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.results.chain import expected_moves
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.support.messages import show_some

_LEAST_MOVES: Final = 1.0  # expected, between two states
_LEAST_DIVERGENCE: Final = 0.05  # between two classes, over a whole series


def class_divergences(draws: Mapping[str, np.ndarray], reference: Parameters) -> np.ndarray:
    """Compare the classes of (draw, ...) `draws` with the reference's, (draw, its class, class).

    These are Kullback–Leibler divergences of matrix normals, averaged over the reference's states.
    """
    draws, own, n_cells = centred(draws), centred(reference), reference["mean"][0].size
    shape = (*draws[CLASS_PROB.name].shape, reference.model.classes.size)
    twice, scale = np.zeros(shape), own.get(CLASS_SCALE.name, 1.0)
    if CLASS_SCALE.name in own:
        ratios = draws[CLASS_SCALE.name][..., None] / scale
        twice += n_cells * (ratios - 1 - np.log(ratios))
    if CLASS_LEVEL.name in own:
        gaps = draws[CLASS_LEVEL.name][:, :, None] - own[CLASS_LEVEL.name]
        for rows, cols in zip(
            *(np.linalg.inv(own[n]) for n in ("row_cov", "col_cov")), strict=True
        ):
            twice += (rows @ gaps @ cols * gaps).sum(axis=(-2, -1)) / scale / reference.n_states
    return twice / 2


def class_orders(draws: Mapping[str, np.ndarray], reference: Parameters) -> np.ndarray:
    """List the class of each of (draw, ...) `draws` that matches each class of `reference`."""
    if not reference.model.classes:
        return np.zeros((len(draws["mean"]), 1), int)
    costs = class_divergences(draws, reference)
    return np.array([scipy.optimize.linear_sum_assignment(each.T)[1] for each in costs])


def doubts_about_classes(fitted: Evaluation) -> list[str]:
    """Say where two classes, or a state and the classes, cannot be told apart."""
    params, doubts = fitted.params, []
    lengths = np.count_nonzero(count_cells(fitted.y), axis=1)
    divergences = class_divergences({n: x[None] for n, x in params.items()}, params)[0]
    if len(alike := np.argwhere(np.triu(divergences * lengths.max() < _LEAST_DIVERGENCE, 1))):
        doubts.append(
            "Classes {} and {} are all but the same, so the split of the units between them is "
            "arbitrary. Fit fewer classes.".format(*alike[0])
        )
    if len(lasting := _lasting_states(fitted)):
        what = (
            "No unit changes its state"
            if len(lasting) == params.n_states
            else f"No unit moves between state {show_some(lasting)} and the others"
        )
        doubts.append(
            f"{what}, so those states are lasting kinds of unit, as the classes are. The two "
            "cannot be told apart, and neither is a regime. Fit fewer states, and more classes."
        )
    return doubts


def _lasting_states(fitted: Evaluation) -> np.ndarray:
    """List all the states if no unit moves, or else the fewest that are cut off from the rest."""
    if (n_states := fitted.params.n_states) == 1:
        return np.empty(0, int)
    moves = expected_moves(fitted)
    groups = connected(moves + moves.T >= _LEAST_MOVES)
    if groups.all():
        return np.empty(0, int)
    sizes = groups.sum(axis=1)
    return np.arange(n_states) if sizes.max() == 1 else np.flatnonzero(groups[sizes.argmin()])
