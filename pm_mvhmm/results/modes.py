"""The modes that a posterior's chains reached, found by climbing from their draws with ECM."""

from typing import Final

import numpy as np
import xarray as xr

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.estimate import DEFAULT_MAX_ITER, DEFAULT_TOL
from pm_mvhmm.ecm.problem import prepare
from pm_mvhmm.ecm.run import Run, Runner
from pm_mvhmm.ecm.search.grid import simplest
from pm_mvhmm.ecm.search.tasks import SAME_OPTIMUM
from pm_mvhmm.model.parameters import OFFSET, Parameters
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.results.averages import average_of
from pm_mvhmm.results.draws import matched_draws, thinned
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.matching import matched, some_regressors, stacked
from pm_mvhmm.support.messages import warn

MODE: Final = "mode"

_MOST_CLIMBS: Final = 200
_MOST_NAMED: Final = 4


def find_modes(fit: Fitted, posterior: xr.Dataset, start: Parameters, prior: Prior) -> xr.Dataset:
    """Return each mode's parameters, its `log_posterior`, and its `share` of the draws.

    The first is the one at the chains' `start`, and the others follow by their shares. Any offset
    is held at its posterior mean.
    """
    draws = thinned(matched_draws(fit, posterior, fit.scored), _MOST_CLIMBS)
    offset = average_of(draws).varying.get(OFFSET, np.zeros((1, 1, 1, 1)))
    problem = prepare(fit.scored - offset, prior, None, fit.regressors, [fit.model])
    runner = Runner(problem, simplest(fit.model, problem.shape))

    def climb(params: Parameters) -> Run:
        return runner.run(vectors.from_parameters(problem, params), DEFAULT_TOL, DEFAULT_MAX_ITER)

    peaks = [climb(start.updated({"mean": start["mean"] - offset.mean(axis=(0, 1))}))]
    counts = [0]
    for run in (run for run in map(climb, draws) if run.is_sound):
        gaps = [abs(run.objective - peak.objective) for peak in peaks]
        if min(gaps) > SAME_OPTIMUM:
            peaks.append(run)
            counts.append(1)
        else:
            counts[np.argmin(gaps)] += 1
    order = [0, *sorted(range(1, len(peaks)), key=lambda at: -counts[at])]
    found = [vectors.to_parameters(problem, peaks[at].vector, fit.model) for at in order]
    values = stacked(matched(found, fit.params, some_regressors(fit.evaluate()))[0])
    variables = {
        "log_posterior": (MODE, [peaks[at].objective + problem.log_jacobian for at in order]),
        "share": (MODE, np.take(counts, order) / len(draws)),
        **{p.name: ((MODE, *p.dims), values[p.name]) for p in fit.model.parameters},
    }
    coords = fit.labelled_params().coords
    return xr.Dataset(variables, coords).assign_coords({MODE: np.arange(len(order))})


def warn_of_other_modes(modes: xr.Dataset, is_own_model: bool) -> None:
    """Report the `modes`, if there are several."""
    heights, shares = modes["log_posterior"].to_numpy(), modes["share"].to_numpy()
    if len(shares) == 1:
        return
    parts = [f"the fit's own holds {shares[0]:.0%} of the draws"]
    for height, share in zip(heights[1:_MOST_NAMED] - heights[0], shares[1:], strict=False):
        side = "higher" if height > 0 else "lower"
        parts.append(f"one whose log-posterior is {abs(height):.1f} {side} holds {share:.1%}")
    if len(rest := shares[_MOST_NAMED:]):
        parts.append(f"{len(rest)} more hold {rest.sum():.1%}")
    whose = " of the fit's model, given any offset" if is_own_model else ""
    warn(
        f"The chains mix poorly, and reached {len(shares)} modes{whose}: {'; '.join(parts)}. "
        "Summaries mix these modes, in shares that are only rough. The group `modes` holds their "
        "parameters: compare them, and draw longer chains or fit fewer states."
    )
