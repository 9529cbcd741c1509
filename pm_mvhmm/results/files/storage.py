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
from pm_mvhmm.model.declarations import Parameter
from pm_mvhmm.model.families import FAMILIES
from pm_mvhmm.model.parameters import (
    DECLARED,
    OF_TERMS,
    Model,
    Parameters,
    declared_with,
    parameters_of,
    with_twins,
)
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.model.terms import CELL, Terms
from pm_mvhmm.model.zeros import Zeros, zeros_in
from pm_mvhmm.panel.centres import CENTRES
from pm_mvhmm.panel.chain_covariates import ChainDesign
from pm_mvhmm.panel.covariates import Column
from pm_mvhmm.panel.design import Design
from pm_mvhmm.panel.dims import CHAIN_DIMS, COL, COVARIATE, LAG, PANEL_DIMS, ROW, STATE_DIMS
from pm_mvhmm.results.files import label_codec, netcdf
from pm_mvhmm.results.labelling import Variables
from pm_mvhmm.support.versions import VERSION

_MODEL: Final = "model"
# The first dim of a saved parameter, by its number of state dims.
_END_TO_END: Final = {1: "model_state", 2: "model_state_pair"}
_TEXT_COLUMNS: Final = ("structure", "emission", "status", "reason", "lag_form")
_NUMBER_COLUMNS: Final = {
    "n_states": np.int64,
    "log_likelihood": np.float64,
    "entropy": np.float64,
    "n_iter": np.int64,
    "n_starts": np.int64,
    "n_starts_at_best": np.int64,
    "lags": np.int64,
}


class Saved(NamedTuple):
    """All that a Fit or a Selection is made of."""

    y: xr.DataArray
    estimates: Sequence[Estimate]
    settings: Settings
    criterion: str | None  # None for a Fit


def save(path: str | os.PathLike[str], saved: Saved) -> None:
    """Write `saved` to a netCDF file."""
    design, settings = saved.settings.design, _encode_settings(saved.settings)
    panel = label_codec.encode_labels(saved.y)
    description = {"criterion": saved.criterion, "settings": settings, "panel": panel}
    terms = saved.estimates[0].model.terms
    if terms.has_logits:
        description["chain"] = {each.dim: (each.columns, each.centre) for each in design.chain}
        description["chain"]["transition_dims"] = terms.transition_dims
    if design.columns or design.lags:
        description["design"] = {
            "columns": design.columns,
            "slope_dims": terms.slope_dims,
            **design.attrs(),
        }
    if _may_hold_zeros(first := saved.estimates[0], saved.settings):
        description["zeros"] = {name: mask.tolist() for name, mask in first.zeros.items()}
    text = netcdf.characters([json.dumps(description, allow_nan=False)])[0]
    variables = {
        "y": (PANEL_DIMS, saved.y.to_numpy()),
        **_readable_labels(saved.y),
        **_model_columns(saved.estimates, design.lags > 0),
        **_model_arrays(saved.estimates, saved.y, design),
        "description": (("description_chars",), text),
    }
    kind = "Fit" if saved.criterion is None else "Selection"
    netcdf.write(path, variables, netcdf.FORMAT_VERSION, {"kind": kind, "package_version": VERSION})


def restore(path: str | os.PathLike[str]) -> Saved:
    """Invert `save`."""
    arrays = netcdf.read(path)
    description = json.loads(arrays["description"].tobytes())
    y = label_codec.decode_labels(description["panel"], arrays["y"])
    found = description.get("design", {})
    centres: dict[str, Any] = {name: arrays[name] for name in CENTRES if name in arrays}
    design = Design(tuple(Column(*each) for each in found.get("columns", ())), **centres)
    terms = Terms(slope_dims=tuple(map(tuple, found.get("slope_dims", ()))))
    if "chain" in description:
        design, terms = _with_chain(design, terms, description["chain"])
    settings = replace(_decode_settings(description["settings"]), design=design.with_attrs(found))
    estimates = _estimates(arrays, terms)
    if _may_hold_zeros(first := estimates[0], settings):
        estimates = [replace(first, zeros=_zeros(description, first))]
    return Saved(y, estimates, settings, description["criterion"])


def _may_hold_zeros(estimate: Estimate, settings: Settings) -> bool:
    """Whether a result came from `init`, and has a move of probability 0."""
    return settings.search == "init" and bool(estimate.params and zeros_in(estimate.params))


def _zeros(description: dict[str, Any], estimate: Estimate) -> Zeros:
    if "zeros" in description:
        return {name: np.array(mask) for name, mask in description["zeros"].items()}
    assert estimate.params is not None
    return zeros_in(estimate.params)  # Before version 4, a file does not say which were given.


def _with_chain(design: Design, terms: Terms, found: dict[str, Any]) -> tuple[Design, Terms]:
    chain = tuple(
        ChainDesign(dim, tuple(Column(*each) for each in found[dim][0]), tuple(found[dim][1]))
        for dim in CHAIN_DIMS
    )
    dims, n_initial = tuple(map(tuple, found["transition_dims"])), len(chain[0].columns)
    return design._replace(chain=chain), terms._replace(transition_dims=dims, n_initial=n_initial)


def _encode_settings(settings: Settings) -> dict[str, Any]:
    prior, seed = settings.prior, settings.random_seed
    # In hexadecimal a seed of any size passes, and no reader of JSON rounds it.
    content = vars(settings) | {"prior": None, "random_seed": None if seed is None else hex(seed)}
    content = {name: label_codec.encode(v) for name, v in content.items() if name != "design"}
    if prior is not None and isinstance(prior.mean, xr.DataArray):
        content["prior_mean_labels"] = label_codec.encode_labels(prior.mean)
        prior = replace(prior, mean=prior.mean.to_numpy())
    if prior is not None:
        content["prior"] = {name: label_codec.encode(v) for name, v in vars(prior).items()}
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


def _model_columns(estimates: Sequence[Estimate], with_lags: bool) -> Variables:
    rows = [
        vars(each) | each.model.arguments(True) | {"n_iter": len(each.trace)} for each in estimates
    ]
    variables: dict[str, Any] = {
        name: ((_MODEL,), np.array([row[name] for row in rows], dtype=dtype))
        for name, dtype in _NUMBER_COLUMNS.items()
        if with_lags or name != "lags"
    }
    for name in _TEXT_COLUMNS if with_lags else _TEXT_COLUMNS[:-1]:
        variables |= _text_variable(name, _MODEL, [row[name] for row in rows])
    return variables


def _n_state_dims(dims: tuple[str, ...]) -> int:
    return len(STATE_DIMS.intersection(dims))


def _states_first(dims: tuple[str, ...]) -> np.ndarray:
    """Return the order in which a file has a parameter's axes."""
    return np.argsort([dim not in STATE_DIMS for dim in dims], kind="stable")


def _model_arrays(estimates: Sequence[Estimate], y: xr.DataArray, design: Design) -> Variables:
    """Lay the models' arrays end to end. What a model lacks is NaN."""
    sizes = with_twins({ROW: y.shape[2], COL: y.shape[3]})
    sizes |= {COVARIATE: len(design.columns), LAG: design.lags}
    sizes |= {each.dim: len(each.columns) for each in design.chain}
    centres = ((name, dim) for name, dim in CENTRES.items() if sizes[dim])
    variables: dict[str, Any] = {
        name: ((dim, ROW, COL), getattr(design, name)) for name, dim in centres
    }
    used = {p for each in estimates for p in parameters_of(each.model.terms)}
    for name, parameter in DECLARED.items():
        if parameter in OF_TERMS and parameter not in used:
            continue
        n_dims, axes = _n_state_dims(parameter.dims), _states_first(parameter.dims)
        others = [parameter.dims[axis] for axis in axes[n_dims:]]
        shape = [sizes[dim] for dim in others]
        blocks = [np.full((each.model.n_states**n_dims, *shape), np.nan) for each in estimates]
        for block, each in zip(blocks, estimates, strict=True):
            if each.params and name in each.params:
                own = _of_model(block, parameter, each.model)
                own[:] = each.params[name].transpose(axes).reshape(own.shape)
        variables[name] = ((_END_TO_END[n_dims], *others), np.concatenate(blocks))
    variables["trace"] = (("model_iteration",), np.concatenate([each.trace for each in estimates]))
    return variables


def _of_model(block: np.ndarray, parameter: Parameter, model: Model) -> np.ndarray:
    """Leave out the lags that only other models have."""
    return block[:, : model.terms.lags] if LAG in parameter.dims else block


def _estimates(arrays: dict[str, np.ndarray], terms: Terms) -> list[Estimate]:
    columns = {name: arrays[name].tolist() for name in _NUMBER_COLUMNS if name in arrays}
    columns |= {name: netcdf.texts(arrays[name]) for name in _TEXT_COLUMNS if name in arrays}
    lengths = {"trace": arrays["n_iter"]}
    for name in DECLARED.keys() & arrays.keys():  # A file lacks what later releases have added.
        lengths[name] = arrays["n_states"] ** _n_state_dims(DECLARED[name].dims)
    columns |= {name: np.split(arrays[name], n.cumsum()[:-1]) for name, n in lengths.items()}
    rows = zip(*columns.values(), strict=True)
    return [_estimate(dict(zip(columns, row, strict=True)), terms) for row in rows]


def _estimate(row: dict[str, Any], terms: Terms) -> Estimate:
    terms = terms.with_lags(row.get("lags", 0), row.get("lag_form", CELL))
    model, params = Model(row["n_states"], row["structure"], row["emission"], terms), Parameters()
    for parameter in declared_with(FAMILIES[model.emission], terms):
        own = _of_model(row[parameter.name], parameter, model)
        by_state = (model.n_states,) * _n_state_dims(parameter.dims)
        own = own.reshape(by_state + own.shape[1:])
        params[parameter.name] = own.transpose(_states_first(parameter.dims).argsort()).copy()
    row |= {"model": model, "params": None if row["status"] == FAILED else params, "zeros": {}}
    return Estimate(**{field.name: row[field.name] for field in fields(Estimate)})
