"""What users should be told about a bootstrap before they rely on its intervals."""

import re
from collections import Counter
from typing import Final

import numpy as np

from pm_mvhmm.ecm.estimate import DEGENERATE, MAX_ITER
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.record import FitRecord
from pm_mvhmm.results.resampling.replicate import UNITS, Replicate
from pm_mvhmm.support.messages import counted, show_some, warn

# Under this, a 95% interval for even a normal mean covers less than 92% of the time.
_LEAST_UNITS: Final = 20
_LEAST_UNITS_IN_A_STATE: Final = 5
_MANY: Final = 0.025  # of the replicates: enough to fill one tail of a 95% interval
_MOST_REASONS: Final = 3

_PARAMETRIC: Final = 'bootstrap(fit, kind="parametric")'


def warn_about_fit(fit: FitRecord) -> None:
    """Say if the estimate is not one that its refits would scatter around."""
    if fit.status == DEGENERATE:
        warn(f"The fit is degenerate, so its intervals mean little. {fit.reason}")
    elif fit.status == MAX_ITER:
        warn(
            "The fit did not converge, but its refits are run until they do. So the intervals may "
            "not be centred on it. Continue it with init=fit.params."
        )
    if fit.n_states > 1 and not count_cells(fit._scored[0])[:, 1:].any():
        warn(
            "No unit is scored after the first time, so the panel says nothing of `transition`. "
            "Its draws all repeat one value: ignore its intervals."
        )


def warn_of_few_units(model: Evaluation) -> None:
    """Say if the panel, or a state, has too few units for their variation to be seen."""
    remedy = f"Use {_PARAMETRIC}, which trusts the model instead."
    if (n_units := len(model.y)) < _LEAST_UNITS:
        effect = "have no width" if n_units == 1 else "be too narrow"
        warn(
            f"With {counted(n_units, 'unit')}, there are too few units to resample: the intervals "
            f"will {effect}. {remedy}"
        )
        return
    visits = model.smooth()[1].sum(axis=1, where=count_cells(model.y)[..., None] > 0)
    # Kish's effective number, which discounts the units that only pass through a state.
    squares = (visits**2).sum(axis=0)
    sizes = np.divide(
        visits.sum(axis=0) ** 2, squares, out=np.zeros_like(squares), where=squares > 0
    )
    if sizes.min() < _LEAST_UNITS_IN_A_STATE:
        warn(
            f"State {sizes.argmin()} rests on about {counted(round(sizes.min()), 'unit')}, which "
            f"is too few to resample: its intervals are unreliable. {remedy} Or fit fewer states."
        )


def describe_failures(replicates: list[Replicate]) -> str:
    """Give the commonest reasons for which replicates have no estimate, with their counts."""
    reasons = [each.reason for each in replicates if each.params is None]
    # Reasons that differ only in their figures are one, and the first stands for them all.
    kinds = [re.sub(r"\d[\d.e+-]*", "", reason) for reason in reasons]
    commonest = Counter(kinds).most_common(_MOST_REASONS)
    return " ".join(f"{n:,} like this: {reasons[kinds.index(kind)]}" for kind, n in commonest)


def report_failures(replicates: list[Replicate], kind: str) -> None:
    """Say how many replicates have no estimate, and why. It is an error if none has one."""
    n_failed = sum(each.params is None for each in replicates)
    count = f"{n_failed:,} of {len(replicates):,} replicates"
    reasons = describe_failures(replicates)
    remedy = _remedy(kind, "prior=Prior(), a simpler structure or fewer states")
    if n_failed == len(replicates):
        raise ValueError(f"{count} failed, so there are no draws. {reasons} {remedy}")
    if n_failed:
        is_many = n_failed > _MANY * len(replicates)
        effect = f" The rest are the tamer ones, so the intervals may be too narrow. {remedy}"
        warn(f"{count} failed, and are left out of the draws. {reasons}{effect * is_many}")


def warn_about_refits(kept: list[Replicate], is_unclear: np.ndarray, kind: str) -> None:
    """Say if many draws are doubtful. `is_unclear` is (draw, state), as from `matched`."""
    many, of_all = _MANY * len(kept), f"of {len(kept):,} replicates"
    if (count := int(is_unclear.any(axis=1).sum())) > 2 * many:
        states = np.flatnonzero(is_unclear.sum(axis=0) >= is_unclear.sum(axis=0).max() / 2)
        warn(
            f"The states are too alike to match in {count:,} {of_all}, most often at state "
            f"{show_some(states.tolist())}. The intervals there mix different states, though "
            f"forecasts are not affected. {_remedy(kind, 'fewer states')}"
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


def _remedy(kind: str, in_the_fit: str) -> str:
    return f"Try {in_the_fit}{f', or {_PARAMETRIC}' * (kind == UNITS)}."
