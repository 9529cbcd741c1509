"""The classes of a fit: their units, their numbers in each draw, and whether they differ."""

from collections.abc import Mapping
from itertools import accumulate
from typing import Any, Final

import numpy as np
import pandas as pd
import scipy

from pm_mvhmm.model.classes.part import CLASS_LEVEL, CLASS_PROB, CLASS_SCALE, centred
from pm_mvhmm.model.constraints import connected
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.panel.dims import UNIT_CLASS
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


def class_groups(model: Evaluation, by: Any) -> tuple[np.ndarray, pd.Index] | None:
    """Do as `unit_groups` for the units' likeliest classes, unless `by` names a coordinate."""
    if not isinstance(by, str) or by not in (UNIT_CLASS, "class"):
        return None
    has_classes = bool(model.params.model.classes)
    if by in model.y.coords and not (has_classes and by == UNIT_CLASS):
        return None
    if not has_classes:
        raise ValueError(
            f"by={by!r} groups the units by their class, but this fit has only one, and y has no "
            "coordinate of that name. Fit it with `n_classes` of 2 or more."
        )
    found, codes = np.unique(model.class_probs().argmax(axis=1), return_inverse=True)
    return codes, pd.Index(found, name=by)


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
    for moves in accumulate(map(expected_moves, fitted.in_batches())):
        groups = connected(moves + moves.T >= _LEAST_MOVES)
        if groups.all():  # In a large panel the first batch usually shows it.
            return np.empty(0, int)
    sizes = groups.sum(axis=1)
    return np.arange(n_states) if sizes.max() == 1 else np.flatnonzero(groups[sizes.argmin()])
