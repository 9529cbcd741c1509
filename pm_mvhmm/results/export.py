"""Results in the containers of other libraries: ArviZ's, and pandas's."""

import json
from typing import Any, Final

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model.design import Design
from pm_mvhmm.panel.alignment import label_texts, with_own_labels
from pm_mvhmm.panel.centres import centres_as_attribute
from pm_mvhmm.panel.covariates import with_plain_covariates
from pm_mvhmm.panel.dims import DRAW_DIMS, PANEL_DIMS, STATE, TIME, UNIT, UNIT_CLASS
from pm_mvhmm.panel.marks import marks_of
from pm_mvhmm.results.draws import draw_shape, evaluate_draws, records_attrs
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.results.origin import origin_attrs
from pm_mvhmm.support.versions import VERSION, arviz_container

_STORABLE_KINDS: Final = "biufmM"  # booleans, numbers, durations and dates without a zone


def to_arviz(fit: Fitted, more_groups: Any = None, more_attrs: Any = None) -> Any:
    """Return a fit as one draw of one chain, in the container that the installed ArviZ takes."""
    params = fit.labelled_params().assign_attrs(origin_attrs(fit))
    terms = {"y": ((*DRAW_DIMS, UNIT), fit.evaluate().weighted_scores()[None, None])}
    groups = {
        "posterior": params.expand_dims(chain=[0], draw=[0]).copy(deep=True),
        "log_likelihood": labelled(fit.y, terms, chain=[0], draw=[0]),
    }
    attrs = {
        "inference_library": "pm_mvhmm",
        "inference_library_version": VERSION,
        **fit.model.arguments,
        **Design.of(fit.model.terms).choices_of(fit.model.terms),
        **_description_of_terms(fit),
        **fit.model.classes.attrs(),
        **fit.model.constraints.attrs(),
        "method": fit.settings.method,
        "log_likelihood": float(fit.estimate.log_likelihood),
        "n_parameters": fit.n_parameters,
        **fit.criteria._asdict(),
        "status": fit.estimate.status,
    }
    root = xr.Dataset(attrs=attrs | (more_attrs or {}))
    groups = _with_panel(groups | (more_groups or {}), fit)
    return arviz_container(xr.DataTree.from_dict({"/": root, **groups}))


def _description_of_terms(fit: Fitted) -> dict[str, str]:
    """Return the terms' arguments as JSON, since netCDF has no type for a dict or an empty list."""
    return {"terms": json.dumps(fit.model.terms.arguments)} if fit.model.terms else {}


def completed_groups(
    groups: dict[str, xr.Dataset], fit: Fitted, has_its_panel: bool = True
) -> dict[str, xr.Dataset]:
    """Add to the draws in `groups` the labels, and the fit's panel with any likelihood they lack.

    A user's model may have observed another panel, which then stays as PyMC recorded it.
    """
    posterior = groups["posterior"]
    if "log_likelihood" not in groups:
        groups = groups | {"log_likelihood": _log_likelihood(posterior, fit)}
    attrs = origin_attrs(fit) | records_attrs(posterior)
    posterior = posterior.assign_coords(fit.model.terms.coords()).assign_attrs(attrs)
    labels = fit.model.coords(with_own_labels(fit.scored))
    labels = {d: own for d, own in labels.items() if has_its_panel or d not in (UNIT, TIME)}
    groups = {
        name: group.assign_coords({d: (d, labels[d]) for d in labels if d in group.dims})
        for name, group in (groups | {"posterior": posterior}).items()
        if group.data_vars
    }
    return _with_panel(groups, fit) if has_its_panel else _finished(groups, fit)


def _log_likelihood(posterior: xr.Dataset, fit: Fitted) -> xr.Dataset:
    y = xr.DataArray(fit.scored.to_numpy(), marks_of(fit.scored), PANEL_DIMS)
    models = evaluate_draws(posterior, fit.model, y, fit.regressors, are_matched=True)
    by_unit = np.reshape(
        [model.weighted_scores() for model in models], (*draw_shape(posterior), len(y))
    )
    draws = {dim: posterior[dim] for dim in DRAW_DIMS}
    return xr.Dataset({"y": ((*DRAW_DIMS, UNIT), by_unit)}, draws)


def _with_panel(groups: dict[str, xr.Dataset], fit: Fitted) -> dict[str, xr.Dataset]:
    """Put the whole panel beside whatever else was observed."""
    y = with_plain_covariates(fit.y, fit.design.terms.names)
    observed = labelled(y, {"y": (PANEL_DIMS, fit.y.values.copy())})
    others = groups.get("observed_data", xr.Dataset()).drop_vars("y", errors="ignore")
    if others.data_vars:
        others = others[list(others.data_vars)]
        if fit.design.reach:  # They lack the times that are conditioned on.
            others = others.rename({TIME: "scored_time"} if TIME in others.dims else {})
        observed = observed.assign(others.data_vars)
    return _finished(groups | {"observed_data": observed}, fit)


def _finished(groups: dict[str, xr.Dataset], fit: Fitted) -> dict[str, xr.Dataset]:
    """Tell the posterior which cells were scored, and make all storable."""
    posterior = centres_as_attribute(storable(groups["posterior"])).assign_attrs(fit.design.attrs())
    return {name: storable(group) for name, group in (groups | {"posterior": posterior}).items()}


def storable(group: xr.Dataset) -> xr.Dataset:
    """Return `group` with text for the labels and attributes that netCDF has no type for."""
    coords = {}
    for name, coord in group.coords.variables.items():
        labels = coord.to_numpy()
        if not _is_storable(coord):
            own = group.get_index(name) if name in group.dims else labels.ravel()
            labels = _storable_labels(own.tolist())
        # A slash would start a subgroup.
        coords[str(name).replace("/", "_")] = (
            coord.dims,
            labels.reshape(coord.shape),
            _storable_attrs(coord.attrs),
        )
    return xr.Dataset(group.data_vars.variables, coords, _storable_attrs(group.attrs))


def storable_coords(coords: dict[str, Any]) -> dict[str, pd.Index]:
    """Do the same for the labels of some dims."""
    return {
        dim: pd.Index(own if _is_storable(own) else _storable_labels(list(own)))
        for dim, own in coords.items()
    }


def _is_storable(labels: Any) -> bool:
    dtype = getattr(labels, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in _STORABLE_KINDS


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
    if model.params.model.classes:
        likeliest = model.class_probs().argmax(axis=1)[:, None]
        columns[UNIT_CLASS] = likeliest.repeat(probs.shape[1], axis=1)
    columns |= {f"prob_{k}": probs[..., k] for k in range(probs.shape[2])}
    dataset = labelled(model.y, {name: ((UNIT, TIME), array) for name, array in columns.items()})
    own = model.y.coords.variables  # Unlike a file, a table can hold their Categoricals.
    dataset = dataset.assign_coords(
        {n: own[n] for n in dataset.coords if n not in dataset.xindexes}
    )
    frame = dataset.to_dataframe([UNIT, TIME])
    frame = frame.drop(columns=frame.index.names, errors="ignore").reset_index()
    return frame[[*frame.columns.drop(list(columns)), *columns]]
