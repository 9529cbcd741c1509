"""What is done to each data set, and what is kept of it."""

import time
import warnings
from functools import cache
from typing import Any

import xarray as xr

import pm_mvhmm as mv
from examples.simulation_study.scenarios import DataSet

Record = dict[str, Any]

SEARCHES = ("paper", "thorough")
_N_LEADERS = 10
_NUDGE = 0.001
_COLUMNS = ["n_states", "structure", "log_likelihood", "n_parameters", "bic", "status"]


def estimate(data_set: DataSet) -> Record:
    """Rank the 98 structures at 1 to K+1 states, and keep the fit of the true model."""
    structure, n_states, _, _ = data_set.scenario
    y, start = data_set.simulate()["y"], data_set.scenario.truth()
    # ECM never leaves a probability of zero, and one of the true transitions is.
    start["transition"] = (start["transition"] + _NUDGE) / (1 + n_states * _NUDGE)
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        selection = _select(y, range(1, n_states + 2), "thorough", data_set.search_seed)
        seconds = time.process_time() - started
        fit = selection.get(n_states, structure)
        # Only a check on the search: this fit enters neither the errors nor the ranking.
        from_truth = mv.fit(y, n_states, structure, init=start)
    table = selection.table
    return {
        "params": {name: values.to_numpy().tolist() for name, values in fit.params.items()},
        "bic": fit.bic,
        "bic_from_truth": from_truth.bic,
        "leaders": table[_COLUMNS].head(_N_LEADERS).to_dict("records"),
        "best_by_n_states": table[_COLUMNS].drop_duplicates("n_states").to_dict("records"),
        "statuses": table["status"].value_counts().to_dict(),
        "warnings": [str(warning.message) for warning in caught],
        "cpu_seconds": seconds,
    }


def time_98_models(data_set: DataSet) -> Record:
    """Return the CPU seconds that each search takes over the 98 structures at the true K."""
    y, seconds = data_set.simulate()["y"], {}
    with warnings.catch_warnings(action="ignore"):
        _load_kernels()
        for search in SEARCHES:
            started = time.process_time()
            _select(y, data_set.scenario.n_states, search, data_set.search_seed)
            seconds[search] = time.process_time() - started
    return seconds


@cache
def _load_kernels() -> None:
    for search in SEARCHES:
        _select(mv.load_example()[:20, :5], 2, search, 0)


def _select(y: xr.DataArray, n_states: int | range, search: str, seed: int) -> "mv.Selection":
    return mv.select(y, n_states, search=search, n_jobs=1, random_seed=seed, progressbar=False)
