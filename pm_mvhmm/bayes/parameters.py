"""A model's parameters as PyMC variables, under the prior that ECM maximises."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pm_mvhmm.bayes.parts.chain import chain_recipes
from pm_mvhmm.bayes.parts.classes import with_classes
from pm_mvhmm.bayes.parts.covariance import covariance_recipes
from pm_mvhmm.bayes.parts.family import family_recipes
from pm_mvhmm.bayes.parts.lags import lag_recipes
from pm_mvhmm.bayes.parts.logit import logit_recipes
from pm_mvhmm.bayes.parts.mean import mean_recipes
from pm_mvhmm.bayes.parts.regression import slope_recipes
from pm_mvhmm.bayes.parts.variables import Derived, Free, Recipe, add_record, add_variable
from pm_mvhmm.bayes.reference import ReferencePoint
from pm_mvhmm.model.parameters import DECLARED
from pm_mvhmm.panel.dims import UNIT

# What gives the recipes of each kind of term. Any other is a term of the mean with plain slopes.
_OF_TERMS: dict[str, Callable[..., dict[str, Recipe]]] = {
    "lags": lag_recipes,
    "initial_covariates": logit_recipes,
    "transition_covariates": logit_recipes,
}


def recipes(reference: ReferencePoint) -> dict[str, Recipe]:
    """Return each parameter's, after those that its prior needs."""
    found: dict[str, Recipe] = {}
    for of_part in (chain_recipes, covariance_recipes, mean_recipes, family_recipes):
        found |= of_part(reference)
    for term in reference.params.terms:
        found |= _OF_TERMS.get(term.name, slope_recipes)(term, reference)
    return with_classes(found, reference) if reference.params.model.classes else found


def with_parameters(
    reference: ReferencePoint, names: Iterable[str], known: Mapping[str, Any]
) -> dict[str, Any]:
    """Add to the model in context those of `names` that are not `known`, and all that they need.

    Returns them, with those that were known.
    """
    by_name, variables = recipes(reference), dict(known)
    lacking = {name for name in names if name not in known}
    for name, recipe in reversed(by_name.items()):
        if name in lacking and name not in known and isinstance(recipe, Free | Derived):
            lacking |= {
                *recipe.needs,
                *(recipe.transform.reads if isinstance(recipe, Free) else ()),
            }
    for name, recipe in by_name.items():
        if name in known or name not in lacking:
            continue
        if isinstance(recipe, Free):
            variables[name] = add_variable(name, recipe, reference.params[name], variables)
        elif isinstance(recipe, Derived):
            value = recipe.function(*(variables[each] for each in recipe.needs))
            dims = (UNIT, *DECLARED[name].dims)[-value.ndim :]  # It is by unit if those are.
            variables[name] = add_record(name, value, dims)
        else:
            variables[name] = add_record(name, recipe, DECLARED[name].dims)
    return variables
