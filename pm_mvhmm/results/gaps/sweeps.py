"""The missing cells of series with lags, given all that was observed before and after them.

The partial likelihood leaves out every cell whose past is missing, but those cells say much about
that past. Here the model runs through the gaps instead. The states are drawn by Gibbs sampling,
and given them the missing cells are normal, and are handled exactly.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import Final, NamedTuple

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from pm_mvhmm.model.constraints import possible_states
from pm_mvhmm.model.design import Design
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.term_set import Terms, names_in
from pm_mvhmm.panel.covariates import covariate_values, is_missing
from pm_mvhmm.panel.marks import entries_of
from pm_mvhmm.results import components
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.gaps.first_matrices import FirstMatrices
from pm_mvhmm.results.gaps.gibbs import (
    N_PARTICLES,
    Candidates,
    Conditional,
    Gaps,
    draw_start,
    sweep,
)
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import show_some, warn

#: The number of sweeps that are averaged over, in chains of `_KEPT`.
N_SWEEPS: Final = 128
_KEPT: Final = 8
_DISCARDED: Final = 3  # Each chain starts from a particle filter's draw.


class Sweep(NamedTuple):
    """What one sweep found. Missing cells are in departures from `FirstMatrices.mean`."""

    last_state: np.ndarray  # (unit,)
    cells: Conditional


def sweeps_for_each(n_draws: int) -> int:
    """Share `N_SWEEPS` among the draws of a posterior, in whole chains."""
    return _KEPT * math.ceil(N_SWEEPS / _KEPT / n_draws)


def floats_for(y: xr.DataArray, params: Parameters) -> int:
    """Return about how many floats `sweeps` needs for each unit."""
    window = (params.terms.reach + 1) * y[0, 0].size
    by_state = window + 4 + (params.n_states if params.terms.of_chain else 0)
    return 4 * y.shape[1] * params.n_states * by_state + 2 * window**2


def warn_of_missing_covariates(y: xr.DataArray, terms: Terms, units: np.ndarray) -> None:
    """Say that a covariate is missing in any of the marked `units`, whose gaps are to be filled."""
    later = y[units, terms.reach :]
    names = [n for n in names_in(terms.of_mean) if is_missing(covariate_values(later, n)).any()]
    if names:
        warn(
            f"Where {show_some(names)} is missing, it is taken at its average to fill in the "
            "missing cells. Their standard deviations do not allow for that. Fill in the "
            "covariate to use other values."
        )


def warn_of_average_chain(y: xr.DataArray, terms: Terms) -> None:
    """Say that the chain lacks a covariate somewhere on its way through all of `y`."""
    if not terms.of_chain or y.shape[1] <= terms.reach:
        return
    entries = entries_of(y, Design.of(terms).scored_cells(y))
    for term in terms.of_chain:
        if missing := term.describe_missing(y[:, terms.reach :], entries):
            warn(
                f"The covariate {missing}, where the likelihood does not need it but this result "
                "does. The chain takes it at its average there. Fill it in to use other values."
            )


def sweeps(
    y: xr.DataArray,
    params: Parameters,
    first: FirstMatrices,
    count: int,
    rng: np.random.Generator,
) -> Iterator[Sweep]:
    """Yield `count` sweeps over the panel `y`, for a model with a `PastTerm`."""
    design = Design.of(params.terms, needs_chain=False)
    scored, regressors = design.apply(y)
    partial, gaps = Evaluation(scored, params, regressors), _gaps(y, params, design, first)
    proposal, size = _Proposal(partial), len(first.precision)
    n_kept = min(count, _KEPT)
    starts = _stratified(count // n_kept, (len(y), scored.shape[1] + 1), rng)
    for uniforms, step in product(starts, range(-_DISCARDED, n_kept)):
        if step == -_DISCARDED:
            options = proposal.draw(rng)
            chosen = draw_start(gaps, options, uniforms)
        else:
            options = proposal.redraw(options, chosen, rng)
        shapes = (2, len(gaps.place)), (len(y), size), (len(y), size, size)
        found = Conditional(*map(np.zeros, shapes))
        sweep(gaps, options, chosen, rng.random(chosen.shape), found)
        if step >= 0:
            yield Sweep(options.state[chosen[:, -1]], found)


def _stratified(count: int, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Draw `count` arrays of uniform numbers, in which each entry covers its range evenly."""
    strata = rng.permuted(np.broadcast_to(np.arange(count), (*shape, count)), axis=-1)
    return np.moveaxis((strata + rng.random(strata.shape)) / count, -1, 0).copy()


def _gaps(y: xr.DataArray, params: Parameters, design: Design, first: FirstMatrices) -> Gaps:
    n_units, n_times, n_cells, n_lags = *y.shape[:2], first.mean.size, design.reach
    missing = np.isnan(y.to_numpy())
    counts = missing.sum(axis=(2, 3)).cumsum()
    start = sliding_window_view(np.append(0, counts), n_times + 1)[::n_times].copy()
    most = int((start[:, n_lags + 1 :] - start[:, : -n_lags - 1]).max())
    n_floats = params.n_states * 3 * ((n_lags + 1) * n_cells) ** 2
    n_floats += (n_times + 2 * N_PARTICLES) * (most + 17) ** 2
    require_memory(8.0 * n_floats, "Running the lags through the gaps of this panel")

    filled = y.copy(deep=False, data=np.where(missing, first.mean, y))
    later, regressors = filled[:, n_lags:], design.apply(filled)[1]
    means = Evaluation(later, params, regressors).mean_at(np.arange(later[..., 0, 0].size))
    residuals = (later.to_numpy().reshape(-1, 1, *y.shape[2:]) - means).reshape(
        len(means), -1, n_cells
    )
    # Each state's whitened residual, as a function of the window, whose earliest matrix is first.
    sides = (np.linalg.inv(np.linalg.cholesky(params[name])) for name in ("row_cov", "col_cov"))
    whiteners = np.array(list(map(np.kron, *sides)))
    assert params.terms.past is not None
    lags = params.terms.past.matrices(params)[:, :, ::-1].reshape(params.n_states, n_cells, -1)
    slopes = np.concatenate([-whiteners @ lags, whiteners], axis=2)
    white = residuals.swapaxes(0, 1) @ whiteners.mT
    linear = np.concatenate([np.vecdot(white, white)[..., None], white @ slopes], axis=2)
    linear = linear.swapaxes(0, 1).reshape(n_units, n_times - n_lags, params.n_states, -1)

    by_class = first.linear_terms(y.to_numpy()[:, :n_lags])
    first_linear = by_class.repeat(params.n_states // len(first.levels), axis=1)
    place = np.flatnonzero(missing) % (n_times * n_cells)
    quadratics = slopes.mT @ slopes, linear.copy(), first.precision, first_linear
    return Gaps(start, place, n_lags, n_cells, most, *quadratics)


class _Proposal:
    """Each occasion's candidates: a family's normal components, or two draws of a random scale.

    A scale is drawn given the scored cells, and weighted for that. So an occasion without a gap
    in its window has its exact density, whatever is drawn.
    """

    def __init__(self, partial: Evaluation) -> None:
        params, parts = partial.params, components.components_of(partial.params)
        if parts.law.precision:  # The one that an occasion holds stays, so it needs a rival.
            parts = parts.take(np.tile(np.arange(len(parts.state)), 2))
        distance = np.concatenate([found.distance for _, found in partial.densities()])
        self.distance = distance.reshape(*partial.y.shape[:2], -1)[..., parts.state]
        n_scored, (n_rows, n_cols) = count_cells(partial.y)[..., None], partial.y.shape[2:]
        self.n_others, self.state = n_rows * n_cols - n_scored, parts.state
        self.factor, self.law = components.spread_given(parts, self.distance, n_scored)
        of_rows, of_cols = (np.linalg.slogdet(params[n]).logabsdet for n in ("row_cov", "col_cov"))
        self.log_weight = components.log_joint(parts, self.distance, n_scored)
        self.log_weight -= (n_cols * of_rows + n_rows * of_cols)[parts.state] / 2
        if partial.known is not None:  # Looking ahead keeps a particle out of any dead end.
            allowed = params.unpaired.model.allowed
            may_stay = np.eye(len(allowed), dtype=bool) & entries_of(partial.y).any()
            is_possible = possible_states(partial.known, allowed | may_stay)[
                ..., parts.state % len(allowed)
            ]
            self.log_weight = np.where(is_possible, self.log_weight, -np.inf)
        with np.errstate(divide="ignore"):
            self.log_chain = [np.log(probs) for probs in partial.chain_of()]

    def draw(self, rng: np.random.Generator) -> Candidates:
        """Return fresh candidates."""
        scale = self.law.draw_precisions(self.distance.shape, rng)
        precision = np.broadcast_to(scale / self.factor, self.distance.shape).copy()
        log_weight = self.log_weight + (self.n_others * np.log(precision)) / 2
        log_weight += precision * self.distance / 2
        return Candidates(self.state, precision, np.ascontiguousarray(log_weight), *self.log_chain)

    def redraw(self, old: Candidates, chosen: np.ndarray, rng: np.random.Generator) -> Candidates:
        """Return fresh candidates, but for those that are `chosen`."""
        if not self.law.precision:
            return old
        new, is_held = self.draw(rng), chosen[..., None] == np.arange(len(self.state))
        np.copyto(new.precision, old.precision, where=is_held)
        np.copyto(new.log_weight, old.log_weight, where=is_held)
        return new
