"""How an iteration's time and a fit's memory grow with the panel, on simulated data."""

import multiprocessing
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import xarray as xr

import pm_mvhmm as mv
from benchmarks import peers
from benchmarks.iteration import LAG_FORMS, N_ROUNDS, N_STATES, iteration_seconds

SHAPES = [(1000, 16), (10_000, 16), (1000, 160), (1, 16_000)]
LARGEST = (100_000, 16)


def peak_bytes(y: xr.DataArray, start: xr.Dataset, **terms: Any) -> int:
    """Return the most memory that a short fit holds at once, besides the panel itself."""
    tracemalloc.start()
    mv.fit(y, N_STATES, "VEV-EE", init=start, tol=0, max_iter=2, **terms)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def fit_largest(truth: xr.Dataset) -> str:
    """Fit the largest panel with the default search, and describe the whole process's memory."""
    y = mv.simulate(truth, *LARGEST, random_seed=0)["y"]
    start = time.perf_counter()
    fit = mv.fit(y, N_STATES, "VEV-EE", random_seed=0)
    seconds = time.perf_counter() - start
    shortfall = mv.fit(y, N_STATES, "VEV-EE", init=truth).log_likelihood - fit.log_likelihood
    unit = 1 if sys.platform == "darwin" else 1024
    peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{seconds:.1f} s, {peak / 1e9:.2f} GB, {shortfall:.2f} under a run from the truth"


def print_growth(
    truth: xr.Dataset,
    with_covariates: Callable[[xr.DataArray], xr.DataArray] = lambda y: y,
    long_series: bool = True,
    **terms: Any,
) -> None:
    """Print each shape's figures, as ratios to those of the first, for a model with `terms`."""
    # A shape counts the scored times, so that ten times the times is ten times the work.
    lags, shapes = terms.get("lags", 0), SHAPES if long_series else SHAPES[:-1]
    drawn = (mv.simulate(truth, n, length + lags, random_seed=0) for n, length in shapes)
    panels = [with_covariates(each["y"]) for each in drawn]
    # The shapes take turns, so that a change in the machine's speed reaches them all.
    times = np.array(
        [
            [iteration_seconds(y, truth, "VEV-EE", 30, 2, **terms) for y in panels]
            for _ in range(N_ROUNDS)
        ]
    )
    sizes = [peak_bytes(y, truth, **terms) for y in panels]
    for shape, seconds, size in zip(shapes, times.T, sizes, strict=True):
        low, middle, high = np.quantile(seconds / times[:, 0], [0.25, 0.5, 0.75])
        print(
            f"{shape}: {1e3 * np.median(seconds):.2f} ms (×{middle:.1f}, quartiles {low:.1f} and "
            f"{high:.1f}), {size / 1e6:.1f} MB (×{size / sizes[0]:.1f})"
        )


def main() -> None:
    """Print the figures of the largest panel, and then the growth without lags and with one."""
    y = peers.italy_like()
    truth = mv.fit(y, N_STATES, "VEV-EE", random_seed=0).params
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        print(f"{LARGEST}: {process.submit(fit_largest, truth).result()}")
    peers.pin_to_one_core()
    print_growth(truth)
    for form in LAG_FORMS:
        print(f"With one {form} lag, and one more time to condition on:")
        terms = {"lags": 1, "lag_form": form}
        print_growth(mv.fit(y, N_STATES, "VEV-EE", init=truth, **terms).params, **terms)


if __name__ == "__main__":
    main()
