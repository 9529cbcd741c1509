"""ECM from the user's own parameters.

These are often an earlier fit's, and maximum likelihood leaves some on a bound: a first state or a
move that never occurred, or a heavy-tailed state without outliers. ECM seldom leaves such a bound,
whatever the new data say. So a start that lies on one is also run from inside it.
"""

import numpy as np

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.estimate import Model, Settings
from pm_mvhmm.ecm.moves import loosened
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.search import SHORTFALL, Performer, Standings
from pm_mvhmm.ecm.standings import Standing
from pm_mvhmm.ecm.tasks import Task
from pm_mvhmm.messages import warn
from pm_mvhmm.parameters import ParameterArrays

_ON_THE_BOUND = 1e-3  # this near to it
_NO_INFLATION = 1.1
_NEARLY_NORMAL_NU = 30.0
_WORTH_A_WARNING = 2.0  # Allowing a move that never occurs can gain less than this by chance.


def run_from(
    problem: Problem, model: Model, init: ParameterArrays, settings: Settings, perform: Performer
) -> Standings:
    """Run `model` from `init`. A zero in its `transition` may be meant, so that holds."""
    start = vectors.from_parameters(problem, init, model.emission)
    tasks = [Task(model, exact=(start,))]
    if settings.tol > 0 and (inside := _off_the_bounds(problem, model, start)) is not None:
        tasks.append(Task(model, exact=(inside,)))
    standings = [Standing() for _ in tasks]
    for standing, outcome in zip(standings, perform("Fitting", tasks), strict=True):
        standing.record(problem, outcome)
    given, freed = standings[0], standings[-1]
    if not freed.objective > given.objective + SHORTFALL:
        return {model: given}
    if init.transition.all() or problem.prior.moves > 0:  # Such a prior allows every move.
        return {model: freed}
    if given.best and freed.objective > given.objective + _WORTH_A_WARNING:
        warn(
            "`init` has zeros in `transition`, and they hold. With every first state and move "
            f"allowed, the objective is {freed.objective - given.objective:.1f} higher. If the "
            "zeros only come from an earlier fit, replace them by 1e-12, or fit without `init`."
        )
    return {model: given}


def _off_the_bounds(problem: Problem, model: Model, start: np.ndarray) -> np.ndarray | None:
    """Return a vector near `start` from which ECM can go any way; None if `start` is one."""
    vector = start.copy()
    params = vectors.view(problem, vector, model.n_states)
    is_normal = _is_nearly_normal(model.emission, params.tail)
    params.tail[is_normal] = vectors.STARTING_TAILS[model.emission]
    rules_out_a_move = min(params.initial.min(), params.transition.min()) < _ON_THE_BOUND
    return loosened(vector, params) if rules_out_a_move or is_normal.any() else None


def _is_nearly_normal(emission: str, tail: np.ndarray) -> np.ndarray:
    """Mark the states of a heavy-tailed family that make no use of their (state, 2) `tail`."""
    if emission == "contaminated":
        return (tail[:, 0] > 1 - _ON_THE_BOUND) | (tail[:, 1] < _NO_INFLATION)
    return (tail[:, 0] > _NEARLY_NORMAL_NU) & (emission == "t")
