"""One replicate: a new panel like the fitted one, and the model refitted to it.

It depends on the fit, the seed and its number alone, so replicates may run anywhere, in any order.
"""

from dataclasses import replace
from typing import Final, NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.estimate import FAILED, SEPARATED, Settings
from pm_mvhmm.ecm.problem import Problem, prepare
from pm_mvhmm.ecm.refit import refit, to_convergence
from pm_mvhmm.model.parameters import Model, Parameters
from pm_mvhmm.model.priors import scale_prior
from pm_mvhmm.model.simulation import redraw
from pm_mvhmm.model.specification import require_estimable
from pm_mvhmm.model.zeros import Zeros
from pm_mvhmm.panel.design import Regressors
from pm_mvhmm.panel.dims import COL, PANEL_DIMS, ROW
from pm_mvhmm.results.evaluation import count_cells
from pm_mvhmm.results.record import FitRecord
from pm_mvhmm.support.messages import show
from pm_mvhmm.support.underflow import ignores_underflow

UNITS: Final = "units"
PARAMETRIC: Final = "parametric"


class Original(NamedTuple):
    """What the replicates of one bootstrap share. It has only the units with a scored cell."""

    kind: str
    values: np.ndarray  # (unit, time, row, col) with the times that are conditioned on
    scored: xr.DataArray  # with labels only for its rows and columns
    regressors: Regressors
    model: Model
    params: Parameters
    zeros: Zeros  # as in `Estimate`
    settings: Settings  # of the refits, with the bootstrap's seed
    interrupt: np.ndarray  # (1,) set it to end all runs

    @classmethod
    def of(cls, fit: FitRecord, kind: str, seed: int) -> "Original":
        """Gather it from `fit`. Every replicate keeps that one's centres and its prior."""
        (scored, regressors), settings = fit._scored, to_convergence(fit._settings)
        units = np.flatnonzero(count_cells(scored).any(axis=1))
        labels = {dim: (dim, list(map(str, scored.get_index(dim)))) for dim in (ROW, COL)}
        prior = settings.prior and scale_prior(settings.prior, scored)
        return cls(
            kind,
            fit._y.to_numpy()[units],
            xr.DataArray(scored.to_numpy()[units], labels, PANEL_DIMS),
            regressors.of_units(units),
            fit._estimate.model,
            fit._arrays,
            fit._estimate.zeros,
            replace(settings, prior=prior, random_seed=seed),
            np.zeros(1, np.bool_),
        )

    def problem(self, y: xr.DataArray, regressors: Regressors) -> Problem:
        """Lay out a panel like this one for ECM."""
        problem = prepare(y, self.settings.prior, None, regressors, [self.model])
        return replace(problem, interrupt=self.interrupt)


class Replicate(NamedTuple):
    """What came of one. Its states are not yet matched to the fit's."""

    status: str  # as in `Estimate`
    reason: str
    params: Parameters | None = None  # None if it failed, or is degenerate
    n_iter: int = 0


@ignores_underflow
def replicate(original: Original, number: int) -> Replicate:
    """Draw the panel of this `number`, and refit it."""
    model, settings = original.model, original.settings
    try:
        y, regressors = _draw_panel(
            original, np.random.default_rng([settings.random_seed or 0, number])
        )
        _require_every_cell(y)
        require_estimable(y, regressors, settings.design, model.terms)
        problem = original.problem(y, regressors)
    except ValueError as refusal:  # `fit` would refuse this panel too. The user is told how often.
        return Replicate(FAILED, str(refusal))
    run = refit(problem, model, original.params, original.zeros, settings)
    if not (run.is_sound or run.status == SEPARATED):
        return Replicate(run.status, run.reason)
    params = vectors.to_parameters(
        problem, vectors.view(problem, run.vector, model.n_states), model
    )
    return Replicate(run.status, run.reason, params, len(run.trace))


def _draw_panel(original: Original, rng: np.random.Generator) -> tuple[xr.DataArray, Regressors]:
    scored, regressors = original.scored.to_numpy(), original.regressors
    if original.kind == UNITS:
        units = rng.integers(len(scored), size=len(scored))
        scored, regressors = scored[units], regressors.of_units(units)
    else:
        given = original.settings.design, original.values, ~np.isnan(scored), regressors
        scored, regressors = redraw(original.params, *given, rng)
    return original.scored.copy(deep=False, data=scored), regressors


def _require_every_cell(y: xr.DataArray) -> None:
    if len(never := np.argwhere(np.isnan(y.to_numpy()).all(axis=(0, 1)))):
        row, col = (y.get_index(dim)[at] for dim, at in zip((ROW, COL), never[0], strict=True))
        raise ValueError(
            f"No unit that was drawn has the cell at row {show(row)}, col {show(col)}."
        )
