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
from pm_mvhmm.model.classes.part import Classes
from pm_mvhmm.model.constraints import Constraints
from pm_mvhmm.model.declarations import Parameter
from pm_mvhmm.model.design import Design
from pm_mvhmm.model.extent import Extent
from pm_mvhmm.model.families import FAMILY_PARAMETERS
from pm_mvhmm.model.parameters import Model, Parameters
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.model.term_set import Terms
from pm_mvhmm.model.terms import KINDS
from pm_mvhmm.model.zeros import Zeros, zeros_in
from pm_mvhmm.panel.centres import centre_name
from pm_mvhmm.panel.dims import PANEL_DIMS, STATE_DIMS
from pm_mvhmm.results.files import label_codec, migration, netcdf
from pm_mvhmm.results.fitted import Chunked
from pm_mvhmm.results.labelling import Variables
from pm_mvhmm.support.versions import VERSION

_MODEL: Final = "model"
# The first dim of a saved parameter, by its number of state dims.
_END_TO_END: Final = {0: _MODEL, 1: "model_state", 2: "model_state_pair"}
# What is saved of each model, besides the `choices` of its terms.
_COLUMNS: Final = (
    *("n_states", "structure", "emission", "status", "reason", "log_likelihood", "entropy"),
    *("n_iter", "n_starts", "n_starts_at_best"),
)


class Saved(NamedTuple):
    """All that a Fit or a Selection is made of."""

    y: xr.DataArray
    estimates: Sequence[Estimate]
    settings: Settings
    criterion: str | None  # None for a Fit
    chunked: Chunked | None = None  # `y` is then its sample.


def save(path: str | os.PathLike[str], saved: Saved) -> None:
    """Write `saved` to a netCDF file."""
    design = saved.settings.design
    description = {
        "criterion": saved.criterion,
        "settings": _encode_settings(saved.settings),
        "panel": label_codec.encode_labels(saved.y),
        "terms": {term.name: term.saved() for term in design.terms},
        "scoring": design.attrs(),
        **saved.estimates[0].model.constraints.attrs(),
    }
    if saved.chunked:
        description["chunked"] = saved.chunked.extent._asdict()
    if classes := _most_classes(saved.estimates):
        description["class_effects"] = classes.effects
    if _may_hold_zeros(first := saved.estimates[0], saved.settings):
        description["zeros"] = {name: mask.tolist() for name, mask in first.zeros.items()}
    text = netcdf.characters([json.dumps(description, allow_nan=False)])[0]
    variables = {
        "y": (PANEL_DIMS, saved.y.to_numpy()),
        **_readable_labels(saved.y),
        **_model_columns(saved.estimates, design),
        **_model_arrays(saved.estimates, saved.y, design),
        **{centre_name(term.dim): (term.centre_dims, term.centre) for term in design.terms},
        "description": (("description_chars",), text),
    }
    kind = "Fit" if saved.criterion is None else "Selection"
    netcdf.write(path, variables, {"kind": kind, "package_version": VERSION})


def restore(path: str | os.PathLike[str]) -> Saved:
    """Invert `save`."""
    arrays = netcdf.read(path)
    description = json.loads(arrays["description"].tobytes())
    y = label_codec.decode_labels(description["panel"], arrays["y"])
    if "terms" not in description:
        migration.upgrade(description, arrays)
    kinds = {kind.name: kind for kind in KINDS}
    terms = Terms(
        kinds[name].restored(saved, arrays[centre_name(kinds[name].dim)])
        for name, saved in description["terms"].items()
    )
    design = Design.of(terms).with_attrs(description["scoring"])
    settings = replace(_decode_settings(description["settings"]), design=design)
    constraints, effects = Constraints.from_attrs(description), description.get("class_effects", ())
    largest = Model(0, "", "", terms, constraints, Classes(effects=tuple(effects)))
    estimates = _estimates(arrays, largest, y.shape[2:])
    if _may_hold_zeros(first := estimates[0], settings):
        estimates = [replace(first, zeros=_zeros(description, first))]
    chunked = Chunked(Extent(**description["chunked"])) if "chunked" in description else None
    return Saved(y, estimates, settings, description["criterion"], chunked)


def _most_classes(estimates: Sequence[Estimate]) -> Classes:
    return max(each.model.classes for each in estimates)


def _may_hold_zeros(estimate: Estimate, settings: Settings) -> bool:
    """Whether a result came from `init`, and has a move of probability 0."""
    return settings.search == "init" and bool(estimate.params and zeros_in(estimate.params))


def _zeros(description: dict[str, Any], estimate: Estimate) -> Zeros:
    if "zeros" in description:
        return {name: np.array(mask) for name, mask in description["zeros"].items()}
    assert estimate.params is not None
    return zeros_in(estimate.params)  # Before version 4, a file does not say which were given.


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


def _model_columns(estimates: Sequence[Estimate], design: Design) -> Variables:
    rows = []
    for each in estimates:
        found = vars(each) | each.model.arguments | {"n_iter": len(each.trace)}
        rows.append({name: found[name] for name in _COLUMNS} | design.choices_of(each.model.terms))
    variables: dict[str, Any] = {}
    if _most_classes(estimates):
        counts = np.array([each.model.classes.size for each in estimates])
        variables["n_classes"] = (_MODEL,), counts
    for name, first in rows[0].items():
        values = [row[name] for row in rows]
        if isinstance(first, str):
            variables |= _text_variable(name, _MODEL, values)
        else:
            variables[name] = (_MODEL,), np.array(values)
    return variables


def _n_state_dims(dims: tuple[str, ...]) -> int:
    return len(STATE_DIMS.intersection(dims))


def _states_first(dims: tuple[str, ...]) -> np.ndarray:
    """Return the order in which a file has a parameter's axes."""
    return np.argsort([dim not in STATE_DIMS for dim in dims], kind="stable")


def _model_arrays(estimates: Sequence[Estimate], y: xr.DataArray, design: Design) -> Variables:
    """Lay the models' arrays end to end. What a model lacks is NaN."""
    largest = estimates[0].model._replace(terms=design.terms, classes=_most_classes(estimates))
    sizes = largest.sizes(*y.shape[2:])
    parameters = _parameters_of([each.model for each in estimates])
    parameters |= {name: each.declaration for name, each in FAMILY_PARAMETERS.items()}
    variables: dict[str, Any] = {}
    for name, parameter in parameters.items():
        n_dims, axes = _n_state_dims(parameter.dims), _states_first(parameter.dims)
        others = [parameter.dims[axis] for axis in axes[n_dims:]]
        shape = [sizes[dim] for dim in others]
        blocks = [np.full((each.model.n_states**n_dims, *shape), np.nan) for each in estimates]
        for block, each in zip(blocks, estimates, strict=True):
            if each.params and name in each.params:
                own = _of_model(block, parameter, each.model, y.shape[2:])
                own[:] = each.params[name].transpose(axes).reshape(own.shape)
        variables[name] = ((_END_TO_END[n_dims], *others), np.concatenate(blocks))
    variables["trace"] = (("model_iteration",), np.concatenate([each.trace for each in estimates]))
    return variables


def _parameters_of(models: list[Model]) -> dict[str, Parameter]:
    return {parameter.name: parameter for model in models for parameter in model.parameters}


def _of_model(
    block: np.ndarray, parameter: Parameter, model: Model, shape: tuple[int, ...]
) -> np.ndarray:
    """Leave out the regressors and classes that only other models have."""
    sizes = model.sizes(*shape)
    return block[:, *(slice(sizes[dim]) for dim in parameter.dims if dim not in STATE_DIMS)]


def _estimates(
    arrays: dict[str, np.ndarray], largest: Model, shape: tuple[int, ...]
) -> list[Estimate]:
    columns = {
        name: netcdf.texts(arrays[name]) if arrays[name].ndim > 1 else arrays[name].tolist()
        for name in (*_COLUMNS, *(name for term in largest.terms for name in term.choices))
    }
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for row, n_classes in zip(rows, arrays.get("n_classes", [1] * len(rows)), strict=True):
        terms = Terms.of(term.variant(row) for term in largest.terms)
        parts = terms, largest.constraints, largest.classes.resized(int(n_classes))
        row["model"] = Model(row["n_states"], row["structure"], row["emission"], *parts)
    lengths = {"trace": arrays["n_iter"]}
    for name, parameter in _parameters_of([row["model"] for row in rows]).items():
        lengths[name] = arrays["n_states"] ** _n_state_dims(parameter.dims)
    for name, own in lengths.items():
        for row, block in zip(rows, np.split(arrays[name], own.cumsum()[:-1]), strict=True):
            row[name] = block
    return [_estimate(row, shape) for row in rows]


def _estimate(row: dict[str, Any], shape: tuple[int, ...]) -> Estimate:
    model, values = row["model"], {}
    for parameter in model.parameters:
        own = _of_model(row[parameter.name], parameter, model, shape)
        own = own.reshape((model.n_states,) * _n_state_dims(parameter.dims) + own.shape[1:])
        values[parameter.name] = own.transpose(_states_first(parameter.dims).argsort()).copy()
    row |= {"params": None if row["status"] == FAILED else Parameters(model, values), "zeros": {}}
    return Estimate(**{field.name: row[field.name] for field in fields(Estimate)})
