"""Covariates on the chain: a fit beside depmixS4's, and the cost of each kind of covariate.

The first part needs `Rscript` on the PATH, with the R package depmixS4.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import pm_mvhmm as mv
from benchmarks import peers
from benchmarks.iteration import N_ROUNDS, N_STATES, iteration_seconds
from benchmarks.scaling import print_growth

NAMED = {"transition_covariates": ["x", "z"], "initial_covariates": ["x", "z"]}
KINDS = {"occasion": ("unit", "time"), "unit": ("unit",), "time": ("time",)}
N_PEER_ROUNDS = 5


def rough_start(y: xr.DataArray) -> xr.Dataset:
    """Return a uniform chain, the panel's variances, and the means of its first cell's thirds."""
    values = y.to_numpy().reshape(-1, 3)
    thirds = np.split(values[values[:, 0].argsort()], 3)
    variables = {
        "initial": ("state", np.full(3, 1 / 3)),
        "transition": (("state", "next_state"), np.full((3, 3), 1 / 3)),
        "mean": (("state", "row", "col"), np.mean(thirds, axis=1)[..., None]),
        "row_cov": (("state", "row", "row_aux"), [np.diag(values.var(axis=0))] * 3),
        "col_cov": (("state", "col", "col_aux"), np.ones((3, 1, 1))),
    }
    return xr.Dataset(variables)


def depmixs4(y: xr.DataArray, start: xr.Dataset) -> list[float]:
    """Return its processor seconds, and the log-likelihood that it reaches."""
    table = y.isel(col=0, drop=True).to_dataset("row").to_dataframe(["unit", "time"]).reset_index()
    ahead = table.groupby("unit")[["x", "z"]].shift(-1, fill_value=0).add_prefix("next_")
    sd = np.sqrt(start["row_cov"].to_numpy().diagonal(axis1=1, axis2=2))
    values = np.dstack([start["mean"], sd]).ravel()
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder) / "data.csv", Path(folder) / "start.csv"
        table.join(ahead).to_csv(paths[0], index=False)
        pd.DataFrame({"value": values}).to_csv(paths[1], index=False)
        command = ["Rscript", Path(__file__).with_name("depmixs4.R"), *paths]
        return list(map(float, subprocess.check_output(command, text=True).split()))


def print_peers() -> None:
    """Print our time from one start beside depmixS4's, and beside the one recorded for LMest."""
    y = peers.read_transformed(peers.REFERENCE / "sim_chain.csv")
    start = rough_start(y)

    def ours(structure: str) -> mv.Fit:
        return mv.fit(y, 3, structure, init=start, **NAMED)

    # The two take turns, so that a change in the machine's speed reaches both.
    rounds = [
        [peers.least_seconds(lambda: ours("VVI-II"), 1), *depmixs4(y, start)]
        for _ in range(N_PEER_ROUNDS)
    ]
    seconds, theirs, reached = np.median(rounds, axis=0)
    print(
        f"VVI-II: {1e3 * seconds:.1f} ms to {ours('VVI-II').log_likelihood:.4f}; depmixS4 "
        f"{theirs:.2f} s to {reached:.4f}: {theirs / seconds:.0f} times as fast"
    )
    fits = json.loads((peers.REFERENCE / "covariate_fits.json").read_text())
    (lmest,) = (f for f in fits if "LMest" in f["package"] and "x" in f["transition_design"])
    seconds, theirs = peers.least_seconds(lambda: ours("EEE-II")), lmest["cpu_seconds"]
    print(
        f"EEE-II: {1e3 * seconds:.1f} ms to {ours('EEE-II').log_likelihood:.4f}; LMest, in "
        f"another run, {theirs:.2f} s to {lmest['log_likelihood']:.4f}: "
        f"{theirs / seconds:.0f} times as fast"
    )


def with_noise(y: xr.DataArray) -> xr.DataArray:
    """Add a covariate of each kind, which has no effect."""
    rng = np.random.default_rng(0)
    shapes = {kind: [y.sizes[dim] for dim in dims] for kind, dims in KINDS.items()}
    return y.assign_coords({f"by_{k}": (KINDS[k], rng.normal(size=s)) for k, s in shapes.items()})


def print_costs() -> None:
    """Print what one covariate adds to an iteration, and how that grows with the panel."""
    truth = mv.fit(peers.italy_like(), N_STATES, "VEV-EE", prior=mv.Prior(), random_seed=0).params
    y = with_noise(mv.simulate(truth, 1000, 16, random_seed=0)["y"])
    options = [{}, *({"transition_covariates": [f"by_{kind}"]} for kind in KINDS)]
    rounds = np.array(
        [
            [iteration_seconds(y, truth, "VEV-EE", 30, 2, **terms) for terms in options]
            for _ in range(N_ROUNDS)
        ]
    )
    ratios = np.median(rounds[:, 1:] / rounds[:, :1], axis=0)
    for kind, terms, ratio in zip(KINDS, options[1:], ratios, strict=True):
        print(f"With a covariate by {kind}, {ratio:.1f} times an iteration without:")
        print_growth(truth, with_noise, long_series=kind != "unit", **terms)


def main() -> None:
    """Print both parts, measured on one core."""
    peers.pin_to_one_core()
    print_peers()
    print_costs()


if __name__ == "__main__":
    main()
