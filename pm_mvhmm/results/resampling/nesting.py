"""Whether one fit's model lies within another's, on the same data."""

import numpy as np

from pm_mvhmm.ecm.estimate import DEGENERATE, MAX_ITER
from pm_mvhmm.ecm.search.plan import SHORTFALL
from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.numbering import is_nested
from pm_mvhmm.panel import marks
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.support.messages import name_place

_ROUNDING = 1e-9  # relative


def require_nested(smaller: Fitted, larger: Fitted) -> None:
    """Refuse two fits whose likelihoods cannot be compared by a test."""
    for name, fit in (("smaller", smaller), ("larger", larger)):
        if fault := _fault_of(fit):
            raise ValueError(f"The test compares maximum likelihoods, but `{name}` {fault}")
    if difference := _difference_in_data(smaller, larger):
        raise ValueError(f"The two fits are not on the same cells: {difference}.")
    if excess := _excess(smaller, larger):
        raise ValueError(
            f"The models are not nested, with `smaller` inside `larger`: {excess}. Compare them by "
            "BIC instead."
        )
    inner, outer = smaller.model.terms, larger.model.terms
    if unlike := [t for t in outer if t not in inner and (inner.named(t.name) or t is outer.past)]:
        raise ValueError(
            f"The test cannot compare fits that differ in `{unlike[0].name}`. Compare them by BIC, "
            "or look at the slopes' intervals in `summary`."
        )


def observed_statistic(smaller: Fitted, larger: Fitted) -> float:
    """Return twice the gain in log-likelihood."""
    if (gain := larger.estimate.log_likelihood - smaller.estimate.log_likelihood) < -SHORTFALL:
        raise ValueError(
            f"`larger` scores {-gain:.3g} under `smaller`, which it contains, so it is not at its "
            "maximum. Fit it again with the thorough search, or with another `random_seed`."
        )
    return float(2 * max(gain, 0))


def _fault_of(fit: Fitted) -> str:
    if fit.settings.prior is not None:
        return "has a prior. Fit it without."
    if fit.estimate.status == DEGENERATE:
        return f"is degenerate. {fit.estimate.reason}"
    if fit.estimate.status == MAX_ITER:
        return "did not converge. Fit it with a larger `max_iter`."
    if fit.estimate.zeros:
        return "holds zeros from its `init`. Forbid those moves with `allowed_moves` instead."
    return ""


def _difference_in_data(smaller: Fitted, larger: Fitted) -> str:
    one, other = smaller.scored, larger.scored
    if one.shape != other.shape:
        return f"they score panels of the shapes {one.shape} and {other.shape}"
    tables = {
        "values": [y.to_numpy() for y in (one, other)],
        "weights": [marks.weights_of(y) for y in (one, other)],
        "known states": [
            np.full(y.shape[:2], marks.UNKNOWN) if (known := marks.known_of(y)) is None else known
            for y in (one, other)
        ],
    }
    for name, (first, second) in tables.items():
        if len(places := np.argwhere(~np.isclose(first, second, _ROUNDING, 0, equal_nan=True))):
            return f"their {name} differ at {name_place(one, places[0])}"
    if smaller.model.constraints.are_repeats != larger.model.constraints.are_repeats:
        return "their weights are of two kinds"
    for term in (term for term in smaller.model.terms if term in larger.model.terms):
        pairs = zip(*(fit.regressors.of_term(term) for fit in (smaller, larger)), strict=False)
        if not all(np.allclose(own, others, _ROUNDING, 0) for own, others in pairs):
            return f"their {term.name} have other values"
    return ""


def _excess(smaller: Fitted, larger: Fitted) -> str:
    """Say what the first model has that the second lacks, if anything."""
    inner, outer, shape = smaller.model, larger.model, smaller.y.shape[2:]
    if inner.n_states > outer.n_states:
        return f"it has {inner.n_states} states, against {outer.n_states}"
    if inner.classes.size > outer.classes.size:
        return f"it has {inner.classes.size} classes, against {outer.classes.size}"
    if lacking := [each for each in inner.classes.effects if each not in outer.classes.effects]:
        return f"only its classes have a {lacking[0]}"
    if inner.emission != outer.emission:
        return f"their families are {inner.emission} and {outer.emission}"
    own, others = (
        parse_structure(model.structure).simplest_equivalent(inner.n_states, *shape)
        for model in (inner, outer)
    )
    if not own.is_nested_in(others):
        return f"{inner.structure} is no case of {outer.structure}"
    if lacking := [term.name for term in inner.terms if not outer.terms.named(term.name)]:
        return f"only it has `{lacking[0]}`"
    if not is_nested(inner.allowed, outer.allowed, inner.constraints.pinned):
        return "it allows a move that the other forbids"
    if not (inner.constraints.is_stationary or inner.n_states == 1):
        is_elsewhere = marks.entries_of(smaller.scored) != marks.entries_of(larger.scored)
        if outer.constraints.is_stationary or is_elsewhere.any():
            starts = inner.constraints.chain_start, outer.constraints.chain_start
            return "chain_start={!r} is no case of {!r}".format(*starts)
    if smaller.n_parameters >= larger.n_parameters:
        return f"it has {smaller.n_parameters} parameters, against {larger.n_parameters}"
    return ""
