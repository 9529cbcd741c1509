"""Probes of `benchmarks.waits` for the models that real data need: lags, covariates and gaps.

They call only the public API, so that they can measure another commit too.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import pm_mvhmm as mv
from benchmarks import peers
from benchmarks.iteration import iteration_seconds

Figures = dict[str, float]

_DIMS = ("unit", "time", "row", "col")


def simulated(
    shape: tuple[int, ...], n_states: int, lag_slope: float = 0.0, seed: int = 0
) -> xr.DataArray:
    """Simulate lasting states, with correlated rows and columns."""
    rng, (n_units, n_times, *sides) = np.random.default_rng(seed), shape
    rows, cols = (
        np.linalg.cholesky(0.5 ** abs(np.arange(size) - np.arange(size)[:, None])) for size in sides
    )
    moves = rng.integers(n_states, size=(n_units, n_times)) * (rng.random((n_units, n_times)) < 0.2)
    states = (rng.integers(n_states, size=(n_units, 1)) + moves.cumsum(axis=1)) % n_states
    values = rows @ rng.normal(size=shape) @ cols.T + 2.0 * states[..., None, None]
    values[:, 0] /= 1 - lag_slope
    for t in range(1, n_times):
        values[:, t] += lag_slope * values[:, t - 1]
    return xr.DataArray(values, dims=_DIMS)


def _with_gaps(y: xr.DataArray, share: float) -> xr.DataArray:
    return y.where(np.random.default_rng(1).random(y.shape) > share)


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _iteration(y: xr.DataArray, n_iter: int, **terms: Any) -> Figures:
    peers.pin_to_one_core()
    start = mv.fit(y, 3, "EII-II", search="paper", random_seed=0).params
    plain, ours = (iteration_seconds(y, start, "VVV-VV", n_iter, 2, **each) for each in ({}, terms))
    return {"ms": 1e3 * ours, "plain iterations": ours / plain}


def cell_lag() -> Figures:
    """Time an iteration with a cell lag, on 50 × 20 × 20×20."""
    return _iteration(simulated((50, 20, 20, 20), 3, 0.5), 20, lags=1)


def levels(*dims: str) -> Figures:
    """Time an iteration with a covariate of 200 levels by unit, on 1,000 × 10 × 2×3."""
    y, level = simulated((1000, 10, 2, 3), 3), xr.DataArray(np.arange(1000) % 200, dims="unit")
    y = (y + 0.3 * np.sin(level)).assign_coords(group=level.astype(str))
    return _iteration(y, 60, covariates={"group": list(dims)})


def forecast(*shape: str) -> Figures:
    """Time a forecast of one step, with two lags, the t, and 18% of the cells missing."""
    y = _with_gaps(simulated(tuple(map(int, shape)), 3, 0.5), 0.18)
    fit = mv.fit(y, 3, "VVV-VV", emission="t", lags=2, search="paper", random_seed=0)
    peers.pin_to_one_core()
    ours = peers.least_seconds(lambda: fit.forecast(1), 2)
    return {"s": ours, "filterings": ours / peers.least_seconds(lambda: fit.state_probs(y))}


def impute() -> Figures:
    """Time imputing 2% of the cells of 20,000 × 10 × 2×3, with a lag, and give its error."""
    complete = simulated((20_000, 10, 2, 3), 3, 0.5)
    y = _with_gaps(complete, 0.02)
    fit = mv.fit(y, 3, "VVV-VV", lags=1, random_seed=0)
    fit.impute(y[:50])
    start, found = time.perf_counter(), fit.impute()
    seconds, errors = time.perf_counter() - start, (found["mean"] - complete).where(y.isnull())
    return {"s": seconds, "root mean squared error": float((errors**2).mean() ** 0.5)}


def replicate(path: str) -> Figures:
    """Time a replicate of the bootstrap by units, for VEE-EE with four states."""
    fit, count = mv.fit(peers.read_transformed(Path(path)), 4, "VEE-EE", random_seed=0), 500

    def milliseconds(n_jobs: int) -> float:
        options = {"n_jobs": n_jobs, "random_seed": 0, "progressbar": False}
        mv.bootstrap(fit, 20, **options)
        return 1e3 * _seconds(lambda: mv.bootstrap(fit, count, **options)) / count

    return {"ms on one thread": milliseconds(1), "ms on two": milliseconds(2)}
