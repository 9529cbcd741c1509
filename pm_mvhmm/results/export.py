"""Results in the containers of other libraries: ArviZ's, and pandas's."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import pm_mvhmm
from pm_mvhmm.compat import arviz_container
from pm_mvhmm.dims import STATE, TIME, UNIT
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.results.states import count_cells


def point_groups(params: xr.Dataset, score: xr.DataArray) -> dict[str, xr.Dataset]:
    """Return ArviZ's groups for one point, as a single draw of a single chain."""
    groups = {"posterior": params, "log_likelihood": score.to_dataset(name="y")}
    return {
        name: group.expand_dims(chain=[0], draw=[0]).copy(deep=True)
        for name, group in groups.items()
    }


def to_arviz(y: xr.DataArray, groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> Any:
    """Gather `groups` and the panel in the container that the installed ArviZ takes."""
    about = {"inference_library": "pm_mvhmm", "inference_library_version": pm_mvhmm.__version__}
    observed = labelled(y, {"y": (tuple(map(str, y.dims)), y.to_numpy().copy())})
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
