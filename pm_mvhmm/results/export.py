"""Results in the containers of other libraries: ArviZ's, and pandas's."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.compat import arviz_container
from pm_mvhmm.dims import DRAW_DIMS, PANEL_DIMS, STATE, TIME, UNIT
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.results.states import count_cells
from pm_mvhmm.version import VERSION


def point_groups(params: xr.Dataset, score: np.ndarray, y: xr.DataArray) -> dict[str, xr.Dataset]:
    """Return ArviZ's groups for one point and its (unit,) `score`, as one draw of one chain."""
    terms = {"y": ((*DRAW_DIMS, UNIT), score[None, None])}
    return {
        "posterior": params.expand_dims(chain=[0], draw=[0]).copy(deep=True),
        "log_likelihood": labelled(y, terms, chain=[0], draw=[0]),
    }


def to_arviz(y: xr.DataArray, groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> Any:
    """Gather `groups` and the panel in the container that the installed ArviZ takes."""
    about = {"inference_library": "pm_mvhmm", "inference_library_version": VERSION}
    observed = labelled(y, {"y": (PANEL_DIMS, y.to_numpy().copy())})
    root = xr.Dataset(attrs=about | attrs)
    return arviz_container(xr.DataTree.from_dict({"/": root, **groups, "observed_data": observed}))


def state_frame(y: xr.DataArray, paths: np.ndarray, probs: np.ndarray) -> pd.DataFrame:
    """Return one row for each unit and time, with its state and the probability of each state."""
    columns = {STATE: paths, "n_observed": count_cells(y)}
    columns |= {f"prob_{k}": probs[..., k] for k in range(probs.shape[2])}
    dataset = labelled(y, {name: ((UNIT, TIME), array) for name, array in columns.items()})
    frame = dataset.to_dataframe([UNIT, TIME])
    frame = frame.drop(columns=frame.index.names, errors="ignore").reset_index()
    return frame[[*frame.columns.drop(list(columns)), *columns]]
