"""Random series from the model, as a PyTensor graph, so that every backend can draw them."""

from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pm_mvhmm.bayes.batching import lengths, merge, merge_or_share
from pm_mvhmm.bayes.ops.markov import RandomPaths


def draw(family: Any, *params: Any, size: Any, rng: Any) -> tuple[Any, TensorVariable]:
    """Return the generator that follows `rng`, and a draw from a PyMC distribution."""
    next_rng, values = family.dist(*params, size=size, rng=rng).owner.outputs
    return next_rng, values


def draw_series(
    rng: Any, occasions: tuple[Any, ...], params: list[TensorVariable], tails: list[TensorVariable]
) -> tuple[Any, TensorVariable]:
    """Return the next generator, and matrices of shape (*occasions, row, col).

    `params` are `initial` to `col_cov`, with an axis of steps in `transition` and of times in
    `mean`. The last of the `occasions` axes is time.
    """
    initial, transition, mean, row_cov, col_cov = params
    rng, uniforms = draw(pm.Uniform, size=occasions, rng=rng)
    in_state = _indicators(uniforms, initial, transition)

    def chosen(values: TensorVariable) -> TensorVariable:
        return (in_state[..., None, None] * values).sum(axis=-3)

    rng, noise = draw(pm.Normal, size=(*occasions, *lengths(mean)[-2:]), rng=rng)
    own_tails = [(in_state * tail[..., None, :]).sum(axis=-1) for tail in tails]
    if tails:
        rng, inflation = _draw_inflation(rng, occasions, own_tails)
        noise *= pt.sqrt(inflation)[..., None, None]
    row_root, col_root = (
        chosen(pt.linalg.cholesky(cov)[..., None, :, :, :]) for cov in (row_cov, col_cov)
    )
    return rng, (chosen(mean) + row_root @ noise @ col_root.mT).astype(pytensor.config.floatX)


def _indicators(uniforms: Any, initial: Any, transition: Any) -> TensorVariable:
    """Return 1 at each occasion's state and 0 at the others, (..., time, state)."""
    batch = lengths(uniforms)[:-1]
    chain = merge_or_share(initial, batch, 1), merge_or_share(transition, batch, 3)
    states = RandomPaths()(merge(uniforms, batch, 1), *chain).reshape(lengths(uniforms))
    return pt.eq(states[..., None], pt.arange(lengths(initial)[-1]))


def _draw_inflation(rng: Any, occasions: Any, tails: list[Any]) -> tuple[Any, TensorVariable]:
    """Draw the factor on each matrix's covariance: both families are scale mixtures of normals."""
    if len(tails) == 1:
        rng, precision = draw(pm.Gamma, tails[0] / 2, tails[0] / 2, size=occasions, rng=rng)
        return rng, 1 / precision
    rng, uniforms = draw(pm.Uniform, size=occasions, rng=rng)
    return rng, pt.switch(uniforms < tails[0], 1, tails[1])
