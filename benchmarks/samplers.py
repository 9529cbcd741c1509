"""Convergence and effective samples a second of `sample`, for each sampler.

Run it from the repository's root. By default it takes the simulated panel, VEV-EE and 7 states:

    python -m benchmarks.samplers
    python -m benchmarks.samplers --file panel.csv --states 3 --structures EII-II VVV-VV

To include all of PyTensor's compilation, set ``PYTENSOR_FLAGS=base_compiledir=<empty folder>``.
"""

import argparse
import os
import time
from pathlib import Path
from typing import Any

import pymc as pm

import pm_mvhmm as mv
from benchmarks.peers import convergence, italy_like, read_transformed


def measure(fit: mv.Fit, sampler: str, draws: int) -> dict[str, Any]:
    """Sample 4 chains on 2 cores. The diagnostics are the worst over all that varies."""
    options = {} if sampler == "default" else {"nuts_sampler": sampler}
    wall, processor = time.perf_counter(), sum(os.times()[:4])
    idata = mv.sample(fit, draws=draws, chains=4, cores=2, random_seed=0, quiet=True, **options)
    wall, processor = time.perf_counter() - wall, sum(os.times()[:4]) - processor
    ess, r_hat, divergences = convergence(idata)
    sampling = idata.posterior.attrs["sampling_time"]
    return {
        "structure": fit.structure,
        "sampler": idata.posterior.attrs["inference_library"],
        "r_hat": round(r_hat, 4),
        "bulk ESS": round(ess),
        "divergences": divergences,
        "wall s": round(wall),
        "processor s": round(processor),
        "sampling s": round(sampling),
        "ESS/s sampling": round(ess / sampling, 1),
        "ESS/s in all": round(ess / wall, 1),
    }


def main() -> None:
    """Print a line for each structure and sampler."""
    parser = argparse.ArgumentParser(description="Convergence and speed of NUTS.")
    parser.add_argument("--file", type=Path, help="a CSV of unit, time, row, col and value")
    parser.add_argument("--states", type=int, default=7)
    parser.add_argument("--structures", nargs="+", default=["VEV-EE"])
    parser.add_argument("--emission", default="normal")
    parser.add_argument("--lags", type=int, default=0)
    parser.add_argument("--lag-form", default="cell")
    for kind in ("covariates", "transition-covariates", "initial-covariates"):
        parser.add_argument(f"--{kind}", nargs="+", help="further columns of the file")
    parser.add_argument("--samplers", nargs="+", default=["pymc", "nutpie", "numpyro"])
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    y = italy_like() if arguments.file is None else read_transformed(arguments.file)
    print(f"PyMC {pm.__version__}, {'×'.join(map(str, y.shape))} panel, {arguments.states} states")
    names = ("emission", "lags", "lag_form", "covariates")
    options = {name: value for name, value in vars(arguments).items() if name.endswith(names)}
    for structure in arguments.structures:
        fit = mv.fit(y, arguments.states, structure, random_seed=0, **options)
        for sampler in arguments.samplers:
            row = measure(fit, sampler, arguments.draws)
            print(", ".join(f"{name} {value}" for name, value in row.items()), flush=True)


if __name__ == "__main__":
    main()
