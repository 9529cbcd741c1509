"""The chain's slopes in PyMC.

Each variable's value is the parameter of ``Fit.params`` itself, with its reference entries of 0.
Its transform has one coordinate for each free slope.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.draws import draw
from pm_mvhmm.bayes.parts.affine import AffineTransform
from pm_mvhmm.bayes.parts.variables import Free, PriorRV, Recipe, as_float
from pm_mvhmm.bayes.reference import ReferencePoint
from pm_mvhmm.model.chain import INITIAL
from pm_mvhmm.model.terms.logits.term import Logit


def logit_recipes(term: Logit, reference: ReferencePoint) -> dict[str, Recipe]:
    """Return that of a logit's slopes."""
    (start, prior, counts), name = reference, term.slope.name
    value, probs = start.params[name], np.atleast_2d(start.params[term.target])
    is_initial, basis = term.target == INITIAL.name, term.basis(len(counts))
    if not is_initial:
        basis = basis[..., _is_of_a_move(basis, start.params.model.allowed)]
    if not basis.size:
        return {name: value}
    spread = term.spread(start.y, start.regressors.of_term(term))
    basis = (basis.T * term.prior_sd(prior) / np.sqrt(spread.diagonal())).T
    sizes = np.minimum([reference.n_units], counts.sum()) if is_initial else counts
    information = _information(basis, spread, probs, sizes)
    basis = basis.reshape(*value.shape, -1)
    law = partial((InitialSlopePrior if is_initial else TransitionSlopePrior).dist, basis)
    return {name: Free(law, log_odds_transform(value, basis, information))}


def _is_of_a_move(basis: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Mark the free slopes that act on a move which is `allowed`, in a row that has a choice."""
    return basis[:, allowed & (allowed.sum(axis=1, keepdims=True) > 1)].any(axis=(0, 1))


def _information(
    basis: np.ndarray, spread: np.ndarray, probs: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Return that on the free slopes, were each row drawn `sizes` times at the average `probs`."""
    centred = basis - np.einsum("jk,cjkf->cjf", probs, basis)[:, :, None]
    weighted = np.tensordot(spread, centred, 1) * (sizes[:, None] * probs)[..., None]
    return np.tensordot(weighted, centred, ([0, 1, 2], [0, 1, 2]))


def _in_basis(value: Any, basis: np.ndarray) -> TensorVariable:
    """Return the coordinates of slopes in a `basis`, which has their axes and then its own."""
    flat = basis.reshape(-1, basis.shape[-1])
    # Each column of covariates has its own units, which the inverse must not depend on.
    norms = np.linalg.norm(flat, axis=0)
    inverse = np.linalg.pinv(flat / norms).T / norms
    return pt.as_tensor(value).flatten(value.ndim - basis.ndim + 2) @ inverse


def _combined(coordinates: Any, basis: np.ndarray) -> TensorVariable:
    """Invert `_in_basis`."""
    places = np.arange(basis[..., 0].size).reshape(basis.shape[:-1])
    return (coordinates @ basis.reshape(places.size, -1).T)[..., places]


class TransitionSlopePriorRV(PriorRV):
    """The random variable of `TransitionSlopePrior`."""

    name = "log_odds_prior"
    extended_signature = "[rng],[size],(c,k,k,f)->[rng],(c,k,k)"
    _print_name = ("Normal", "\\operatorname{Normal}")

    @staticmethod
    def draw(rng: Any, size: Any, basis: Any) -> Any:
        """Return the next generator, and the slopes."""
        *shape, n_free = basis.data.shape
        rng, noise = draw(pm.Normal, size=(*(size or ()), n_free), rng=rng)
        slopes = as_float(_combined(noise, basis.data))
        return rng, pt.specify_shape(slopes, (*[None] * len(size or ()), *shape))


class InitialSlopePriorRV(TransitionSlopePriorRV):
    """The random variable of `InitialSlopePrior`."""

    extended_signature = "[rng],[size],(c,k,f)->[rng],(c,k)"


class TransitionSlopePrior(Continuous):
    """Slopes that are standard normal in a constant basis."""

    rv_type = TransitionSlopePriorRV
    rv_op = TransitionSlopePriorRV.rv_op

    @classmethod
    def dist(cls, basis: np.ndarray, **kwargs: Any) -> Any:
        """Return the variable without adding it to a model."""
        return super().dist([basis], **kwargs)

    def logp(value: Any, basis: Any) -> TensorVariable:
        """Return the log-density of the coordinates."""
        squares = _in_basis(value, basis.data) ** 2
        return as_float(-(squares + math.log(2 * math.pi)).sum(axis=-1) / 2)


class InitialSlopePrior(TransitionSlopePrior):
    """The same, with one axis fewer."""

    rv_type = InitialSlopePriorRV
    rv_op = InitialSlopePriorRV.rv_op
    logp = TransitionSlopePrior.logp


def log_odds_transform(
    start: np.ndarray, basis: np.ndarray, information: np.ndarray
) -> AffineTransform:
    """Return a transform with one coordinate for each free slope."""
    root = np.linalg.cholesky(information + np.eye(len(information)))
    steps = np.linalg.inv(root) @ basis.reshape(start.size, -1).T
    return AffineTransform(start, steps, -np.log(root.diagonal()).sum())
