"""Random series from the model, as a PyTensor graph, so that every backend can draw them."""

from itertools import repeat
from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.batching import lengths, merge, merge_or_share
from pm_mvhmm.bayes.ops.markov import RandomPaths
from pm_mvhmm.model.families.family import Family, FamilyParameter, Mixture


def draw(distribution: Any, *params: Any, size: Any, rng: Any) -> tuple[Any, TensorVariable]:
    """Return the generator that follows `rng`, and a draw from a PyMC distribution."""
    next_rng, values = distribution.dist(*params, size=size, rng=rng).owner.outputs
    return next_rng, values


def draw_series(
    rng: Any, occasions: tuple[Any, ...], params: list[Any], family: Family, values: list[Any]
) -> tuple[Any, TensorVariable]:
    """Return the next generator, and matrices of shape (*occasions, row, col).

    `params` are `initial` to `col_cov`, with an axis of steps in `transition` and of times in
    `mean`. `values` are the family's parameters. The last of the `occasions` axes is time.
    """
    initial, transition, mean, row_cov, col_cov = params
    rng, uniforms = draw(pm.Uniform, size=occasions, rng=rng)
    in_state = _indicators(uniforms, initial, transition)

    def chosen(values: TensorVariable) -> TensorVariable:
        return (in_state[..., None, None] * values).sum(axis=-3)

    rng, noise = draw(pm.Normal, size=(*occasions, *lengths(mean)[-2:]), rng=rng)
    if values:
        own = map(_of_occasions, repeat(in_state), values, family.parameters)
        rng, inflation = _draw_inflation(rng, occasions, family.mixture(*own))
        noise *= pt.sqrt(inflation)[..., None, None]
    row_root, col_root = (
        chosen(pt.linalg.cholesky(cov)[..., None, :, :, :]) for cov in (row_cov, col_cov)
    )
    return rng, (chosen(mean) + row_root @ noise @ col_root.mT).astype(pytensor.config.floatX)


def _of_occasions(in_state: Any, values: Any, parameter: FamilyParameter) -> TensorVariable:
    """Return a family's parameter in each occasion's state, (..., time, its own dims)."""
    n_dims = len(parameter.dims)
    by_state = pt.shape_padright(in_state, n_dims) * pt.expand_dims(values, -2 - n_dims)
    return by_state.sum(axis=-1 - n_dims)


def _indicators(uniforms: Any, initial: Any, transition: Any) -> TensorVariable:
    """Return 1 at each occasion's state and 0 at the others, (..., time, state)."""
    batch = lengths(uniforms)[:-1]
    chain = merge_or_share(initial, batch, 1), merge_or_share(transition, batch, 3)
    states = RandomPaths()(merge(uniforms, batch, 1), *chain).reshape(lengths(uniforms))
    return pt.eq(states[..., None], pt.arange(lengths(initial)[-1]))


def _draw_inflation(rng: Any, occasions: Any, mixture: Mixture) -> tuple[Any, TensorVariable]:
    """Draw the factor on each matrix's covariance."""
    uniforms = None
    if len(mixture.shares) > 1:
        rng, uniforms = draw(pm.Uniform, size=occasions, rng=rng)
    inflation = mixture.pick(uniforms, pt.switch)
    if not mixture.law.precision:
        return rng, inflation
    name, *arguments = mixture.law.precision
    rng, precision = draw(getattr(pm, name), *arguments, size=occasions, rng=rng)
    return rng, inflation / precision
