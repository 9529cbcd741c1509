"""What users should be told about a bootstrap before they rely on its intervals."""

import re
from collections import Counter
from typing import Final

import numpy as np

from pm_mvhmm.ecm.estimate import DEGENERATE, MAX_ITER
from pm_mvhmm.panel.dims import UNIT
from pm_mvhmm.results.evaluation import count_cells
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.intervals.evidence import Evidence
from pm_mvhmm.results.resampling.replicate import Replicate
from pm_mvhmm.support.messages import counted, show_some, warn

_FEW: Final = 5  # units. With fewer, Student's quantile is over 1.6 times the normal's.
_MANY: Final = 0.025  # of the replicates: enough to fill one tail of a 95% interval
_MOST_REASONS: Final = 3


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


def report_failures(replicates: list[Replicate]) -> None:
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
    if len(failed) == len(replicates):
        raise ValueError(f"{count} failed, so there are no draws. {cause} Try {remedy}.")
    effect = f" The rest are the tamer ones, so the intervals may be too narrow: try {remedy}."
    is_many = len(failed) > _MANY * len(replicates)
    warn(f"{count} failed, and are left out of the draws. {cause}{effect if is_many else ''}")


def warn_about_refits(kept: list[Replicate], is_unclear: np.ndarray) -> None:
    """Say if many draws are doubtful. `is_unclear` is (draw, state), as from `matched`."""
    many, of_all = _MANY * len(kept), f"of {len(kept):,} replicates"
    if (count := int(is_unclear.any(axis=1).sum())) > 2 * many:
        states = np.flatnonzero(is_unclear.sum(axis=0) >= is_unclear.sum(axis=0).max() / 2)
        warn(
            f"The states are too alike to match in {count:,} {of_all}, most often at state "
            f"{show_some(states.tolist())}. The intervals there mix different states, though "
            "forecasts are not affected. Try fewer states."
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
