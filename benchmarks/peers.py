"""The common workload, how the benchmarks take times, and those of other libraries."""

import logging
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logit
from threadpoolctl import threadpool_limits

import pm_mvhmm as mv

REFERENCE = Path(__file__).parents[1] / "tests" / "data"

_CALLS = 100


def read_transformed(path: Path) -> xr.DataArray:
    """Read a CSV of unit, time, row, col, value and any covariates.

    Take the logit, or the log, of official rates.
    """
    unit, times, row, col, value, *others = pd.read_csv(path, nrows=0).columns
    y = mv.read_panel(path, unit=unit, time=times, row=row, col=col, value=value, covariates=others)
    if path.name.startswith(("istat", "eurostat")):
        return logit(y / 100)
    return y.pipe(np.log) if path.name.startswith(("un_mortality", "us_crime")) else y


def italy_like() -> xr.DataArray:
    """Return the simulated 98×16×2×3 panel that the benchmarks share."""
    return read_transformed(REFERENCE / "italy_like.csv")


def pin_to_one_core() -> None:
    """Keep this process, and the threads that it starts from now on, on one core."""
    threadpool_limits(1)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def least_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """Return the least processor time that `work` takes, after one call to warm it up."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times[1:])


def hmmlearn_iteration_seconds(y: xr.DataArray, n_states: int = 7) -> float:
    """Time an EM iteration of hmmlearn's `GaussianHMM`, with a full covariance of vec(y)."""
    from hmmlearn.hmm import GaussianHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    n_units, n_times, n_iter = *y.shape[:2], 10
    data = y.to_numpy().reshape(n_units * n_times, -1), [n_times] * n_units
    model = GaussianHMM(
        n_states, "full", n_iter=n_iter, tol=-np.inf, implementation="scaling", random_state=0
    )
    with threadpool_limits(1):
        model.fit(*data)
        model.init_params = ""
        return least_seconds(lambda: model.fit(*data), repeats=3) / n_iter


def dynamax_iteration_seconds(y: xr.DataArray, n_states: int = 7, lags: int = 0) -> float:
    """Time the E-step and M-step of dynamax, under one `jit`, in float64.

    The model is `GaussianHMM`, or with `lags` it is `LinearAutoregressiveHMM`, which regresses
    vec(y) on all of its earlier cells. The first times are then conditioned on, as in `mv.fit`.
    """
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.hidden_markov_model import GaussianHMM, LinearAutoregressiveHMM

    series, n_iter = jax.numpy.asarray(y.to_numpy().reshape(*y.shape[:2], -1)), 100
    if lags:
        model = LinearAutoregressiveHMM(n_states, series.shape[-1], lags)
        series, inputs = series[:, lags:], jax.vmap(model.compute_inputs)(series)[:, lags:]
    else:
        model, inputs = GaussianHMM(n_states, series.shape[-1]), None
    start, properties = model.initialize(jax.random.PRNGKey(0), method="kmeans", emissions=series)

    @jax.jit
    def step(params: object, data: jax.Array, lagged: jax.Array | None) -> object:
        statistics, _ = jax.vmap(lambda *unit: model.e_step(params, *unit))(data, lagged)
        state = model.initialize_m_step_state(params, properties)
        return model.m_step(params, properties, statistics, state)[0]

    def iterate() -> None:
        params = start
        for _ in range(n_iter):
            params = step(params, series, inputs)
        jax.block_until_ready(params)

    return least_seconds(iterate) / n_iter


def products_seconds(y: xr.DataArray, n_states: int) -> float:
    """Time NumPy on just the matrix products of an iteration: the distances and both scatters."""
    matrices = y.to_numpy().reshape(-1, *y.shape[2:])
    by_row, by_col = (np.tri(size) for size in y.shape[2:])

    def iterate() -> None:
        for _ in range(n_states):
            _ = by_row @ matrices @ by_col.T
            for side, whitener in ((matrices, by_col), (matrices.mT, by_row)):
                white = (whitener @ side.mT).reshape(-1, side.shape[1])
                _ = white.T @ white

    return least_seconds(iterate)


def seconds_a_call(function: Callable[..., Any], *arguments: np.ndarray) -> float:
    """Return the processor time of one call, without compilation."""
    return least_seconds(lambda: [function(*arguments) for _ in range(_CALLS)]) / _CALLS


def gradient_seconds(model: Any) -> float:
    """Time the function that PyMC's NUTS calls, at the start of a PyMC `model`."""
    function, point = model.logp_dlogp_function(ravel_inputs=True), model.initial_point()
    function.set_extra_values({})
    return seconds_a_call(
        function, np.concatenate([point[v.name].ravel() for v in model.value_vars])
    )


def convergence(drawn: Any) -> tuple[float, float, int]:
    """Return the least bulk ESS and the largest R-hat of all that varies, and the divergences."""
    import arviz as az

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Fixed entries have an R-hat of 0/0.
        summary = az.summary(drawn, round_to=8).query("sd > 0")
    divergences = int(drawn.sample_stats["diverging"].sum())
    return summary["ess_bulk"].min(), summary["r_hat"].max(), divergences
