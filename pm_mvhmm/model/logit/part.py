"""The logits as a part of the model: their parameters, the chain that they give, and their prior.

A table of slopes is (column, row, state). The moves have a row for each state that they leave, and
the first state has one row. Adding a number to a whole row changes nothing, so row j is reported
against state j: a move against staying, and the first state against state 0.

The rows may share a column's slopes, γ: each move then has γ[next_state] − γ[state].
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any, Final

import numpy as np
import xarray as xr
from scipy.linalg import helmert
from scipy.special import softmax

from pm_mvhmm.model.chain import INITIAL, TRANSITION
from pm_mvhmm.model.declarations import Parameter, Sizes
from pm_mvhmm.model.terms import EVERY_MOVE, Terms
from pm_mvhmm.panel.chain_covariates import ChainDesign
from pm_mvhmm.panel.covariates import places_in
from pm_mvhmm.panel.design import Regressors
from pm_mvhmm.panel.dims import (
    CHAIN_DIMS,
    INITIAL_COVARIATE,
    NEXT_STATE,
    STATE,
    TRANSITION_COVARIATE,
)
from pm_mvhmm.support.messages import warn


def _n_transition_slopes(sizes: Sizes) -> int:
    rows = (sizes.n_states if dims == EVERY_MOVE else 1 for dims in sizes.terms.transition_dims)
    return sum(rows) * (sizes.n_states - 1)


INITIAL_SLOPE: Final = Parameter(
    "initial_slope",
    (INITIAL_COVARIATE, STATE),
    (),
    lambda sizes: sizes.terms.n_initial * (sizes.n_states - 1),
    lambda slopes: slopes - slopes[..., :1],
)
TRANSITION_SLOPE: Final = Parameter(
    "transition_slope",
    (TRANSITION_COVARIATE, STATE, NEXT_STATE),
    (),
    _n_transition_slopes,
    lambda slopes: slopes - slopes.diagonal(axis1=-2, axis2=-1)[..., None],
)
PARAMETERS: Final = (INITIAL_SLOPE, TRANSITION_SLOPE)

#: The name of the probabilities that each acts on.
ACTS_ON: Final = {INITIAL_SLOPE: INITIAL.name, TRANSITION_SLOPE: TRANSITION.name}


def parameters_of(terms: Terms) -> list[Parameter]:
    """List the parameters of a chain with these `terms`."""
    return [each for each in PARAMETERS if shared_columns(each, terms)]


def shared_columns(parameter: Parameter, terms: Terms) -> list[bool]:
    """Say of each column whether the rows share its slopes. The first state has just one row."""
    if parameter is INITIAL_SLOPE:
        return [True] * terms.n_initial
    return [dims != EVERY_MOVE for dims in terms.transition_dims]


def with_logits(terms: Terms, params: Mapping[Any, Any], sizes: Mapping[Any, int]) -> Terms:
    """Add the terms whose parameters are among `params`, with no slope known to be shared."""
    n_initial, n_moves = (sizes.get(p.dims[0], 1) if p.name in params else 0 for p in PARAMETERS)
    return terms._replace(transition_dims=(EVERY_MOVE,) * n_moves, n_initial=n_initial)


def free_slopes(parameter: Parameter, terms: Terms, params: Mapping[str, np.ndarray]) -> np.ndarray:
    """Mark the entries of a parameter that are neither fixed nor follow from the others."""
    is_possible = np.atleast_2d(params[ACTS_ON[parameter]] > 0)
    rows, states = np.indices(is_possible.shape)
    is_free = [
        (rows != states) & (rows == 0 if is_shared else is_possible)
        for is_shared in shared_columns(parameter, terms)
    ]
    return np.reshape(is_free, params[parameter.name].shape)


def as_rows(slopes: np.ndarray) -> np.ndarray:
    """Return a (column, row, state) view of either parameter."""
    return slopes if slopes.ndim == 3 else slopes[:, None]


def probs_at(params: Mapping[str, np.ndarray], parameter: Parameter, x: np.ndarray) -> np.ndarray:
    """Return `initial` or `transition` at centred (..., column) covariates, after those axes.

    Without slopes, the leading axes have length 1.
    """
    probs = params[ACTS_ON[parameter]]
    if parameter.name not in params:
        return probs.reshape((1,) * (x.ndim - 1) + probs.shape)
    with np.errstate(divide="ignore"):
        log_odds = np.log(probs) + np.tensordot(x, params[parameter.name], 1)
    return softmax(log_odds, axis=-1)


def initial_probs(params: Mapping[str, np.ndarray], covariates: np.ndarray) -> np.ndarray:
    """Return the (unit or 1, state) first probabilities, at (unit or 1, 1, column) covariates."""
    return probs_at(params, INITIAL_SLOPE, covariates[:, 0])


def transition_probs(params: Mapping[str, np.ndarray], covariates: np.ndarray) -> np.ndarray:
    """Return the (..., state, next_state) probabilities, at (..., column) covariates."""
    return probs_at(params, TRANSITION_SLOPE, covariates)


def moves(params: Mapping[str, np.ndarray], covariates: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each step's (unit or 1, state, next_state) probabilities, without end if they repeat.

    `covariates` is (unit or 1, step or 1, column).
    """
    by_step = (transition_probs(params, x) for x in covariates.swapaxes(0, 1))
    return by_step if covariates.shape[1] > 1 else repeat(next(by_step))


def contrasts(is_shared: Sequence[bool], n_rows: int, n_states: int) -> np.ndarray:
    """Return a basis of the free slopes, (column, row, state, free slope).

    The prior is standard normal in it, but for a scale. Then every slope has the same variance,
    and no state's number matters, although each row is reported against one of them.
    """
    basis = block_diagonal([_column_contrasts(each, n_rows, n_states) for each in is_shared])
    return basis.reshape(len(is_shared), n_rows, n_states, -1)


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Join matrices corner to corner."""
    # SciPy's version loads the JAX that ArviZ imports lazily, which fails on two threads at once.
    rows = [
        [
            block if i == j else np.zeros((len(own), block.shape[1]))
            for j, block in enumerate(blocks)
        ]
        for i, own in enumerate(blocks)
    ]
    return np.block(rows)


def _column_contrasts(is_shared: bool, n_rows: int, n_states: int) -> np.ndarray:
    rows = np.arange(n_rows)
    if not is_shared:
        return np.eye(n_rows * n_states)[:, (rows[:, None] != np.arange(n_states)).ravel()]
    entering = helmert(n_states).T / np.sqrt(2)
    return (entering - entering[rows, None]).reshape(n_rows * n_states, -1)


def smallest_equivalent(
    slopes: np.ndarray, is_shared: Sequence[bool], is_possible: np.ndarray
) -> np.ndarray:
    """Return the smallest slopes, so shared, nearest to `slopes` in the (row, state) possible.

    A move that is not possible has no slope of its own, so that becomes 0.
    """
    n_rows, n_states = is_possible.shape
    rows, states = np.nonzero(is_possible)
    found = np.zeros(slopes.shape)
    for column, shared in enumerate(is_shared):
        basis = _column_contrasts(shared, n_rows, n_states).reshape(n_rows, n_states, -1)
        both = np.dstack([basis, slopes[column]])
        means = both.mean(axis=1, where=is_possible[..., None])
        within = both[rows, states] - means[rows]
        found[column] = basis @ np.linalg.lstsq(within[:, :-1], within[:, -1], 1e-8)[0]
    return found


def in_design(
    params: Mapping[str, np.ndarray], old: Sequence[ChainDesign], new: Sequence[ChainDesign]
) -> dict[str, np.ndarray]:
    """Return the probabilities and slopes that give the same chain under the `new` designs."""
    moved = {}
    for parameter, before, after in zip(PARAMETERS, old, new, strict=True):
        places = places_in(after.columns, before.columns, f"{after.dim}s")
        if after.columns:
            shift = np.take(after.centre, places) - before.centre
            name, probs = ACTS_ON[parameter], probs_at(params, parameter, shift)
            moved[parameter.name] = np.zeros((len(after.columns), *probs.shape))
            if ((probs == 0) & (params[name] > 0)).any():
                warn(
                    f"At this panel's average covariates, the `{name}` of `init` has probabilities "
                    f"too small for a float. So its `{parameter.name}` starts at 0 instead."
                )
                continue
            moved[name], moved[parameter.name][places] = probs, params.get(parameter.name, 0)
    return moved


def spreads(y: xr.DataArray, regressors: Regressors, recentred: bool = False) -> list[np.ndarray]:
    """Return each logit's (column, column) covariance, where the scored panel `y` needs them.

    It is about the fitted panel's averages, or if `recentred`, about those in `y`.
    """
    found = []
    for dim, x in zip(CHAIN_DIMS, regressors.of_chain, strict=True):
        if not x.size:
            found.append(np.empty((0, 0)))
            continue
        needed = ChainDesign(dim).needed(y.notnull().to_numpy())[:, :, 0]
        counts = needed.sum(tuple(np.flatnonzero(np.equal(x.shape[:2], 1))), keepdims=True)
        shares = counts / counts.sum()
        if recentred:
            x = x - x.reshape(-1, x.shape[2])[shares.argmax()]  # A constant becomes exactly 0.
            x -= (shares * x).sum(axis=(0, 1))
        found.append(np.tensordot(x * shares, x, ([0, 1], [0, 1])))
    return found
