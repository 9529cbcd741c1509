"""The way into a search: a panel, models and settings in, estimates out."""

import hashlib
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr
from rich.progress import Progress

from pm_mvhmm.compiled.lanes import WIDTH
from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.chunks.sums import Passes
from pm_mvhmm.ecm.chunks.whole import WholePanel
from pm_mvhmm.ecm.degeneracy.rules import reason_infeasible
from pm_mvhmm.ecm.estimate import Estimate, Settings
from pm_mvhmm.ecm.execution.checkpoint import Checkpoint
from pm_mvhmm.ecm.execution.progress import progress_bar
from pm_mvhmm.ecm.execution.rounds import Rounds
from pm_mvhmm.ecm.execution.workers import Resources, open_workers
from pm_mvhmm.ecm.problem import Problem, prepare
from pm_mvhmm.ecm.regressors import n_coefficients
from pm_mvhmm.ecm.run import diagnose, link_parts
from pm_mvhmm.ecm.search.final_estimates import final_estimates
from pm_mvhmm.ecm.search.grid import Grid, simplest
from pm_mvhmm.ecm.search.plan import (
    SearchState,
    carried_over,
    paper_search,
    restore_order,
    thorough_search,
)
from pm_mvhmm.ecm.search.warm_start import run_from
from pm_mvhmm.model.classes.part import Classes
from pm_mvhmm.model.design import Regressors
from pm_mvhmm.model.parameters import Model, Parameters
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.model.survey import Survey
from pm_mvhmm.model.term_set import Terms
from pm_mvhmm.model.zeros import Zeros
from pm_mvhmm.panel.marks import marks_of
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import counted

_FLOAT = 8  # bytes
_PANEL_COPIES = 4  # that exist at once, while it is standardised and packed
_PARAMETER_COPIES = 40  # one for each start of a task


def estimate_models(
    y: xr.DataArray,
    regressors: Regressors,
    models: list[Model],
    settings: Settings,
    resources: Resources,
    criterion: str = "bic",
    init: Parameters | None = None,
    zeros: Zeros | None = None,
    survey: Survey | None = None,
) -> tuple[list[Estimate], Settings]:
    """Fit each of `models` to the scored panel `y`. Also return the settings, with their seed.

    A start, `init`, replaces the search, and may have `zeros` that hold. With the `survey` of a
    chunked panel, `y` is its sample, on which the search runs.
    """
    require_room(y, regressors, models, resources)
    with ExitStack() as stack:
        checkpoint = None
        if resources.checkpoint:
            checkpoint = stack.enter_context(closing(Checkpoint(resources.checkpoint)))
        if settings.random_seed is None and init is None:
            settings = replace(settings, random_seed=_new_seed(checkpoint))
        is_thorough = settings.search == "thorough"
        pilot_seed = settings.random_seed if is_thorough else None
        problem = prepare(y, settings.prior, pilot_seed, regressors, models)
        if checkpoint:
            description = _description(y, models, settings, criterion)
            checkpoint.begin(description | _digests(y, regressors, settings.design.terms))

        distinct = list(dict.fromkeys(simplest(model, problem.shape) for model in models))
        feasible = [model for model in distinct if not reason_infeasible(problem, model)]
        compile_parts(problem, feasible)
        progress = stack.enter_context(progress_bar(resources.progressbar, delay=resources.delay))
        workers = stack.enter_context(open_workers(problem, resources))
        rounds = Rounds(workers, settings, checkpoint, progress)
        whole = survey and _whole_panel(survey, problem, settings, models, resources, progress)
        records: SearchState = {}
        final = whole.problem if whole else problem
        if feasible and init is not None:
            perform = partial(whole.perform, settings) if whole else rounds.perform
            records = run_from(final, feasible[0], init, bool(zeros), settings, perform)
        elif feasible and is_thorough:
            records = thorough_search(problem, feasible, rounds.perform, criterion)
        elif feasible:
            records = paper_search(problem, feasible, rounds.perform)
        if whole and init is None:
            once = partial(whole.perform, replace(settings, search="init"))
            records = carried_over(whole.problem, records, once)
            if is_thorough and settings.prior is None:
                grid = Grid(records, problem.shape)
                restore_order(whole.problem, grid, records, partial(whole.perform, settings))
        rounds.finish(len(models))

    found = final_estimates(y, final, distinct, records, settings, zeros or {})
    return [found[simplest(m, problem.shape)].as_of(m) for m in models], settings


def _whole_panel(
    survey: Survey,
    problem: Problem,
    settings: Settings,
    models: list[Model],
    resources: Resources,
    progress: Progress | None,
) -> WholePanel:
    largest = max(models, key=lambda model: model.n_states * model.classes.size)
    n_entries = problem.centre.size + len(problem.regressors) + len(problem.indicators.off)
    require_memory(
        _FLOAT * _PANEL_COPIES * largest.n_states * largest.classes.size * n_entries**2,
        "The sums of one chunk",
        "Try fewer states, lags or covariates.",
    )
    most = largest._replace(n_states=max(model.n_states for model in models))
    passes = Passes(survey, problem, settings.design, most, resources.scheduling)
    return WholePanel(survey, problem, passes, progress)


def _new_seed(checkpoint: Checkpoint | None) -> int:
    stored = checkpoint.description() if checkpoint else {}
    return stored.get("random_seed", int(np.random.default_rng().integers(2**32)))


def compile_parts(problem: Problem, models: list[Model]) -> None:
    """Compile what the runs need here, and not on a worker, where Ctrl-C could not reach it."""
    for model in models:
        link_parts(problem, model)
        _compile_loop(model.emission, model.classes.resized(2) if model.classes else model.classes)


@cache
def _compile_loop(emission: str, classes: Classes) -> None:
    problem = prepare(xr.DataArray(np.arange(2.0).reshape(2, 1, 1, 1)), None)
    model = Model(1, "EII-II", emission, classes=classes)
    link_parts(problem, model)
    _ = diagnose(problem, model, vectors.blank(problem, model).vector).spread


def require_room(
    y: xr.DataArray, regressors: Regressors, models: list[Model], resources: Resources
) -> None:
    """Refuse to fit `models` where the memory would run out."""
    (n_units, n_times, n_rows, n_cols), n_states = y.shape, max(m.n_states for m in models)
    n_cells, n_missing = n_rows * n_cols, np.isnan(y.to_numpy()).sum(axis=(2, 3))
    n_parameters = n_states + n_rows**2 + n_cols**2 + n_cells
    by_state = 4 * n_units * n_times + _PARAMETER_COPIES * n_parameters
    by_state += int(n_missing[n_missing < n_cells].sum())
    n_series = sum(values[0, 0].size for own in regressors.of_mean.values() for values in own)
    if n_series:  # A table of means, the moments, and the normal equations.
        n_slopes = max(n_coefficients(model, y.shape[2:]) for model in models)
        by_state += y.size + 5 * (n_cells + n_series) ** 2 + n_slopes**2
    if n_moves := regressors.transition.size:  # Their weights, and one block's matrices.
        by_state += n_moves + 2 * n_states * min(n_units, WIDTH) * regressors.transition.shape[1]
    n_runs = resources.n_threads if resources.executor is None else 0
    require_memory(
        _FLOAT
        * (
            _PANEL_COPIES * (y.size + n_units * n_times * n_series + n_moves)
            + n_runs * n_states * by_state
        ),
        f"Fitting {counted(n_states, 'state')} to a panel of shape {y.shape} "
        f"with n_jobs={n_runs or 1}",
        "Try fewer jobs, fewer states, or a part of the units.",
    )


def _description(
    y: xr.DataArray, models: list[Model], settings: Settings, criterion: str
) -> dict[str, Any]:
    """Return all that a search's outcomes depend on."""
    values = np.nan_to_num(y.to_numpy(), nan=np.inf)  # NaN has many bit patterns.
    return {
        "data": [y.shape, _digest(values)],
        "models": [[m.n_states, m.structure, m.emission, repr(m)] for m in models],
        "prior settings": _prior(settings.prior),
        "search": settings.search,
        "criterion": criterion,
        "tol": settings.tol,
        "max_iter": settings.max_iter,
        "random_seed": settings.random_seed,
    }


def _prior(prior: Prior | None) -> dict[str, Any] | None:
    """Return what the user changed, which stays the same when a release adds a field."""
    if prior is None:
        return None
    fields = {name: np.asarray(value).tolist() for name, value in vars(prior).items()}
    return {name: value for name, value in fields.items() if value != getattr(Prior, name)}


def _digests(y: xr.DataArray, regressors: Regressors, terms: Terms) -> dict[str, Any]:
    """Return what else they depend on, under the names that a refusal gives them."""
    found = {
        "covariates": regressors.series(terms.exogenous),
        "first times": regressors.series(Terms.of([terms.past])),
        "covariates on the chain": [regressors.of_term(term) for term in terms.of_chain],
        "weights or known states": [mark.to_numpy() for mark in marks_of(y).values()],
    }
    return {name: list(map(_digest, arrays)) for name, arrays in found.items() if arrays}


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()
