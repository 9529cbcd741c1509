"""`fit` and `select`: checking what the user asks for, and saying what they should know."""

import math
import os
from collections.abc import Iterable
from concurrent.futures import Executor
from numbers import Real
from pathlib import Path
from typing import Any, Final

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.degeneracy.causes import ties_under_prior
from pm_mvhmm.ecm.driver import Resources, estimate_models
from pm_mvhmm.ecm.estimate import DEGENERATE, FAILED, MAX_ITER, Criteria, Estimate, Settings
from pm_mvhmm.ecm.execution.workers import is_dask_client
from pm_mvhmm.model.covariance.structures import expand_structures, parse_structure
from pm_mvhmm.model.families import EMISSIONS
from pm_mvhmm.model.parameters import Model, align_parameters
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.panel.checks import as_fittable_panel
from pm_mvhmm.results import Fit, Selection
from pm_mvhmm.support.arguments import one_of, whole_number
from pm_mvhmm.support.cgroups import cpu_quotas
from pm_mvhmm.support.messages import counted, warn

_TOL: Final = 1e-8
_MAX_ITER: Final = 2000


def fit(
    y: Any,
    n_states: int,
    structure: str = "VVV-VV",
    *,
    emission: str = "normal",
    prior: Prior | None = None,
    search: str = "thorough",
    init: xr.Dataset | None = None,
    tol: float = _TOL,
    max_iter: int = _MAX_ITER,
    n_jobs: int | None = None,
    random_seed: Any = None,
) -> Fit:
    """Fit one matrix-variate hidden Markov model by ECM.

    Parameters
    ----------
    y : DataArray or array_like, shape (unit, time, row, col)
        The panel. NaN marks a cell that is missing at random, which is marginalised exactly.
    n_states : int
        The number of hidden states.
    structure : str
        One of the 98 `STRUCTURES`.
    emission : {"normal", "t", "contaminated"}
        The distribution of a matrix given its state. The last two have heavy tails.
    prior : Prior, optional
        Find the posterior mode under this prior. By default, maximum likelihood.
    search : {"thorough", "paper"}
        ``"thorough"`` tries many unlike starts, and the optima of neighbouring models.
        ``"paper"`` runs once, from the best of 100 runs of one iteration.
    init : xarray.Dataset, optional
        Parameters, as in ``Fit.params``. ECM runs from there, without any search. Without a prior,
        zeros in their `transition` hold.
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
        With a warning if its `status` is ``"max_iter"`` or ``"degenerate"``.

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
    model = Model(
        whole_number(n_states, "n_states"),
        parse_structure(structure).code,
        one_of(emission, "emission", EMISSIONS),
    )
    settings = _settings(prior, search, tol, max_iter, random_seed)
    resources, y, start = Resources(_n_threads(n_jobs)), as_fittable_panel(y), None
    if init is not None:
        start = align_parameters(init, y)
        if start.n_states != model.n_states:
            raise ValueError(f"`init` has {start.n_states} states, but `n_states` is {n_states}.")
        settings = Settings(prior, "init", settings.tol, settings.max_iter, None)
        resources = Resources(1)
    (estimate,), settings = estimate_models(y, [model], settings, resources, init=start)

    name = f"{model.structure} with {counted(model.n_states, 'state')}"
    if estimate.status == FAILED:
        raise ValueError(f"{name} cannot be fitted to this panel. {estimate.reason}")
    if estimate.status == DEGENERATE:
        warn(f"The fit of {name} is degenerate. {estimate.reason}")
    if estimate.status == MAX_ITER and tol > 0:
        warn(f"{name} did not converge in max_iter={max_iter} iterations. Raise `max_iter`.")
    _warn_about_ties(y, estimate, prior)
    return Fit(y.copy(), estimate, settings)


def select(
    y: Any,
    n_states: int | Iterable[int],
    structures: str | Iterable[str] = "all",
    *,
    emission: str | Iterable[str] = "normal",
    prior: Prior | None = None,
    search: str = "thorough",
    criterion: str = "bic",
    tol: float = _TOL,
    max_iter: int = _MAX_ITER,
    n_jobs: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Selection:
    """Fit every combination of numbers of states, structures and emissions, and rank them.

    Parameters
    ----------
    y : DataArray or array_like, shape (unit, time, row, col)
        The panel. NaN marks a cell that is missing at random.
    n_states : int or iterable of int
        The numbers of states to try, such as ``range(1, 11)``.
    structures : str or iterable of str
        ``"all"``, codes, or patterns such as ``"V??-EE"``.
    emission : str or iterable of str
        One or more of ``"normal"``, ``"t"`` and ``"contaminated"``.
    prior, search, tol, max_iter, n_jobs, random_seed
        As for `fit`. The result is the same for any number of workers.
    criterion : {"bic", "aic", "icl"}
        What to rank by. The thorough search works hardest on the models that lead by it.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Do the work there, instead of on `n_jobs` threads. It is left open.
    checkpoint : path, optional
        A file that keeps the work as it is done. The same call resumes from it, to the same
        result. One from other data or settings is refused.
    progressbar : bool
        Show progress on standard error.

    Returns
    -------
    Selection
        With a row for every model. One that cannot be fitted has its reason there. There is a
        warning if the best has the most, or the fewest, states that were tried or that
        could be fitted soundly.

    Examples
    --------
    >>> import pm_mvhmm as mv
    >>> selection = mv.select(mv.load_example(), [6, 7, 8], "V?V-EE", progressbar=False)
    >>> len(selection.table)
    6
    """
    sizes = sorted({whole_number(k, "n_states") for k in _several(n_states, "n_states")})
    families = {one_of(name, "emission", EMISSIONS) for name in _several(emission, "emission")}
    codes = expand_structures(structures)
    models = [Model(k, c, e) for e in EMISSIONS if e in families for k in sizes for c in codes]
    settings = _settings(prior, search, tol, max_iter, random_seed)
    one_of(criterion, "criterion", Criteria._fields)
    if not (executor is None or isinstance(executor, Executor) or is_dask_client(executor)):
        raise TypeError(
            "`executor` must be a concurrent.futures.Executor or a distributed.Client, "
            f"not {executor!r}."
        )
    path = None if checkpoint is None else Path(checkpoint).expanduser()
    resources = Resources(_n_threads(n_jobs), executor, progressbar, path)
    y = as_fittable_panel(y)
    estimates, settings = estimate_models(y, models, settings, resources, criterion)
    selection = Selection(y.copy(), estimates, settings, criterion)
    _warn_about(selection, sizes, settings)
    best = Model(*selection.table.iloc[0][list(Model._fields)])
    _warn_about_ties(y, estimates[models.index(best)], prior)
    return selection


def _warn_about(selection: Selection, sizes: list[int], settings: Settings) -> None:
    table = selection.table
    best = table.iloc[0]
    if best["status"] in (DEGENERATE, FAILED):
        warn(f"No model could be fitted soundly. For {best['structure']}: {best['reason']}")
        return
    if settings.tol > 0 and (n_unfinished := (table["status"] == MAX_ITER).sum()):
        warn(
            f"{n_unfinished} of {len(table)} models did not converge in "
            f"max_iter={settings.max_iter} iterations: see `status` in the table."
        )
    _warn_about_edge(best["n_states"], sizes, table["n_states"][table["reason"] == ""].tolist())


def _warn_about_edge(best: int, tried: list[int], sound: list[int]) -> None:
    """Say when the criterion was still improving at the last number of states that it saw."""
    start = f"The best model has {counted(best, 'state')}, the"
    if best == max(sound) < tried[-1]:
        warn(
            f"{start} most that could be fitted soundly, so it is at the edge of the range and the "
            "criterion has not settled. See `reason` in the table for those with more."
        )
    elif best > 1 and len(tried) > 1 and best in (min(sound), tried[-1]):
        which = "were tried" if best in (tried[0], tried[-1]) else "could be fitted soundly"
        warn(
            f"{start} {'most' if best == tried[-1] else 'fewest'} that {which}. One beyond the "
            "edge of the range may be better still: widen `n_states`."
        )


def _warn_about_ties(y: xr.DataArray, estimate: Estimate, prior: Prior | None) -> None:
    if prior and not estimate.reason and (ties := ties_under_prior(y, estimate, prior)):
        warn(f"Only the prior keeps a variance of this fit from collapsing. {ties}")


def _several(value: Any, name: str) -> list[Any]:
    values = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not values:
        raise ValueError(f"`{name}` is empty.")
    return values


def _settings(prior: Any, search: Any, tol: Any, max_iter: Any, random_seed: Any) -> Settings:
    if not (isinstance(tol, Real) and 0 <= float(tol) < math.inf):
        raise ValueError(f"`tol` must be a finite number of at least 0, not {tol!r}.")
    if isinstance(
        random_seed, np.random.Generator | np.random.RandomState | np.random.SeedSequence
    ):
        random_seed = np.random.default_rng(random_seed).integers(2**32)
    return Settings(
        prior,
        one_of(search, "search", ("thorough", "paper")),
        float(tol),
        whole_number(max_iter, "max_iter"),
        None if random_seed is None else whole_number(random_seed, "random_seed", least=0),
    )


def _n_threads(n_jobs: int | None) -> int:
    if n_jobs is not None and n_jobs != -1:
        return whole_number(n_jobs, "n_jobs")
    n_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([n_cores or 1, *cpu_quotas()])
