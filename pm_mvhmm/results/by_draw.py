"""A result that is computed for each draw of a posterior, and keeps the draws' dims and labels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.panel.alignment import with_own_labels
from pm_mvhmm.results.draws import ALL_DRAW_DIMS, posterior_group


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
    sizes = {dim: group.sizes[dim] for dim in ALL_DRAW_DIMS if dim in group.dims}
    other_dims = [dim for dim in group.dims if dim not in sizes]
    of_draws = with_own_labels(group.drop_dims(other_dims).coords.to_dataset())
    # A scalar coordinate is left over from a selection, such as of one chain.
    of_draws = of_draws.drop_vars([name for name, x in of_draws.coords.items() if not x.ndim])
    own = like.drop_vars([*sizes, *of_draws.coords], errors="ignore").coords
    values = values.reshape(*sizes.values(), *like.shape)
    result = xr.DataArray(values, dims=(*sizes, *like.dims), name=like.name)
    return result.assign_coords(own).assign_coords(of_draws.coords)
