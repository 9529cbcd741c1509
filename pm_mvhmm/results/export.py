"""Results in the containers of other libraries: ArviZ's, and pandas's."""

import json
from typing import Any, Final

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.panel.alignment import label_texts
from pm_mvhmm.panel.centres import centres_as_attribute
from pm_mvhmm.panel.covariates import with_plain_covariates
from pm_mvhmm.panel.design import Design
from pm_mvhmm.panel.dims import DRAW_DIMS, PANEL_DIMS, STATE, TIME, UNIT
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.support.versions import VERSION, arviz_container

_STORABLE_KINDS: Final = "biufmM"  # booleans, numbers, durations and dates without a zone


def point_groups(params: xr.Dataset, score: np.ndarray, y: xr.DataArray) -> dict[str, xr.Dataset]:
    """Return ArviZ's groups for one point and its (unit,) `score`, as one draw of one chain."""
    terms = {"y": ((*DRAW_DIMS, UNIT), score[None, None])}
    return {
        "posterior": params.expand_dims(chain=[0], draw=[0]).copy(deep=True),
        "log_likelihood": labelled(y, terms, chain=[0], draw=[0]),
    }


def with_panel(
    groups: dict[str, xr.Dataset], y: xr.DataArray, design: Design
) -> dict[str, xr.Dataset]:
    """Add the panel to `groups`, and tell the posterior which of its cells were scored."""
    observed = labelled(
        with_plain_covariates(y, design.all_names), {"y": (PANEL_DIMS, y.values.copy())}
    )
    posterior = centres_as_attribute(storable(groups["posterior"])).assign_attrs(design.attrs())
    return groups | {"posterior": posterior, "observed_data": observed}


def to_arviz(
    y: xr.DataArray, design: Design, groups: dict[str, xr.Dataset], attrs: dict[str, Any]
) -> Any:
    """Gather `groups` and the panel in the container that the installed ArviZ takes."""
    about = {"inference_library": "pm_mvhmm", "inference_library_version": VERSION}
    groups = {name: storable(group) for name, group in with_panel(groups, y, design).items()}
    return arviz_container(xr.DataTree.from_dict({"/": xr.Dataset(attrs=about | attrs), **groups}))


def storable(group: xr.Dataset) -> xr.Dataset:
    """Return `group` with text for the labels and attributes that netCDF has no type for."""
    coords = {}
    for name, coord in group.coords.variables.items():
        labels = coord.to_numpy()
        if not (isinstance(coord.dtype, np.dtype) and coord.dtype.kind in _STORABLE_KINDS):
            own = group.get_index(name) if name in group.dims else labels.ravel()
            labels = _storable_labels(own.tolist())
        # A slash would start a subgroup.
        coords[str(name).replace("/", "_")] = (
            coord.dims,
            labels.reshape(coord.shape),
            _storable_attrs(coord.attrs),
        )
    return xr.Dataset(group.data_vars.variables, coords, _storable_attrs(group.attrs))


def _storable_labels(labels: list[Any]) -> np.ndarray:
    index = pd.Index(labels, tupleize_cols=False)
    values = np.asarray(index)
    return values if values.dtype.kind in _STORABLE_KINDS else np.array(label_texts(index))


def _storable_attrs(attrs: dict[Any, Any]) -> dict[str, Any]:
    def is_plain(value: Any) -> bool:
        if isinstance(value, np.ndarray | np.number):
            return value.dtype.kind in "iuf" and value.ndim <= 1
        if isinstance(value, list):  # ArviZ reads some back, such as `sample_dims`.
            return {*map(type, value)} in ({str}, {int}, {float})
        return isinstance(value, str | int | float) and not isinstance(value, bool)

    return {str(k): v if is_plain(v) else json.dumps(v, default=str) for k, v in attrs.items()}


def state_frame(model: Evaluation, probs: np.ndarray) -> pd.DataFrame:
    """Return one row for each unit and time, with its state and the probability of each state."""
    columns = {STATE: model.best_paths(), **model.cell_counts()}
    columns |= {f"prob_{k}": probs[..., k] for k in range(probs.shape[2])}
    dataset = labelled(model.y, {name: ((UNIT, TIME), array) for name, array in columns.items()})
    own = model.y.coords.variables  # Unlike a file, a table can hold their Categoricals.
    dataset = dataset.assign_coords(
        {n: own[n] for n in dataset.coords if n not in dataset.xindexes}
    )
    frame = dataset.to_dataframe([UNIT, TIME])
    frame = frame.drop(columns=frame.index.names, errors="ignore").reset_index()
    return frame[[*frame.columns.drop(list(columns)), *columns]]
