"""All the replicates of a bootstrap as one chain of draws, and what users should know of them."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from typing import Any, Final, TypeVar

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.driver import compile_parts, require_room
from pm_mvhmm.ecm.estimate import DEGENERATE, MAX_ITER
from pm_mvhmm.ecm.execution.progress import progress_bar
from pm_mvhmm.ecm.execution.workers import Resources, open_workers
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.panel.dims import DRAW_DIMS, UNIT
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.intervals.evidence import Evidence
from pm_mvhmm.results.matching import matched, some_regressors, stacked, unclear_classes
from pm_mvhmm.results.resampling.replicate import Original, Replicate, replicate
from pm_mvhmm.results.resampling.scheme import PARAMETRIC, UNITS, Scheme
from pm_mvhmm.results.shocks.moves import MoveShock, find_move_shock
from pm_mvhmm.results.shocks.values import find_value_shock
from pm_mvhmm.support.arguments import as_seed
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import counted, show_some, warn
from pm_mvhmm.support.versions import VERSION

_Outcome = TypeVar("_Outcome")

DEFAULT_DRAWS: Final = 1000
_COPIES: Final = 4  # of the draws, that exist at once while they are matched and labelled

_FEW: Final = 5  # units. With fewer, Student's quantile is over 1.6 times the normal's.
_MANY: Final = 0.025  # of the replicates: enough to fill one tail of a 95% interval
_MOST_REASONS: Final = 3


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
    original = Original.of(fit, kind, cluster, seed or 0)
    n_floats = _COPIES * sum(x.size for x in original.params.values()) + len(fit.y)
    require_memory(8.0 * n_draws * n_floats, f"A bootstrap of {n_draws:,} draws", "Ask for fewer.")
    require_room(original.scored, original.regressors, [original.params.model], resources)
    evaluation = Evaluation(original.scored, original.params, original.regressors)
    warn_about_fit(fit)
    scheme, of_moves = Scheme(kind, cluster), None
    evidence = Evidence(fit, scheme)
    if kind == UNITS:
        check_clusters(evidence, original.n_clusters, scheme.noun)
        original, of_moves = _with_shocks(original, evaluation)
        scheme = scheme.with_shocks(original.value_shock, of_moves)
    if bias := evidence.lag_bias:
        warn(bias)

    replicates = perform_replicates(replicate, original, n_draws, resources)
    report_failures(replicates, fit.model)
    kept = {number: each for number, each in enumerate(replicates) if each.params is not None}
    found = [each.params for each in kept.values() if each.params is not None]
    found, is_unclear = matched(found, original.params, some_regressors(evaluation))
    is_class_unclear = unclear_classes(found, original.params)
    warn_about_refits(list(kept.values()), is_unclear, is_class_unclear)
    if of_moves:
        pairs = zip(kept, found, strict=True)
        found = [of_moves.applied_to(params, original.rng(number, 1)) for number, params in pairs]

    stats = {
        "replicate": list(kept),
        "n_iter": [each.n_iter for each in kept.values()],
        "converged": [each.status != MAX_ITER for each in kept.values()],
        "slopes_estimated": [not each.reason for each in kept.values()],
        "clearly_matched": ~is_unclear.any(axis=1) & ~is_class_unclear.any(axis=1),
    }
    attrs = {
        "inference_library": "pm_mvhmm",
        "inference_library_version": VERSION,
        **scheme.attrs(),
        "random_seed": str(seed),  # It may be too large for netCDF's integers.
        "n_replicates": n_draws,
        "n_failed": n_draws - len(kept),
        "failures": describe_failures(replicates),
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


def perform_replicates(
    job: Callable[[Original, int], _Outcome], original: Original, n_draws: int, resources: Resources
) -> list[_Outcome]:
    """Do `job` for the number of each replicate, and show the progress."""
    found: dict[int, _Outcome] = {}
    with progress_bar(resources.progressbar, "replicates") as progress:
        compile_parts(
            original.problem(original.scored, original.regressors), [original.params.model]
        )
        with (
            open_workers(original, resources) as workers,
            closing(workers.perform(job, dict(enumerate(range(n_draws))))) as arrivals,
        ):
            for number, outcome in arrivals:
                found[number] = outcome
                if progress:
                    bar = progress.task_ids[0]
                    progress.update(
                        bar, description="Refitting", completed=len(found), total=n_draws
                    )
    return [found[number] for number in range(n_draws)]


def warn_about_fit(fit: Fitted) -> None:
    """Say if the estimate is not one that its refits would scatter around."""
    if fit.estimate.status == DEGENERATE:
        warn("The fit is degenerate, so its intervals mean little. Its `reason` says what to try.")
    elif fit.estimate.status == MAX_ITER:
        warn(
            "The fit did not converge, so its intervals may be misplaced. "
            "Continue it with init=fit.params."
        )
    if fit.model.n_states > 1 and not count_cells(fit.scored)[:, 1:].any():
        warn(
            "No unit is scored after the first time, so the panel says nothing of `transition`. "
            "Its draws all repeat one value, and its intervals run from 0 to 1."
        )


def check_clusters(evidence: Evidence, n_clusters: int, noun: str) -> None:
    """Say if the panel, or a state, has very few clusters. One alone is an error."""
    remedy = (
        'If check() passes, use kind="parametric", which trusts the model instead.'
        if noun == UNIT
        else "If check(cluster=...) passes, leave `cluster` out."
    )
    if not evidence.of_states(are_alike=True).is_enough.all():
        uneven = ", one of which holds most of the data" if n_clusters > 1 else ""
        raise ValueError(
            f"With {counted(n_clusters, noun)}{uneven}, there are too few {noun}s to resample. "
            f"{remedy}"
        )
    if n_clusters < _FEW:
        warn(f"With {n_clusters} {noun}s to resample, the intervals will be very wide. {remedy}")
        return
    sizes = evidence.of_states(are_alike=False).df + 1  # Units that only pass through count less.
    if sizes.min() < min(_FEW, n_clusters / 2):
        warn(
            f"State {sizes.argmin()} rests on about {counted(round(sizes.min()), noun)}, so some "
            "resamples lack it, and its intervals are unreliable. Fit fewer states."
        )


def describe_failures(replicates: list[Replicate]) -> str:
    """Give the commonest reasons for which replicates have no estimate, with their counts."""
    commonest = _by_kind([each for each in replicates if each.params is None])[:_MOST_REASONS]
    return " ".join(f"{count:,} like this: {first.reason}" for first, count in commonest)


def _by_kind(failed: list[Replicate]) -> list[tuple[Replicate, int]]:
    """List the first of each kind with its count. Reasons that differ only in figures are one."""
    kinds = [re.sub(r"\d[\d.e+-]*", "", each.reason) for each in failed]
    return [(failed[kinds.index(kind)], count) for kind, count in Counter(kinds).most_common()]


def report_failures(replicates: list[Replicate], model: Model) -> None:
    """Say how many replicates have no estimate, and why. It is an error if none has one."""
    if not (failed := [each for each in replicates if each.params is None]):
        return
    count = f"{len(failed):,} of {len(replicates):,} replicates"
    commonest, n_alike = _by_kind(failed)[0]
    cause = f"{n_alike:,} like this: {commonest.reason.split('. ')[0].rstrip('.')}."
    remedy = (
        "prior=Prior(), a simpler structure or fewer states"
        if commonest.status == DEGENERATE
        else "leaving out a row or column that few units have, or any explosive lags"
    )
    if model.classes and commonest.status == DEGENERATE:
        remedy = "fewer classes" + f", {remedy}" * (not commonest.reason.startswith("A class"))
    if len(failed) == len(replicates):
        raise ValueError(f"{count} failed, so there are no draws. {cause} Try {remedy}.")
    effect = f" The rest are the tamer ones, so the intervals may be too narrow: try {remedy}."
    is_many = len(failed) > _MANY * len(replicates)
    warn(f"{count} failed, and are left out of the draws. {cause}{effect if is_many else ''}")


def warn_about_refits(
    kept: list[Replicate], is_unclear: np.ndarray, is_class_unclear: np.ndarray
) -> None:
    """Say if many draws are doubtful. The masks are (draw, state) and (draw, unit_class)."""
    many, of_all = _MANY * len(kept), f"of {len(kept):,} replicates"
    if (count := int(is_unclear.any(axis=1).sum())) > 2 * many:
        states = np.flatnonzero(is_unclear.sum(axis=0) >= is_unclear.sum(axis=0).max() / 2)
        warn(
            f"The states are too alike to match in {count:,} {of_all}, most often at state "
            f"{show_some(states.tolist())}. The intervals there mix different states, though "
            "forecasts are not affected. Try fewer states."
        )
    if (count := int(is_class_unclear.any(axis=1).sum())) > 2 * many:
        warn(
            f"The classes are too alike, or too small, to match in {count:,} {of_all}. Their "
            "intervals mix different classes, though forecasts are not affected. Try fewer classes."
        )
    if (count := sum(each.status == MAX_ITER for each in kept)) > many:
        warn(
            f"{count:,} {of_all} did not converge, and are kept as they stood. Fit with a larger "
            "`max_iter`."
        )
    if (count := sum(bool(each.reason) for each in kept)) > many:
        warn(
            f"In {count:,} {of_all} the chain has slopes that cannot be estimated, since a move is "
            "separated or never occurs. They are kept, so the `se` of such a slope means nothing, "
            "and its interval little. Fit with prior=Prior()."
        )
