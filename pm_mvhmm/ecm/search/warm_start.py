"""ECM from the user's own parameters.

These are often an earlier fit's, and maximum likelihood leaves some on a bound: a first state or a
transition that never occurred, or a heavy-tailed state without outliers. ECM seldom leaves such a
bound, whatever the new data say. So a start that lies on one is also run from inside it.
"""

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.estimate import Settings
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.search.optima import ModelRecord
from pm_mvhmm.ecm.search.plan import SHORTFALL, Performer, SearchState
from pm_mvhmm.ecm.search.split_merge import off_the_bounds
from pm_mvhmm.ecm.search.tasks import Task
from pm_mvhmm.model.parameters import Model, Parameters
from pm_mvhmm.support.messages import warn

_WORTH_A_WARNING = 2.0  # Allowing a transition that never occurs can gain less by chance.


def run_from(
    problem: Problem,
    model: Model,
    init: Parameters,
    holds_zeros: bool,
    settings: Settings,
    perform: Performer,
) -> SearchState:
    """Run `model` from `init`. Unless it `holds_zeros`, its chain may leave them."""
    start = vectors.from_parameters(problem, init)
    tasks = [Task(model, exact=(start,))]
    if settings.tol > 0 and (inside := off_the_bounds(problem, model, start)) is not None:
        tasks.append(Task(model, exact=(inside,)))
    records = [ModelRecord() for _ in tasks]
    for record, outcome in zip(records, perform("Fitting", tasks), strict=True):
        record.add(problem, outcome)
    given, freed = records[0], records[-1]
    if not freed.objective > given.objective + SHORTFALL:
        return {model: given}
    if not holds_zeros:
        return {model: freed}
    if given.best and freed.objective > given.objective + _WORTH_A_WARNING:
        warn(
            "`init` has zeros in `transition`, and they hold. With every first state and move "
            f"allowed, the objective is {freed.objective - given.objective:.1f} higher. If the "
            "zeros are not meant, replace them by 1e-12, or fit without `init`."
        )
    return {model: given}
