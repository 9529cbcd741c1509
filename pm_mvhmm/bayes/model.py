"""The building blocks of a PyMC model, and the whole model that is made of them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.batching import lengths
from pm_mvhmm.bayes.data import PanelData, add_labels, require_unused
from pm_mvhmm.bayes.distribution import InformedHMM, MatrixNormalHMM
from pm_mvhmm.bayes.given import GivenOffset, GivenParameter, Labels
from pm_mvhmm.bayes.parameters import with_parameters
from pm_mvhmm.bayes.reference import ReferencePoint, find_reference, reference_of
from pm_mvhmm.model.chain import TRANSITION
from pm_mvhmm.model.classes.part import Classes
from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.design import Design, specify
from pm_mvhmm.model.families import EMISSIONS
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.priors import Prior, scale_prior
from pm_mvhmm.model.term_set import Terms
from pm_mvhmm.panel.checks import as_fittable_panel
from pm_mvhmm.panel.dims import PANEL_DIMS, TIME, UNIT
from pm_mvhmm.results.export import storable_coords
from pm_mvhmm.results.fit import Fit, record_of
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.support.arguments import one_of, whole_number
from pm_mvhmm.support.messages import show, suggest


def coords(fit: Fit) -> dict[str, Any]:
    """Return the labels of every dim of the scored panel and the parameters, for ``pm.Model``.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    dict
        `unit`, `time`, `row` and `col`, and the dims of ``fit.params``. With lags, `time` lacks the
        times that are conditioned on. Labels that netCDF cannot hold are text, as in the draws.
    """
    fitted = record_of(fit, "`coords`")
    # PyMC 5 takes a variable whose labels are not those of its draws for one to draw afresh.
    return storable_coords(fitted.model.coords(fitted.scored))


def add_parameters(fit: Fit, *names: str, prior: Prior | None = None) -> dict[str, TensorVariable]:
    """Add some of a fit's parameters to the model in context, to build on them.

    Each has the fit's structure and prior, and starts at its mode. `add_hmm` finds them by name.

    Parameters
    ----------
    fit : Fit
    *names : str
        Variables of ``fit.params``. By default, all that the model lacks. The prior of `mean` is
        given `row_cov` and `col_cov`, and that of `row_lag` is given `col_lag`. With classes,
        those of the states depend on the classes'. All these are the model's own variables of
        those names, or else are added too.
    prior : Prior, optional
        By default the fit's, or ``Prior()`` for a maximum-likelihood fit. It is scaled to the
        fitted panel.

    Returns
    -------
    dict of TensorVariable
        The parameters that were asked for, by name, with the dims of ``fit.params``.
    """
    fitted, model = record_of(fit, "`add_parameters`"), _model_in_context("add_parameters")
    _require_parameters(names, fitted.model)
    if taken := [name for name in names if name in model]:
        raise ValueError(f"The model already has a variable {taken[0]!r}. Use that, or rename it.")
    labels = fitted.model.coords(fitted.scored)
    add_labels({dim: own for dim, own in labels.items() if dim not in (UNIT, TIME)})
    names = names or tuple(parameter.name for parameter in fitted.model.parameters)
    known = _checked({}, fitted.model, labels)
    require_no_zeros(fitted, [name for name in names if name not in known])
    tensors = {name: each.tensor for name, each in known.items()}
    with_parameters(reference_of(fitted, prior), names, tensors)
    return {name: model[name] for name in names}


def add_hmm(
    fit: Fit, y: Any = None, *, offset: Any = None, prior: Prior | None = None, **parameters: Any
) -> TensorVariable:
    """Add a fit's hidden Markov model to the model in context, with any parameters of your own.

    Parameters
    ----------
    fit : Fit
        It gives the states, the structure, the family, the terms and their centres.
    y : DataArray or array_like, shape (unit, time, row, col), optional
        By default, the fitted panel. Another is centred and scored as that was.
    offset : tensor_like, optional
        What is added to every state's mean. It broadcasts against the scored (unit, time, row,
        col), or is matched by its dims if it has some. The draws keep it as ``"hmm_offset"``.
    prior : Prior, optional
        That of the parameters that this call adds, as for `add_parameters`.
    **parameters : tensor_like
        Variables or constants, with the names and shapes of ``fit.params``. `initial`, `transition`
        and `mean` may have a first dim of units. Any other that the states share may lack the dim
        `state`. One that is not given is the model's variable of that name, or else is added.

    Returns
    -------
    TensorVariable of shape (unit, time, row, col)
        The observed variable ``"y"``, which holds the scored cells. Its data are ``"y_data"``, and
        likewise ``"income_data"`` for a covariate, or ``"region=south_data"`` for a level of one.
        Any known states and weights are ``"known_states_data"`` and ``"weights_data"``.
        They cover all the times, are not centred, and may be changed by ``pm.set_data``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pm_mvhmm as mv
    >>> fit = mv.fit(mv.load_example(), 2, "EII-II", random_seed=0)
    >>> with pm.Model(coords=coords(fit)) as model:
    ...     year = pm.ZeroSumNormal("year", 0.3, dims="time")
    ...     y = add_hmm(fit, offset=year[:, None, None])
    >>> model.free_RVs
    [year, initial, transition, row_cov, mean]
    """
    fitted, model = record_of(fit, "`add_hmm`"), _model_in_context("add_hmm")
    _require_parameters(parameters, fitted.model)
    require_no_zeros(fitted, [n for n in fitted.params if n not in parameters and n not in model])
    given = {name: value for name, value in parameters.items() if value is not None}
    panel = fitted.evaluate(y).panel
    return add_hmm_around(reference_of(fitted, prior), panel, fitted.design, offset, given)


def build_model(
    y: Any,
    n_states: int,
    structure: str = "VVV-VV",
    *,
    emission: str = "normal",
    n_classes: int = 1,
    class_effects: Any = ("level", "scale"),
    lags: int = 0,
    lag_form: str = "cell",
    lag_dims: Any = ("state", "row", "col"),
    covariates: Any = None,
    transition_covariates: Any = None,
    initial_covariates: Any = None,
    allowed_moves: Any = None,
    known_states: str | None = None,
    chain_start: str = "panel",
    weights: str | None = None,
    weight_kind: str = "sampling",
    prior: Prior | None = None,
) -> pm.Model:
    """Return the PyMC model whose posterior mode ``fit(..., prior=prior)`` finds.

    Parameters
    ----------
    y : DataArray or array_like, shape (unit, time, row, col)
        The panel. NaN marks a cell that is missing at random, which is marginalised exactly.
    n_states : int
        The number of hidden states.
    structure : str
        One of the 98 `STRUCTURES`.
    emission : {"normal", "t", "contaminated"}
        The distribution of a matrix given its state.
    n_classes, class_effects
        As for `fit`. The classes are summed out, as the states are.
    lags, lag_form, lag_dims, covariates
        As for `fit`. The observed variable then holds the scored cells. Predictive draws of it are
        each one step ahead, given the panel's own past.
    transition_covariates, initial_covariates
        As for `fit`.
    allowed_moves, known_states, chain_start, weights, weight_kind
        Likewise. The last two make the log-likelihood of each unit a weighted one.
    prior : Prior, optional
        By default ``Prior()``, since a model needs a proper prior.

    Returns
    -------
    pymc.Model
        Its variables have the names and dims of ``Fit.params``, and the observed one is ``"y"``.
        It starts at the mode that ``fit(..., prior=prior, random_seed=0)`` finds, so
        ``pm.find_MAP`` returns that mode, and ``pm.sample`` begins near it. Unlike `sample`,
        ``pm.sample`` does not align the states of the draws: `relabel` does.

    Notes
    -----
    The regressors are centred on `y`, so the model suits only draws for that panel. To use a fit's
    draws on other units, give those to `add_hmm`.

    Building the model runs that fit. Where ECM has no estimate, as for a constant panel or one with
    fewer matrices than states, every state starts at the centre of the prior. Give
    ``pm.find_MAP`` a start of your own then, since it cannot separate states that begin equal.

    Examples
    --------
    >>> import pm_mvhmm as mv
    >>> build_model(mv.load_example(), 3, "VEV-EE").free_RVs
    [initial, transition, row_cov, col_cov, mean]
    """
    y = as_fittable_panel(y)
    n_states = whole_number(n_states, "n_states")
    emission = one_of(emission, "emission", EMISSIONS)
    classes = Classes.asked_for(n_classes, class_effects)
    (terms,), design, scored, regressors, constraints, y = specify(
        y,
        [n_states],
        lags=lags,
        lag_form=lag_form,
        lag_dims=lag_dims,
        covariates=covariates,
        transition_covariates=transition_covariates,
        initial_covariates=initial_covariates,
        allowed_moves=allowed_moves,
        known_states=known_states,
        chain_start=chain_start,
        weights=weights,
        weight_kind=weight_kind,
    )
    model = Model(n_states, parse_structure(structure).code, emission, terms, constraints, classes)
    prior = scale_prior(Prior() if prior is None else prior, scored)
    return model_around(find_reference(scored, regressors, model, prior), y, design)


def model_around(reference: ReferencePoint, y: xr.DataArray, design: Design) -> pm.Model:
    """Return the model of the panel `y` in which nothing is replaced."""
    # The transforms keep every parameter valid, and checks take time to compile.
    with pm.Model(check_bounds=False, model=None) as built:
        add_hmm_around(reference, y, design, None, {})
    return built


def add_hmm_around(
    reference: ReferencePoint,
    y: xr.DataArray,
    design: Design,
    offset: Any,
    given: Mapping[str, Any],
) -> TensorVariable:
    """Do as `add_hmm`, for a panel `y` that is checked."""
    model = reference.params.model
    labels = model.coords(y[:, design.reach :])
    require_unused("y")
    add_labels(labels)
    known, shift = _checked(given, model, labels), None
    if offset is not None:
        shift = GivenOffset(offset, labels)
        shift.record()
    for each in known.values():
        each.record()
    tensors = {name: each.tensor for name, each in known.items()}
    params = with_parameters(reference, reference.params, tensors)
    return _add_observed(model, params, PanelData(y, design, model.constraints), shift)


def _add_observed(
    model: Model, params: dict[str, Any], data: PanelData, offset: GivenOffset | None
) -> TensorVariable:
    """Add ``"y"``, with the terms and the `offset` in the parameters that they act on."""
    own = {name: x for name, x in params.items() if not model.terms.owner_of(name)}
    varying, shape = [], lengths(data.scored)
    if model.terms.of_mean or offset:
        own["mean"] = own["mean"][..., None, :, :, :] + _effect(model.terms, params, data)
        own["mean"] += offset.tensor[:, :, None] if offset else 0
        varying.append("mean")
    for term in model.terms.of_chain:
        probs = params[term.target]
        if term.target == TRANSITION.name:
            probs = probs[..., None, :, :]
            varying.append(term.target)
        own[term.target] = term.probs(params | {term.target: probs}, data.of_chain(term), pt)
    if data.has_begun is not None:
        by_step = (
            own["transition"] if "transition" in varying else own["transition"][..., None, :, :]
        )
        own["transition"], varying = data.from_entries(by_step), [*varying, "transition"]
    own |= {"time_varying": varying, "observed": data.scored, "shape": shape, "dims": PANEL_DIMS}
    if data.known is None and data.weights is None:
        return MatrixNormalHMM("y", **own)
    known = np.full(1, np.nan) if data.known is None else data.known
    weights = 1.0 if data.weights is None else data.weights
    return InformedHMM("y", **own, of_units=(known, weights, model.n_states))


def _effect(terms: Terms, params: dict[str, Any], data: PanelData) -> Any:
    """Return what the terms add to the means, (unit, time, state, row, col), or 0."""
    if not terms.of_mean:
        return 0
    effect = terms.effect(params, {term.name: data.of_mean(term) for term in terms.of_mean})
    return effect.reshape((*lengths(data.scored)[:2], *lengths(params["mean"])[-3:]))


def _checked(given: Mapping[str, Any], model: Model, labels: Labels) -> dict[str, GivenParameter]:
    """Check the parameters that are `given`, and those that the model in context has by name."""
    context = pm.modelcontext(None)
    values = {p.name: context[p.name] for p in model.parameters if p.name in context} | {**given}
    return {
        p.name: GivenParameter(p, values[p.name], labels)
        for p in model.parameters
        if p.name in values
    }


def _model_in_context(taker: str) -> pm.Model:
    if (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError(f"Call `{taker}` inside a block `with pm.Model(coords=coords(fit)):`.")
    return model


def _require_parameters(names: Iterable[Any], model: Model) -> None:
    known = [parameter.name for parameter in model.parameters]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"{show(unknown[0])} is not a parameter of this fit, which has {known}."
            f"{suggest(unknown[0], [*known, 'offset', 'prior'])}"
        )


def require_no_zeros(fit: Fitted, names: Iterable[str]) -> None:
    """Refuse to give the library's prior to any of these parameters that has fixed zeros."""
    if held := [name for name in names if name in fit.estimate.zeros]:
        raise ValueError(
            f"The fit holds zeros in `{held[0]}` from its `init`, but a posterior allows every "
            "first state and move. To keep the zeros, use bootstrap(fit). To free them, fit "
            "without `init`."
        )
