"""What goes with a fit's draws, from NUTS or from the bootstrap, in ArviZ's container."""

import numpy as np
import xarray as xr

from pm_mvhmm.model.parameters import coords_of
from pm_mvhmm.panel.dims import DRAW_DIMS, PANEL_DIMS, UNIT
from pm_mvhmm.results.draws import draw_shape, evaluate_draws
from pm_mvhmm.results.export import storable, with_panel
from pm_mvhmm.results.origin import origin_attrs
from pm_mvhmm.results.record import FitRecord


def completed_groups(groups: dict[str, xr.Dataset], fit: FitRecord) -> dict[str, xr.Dataset]:
    """Add the likelihood of each draw in `groups`, the panel, and the labels."""
    (scored, regressors), design, posterior = fit._scored, fit._settings.design, groups["posterior"]
    y = xr.DataArray(scored.to_numpy(), dims=PANEL_DIMS)
    models = evaluate_draws(posterior, y, regressors, are_matched=True)
    by_unit = np.reshape([model.smooth()[0] for model in models], (*draw_shape(posterior), len(y)))
    draws = {dim: posterior[dim] for dim in DRAW_DIMS}
    groups = groups | {
        "posterior": posterior.assign_coords(design.coords(fit.lags)).assign_attrs(
            origin_attrs(fit)
        ),
        "log_likelihood": xr.Dataset({"y": ((*DRAW_DIMS, UNIT), by_unit)}, draws),
    }
    labels = coords_of(fit.y, fit._estimate.model, design)
    groups = {
        name: group.assign_coords({d: (d, labels[d]) for d in labels if d in group.dims})
        for name, group in groups.items()
        if group.data_vars and name != "observed_data"
    }
    return {name: storable(group) for name, group in with_panel(groups, fit.y, design).items()}
