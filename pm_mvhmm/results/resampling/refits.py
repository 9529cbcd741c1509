"""All the replicates of a bootstrap, as one chain of draws."""

from contextlib import closing
from typing import Any, Final

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.driver import compile_parts, require_room
from pm_mvhmm.ecm.estimate import MAX_ITER
from pm_mvhmm.ecm.execution.progress import progress_bar
from pm_mvhmm.ecm.execution.resources import Resources
from pm_mvhmm.ecm.execution.workers import open_workers
from pm_mvhmm.panel.dims import DRAW_DIMS
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.intervals.evidence import Evidence
from pm_mvhmm.results.matching import matched, some_regressors, stacked
from pm_mvhmm.results.resampling import advice
from pm_mvhmm.results.resampling.replicate import Original, Replicate, replicate
from pm_mvhmm.results.resampling.scheme import PARAMETRIC, UNITS, Scheme, clusters_of
from pm_mvhmm.results.shocks.moves import MoveShock, find_move_shock
from pm_mvhmm.results.shocks.values import find_value_shock
from pm_mvhmm.support.arguments import as_seed
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import warn
from pm_mvhmm.support.versions import VERSION

DEFAULT_DRAWS: Final = 1000
_COPIES: Final = 4  # of the draws, that exist at once while they are matched and labelled


def bootstrap_groups(
    fit: Fitted,
    n_draws: int,
    kind: str,
    cluster: str | None,
    resources: Resources,
    random_seed: Any,
) -> dict[str, xr.Dataset]:
    """Return the `posterior` and `sample_stats` of a bootstrap, without labels."""
    seed = as_seed(np.random.default_rng() if random_seed is None else random_seed)
    original = Original.of(fit, kind, clusters_of(fit.y, cluster), seed or 0)
    n_floats = _COPIES * sum(x.size for x in original.params.values()) + len(fit.y)
    require_memory(8.0 * n_draws * n_floats, f"A bootstrap of {n_draws:,} draws", "Ask for fewer.")
    require_room(original.scored, original.regressors, [original.params.model], resources)
    evaluation = Evaluation(original.scored, original.params, original.regressors)
    advice.warn_about_fit(fit)
    scheme, of_moves = Scheme(kind, cluster), None
    evidence = Evidence(fit, scheme)
    if kind == UNITS:
        advice.check_clusters(evidence, original.clusters.max() + 1, scheme.noun)
        original, of_moves = _with_shocks(original, evaluation)
        scheme = scheme.with_shocks(original.value_shock, of_moves)
    if bias := evidence.lag_bias:
        warn(bias)

    replicates = _perform(original, n_draws, resources)
    advice.report_failures(replicates)
    kept = {number: each for number, each in enumerate(replicates) if each.params is not None}
    found = [each.params for each in kept.values() if each.params is not None]
    found, is_unclear = matched(found, original.params, some_regressors(evaluation))
    advice.warn_about_refits(list(kept.values()), is_unclear)
    if of_moves:
        pairs = zip(kept, found, strict=True)
        found = [of_moves.applied_to(params, original.rng(number, 1)) for number, params in pairs]

    stats = {
        "replicate": list(kept),
        "n_iter": [each.n_iter for each in kept.values()],
        "converged": [each.status != MAX_ITER for each in kept.values()],
        "slopes_estimated": [not each.reason for each in kept.values()],
        "clearly_matched": ~is_unclear.any(axis=1),
    }
    attrs = {
        "inference_library": "pm_mvhmm",
        "inference_library_version": VERSION,
        **scheme.attrs(),
        "random_seed": str(seed),  # It may be too large for netCDF's integers.
        "n_replicates": n_draws,
        "n_failed": n_draws - len(kept),
        "failures": advice.describe_failures(replicates),
    }
    coords = dict(zip(DRAW_DIMS, ([0], np.arange(len(kept))), strict=True))
    draws = stacked(found)
    posterior = {p.name: ((*DRAW_DIMS, *p.dims), draws[p.name][None]) for p in fit.model.parameters}
    return {
        "posterior": xr.Dataset(posterior, coords, attrs),
        "sample_stats": xr.Dataset({n: (DRAW_DIMS, [x]) for n, x in stats.items()}, coords),
    }


def default_draws(fit: Fitted, random_seed: Any) -> xr.Dataset:
    """Return the posterior of a bootstrap by units, unless there is only one."""
    kind = UNITS if count_cells(fit.scored).any(axis=1).sum() > 1 else PARAMETRIC
    Evidence(fit, Scheme(kind)).require_unbiased_lags()  # before the wait
    if kind == PARAMETRIC:
        warn(
            'One series has no units to resample, so these intervals are of kind="parametric". '
            "They trust the model: see check()."
        )
    groups = bootstrap_groups(fit, DEFAULT_DRAWS, kind, None, Resources.of(), random_seed)
    return groups["posterior"]


def _with_shocks(original: Original, model: Evaluation) -> tuple[Original, MoveShock | None]:
    """Give `original` any common shock to the values, and find any to the moves."""
    clusters = original.clusters
    if common := find_value_shock(model, clusters):
        original = original._replace(value_shock=common)
        # Where the states overlap, that would also pass for moves, and so be counted twice.
        given = np.arange(len(clusters)), model.y.to_numpy(), model.regressors, model.params
        values, regressors = common.added(-common.shock.found, *given)
        model = Evaluation(model.y.copy(data=values), model.params, regressors)
    return original, find_move_shock(model, clusters)


def _perform(original: Original, n_draws: int, resources: Resources) -> list[Replicate]:
    found: dict[int, Replicate] = {}
    with progress_bar(resources.progressbar, "replicates") as progress:
        compile_parts(
            original.problem(original.scored, original.regressors), [original.params.model]
        )
        with (
            open_workers(original, resources) as workers,
            closing(workers.perform(replicate, dict(enumerate(range(n_draws))))) as arrivals,
        ):
            for number, outcome in arrivals:
                found[number] = outcome
                if progress:
                    bar = progress.task_ids[0]
                    progress.update(
                        bar, description="Refitting", completed=len(found), total=n_draws
                    )
    return [found[number] for number in range(n_draws)]
