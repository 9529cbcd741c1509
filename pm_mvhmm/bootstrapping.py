"""`bootstrap`: the uncertainty of a fit, from refitting it to new panels."""

from typing import Any

import xarray as xr

from pm_mvhmm.ecm.execution.workers import Resources
from pm_mvhmm.results.export import completed_groups
from pm_mvhmm.results.fit import Fit, record_of
from pm_mvhmm.results.resampling.refits import DEFAULT_DRAWS, bootstrap_groups
from pm_mvhmm.results.resampling.scheme import PARAMETRIC, UNITS
from pm_mvhmm.support.arguments import one_of, whole_number
from pm_mvhmm.support.versions import arviz_container


def bootstrap(
    fit: Fit,
    draws: int = DEFAULT_DRAWS,
    *,
    kind: str = UNITS,
    cluster: str | None = None,
    n_jobs: int | None = None,
    executor: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Any:
    """Refit a model to many new panels, for draws that go wherever a posterior goes.

    Each refit starts from the estimate, and keeps its prior and the centres of its regressors. So
    the draws describe one optimum of one model, and not the choice among models.

    Parameters
    ----------
    fit : Fit
    draws : int
        The number of replicates.
    kind : {"units", "parametric"}
        ``"units"`` resamples whole units, with their covariates and their gaps. If they share a
        shock at each time, in their values or their moves, each replicate gets new shocks too. It
        assumes that they are otherwise independent. ``"parametric"`` simulates the scored cells
        from the fit. It serves for one series, or very few, but trusts the model.
    cluster : str, optional
        A coordinate by unit, such as the country. Its groups of units are resampled whole.
    n_jobs : int, optional
        The number of threads. By default, or with -1, one for each core, within any CPU quota.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Do the work there instead. It is left open.
    random_seed : int or numpy.random.Generator, optional
        One seed gives the same draws for any number of workers.
    progressbar : bool
        Show progress on standard error.

    Returns
    -------
    DataTree, or InferenceData before ArviZ 1
        As from `sample`. `posterior` has the variables of ``fit.params`` along (chain, draw), with
        one chain, and with the states numbered as in the fit. A replicate that fails has no draw:
        there is a warning, and the attributes ``"n_failed"`` and ``"failures"`` keep the count and
        the reasons. `sample_stats` has each draw's `replicate` number and `n_iter`, and whether it
        `converged`, is `clearly_matched` to the fit's states, and has the chain's
        `slopes_estimated`. `log_likelihood` is that of the fitted panel, (chain, draw, unit).
        These are the plain refits: ``Fit.summary`` and the plots make intervals of them that allow
        for bias, and for few units or times.

    Raises
    ------
    ValueError
        If every replicate fails, or if there is only one unit or cluster to resample.

    Examples
    --------
    >>> import pm_mvhmm as mv
    >>> fit = mv.fit(mv.load_example(), 2, "VEV-EE", random_seed=0)
    >>> mv.bootstrap(fit, 50, random_seed=0, progressbar=False).posterior["mean"].shape
    (1, 50, 2, 2, 3)
    """
    fitted = record_of(fit, "`bootstrap`")
    draws, kind = whole_number(draws, "draws"), one_of(kind, "kind", (UNITS, PARAMETRIC))
    if cluster is not None and kind == PARAMETRIC:
        raise ValueError(
            'With kind="parametric" the model simulates independent units, so `cluster` would '
            "have no effect. Leave one of the two out."
        )
    resources = Resources.of(n_jobs, executor, progressbar)
    groups = bootstrap_groups(fitted, draws, kind, cluster, resources, random_seed)
    return arviz_container(xr.DataTree.from_dict(completed_groups(groups, fitted)))
