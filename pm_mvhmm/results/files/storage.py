"""The layout of a saved result, which docs/file-format.md describes.

The models' arrays are laid end to end, so a file has the same few variables for 1 model or 980.
"""

import json
import os
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, Final, NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.estimate import FAILED, Estimate, Settings
from pm_mvhmm.model.families import FAMILIES
from pm_mvhmm.model.parameters import DECLARED, Model, Parameters, declared_with, with_twins
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.panel.dims import PANEL_DIMS, STATE_DIMS
from pm_mvhmm.results.files import label_codec, netcdf
from pm_mvhmm.results.labelling import Variables
from pm_mvhmm.support.versions import VERSION

_MODEL: Final = "model"
# The first dim of a saved parameter, by its number of state dims.
_END_TO_END: Final = {1: "model_state", 2: "model_state_pair"}
_TEXT_COLUMNS: Final = ("structure", "emission", "status", "reason")
_NUMBER_COLUMNS: Final = {
    "n_states": np.int64,
    "log_likelihood": np.float64,
    "entropy": np.float64,
    "n_iter": np.int64,
    "n_starts": np.int64,
    "n_starts_at_best": np.int64,
}


class Saved(NamedTuple):
    """All that a Fit or a Selection is made of."""

    y: xr.DataArray
    estimates: Sequence[Estimate]
    settings: Settings
    criterion: str | None  # None for a Fit


def save(path: str | os.PathLike[str], saved: Saved) -> None:
    """Write `saved` to a netCDF file."""
    description = {
        "criterion": saved.criterion,
        "settings": _encode_settings(saved.settings),
        "panel": label_codec.encode_labels(saved.y),
    }
    text = netcdf.characters([json.dumps(description, allow_nan=False)])[0]
    variables = {
        "y": (PANEL_DIMS, saved.y.to_numpy()),
        **_readable_labels(saved.y),
        **_model_columns(saved.estimates),
        **_model_arrays(saved.estimates, saved.y),
        "description": (("description_chars",), text),
    }
    kind = "Fit" if saved.criterion is None else "Selection"
    netcdf.write(path, variables, {"kind": kind, "package_version": VERSION})


def restore(path: str | os.PathLike[str]) -> Saved:
    """Invert `save`."""
    arrays = netcdf.read(path)
    description = json.loads(arrays["description"].tobytes())
    y = label_codec.decode_labels(description["panel"], arrays["y"])
    settings = _decode_settings(description["settings"])
    return Saved(y, _estimates(arrays), settings, description["criterion"])


def _encode_settings(settings: Settings) -> dict[str, Any]:
    prior, seed = settings.prior, settings.random_seed
    # In hexadecimal a seed of any size passes, and no reader of JSON rounds it.
    content = vars(settings) | {"prior": None, "random_seed": None if seed is None else hex(seed)}
    content = {name: label_codec.encode(value) for name, value in content.items()}
    if prior is not None and isinstance(prior.mean, xr.DataArray):
        content["prior_mean_labels"] = label_codec.encode_labels(prior.mean)
        prior = replace(prior, mean=prior.mean.to_numpy())
    if prior is not None:
        content["prior"] = {name: label_codec.encode(value) for name, value in vars(prior).items()}
    return content


def _decode_settings(content: dict[str, Any]) -> Settings:
    prior, seed = content["prior"], content["random_seed"]
    if prior is not None:
        values = {name: label_codec.decode(value) for name, value in prior.items()}
        if "prior_mean_labels" in content:
            values["mean"] = label_codec.decode_labels(content["prior_mean_labels"], values["mean"])
        prior = Prior(**values)
    plain = {name: label_codec.decode(content[name]) for name in ("search", "tol", "max_iter")}
    return Settings(prior=prior, random_seed=None if seed is None else int(seed, 16), **plain)


def _text_variable(name: str, dim: str, values: Any) -> Variables:
    return {name: ((dim, f"{name}_chars"), netcdf.characters(map(str, values)))}


def _readable_labels(y: xr.DataArray) -> Variables:
    """Label the dims with numbers or text, for other programs: `restore` does not use these."""
    variables: dict[str, Any] = {}
    for dim in PANEL_DIMS:
        labels = y.get_index(dim)
        if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iuf":
            variables[dim] = ((dim,), labels.to_numpy())
        else:
            variables |= _text_variable(dim, dim, labels)
    return variables


def _model_columns(estimates: Sequence[Estimate]) -> Variables:
    rows = [vars(each) | each.model._asdict() | {"n_iter": len(each.trace)} for each in estimates]
    variables: dict[str, Any] = {
        name: ((_MODEL,), np.array([row[name] for row in rows], dtype=dtype))
        for name, dtype in _NUMBER_COLUMNS.items()
    }
    for name in _TEXT_COLUMNS:
        variables |= _text_variable(name, _MODEL, [row[name] for row in rows])
    return variables


def _n_state_dims(dims: tuple[str, ...]) -> int:
    return len(STATE_DIMS.intersection(dims))


def _model_arrays(estimates: Sequence[Estimate], y: xr.DataArray) -> Variables:
    """Lay the models' arrays end to end. What a model lacks is NaN."""
    sizes, variables = with_twins({dim: y.sizes[dim] for dim in PANEL_DIMS}), {}
    for name, parameter in DECLARED.items():
        n_dims = _n_state_dims(parameter.dims)
        shape = [sizes[dim] for dim in parameter.dims[n_dims:]]
        blocks = [np.full((each.model.n_states**n_dims, *shape), np.nan) for each in estimates]
        for block, each in zip(blocks, estimates, strict=True):
            if each.params and name in each.params:
                block[:] = each.params[name].reshape(block.shape)
        variables[name] = ((_END_TO_END[n_dims], *parameter.dims[n_dims:]), np.concatenate(blocks))
    variables["trace"] = (("model_iteration",), np.concatenate([each.trace for each in estimates]))
    return variables


def _estimates(arrays: dict[str, np.ndarray]) -> list[Estimate]:
    columns = {name: arrays[name].tolist() for name in _NUMBER_COLUMNS}
    columns |= {name: netcdf.texts(arrays[name]) for name in _TEXT_COLUMNS}
    lengths = {"trace": arrays["n_iter"]}
    for name in DECLARED.keys() & arrays.keys():  # A file lacks what later releases have added.
        lengths[name] = arrays["n_states"] ** _n_state_dims(DECLARED[name].dims)
    columns |= {name: np.split(arrays[name], n.cumsum()[:-1]) for name, n in lengths.items()}
    rows = zip(*columns.values(), strict=True)
    return [_estimate(dict(zip(columns, row, strict=True))) for row in rows]


def _estimate(row: dict[str, Any]) -> Estimate:
    model, params = Model(*(row[name] for name in Model._fields)), Parameters()
    for name, dims, *_ in declared_with(FAMILIES[model.emission]):
        by_state = (model.n_states,) * _n_state_dims(dims)
        params[name] = row[name].reshape(by_state + row[name].shape[1:])
    row |= {"model": model, "params": None if row["status"] == FAILED else params}
    return Estimate(**{field.name: row[field.name] for field in fields(Estimate)})
