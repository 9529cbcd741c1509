"""A quantity over the draws of a posterior: for each of them, or averaged."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.model.covariance.eigen import volumes
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.term_set import Terms
from pm_mvhmm.panel.alignment import with_own_labels
from pm_mvhmm.results.draws import draw_sizes, matched_draws, posterior_group
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.matching import stacked

Quantity = Callable[[Evaluation], np.ndarray]


def draws_on(fit: Fitted, model: Evaluation, posterior: Any) -> Sequence[Parameters]:
    """Return the draws of `posterior` for the panel of `model`, or without one, the estimate."""
    return [model.params] if posterior is None else matched_draws(fit, posterior, model.y)


def average(quantity: Quantity, model: Evaluation, draws: Sequence[Parameters]) -> np.ndarray:
    """Average a `quantity` over the `draws`, on the panel of `model`."""
    return reduce(np.add, (quantity(model.at(draw)) for draw in draws)) / len(draws)


def log_average(quantity: Quantity, model: Evaluation, draws: Sequence[Parameters]) -> np.ndarray:
    """Do the same for a density, of which `quantity` and the result are logarithms."""
    return reduce(np.logaddexp, (quantity(model.at(draw)) for draw in draws)) - math.log(len(draws))


def average_of(draws: Sequence[Parameters]) -> Parameters:
    """Return the posterior mean of draws whose states are matched."""
    if len(draws) == 1:
        return draws[0]
    values = in_one_form(stacked(draws), draws[0].terms)
    varying = {
        name: reduce(np.add, (draw.varying[name] for draw in draws)) / len(draws)
        for name in draws[0].varying
    }
    return Parameters(draws[0].model, {n: x.mean(axis=0) for n, x in values.items()}, varying)


def in_one_form(values: dict[str, np.ndarray], terms: Terms) -> dict[str, np.ndarray]:
    """Split each Kronecker product as a fit does. A model of the user's may do so otherwise."""
    volume = volumes(values["col_cov"])[..., None, None]
    values = values | {"row_cov": values["row_cov"] * volume, "col_cov": values["col_cov"] / volume}
    for term in terms.of_mean:
        values |= term.normalised(values)
    return values


def for_each_draw(
    compute: Callable[[Parameters], np.ndarray], draws: Sequence[Parameters], shape: tuple[int, ...]
) -> np.ndarray:
    """Return what `compute` gives for each draw, broadcast to (draw, *shape)."""
    values = np.empty((len(draws), *shape))
    for at, draw in enumerate(draws):
        values[at] = compute(draw)
    return values


def with_draw_dims(values: np.ndarray, like: xr.DataArray, posterior: Any) -> xr.DataArray:
    """Label (draw, ...) `values`, each of which is `like` one result, with the draws' own dims."""
    group = posterior_group(posterior)
    sizes = draw_sizes(group)
    other_dims = [dim for dim in group.dims if dim not in sizes]
    of_draws = with_own_labels(group.drop_dims(other_dims).coords.to_dataset())
    # A scalar coordinate is left over from a selection, such as of one chain.
    of_draws = of_draws.drop_vars([name for name, x in of_draws.coords.items() if not x.ndim])
    own = like.drop_vars([*sizes, *of_draws.coords], errors="ignore").coords
    values = values.reshape(*sizes.values(), *like.shape)
    result = xr.DataArray(values, dims=(*sizes, *like.dims), name=like.name)
    return result.assign_coords(own).assign_coords(of_draws.coords)
