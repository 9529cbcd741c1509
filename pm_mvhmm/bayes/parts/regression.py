"""The slopes of any term of the mean in PyMC.

As for the covariances, each variable's value is the parameter of ``Fit.params`` itself, with a
shared slope repeated. Its transform has one coordinate for each free number.
"""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.draws import draw
from pm_mvhmm.bayes.parts.affine import AffineTransform, first_copies
from pm_mvhmm.bayes.parts.variables import Free, PriorRV, Recipe, as_float
from pm_mvhmm.bayes.reference import ReferencePoint
from pm_mvhmm.model.term import MeanTerm
from pm_mvhmm.results.evaluation import batches, count_cells


def slope_recipes(term: MeanTerm, reference: ReferencePoint) -> dict[str, Recipe]:
    """Return that of the slopes of a term that enters cell by cell."""
    (name,) = (parameter.name for parameter in term.parameters)
    return {name: normal_recipe(term, name, reference)}


def normal_recipe(term: MeanTerm, name: str, reference: ReferencePoint) -> Free:
    """Return that of one parameter of `term`. Its `prior` may take a divisor of its spread."""
    sd, numbers = prior_sd(term, name, reference), term.entry_numbers(name, reference.params)
    information = information_on(term, name, reference)
    transform = slope_transform(reference.params[name], information, sd, numbers)
    return Free(lambda divisor=1: SlopePrior.dist(sd / divisor, numbers), transform)


def prior_sd(term: MeanTerm, name: str, reference: ReferencePoint) -> np.ndarray:
    """Return the prior's standard deviation of each entry of one parameter of `term`."""
    start = reference.at
    sd = term.prior_sd(reference.prior, start.y, start.regressors.of_term(term))[name]
    return np.broadcast_to(sd, start.params[name].shape).copy()


def information_on(term: MeanTerm, name: str, reference: ReferencePoint) -> np.ndarray:
    """Return each state's information about a parameter's entries, were all else known."""
    start, counts = reference.at, reference.counts
    params, shape, size = start.params, start.y.shape, start.params[name][0].size
    weights = start.smooth()[1] * (count_cells(start.y) > 0)[..., None]
    weights *= counts / np.maximum(weights.sum(axis=(0, 1)), 1e-300)
    information = np.zeros((params.n_states, size, size))
    for k, by_occasion in enumerate(weights.reshape(-1, params.n_states).T):
        # The mean is linear in each entry. So each is given a state, in which it alone is 1.
        entries = {p.name: params[p.name][k : k + 1].repeat(size, axis=0) for p in term.parameters}
        entries[name] = np.eye(size).reshape(entries[name].shape)
        precision = np.kron(*(np.linalg.inv(params[cov][k]) for cov in ("row_cov", "col_cov")))
        for batch in batches(len(by_occasion), size * max(size, len(precision))):
            regressors = start.regressors.at(shape, np.arange(len(by_occasion))[batch])
            effects = term.effect(entries, regressors[term.name]).reshape(-1, size, len(precision))
            weighted = by_occasion[batch, None, None] * effects @ precision
            information[k] += np.tensordot(weighted, effects, ([0, 2], [0, 2]))
    return information


class SlopePriorRV(PriorRV):
    """The random variable of `SlopePrior`."""

    name = "slope_prior"
    extended_signature = "[rng],[size],(k,c,p,r),(k,c,p,r)->[rng],(k,c,p,r)"
    _print_name = ("Normal", "\\operatorname{Normal}")

    @staticmethod
    def draw(rng: Any, size: Any, sd: Any, numbers: Any) -> Any:
        """Return the next generator, and the slopes."""
        rng, noise = draw(pm.Normal, size=(*(size or ()), numbers.data.max() + 1), rng=rng)
        slopes = as_float(sd * noise[..., numbers.data])
        return rng, pt.specify_shape(slopes, (*[None] * len(size or ()), *numbers.data.shape))


class SlopePrior(Continuous):
    """Independent normals about 0. Entries with the same constant number are one slope."""

    rv_type = SlopePriorRV
    rv_op = SlopePriorRV.rv_op

    @classmethod
    def dist(cls, sd: Any, numbers: np.ndarray, **kwargs: Any) -> Any:
        """Return the variable without adding it to a model."""
        return super().dist([as_float(sd), numbers], **kwargs)

    def logp(value: Any, sd: Any, numbers: Any) -> TensorVariable:
        """Return the log-density. A shared slope counts once."""
        copies = np.bincount(numbers.data.ravel())[numbers.data]
        by_copy = -((value / sd) ** 2 + math.log(2 * math.pi)) / 2 - pt.log(sd)
        return as_float((by_copy / copies).sum(axis=(-4, -3, -2, -1)))


def slope_transform(
    start: np.ndarray, information: np.ndarray, sd: np.ndarray, numbers: np.ndarray
) -> AffineTransform:
    """Return a transform with one coordinate for each distinct slope."""
    firsts = first_copies(numbers)
    precision = np.diag(sd.ravel()[firsts] ** -2)
    for own, of_state in zip(numbers.reshape(len(start), -1), information, strict=True):
        np.add.at(precision, np.ix_(own, own), of_state)
    root = np.linalg.cholesky(precision)
    centre, log_det = start.ravel()[firsts][numbers], -np.log(root.diagonal()).sum()
    return AffineTransform(centre, np.linalg.inv(root), log_det, numbers=numbers)
