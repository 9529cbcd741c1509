"""`fit` and `select`: checking what the user asks for, and saying what they should know."""

import math
import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.driver import estimate_models
from pm_mvhmm.ecm.estimate import (
    DEFAULT_MAX_ITER,
    DEFAULT_TOL,
    DEGENERATE,
    FAILED,
    MAX_ITER,
    Criteria,
    Settings,
)
from pm_mvhmm.ecm.execution.workers import Resources
from pm_mvhmm.model.classes.part import Classes
from pm_mvhmm.model.covariance.structures import expand_structures, parse_structure
from pm_mvhmm.model.datasets import as_start
from pm_mvhmm.model.design import Regressors, Specified, specify
from pm_mvhmm.model.families import EMISSIONS
from pm_mvhmm.model.parameters import Model, Parameters
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.model.survey import Survey, specify_chunked
from pm_mvhmm.model.zeros import is_as_estimated, zeros_in
from pm_mvhmm.panel.checks import as_chunked_panel, as_fittable_panel, is_chunked
from pm_mvhmm.results import Fit, Selection
from pm_mvhmm.results.advice import warn_about_estimate, warn_about_ranking, warn_of_memory
from pm_mvhmm.results.fitted import Chunked
from pm_mvhmm.support.arguments import as_seed, one_of, whole_number
from pm_mvhmm.support.messages import warn

_QUIET_SECONDS = 3.0  # A fit shows its progress only after so long.


def fit(
    y: Any,
    n_states: int,
    structure: str = "VVV-VV",
    *,
    emission: str = "normal",
    n_classes: int = 1,
    class_effects: Any = ("level", "scale"),
    lags: int = 0,
    lag_form: str = "cell",
    lag_dims: Any = ("state", "row", "col"),
    covariates: Any = None,
    transition_covariates: Any = None,
    initial_covariates: Any = None,
    allowed_moves: Any = None,
    known_states: str | None = None,
    chain_start: str = "panel",
    weights: str | None = None,
    weight_kind: str = "sampling",
    prior: Prior | None = None,
    search: str = "thorough",
    init: xr.Dataset | None = None,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    n_jobs: int | None = None,
    random_seed: Any = None,
) -> Fit:
    """Fit one matrix-variate hidden Markov model by ECM.

    After a few seconds, it shows its progress on standard error.

    Parameters
    ----------
    y : DataArray or array_like, shape (unit, time, row, col)
        The panel. NaN marks a cell that is missing at random, which is marginalised exactly. One
        that is backed by Dask is not loaded: the search runs on a sample of its units, and the last
        iterations on its chunks.
    n_states : int
        The number of hidden states.
    structure : str
        One of the 98 `STRUCTURES`.
    emission : {"normal", "t", "contaminated"}
        The distribution of a matrix given its state. The last two have heavy tails.
    n_classes : int
        The number of latent classes of units. A unit stays in one for all its times, so classes
        take up lasting differences, and leave the states to describe what changes.
    class_effects : list of str
        What a class changes: ``"level"``, a matrix that is added to every state's mean, and
        ``"scale"``, a factor on every state's covariance.
    lags : int
        How many earlier matrices enter the mean. The first `lags` times are conditioned on.
    lag_form : {"cell", "matrix"}
        ``"cell"`` regresses each cell on its own past. ``"matrix"`` adds A X C′ for each earlier
        matrix X, so that the rows act on each other, and the columns too.
    lag_dims : list of str
        The dims that a lag's slope varies over, in the cell form. With ``["row", "col"]`` the
        states share it, with ``["state"]`` the cells do, and with ``[]`` there is just one.
    covariates : list of str, or dict, optional
        Coordinates of `y`, on any of its dims, each with a slope by state, row and column. A dict
        gives the dims that each one's slope varies over, as in ``{"poverty": ["row", "col"]}``.
        Text and categories become indicators against their first level. A cell whose lags or
        covariates are missing is left out, with a warning.
    transition_covariates : list of str, or dict, optional
        Coordinates of `y`, by unit, time or both, each with an effect on the log-odds of every
        move. The move into a time takes that time's values. In a dict, ``["next_state"]`` gives
        a covariate one effect on entering each state, and ``["state", "next_state"]`` one on every
        move. They may be missing only at the first time, and after a unit's last scored one.
    initial_covariates : list of str, optional
        Coordinates of `y` that act on the log-odds of the first state, read at the first scored
        time.
    allowed_moves : array_like of bool, shape (state, next_state), or {"adjacent", "forward"}
        The moves that can occur. ``"adjacent"`` allows one step up or down, ``"forward"`` any step
        to a higher number, and both allow staying. By default, all.
    known_states : str, optional
        A coordinate of `y`, by unit, time or both, that holds a state's number, or NaN. The
        likelihood is then the joint one of the values and those states.
    chain_start : {"panel", "entry", "stationary"}
        Every unit's chain starts from `initial` at the panel's first scored time, or at the unit's
        own. ``"stationary"`` makes `initial` the stationary distribution of `transition`.
    weights : str, optional
        A coordinate by unit, which multiplies each one's log-likelihood.
    weight_kind : {"sampling", "frequency"}
        Sampling weights are scaled to average 1. Frequency weights count repeated units.
    prior : Prior, optional
        Find the posterior mode under this prior. By default, maximum likelihood.
    search : {"thorough", "paper"}
        ``"thorough"`` tries many unlike starts, and the optima of neighbouring models.
        ``"paper"`` runs once, from the best of 100 runs of one iteration.
    init : xarray.Dataset, optional
        Parameters, as in ``Fit.params``. ECM runs from there, without any search. Lags and
        covariates that they lack start at 0, and classes from the units' residuals. Zeros that you
        put in their `transition` hold, and are not counted as parameters. With a `prior`, such
        zeros are an error.
    tol : float
        A run has converged when a step gains less than this for each observed matrix.
        With 0, it takes exactly `max_iter` iterations.
    max_iter : int
        The most iterations of any one run.
    n_jobs : int, optional
        The number of threads. By default, or with -1, one for each core, within any CPU quota.
    random_seed : int or numpy.random.Generator, optional
        Makes the search repeatable. By default one is drawn, and kept as ``Fit.random_seed``.

    Returns
    -------
    Fit
        With a warning if its `status` is not ``"converged"``, or if it has a `reason`.

    Raises
    ------
    ValueError
        If the model cannot be estimated from this panel, with the cause and what to try.

    Examples
    --------
    >>> import pm_mvhmm as mv
    >>> mv.fit(mv.load_example(), 7, "VEV-EE", random_seed=0).params["mean"].shape
    (7, 2, 3)
    """
    n_states, structure = whole_number(n_states, "n_states"), parse_structure(structure).code
    emission = one_of(emission, "emission", EMISSIONS)
    classes = Classes.asked_for(n_classes, class_effects)
    settings = _settings(prior, search, tol, max_iter, random_seed)
    resources = replace(Resources.of(n_jobs), progressbar=True, delay=_QUIET_SECONDS)
    start, zeros = None, {}
    y, ((terms,), design, scored, regressors, constraints, _), survey = _specified(
        y,
        [n_states],
        None,
        resources,
        lags=lags,
        lag_form=lag_form,
        lag_dims=lag_dims,
        covariates=covariates,
        transition_covariates=transition_covariates,
        initial_covariates=initial_covariates,
        allowed_moves=allowed_moves,
        known_states=known_states,
        chain_start=chain_start,
        weights=weights,
        weight_kind=weight_kind,
    )
    model = Model(n_states, structure, emission, terms, constraints, classes)
    settings = replace(settings, design=design)
    if init is not None:
        start = as_start(init, y, model)
        zeros = {} if is_as_estimated(init) else zeros_in(start)
        if zeros and prior is not None:
            raise ValueError(
                "`init` has zeros in `transition`, but a prior allows every move. To keep the "
                "zeros, fit without `prior`. To free them, pass "
                "init.assign(transition=init['transition'].clip(1e-12))."
            )
        if zeros and (constraints.is_stationary or constraints.pinned):
            raise ValueError(
                "`init` has zeros in `transition`. With known states or a stationary start, forbid "
                "those moves with `allowed_moves`, or free them by replacing the zeros with 1e-12."
            )
        settings = replace(settings, search="init", random_seed=None)
        resources = replace(resources, n_threads=1)
    found = estimate_models(
        scored, regressors, [model], settings, resources, init=start, zeros=zeros, survey=survey
    )

    ((estimate,), settings), name = found, model.name
    if estimate.status == FAILED:
        raise ValueError(f"{name} cannot be fitted to this panel. {estimate.reason}")
    if estimate.status == DEGENERATE:
        warn(f"The fit of {name} is degenerate. {estimate.reason}")
    if estimate.status == MAX_ITER and tol > 0:
        warn(f"{name} did not converge in max_iter={max_iter} iterations. Raise `max_iter`.")
    warn_about_estimate(scored, regressors, estimate, settings)
    return Fit(y.copy(), estimate, settings, _chunked(survey))


def select(
    y: Any,
    n_states: int | Iterable[int],
    structures: str | Iterable[str] = "all",
    *,
    emission: str | Iterable[str] = "normal",
    n_classes: int | Iterable[int] = 1,
    class_effects: Any = ("level", "scale"),
    lags: int | Iterable[int] = 0,
    lag_form: str | Iterable[str] = "cell",
    lag_dims: Any = ("state", "row", "col"),
    covariates: Any = None,
    transition_covariates: Any = None,
    initial_covariates: Any = None,
    allowed_moves: Any = None,
    known_states: str | None = None,
    chain_start: str = "panel",
    weights: str | None = None,
    weight_kind: str = "sampling",
    prior: Prior | None = None,
    search: str = "thorough",
    criterion: str = "bic",
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    n_jobs: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Selection:
    """Fit every combination of states, structures, emissions, classes and lags, and rank them.

    Parameters
    ----------
    y : DataArray or array_like, shape (unit, time, row, col)
        The panel. NaN marks a cell that is missing at random. It may be backed by Dask.
    n_states : int or iterable of int
        The numbers of states to try, such as ``range(1, 11)``.
    structures : str or iterable of str
        ``"all"``, codes, or patterns such as ``"V??-EE"``.
    emission : str or iterable of str
        One or more of ``"normal"``, ``"t"`` and ``"contaminated"``.
    n_classes : int or iterable of int
        The numbers of classes of units to try. All have the same `class_effects`.
    lags : int or iterable of int
    lag_form : str or iterable of str
        One or more of each, as for `fit`. Every model is scored on the cells that all can score.
    class_effects, lag_dims, covariates, transition_covariates, initial_covariates
        As for `fit`. Every model has them.
    allowed_moves, known_states, chain_start, weights, weight_kind
        Likewise. For several numbers of states, `allowed_moves` must be a word.
    prior, search, tol, max_iter, n_jobs, random_seed
        As for `fit`. The result is the same for any number of workers.
    criterion : {"bic", "aic", "icl"}
        What to rank by. The thorough search works hardest on the models that lead by it.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Do the work there, instead of on `n_jobs` threads. It is left open.
    checkpoint : path, optional
        A file that keeps the work as it is done. The same call resumes from it, to the same
        result. One from other data or settings is refused. One from another release gives its
        seed, and its work is done again.
    progressbar : bool
        Show progress on standard error.

    Returns
    -------
    Selection
        With a row for every model. One that cannot be fitted has its reason there. There is a
        warning if the best has the most, or the fewest, states or classes that were tried or that
        could be fitted soundly, and if it leaves strong memory in its residuals.

    Examples
    --------
    >>> import pm_mvhmm as mv
    >>> selection = mv.select(mv.load_example(), [6, 7, 8], "V?V-EE", progressbar=False)
    >>> len(selection.table)
    6
    """
    sizes = sorted({whole_number(k, "n_states") for k in _several(n_states, "n_states")})
    families = {one_of(name, "emission", EMISSIONS) for name in _several(emission, "emission")}
    classes = sorted(
        {Classes.asked_for(n, class_effects) for n in _several(n_classes, "n_classes")}
    )
    codes = expand_structures(structures)
    settings = _settings(prior, search, tol, max_iter, random_seed)
    one_of(criterion, "criterion", Criteria._fields)
    resources = Resources.of(n_jobs, executor, progressbar, checkpoint)
    y, asked, survey = _specified(
        y,
        sizes,
        _several,
        resources,
        lags=lags,
        lag_form=lag_form,
        lag_dims=lag_dims,
        covariates=covariates,
        transition_covariates=transition_covariates,
        initial_covariates=initial_covariates,
        allowed_moves=allowed_moves,
        known_states=known_states,
        chain_start=chain_start,
        weights=weights,
        weight_kind=weight_kind,
    )
    grid = product(asked.terms, sorted(families, key=EMISSIONS.index), classes, sizes, codes)
    models = [
        Model(k, code, family, terms, asked.constraints, own)
        for terms, family, own, k, code in grid
    ]
    data, settings = (asked.scored, asked.regressors), replace(settings, design=asked.design)
    estimates, settings = estimate_models(
        *data, models, settings, resources, criterion, survey=survey
    )
    selection = Selection(y.copy(), estimates, settings, criterion, _chunked(survey))
    warn_about_ranking(selection.table, settings)
    best = selection._estimates[0]
    warn_about_estimate(*data, best, settings)
    piling_up = "States then pile up to follow it, and a posterior's intervals are too narrow."
    warn_of_memory(*data, best, piling_up)
    return selection


def find_mode(
    y: xr.DataArray,
    regressors: Regressors,
    model: Model,
    prior: Prior,
    init: Parameters | None = None,
) -> Parameters | None:
    """Return the posterior mode on the scored panel `y`, for a sampler to start from.

    A start need not have converged, so nothing is reported. It is None if ECM has no estimate.
    """
    settings = Settings(
        prior, "thorough" if init is None else "init", DEFAULT_TOL, DEFAULT_MAX_ITER, 0
    )
    resources = Resources.of(None if init is None else 1)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        (estimate,), _ = estimate_models(y, regressors, [model], settings, resources, init=init)
    return estimate.params


def _specified(
    y: Any, sizes: list[int], several: Any, resources: Resources, **arguments: Any
) -> tuple[xr.DataArray, Specified, Survey | None]:
    """Check the panel and the model's `arguments`. Of a chunked panel, return the sample."""
    if is_chunked(y):
        return specify_chunked(
            as_chunked_panel(y), sizes, several, resources.scheduling, **arguments
        )
    y = as_fittable_panel(y)
    return y, specify(y, sizes, several, **arguments), None


def _chunked(survey: Survey | None) -> Chunked | None:
    return survey and Chunked(survey.extent, survey.chunks.y)


def _several(value: Any, name: str) -> list[Any]:
    values = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not values:
        raise ValueError(f"`{name}` is empty.")
    return values


def _settings(prior: Any, search: Any, tol: Any, max_iter: Any, random_seed: Any) -> Settings:
    if not (isinstance(tol, Real) and 0 <= float(tol) < math.inf):
        raise ValueError(f"`tol` must be a finite number of at least 0, not {tol!r}.")
    return Settings(
        prior,
        one_of(search, "search", ("thorough", "paper")),
        float(tol),
        whole_number(max_iter, "max_iter"),
        as_seed(random_seed),
    )
