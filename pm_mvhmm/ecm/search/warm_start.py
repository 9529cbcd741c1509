"""ECM from the user's own parameters.

These are often an earlier fit's, and maximum likelihood leaves some on a bound: a first state or a
transition that never occurred, or a heavy-tailed state without outliers. ECM seldom leaves such a
bound, whatever the new data say. So a start that lies on one is also run from inside it.
"""

import numpy as np

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.estimate import Settings
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.search.optima import ModelRecord
from pm_mvhmm.ecm.search.plan import SHORTFALL, Performer, SearchState
from pm_mvhmm.ecm.search.split_merge import loosened
from pm_mvhmm.ecm.search.tasks import Task
from pm_mvhmm.model.families import FAMILIES
from pm_mvhmm.model.parameters import Model, Parameters
from pm_mvhmm.support.messages import warn

_ON_THE_BOUND = 1e-3  # this near to it
_WORTH_A_WARNING = 2.0  # Allowing a transition that never occurs can gain less by chance.


def run_from(
    problem: Problem, model: Model, init: Parameters, settings: Settings, perform: Performer
) -> SearchState:
    """Run `model` from `init`. A zero in its `transition` may be meant, so that holds."""
    start = vectors.from_parameters(problem, init, model.emission, model.terms)
    tasks = [Task(model, exact=(start,))]
    if settings.tol > 0 and (inside := off_the_bounds(problem, model, start)) is not None:
        tasks.append(Task(model, exact=(inside,)))
    records = [ModelRecord() for _ in tasks]
    for record, outcome in zip(records, perform("Fitting", tasks), strict=True):
        record.add(problem, outcome)
    given, freed = records[0], records[-1]
    if not freed.objective > given.objective + SHORTFALL:
        return {model: given}
    if init["transition"].all() or problem.prior.chain.each > 0:  # That prior leaves no zeros.
        return {model: freed}
    if given.best and freed.objective > given.objective + _WORTH_A_WARNING:
        warn(
            "`init` has zeros in `transition`, and they hold. With every first state and move "
            f"allowed, the objective is {freed.objective - given.objective:.1f} higher. If the "
            "zeros only come from an earlier fit, replace them by 1e-12, or fit without `init`."
        )
    return {model: given}


def off_the_bounds(problem: Problem, model: Model, start: np.ndarray) -> np.ndarray | None:
    """Return a vector near `start` from which ECM can go any way; None if `start` is one."""
    params, family = vectors.view(problem, start.copy(), model.n_states), FAMILIES[model.emission]
    is_normal = np.zeros(model.n_states, bool)
    for parameter, values in zip(family.parameters, params.family.T, strict=False):
        is_normal |= parameter.is_nearly_normal(values)
    params.family[is_normal] = family.packed({}, 1)
    has_a_zero = min(params.initial.min(), params.transition.min()) < _ON_THE_BOUND
    return loosened(params) if has_a_zero or is_normal.any() else None
