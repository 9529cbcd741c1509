"""Forecasts from a mean with regressors, which differs from unit to unit.

With one set of parameters, a step whose regressors are all known is an exact mixture over the
states. Any other step is summarised from simulated paths.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, Final

import numpy as np

from pm_mvhmm.model import chain
from pm_mvhmm.model.covariance.part import draw_residuals
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.results import components
from pm_mvhmm.results.draws import of_units, thinned
from pm_mvhmm.results.evaluation import batches
from pm_mvhmm.results.forecast.outlook import Outlook
from pm_mvhmm.results.forecast.quantiles import Scalars, mixture_moments, separate_quantiles
from pm_mvhmm.results.gaps import series as gaps

_N_PAIRS: Final = 2048  # of paths for each unit, whose noise is equal and opposite
#: The most draws of a posterior that are simulated from.
MOST_DRAWS: Final = 512
_BATCH_FLOATS: Final = 2**22


def look_ahead(
    outlook: Outlook, draws: Sequence[Parameters], levels: np.ndarray, random_seed: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (unit, step, state) probabilities, and (summary, unit, step, cell) summaries.

    These are the mean, the standard deviation, and then the quantiles at `levels`.
    """
    draws, rng = thinned(draws, MOST_DRAWS), np.random.default_rng(random_seed)
    gaps.warn_of_missing_covariates(outlook.y, outlook.terms, outlook.has_gap)
    occasions, n_cells = (len(outlook.y), outlook.steps), outlook.y[0, 0].size
    probs = np.empty((*occasions, draws[0].n_states))
    summaries = np.empty((2 + len(levels), *occasions, n_cells))
    # A unit whose series ends early is forecast from its own last time.
    for n_blank in np.unique(outlook.n_blank).tolist():
        units = np.flatnonzero(outlook.n_blank == n_blank)
        own = outlook.of_units(units).rewound(n_blank)
        found = from_last_time(own, of_units(draws, units), levels, rng, n_blank)
        probs[units], summaries[:, units] = found
    return probs, summaries


def from_last_time(
    outlook: Outlook,
    draws: Sequence[Parameters],
    levels: np.ndarray,
    rng: np.random.Generator,
    n_skipped: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Do as `look_ahead` from the history as it stands, without the first `n_skipped` steps."""
    occasions, n_cells = (len(outlook.y), outlook.steps - n_skipped), outlook.y[0, 0].size
    probs = np.empty((*occasions, draws[0].n_states))
    summaries = np.empty((2 + len(levels), *occasions, n_cells))
    for has_gap in (False, True):
        n_exact = 0 if has_gap else _n_exact(outlook, len(draws))
        floats = 4 * n_cells * probs.shape[2]
        if has_gap:
            floats += gaps.floats_for(outlook.y, draws[0])
        if n_exact < outlook.steps:
            floats += _N_PAIRS * (4 * (outlook.terms.reach + 2) * n_cells + outlook.steps)
        # Small batches stay in the cache, but every draw has to be evaluated again for each.
        budget = _BATCH_FLOATS * min(len(draws), 8)
        units = np.flatnonzero(outlook.has_gap == has_gap)
        for batch in (units[each] for each in batches(len(units), floats, budget)):
            own = outlook.of_units(batch), of_units(draws, batch)
            found = _of_batch(*own, levels, n_skipped, n_exact, rng)
            probs[batch], summaries[:, batch] = found
    return probs, summaries


def _n_exact(outlook: Outlook, n_draws: int) -> int:
    """Count the steps after a complete past that need no simulation."""
    if n_draws > 1:
        return 0
    return 1 if outlook.terms.past else outlook.steps


def _of_batch(
    outlook: Outlook,
    draws: Sequence[Parameters],
    levels: np.ndarray,
    n_skipped: int,
    n_exact: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Do as `from_last_time`, for units whose first `n_exact` steps need no simulation."""
    n_pairs, paths, probs = math.ceil(_N_PAIRS / len(draws)), [], np.zeros(())
    for draw in draws:
        overall, first, recent = _origins(outlook, draw, len(draws), n_pairs, rng)
        moves = outlook.later_moves(draw)
        probs = probs + chain.probs_ahead(overall, moves, outlook.steps)
        if n_exact < outlook.steps:
            paths.append(_paths(outlook, draw, first, recent, n_pairs, rng))
    probs /= len(draws)
    by_step = [
        _exact(outlook, draws[0], step, probs[:, step], levels)
        for step in range(n_skipped, n_exact)
    ]
    for values in islice(zip(*paths, strict=True), max(n_skipped, n_exact), None):
        by_step.append(_summarise(values, levels))
    return probs[:, n_skipped:], np.stack(by_step, axis=2)


def _exact(
    outlook: Outlook, params: Parameters, step: int, probs: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Return the (summary, unit, cell) summaries of the mixture over the states."""
    parts, means = components.components_of(params), outlook.levels(params, step)
    if past := outlook.terms.past:
        means = means + past.effect(params, outlook.recent - past.centre)
    weights, summaries = probs[:, parts.state] * parts.share, []
    centres = means.reshape(*means.shape[:2], -1)[:, parts.state]
    for cell, scale in enumerate(components.cell_scales(parts, params).T):
        scalars = Scalars(centres[..., cell], scale, parts.law)
        quantiles = separate_quantiles(weights, scalars, levels)
        summaries.append([*mixture_moments(weights, scalars), *quantiles])
    return np.stack(summaries, axis=-1)


def _origins(
    outlook: Outlook, params: Parameters, n_draws: int, n_paths: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first state's probabilities; the same for each path; and each one's last matrices.

    The last two start with (unit, path or 1). Either all the units have a gap, or none has.
    """
    if outlook.first is None or not outlook.has_gap.any():
        probs = outlook.next_state_probs(params)
        return probs, probs[:, None], outlook.recent[:, None]
    most, recent = gaps.n_paths_for(n_draws), outlook.recent[:, None, ::-1]
    found = gaps.origins(outlook.y, params, outlook.first, most, n_paths, rng)
    filled = found.departures.reshape(len(recent), n_paths, *recent.shape[2:])
    filled += np.where(np.isnan(recent), outlook.first.mean, recent)
    move = outlook.first_move(params)
    by_path = move[np.arange(len(move))[:, None], found.state]
    return chain.advance(found.state_probs, move), by_path, filled[:, :, ::-1]


def _paths(
    outlook: Outlook,
    params: Parameters,
    probs: np.ndarray,
    recent: np.ndarray,
    n_pairs: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Yield each step's values, (kind, sign, unit, path, row, col).

    The first kind has the family's noise. In a family with heavy tails, a second has normal noise
    of the same variance, since that gives the same mean and variance with far less error.
    """
    n_units, moves = len(probs), outlook.later_moves(params)
    paths = chain.draw_states(probs, moves, (n_units, n_pairs, outlook.steps), rng)
    if np.isinf(inflation := components.mean_inflations(params)).any():
        raise ValueError(
            "A t with `nu` of 2 or less has no variance, so it cannot be simulated here."
        )
    n_kinds = 1 + bool(params.family.names)

    def innovations(step: int, states: np.ndarray) -> np.ndarray:
        factors = [params.family.draw_inflations(params, states, rng), inflation[states]]
        noise = np.sqrt(factors[:n_kinds])[..., None, None] * draw_residuals(params, states, rng)
        level = outlook.levels(params, step)[np.arange(n_units)[:, None], states]
        values = np.empty((n_kinds, 2, *level.shape))
        np.add(level, noise, out=values[:, 0])
        np.subtract(level, noise, out=values[:, 1])
        return values

    steps = ((s, innovations(i, s)) for i, s in enumerate(np.moveaxis(paths, -1, 0)))
    if not (past := outlook.terms.past):
        return (values for _, values in steps)
    return past.run_forward(
        params, np.broadcast_to(recent, paths.shape[:2] + recent.shape[2:]), steps
    )


def _summarise(by_draw: Sequence[np.ndarray], levels: np.ndarray) -> np.ndarray:
    """Return the (summary, unit, cell) summaries of what `_paths` yields for each draw."""
    n_kinds, _, n_units, n_pairs, *shape = by_draw[0].shape
    by_cell = np.empty((n_kinds, n_units, *shape, len(by_draw), 2, n_pairs))
    for at, values in enumerate(by_draw):
        by_cell[..., at, :, :] = np.moveaxis(values, (1, 3), (-2, -1))
    by_cell = by_cell.reshape(n_kinds, n_units, math.prod(shape), -1)
    ordered, normal = by_cell[0], by_cell[-1]
    ordered.sort()  # NumPy sorts several times as fast as it finds quantiles.
    places = levels * (ordered.shape[-1] - 1)
    below, above = (ordered[..., end(places).astype(int)] for end in (np.floor, np.ceil))
    quantiles = np.moveaxis(below + places % 1 * (above - below), -1, 0)
    normal -= (mean := normal.mean(axis=-1))[..., None]
    return np.array([mean, np.sqrt(np.vecdot(normal, normal) / normal.shape[-1]), *quantiles])
