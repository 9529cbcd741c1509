"""One measurement of `benchmarks.waits`, in a process of its own. It prints JSON."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import pm_mvhmm as mv
from benchmarks import peers, terms
from benchmarks.iteration import iteration_seconds
from benchmarks.terms import Figures

SAMPLED: dict[str, dict[str, Any]] = {
    "plain": {"n_states": 7},
    "t": {"n_states": 3, "emission": "t", "lags": 1, "covariates": ["x"]},
    "chain": {"n_states": 3, "transition_covariates": ["x"], "initial_covariates": ["x"]},
}


def _common_iteration() -> float:
    y = peers.italy_like()
    start = mv.fit(y, 7, "EII-II", search="paper", random_seed=0).params
    return iteration_seconds(y, start, "VEV-EE")


def iteration() -> Figures:
    """Time an iteration on the common workload, and one of dynamax."""
    peers.pin_to_one_core()
    ours, dynamax = _common_iteration(), peers.dynamax_iteration_seconds(peers.italy_like())
    return {"ms": 1e3 * ours, "times as fast as dynamax": dynamax / ours}


def gradient() -> Figures:
    """Time the function that PyMC's NUTS calls, for the model of `build_model`."""
    peers.pin_to_one_core()
    seconds = peers.gradient_seconds(mv.build_model(peers.italy_like(), 7, "VEV-EE"))
    return {"iterations": seconds / _common_iteration(), "ms": 1e3 * seconds}


def _fit_to_sample(model: str) -> mv.Fit:
    y = peers.italy_like()
    y = y.assign_coords(x=(y.dims[:2], np.random.default_rng(0).normal(size=y.shape[:2])))
    return mv.fit(y, structure="VEV-EE", random_seed=0, **SAMPLED[model])


def kernels(model: str) -> Figures:
    """Compile the kernels that `sample` needs."""
    mv.sample(_fit_to_sample(model), draws=5, tune=5, chains=1, nuts_sampler="pymc", quiet=True)
    return {}


def sample(sampler: str, model: str) -> Figures:
    """Time the whole call, with PyMC's import, and count its least effective sample size."""
    fit = _fit_to_sample(model)
    start = time.perf_counter()
    drawn = mv.sample(fit, chains=4, cores=2, nuts_sampler=sampler, random_seed=0, quiet=True)
    seconds = time.perf_counter() - start
    ess, r_hat, divergences = peers.convergence(drawn)
    return {"ESS/s": ess / seconds, "s": seconds, "R-hat": r_hat, "divergences": divergences}


def grid() -> Figures:
    """Time the default search over 980 models, without compiling."""
    y = peers.italy_like()
    _compile(y)
    return _selection(lambda: mv.select(y, range(1, 11), random_seed=0, progressbar=False))


def lags(path: str, most_states: str) -> Figures:
    """Time a selection over no lag and one, and from one state up, without compiling."""
    y = peers.read_transformed(Path(path))
    _compile(y, lags=1)
    sizes = range(1, int(most_states) + 1)
    return _selection(lambda: mv.select(y, sizes, lags=[0, 1], random_seed=0, progressbar=False))


def _compile(y: xr.DataArray, **options: int) -> None:
    mv.fit(y, 1, **options).state_probs()
    mv.fit(y[:20].round(), 2, random_seed=0, **options)  # Tied values have a kernel of their own.


def _selection(select: Callable[[], mv.Selection]) -> Figures:
    start = time.perf_counter()
    table = select().table
    seconds, sound = time.perf_counter() - start, table[table["status"] == "converged"]
    return {
        "s": seconds,
        "converged": len(sound),
        "best BIC": table["bic"].min(),
        "mean log-likelihood": sound["log_likelihood"].mean(),
    }


def _square_panel(n_units: int, n_times: int, size: int) -> xr.DataArray:
    """Simulate three states with correlated rows and columns."""
    rng, distance = np.random.default_rng(0), abs(np.arange(size) - np.arange(size)[:, None])
    roots = np.linalg.cholesky(np.array([0.3, 0.5, 0.7])[:, None, None] ** distance)
    states = rng.integers(3, size=(n_units, n_times))
    noise = roots[states] @ rng.normal(size=(n_units, n_times, size, size)) @ roots[states].mT
    return xr.DataArray(noise + states[..., None, None], dims=("unit", "time", "row", "col"))


def _square_iteration(y: xr.DataArray, complete: xr.DataArray, structure: str) -> float:
    start = mv.fit(complete, 3, "EII-II", search="paper", random_seed=0).params
    return iteration_seconds(y, start, structure, n_iter=10, repeats=3)


def large(structure: str = "VVV-VV") -> Figures:
    """Time an iteration on 20 × 20 × 64×64, and NumPy's matrix products for one."""
    peers.pin_to_one_core()
    y = _square_panel(20, 20, 64)
    ours = _square_iteration(y, y, structure)
    return {"ms": 1e3 * ours, "times as fast as NumPy": peers.products_seconds(y, 3) / ours}


def missing(structure: str = "VVV-VV") -> Figures:
    """Time an iteration on 30 × 10 × 20×20, complete and with 5% of the cells missing."""
    peers.pin_to_one_core()
    y = _square_panel(30, 10, 20)
    gappy = y.where(np.random.default_rng(1).random(y.shape) > 0.05)
    ours, complete = (_square_iteration(panel, y, structure) for panel in (gappy, y))
    return {"complete iterations": ours / complete, "ms": 1e3 * ours}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    probe = globals().get(sys.argv[1]) or getattr(terms, sys.argv[1])
    print(json.dumps(probe(*sys.argv[2:])))
