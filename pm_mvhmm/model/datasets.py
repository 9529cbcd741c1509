"""Reading a model from a user's Dataset of parameters.

This is the one place where a model is told from its variables' names. It serves `simulate`,
`init=`, and draws that come without a fit. Everywhere else, a model is passed.
"""

import numpy as np
import xarray as xr

from pm_mvhmm.model.classes.part import Classes
from pm_mvhmm.model.declarations import Parameter
from pm_mvhmm.model.families import family_with
from pm_mvhmm.model.parameters import Model, Parameters
from pm_mvhmm.model.term_set import Terms
from pm_mvhmm.model.terms import KINDS
from pm_mvhmm.panel.alignment import align, align_twins, labels_of
from pm_mvhmm.panel.centres import centres_as_coords
from pm_mvhmm.panel.dims import COL, ROW, STATE

_UNRESTRICTED = "VVV-VV"


def in_standard_order(params: xr.Dataset) -> xr.Dataset:
    """Put each term's regressors in their order, and each square matrix's second axis too."""
    if not isinstance(params, xr.Dataset):
        raise TypeError(
            f"Parameters must be an xarray.Dataset such as `fit.params`, not {type(params)}."
        )
    for kind in KINDS:
        params = kind.in_standard_order(params)
    return align_twins(params)


def model_in(params: xr.Dataset) -> Model:
    """Return the widest model that has these variables. Its terms lack their centres."""
    terms = Terms.of(kind.in_dataset(params) for kind in KINDS)
    model = Model(params.sizes.get(STATE, 0), _UNRESTRICTED, family_with(params).name, terms)
    return model._replace(classes=Classes.in_dataset(params))


def with_centres_in(params: xr.Dataset, model: Model) -> Model:
    """Give the terms of `model` the centres that `params` carries."""
    params = centres_as_coords(params)
    return model._replace(terms=Terms(term.with_centre_in(params) for term in model.terms))


def read_parameters(params: xr.Dataset) -> Parameters:
    """Check a Dataset of parameters, whose dims may come in any order, and strip its labels."""
    params = in_standard_order(params)
    model = model_in(params)
    values = {p.name: _checked_values(params, p) for p in model.parameters}
    return Parameters(with_centres_in(params, model), values)


def as_start(init: xr.Dataset, y: xr.DataArray, model: Model) -> Parameters:
    """Return the parameters of `model` that are nearest to `init`, in the order of the panel `y`.

    Terms that `init` lacks have no effect, and the parameters of another family are not kept.
    If it has no classes, nor has the result.
    """
    if (shape := read_parameters(init)["mean"].shape[1:]) != y.shape[2:]:
        raise ValueError(
            f"The parameters are for {shape} matrices, but the panel's are {y.shape[2:]}."
        )
    labels = {dim: labels_of(y, dim) for dim in (ROW, COL)}
    given = read_parameters(align(in_standard_order(init), labels, "`init`"))
    values = dict(given)
    for term in given.terms:
        values |= term.carried_over(values, model.terms.named(term.name))
    if given.n_states != model.n_states:
        raise ValueError(f"`init` has {given.n_states} states, but `n_states` is {model.n_states}.")
    sizes = given["mean"].shape
    for term in model.terms:
        values |= term.nearest(values, sizes)
    values |= model.family.filled(values, sizes)
    if not (own := given.model.classes):
        model = model._replace(classes=own)
    elif own.size != model.classes.size:
        raise ValueError(f"`init` has {own.size} classes, but `n_classes` is {model.classes.size}.")
    elif extra := [effect for effect in own.effects if effect not in model.classes.effects]:
        raise ValueError(
            f"`init` has `class_{extra[0]}`, which this model lacks. Drop it, or add {extra[0]!r} "
            "to `class_effects`."
        )
    values = model.classes.alike(sizes[1:]) | values
    return Parameters(model, {p.name: values[p.name] for p in model.parameters})


def _checked_values(params: xr.Dataset, parameter: Parameter) -> np.ndarray:
    name, dims = parameter.name, parameter.dims
    if name not in params:
        raise ValueError(f"The parameters lack `{name}`, with dims {dims}.")
    variable = params.variables[name]
    if set(variable.dims) != set(dims):
        raise ValueError(f"`{name}` must have the dims {dims}, not {variable.dims}.")
    values = np.array(variable.transpose(*dims).to_numpy(), dtype=float, order="C")
    parameter.check(values)
    return values
