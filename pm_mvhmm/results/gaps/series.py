"""The missing cells of series with lags, given all that was observed before and after them.

The partial likelihood leaves out every cell whose past is missing, but those cells say much about
that past. Here the model runs through the gaps instead. Given a path of states, the missing
cells are normal, and are handled exactly. The paths are summed over, as many as there is room for.
"""

import math
from typing import Final

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from pm_mvhmm.compiled.lanes import WIDTH
from pm_mvhmm.model.design import Design
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.term_set import Terms, names_in
from pm_mvhmm.panel.covariates import covariate_values, is_missing
from pm_mvhmm.panel.marks import entries_of
from pm_mvhmm.results import components
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.gaps.first_matrices import FirstMatrices
from pm_mvhmm.results.gaps.particles import Options, Origins, draw_origins
from pm_mvhmm.results.gaps.quadratics import Gaps, n_entries, whole_vectors
from pm_mvhmm.results.gaps.smoother import find_moments
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import show_some, warn

_RUNNING: Final = "Running the lags through the gaps of this panel"
_MOST_PATHS: Final = 32  # for each state
_FEWEST_PATHS: Final = 8
_MOST_NODES: Final = 36  # of a random precision


def n_paths_for(n_draws: int) -> int:
    """Share the paths among the draws of a posterior, whose errors average out."""
    return max(_MOST_PATHS // n_draws, _FEWEST_PATHS)


def floats_for(y: xr.DataArray, params: Parameters) -> int:
    """Return about how many floats `moments` and `origins` need for each unit."""
    by_state = (params.terms.reach + 1) * y[0, 0].size + 4
    by_state += params.n_states * bool(params.terms.of_chain)
    by_state += _n_nodes(y[0, 0].size) * bool(params.family.names)
    return 4 * y.shape[1] * params.n_states * by_state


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


def moments(
    y: xr.DataArray, params: Parameters, first: FirstMatrices, most: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the mean and mean square of each missing cell less `first.mean`, (2, missing cell).

    The model has a `PastTerm`, and each of its states keeps at `most` so many paths.
    """
    gaps, options = _laid_out(y, params, first)
    in_lags = gaps.start[:, gaps.n_lags :] - gaps.start[:, : -gaps.n_lags]
    n_kept = n_entries(in_lags).sum(axis=1).max() + 4 * n_entries(gaps.most) + 2 * y.shape[1]
    require_memory(8.0 * n_kept * whole_vectors(params.n_states * most), _RUNNING)
    return find_moments(gaps, options, most, rng.random((*options.precision.shape[:2], 2)))


def origins(
    y: xr.DataArray,
    params: Parameters,
    first: FirstMatrices,
    most: int,
    n_draws: int,
    rng: np.random.Generator,
) -> Origins:
    """Draw each unit's last state, and the missing cells of its last lags less `first.mean`."""
    gaps, options = _laid_out(y, params, first)
    require_memory(16.0 * n_entries(gaps.most) * whole_vectors(params.n_states * most), _RUNNING)
    is_missing = np.isnan(y.to_numpy()[:, -gaps.n_lags :]).reshape(len(y), 1, -1)
    noise = np.zeros((len(y), n_draws, is_missing.shape[2]))
    noise.mT[is_missing[:, 0]] = rng.standard_normal((is_missing.sum(), n_draws))
    found = Origins(np.zeros((len(y), params.n_states)), np.empty(noise.shape[:2], np.int64), noise)
    draw_origins(gaps, options, most, rng.random((len(y), y.shape[1] - gaps.n_lags + 1)), found)
    return found


def _laid_out(y: xr.DataArray, params: Parameters, first: FirstMatrices) -> tuple[Gaps, Options]:
    design = Design.of(params.terms, needs_chain=False)
    scored, regressors = design.apply(y)
    return _gaps(y, params, design, first), _options(Evaluation(scored, params, regressors))


def _gaps(y: xr.DataArray, params: Parameters, design: Design, first: FirstMatrices) -> Gaps:
    n_units, n_times, n_cells, n_lags = *y.shape[:2], first.mean.size, design.reach
    missing = np.isnan(y.to_numpy())
    counts = missing.sum(axis=(2, 3)).cumsum()
    start = sliding_window_view(np.append(0, counts), n_times + 1)[::n_times].copy()
    most = int((start[:, n_lags + 1 :] - start[:, : -n_lags - 1]).max())
    most = max(most, int((start[:, min(n_lags + 2, n_times)] - start[:, 0]).max()))
    n_floats = params.n_states * 3 * ((n_lags + 1) * n_cells) ** 2 + WIDTH * most**2
    require_memory(8.0 * n_floats, _RUNNING)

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


def _n_nodes(n_cells: int) -> int:
    """Count those of a random precision, which more cells can tell more sharply."""
    return min(round(7 * math.sqrt(1 + n_cells / 2)), _MOST_NODES)


def _options(partial: Evaluation) -> Options:
    """Return each family's normal components, or the nodes of a rule for its random precision.

    The nodes follow the precision's law given the scored cells. So an occasion without a gap in its
    window has its exact density.
    """
    params, parts = partial.params, components.components_of(partial.params)
    distance = np.concatenate([found.distance for _, found in partial.densities()])
    distance = distance.reshape(*partial.y.shape[:2], -1)[..., parts.state]
    n_scored, (n_rows, n_cols) = count_cells(partial.y)[..., None], partial.y.shape[2:]
    factor, law = components.spread_given(parts, distance, n_scored)
    of_rows, of_cols = (np.linalg.slogdet(params[n]).logabsdet for n in ("row_cov", "col_cov"))
    log_weight = components.log_joint(parts, distance, n_scored)
    log_weight -= (n_cols * of_rows + n_rows * of_cols)[parts.state] / 2

    nodes, log_shares = law.precision_nodes(_n_nodes(n_rows * n_cols))
    precision = nodes / np.broadcast_to(factor, distance.shape)[..., None]
    log_weight = log_weight[..., None] + log_shares + precision * distance[..., None] / 2
    log_weight += (n_rows * n_cols - n_scored[..., None]) / 2 * np.log(precision)
    by_kind = (*distance.shape[:2], -1, params.n_states, precision.shape[-1])
    shape = (*distance.shape[:2], params.n_states, -1)
    precision, log_weight = (
        x.reshape(by_kind).swapaxes(2, 3).reshape(shape) for x in (precision, log_weight)
    )
    log_weight = log_weight + partial.with_known(np.zeros(log_weight.shape[:3]))[..., None]
    with np.errstate(divide="ignore"):
        log_chain = [np.log(probs) for probs in partial.chain_of()]
    return Options(np.ascontiguousarray(precision), np.ascontiguousarray(log_weight), *log_chain)
