"""The PyMC model of any structure, under the prior that ECM maximises."""

from collections.abc import Callable
from typing import Any

import pymc as pm
import xarray as xr

from pm_mvhmm.bayes.distribution import MatrixNormalHMM
from pm_mvhmm.bayes.parts.chain import add_chain
from pm_mvhmm.bayes.parts.covariance import add_covariances
from pm_mvhmm.bayes.parts.family import add_family
from pm_mvhmm.bayes.parts.lags import add_lags
from pm_mvhmm.bayes.parts.logit import add_logit
from pm_mvhmm.bayes.parts.mean import add_mean
from pm_mvhmm.bayes.parts.regression import add_slopes, mean_by_occasion
from pm_mvhmm.bayes.reference import ReferencePoint, find_reference
from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.design import Regressors, specify
from pm_mvhmm.model.families import EMISSIONS
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.priors import Prior, ScaledPrior, scale_prior
from pm_mvhmm.panel.checks import as_fittable_panel
from pm_mvhmm.panel.dims import PANEL_DIMS
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.support.arguments import one_of, whole_number

# What adds each kind of term, by its name. Any other is a term of the mean with plain slopes.
_BUILDERS: dict[str, Callable[..., dict[str, Any]]] = {
    "lags": add_lags,
    "initial_covariates": add_logit,
    "transition_covariates": add_logit,
}


def build_model(
    y: Any,
    n_states: int,
    structure: str = "VVV-VV",
    *,
    emission: str = "normal",
    lags: int = 0,
    lag_form: str = "cell",
    lag_dims: Any = ("state", "row", "col"),
    covariates: Any = None,
    transition_covariates: Any = None,
    initial_covariates: Any = None,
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
    lags, lag_form, lag_dims, covariates
        As for `fit`. The observed variable then holds the scored cells. Predictive draws of it are
        each one step ahead, given the panel's own past.
    transition_covariates, initial_covariates
        As for `fit`.
    prior : Prior, optional
        By default ``Prior()``, since a model needs a proper prior.

    Returns
    -------
    pymc.Model
        Its variables have the names and dims of ``Fit.params``, and the observed one is ``"y"``.
        It starts at the mode that ``fit(..., prior=prior, random_seed=0)`` finds, so
        ``pm.find_MAP`` returns that mode, and ``pm.sample`` begins near it. Unlike `sample`,
        ``pm.sample`` does not align the states of the draws.

    Notes
    -----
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
    (terms,), _, y, regressors = specify(
        y,
        lags=lags,
        lag_form=lag_form,
        lag_dims=lag_dims,
        covariates=covariates,
        transition_covariates=transition_covariates,
        initial_covariates=initial_covariates,
    )
    model = Model(n_states, parse_structure(structure).code, emission, terms)
    prior = scale_prior(Prior() if prior is None else prior, y)
    reference = find_reference(y, regressors, model, prior)
    return model_around(y, regressors, prior, reference)


def model_around(
    y: xr.DataArray, regressors: Regressors, prior: ScaledPrior, reference: ReferencePoint
) -> pm.Model:
    """Return the model of `reference` for the scored panel `y`, under a `prior` scaled to that."""
    model, start = reference.params.model, Evaluation(y, reference.params, regressors)
    # The transforms keep every parameter valid, and checks take time to compile.
    with pm.Model(coords=model.coords(y), check_bounds=False, model=None) as built:
        params = add_chain(prior, reference, len(y))
        params |= add_covariances(parse_structure(model.structure), prior, reference)
        params |= add_mean(prior, reference, params["row_cov"], params["col_cov"])
        params |= add_family(reference)
        variables = dict(params)
        for term in model.terms:
            add_term = _BUILDERS.get(term.name, add_slopes)
            variables |= add_term(term, params, prior, start, reference.counts)
        if model.terms.of_mean:
            variables["mean"] = mean_by_occasion(variables, start)
        params = {name: variables[name] for name in params}
        params["time_varying"] = list({term.target for term in model.terms} - {"initial"})
        MatrixNormalHMM("y", **params, observed=y.to_numpy(), shape=y.shape, dims=PANEL_DIMS)
    return built
