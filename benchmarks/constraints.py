"""Constraints and weights: their cost, the bootstrap's coverage, the test's size, and NUTS.

Run it from the repository's root. All the panels are simulated.

    python -m benchmarks.constraints cost
    python -m benchmarks.constraints coverage size --panels 200 --folder constraints

With a folder, each panel's result is kept as it ends, and a second call carries on from there.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import pm_mvhmm as mv
from benchmarks import peers
from benchmarks.iteration import iteration_seconds

QUIET: dict[str, Any] = {"n_jobs": 1, "progressbar": False}
COSTS: dict[str, dict[str, Any]] = {
    "allowed_moves": {"allowed_moves": "adjacent"},
    "known_states": {"known_states": "known"},
    "entry": {"chain_start": "entry"},
    "stationary": {"chain_start": "stationary"},
    "weights": {"weights": "weight"},
}


def truth(transition: Any, initial: Any) -> xr.Dataset:
    """Return states of 1×2 matrices with unit noise, whose means are 2.5 apart."""
    size = len(initial)
    return xr.Dataset(
        {
            "initial": ("state", initial),
            "transition": (("state", "next_state"), transition),
            "mean": (
                ("state", "row", "col"),
                np.ones((1, 2)) * 2.5 * np.arange(size)[:, None, None],
            ),
            "row_cov": (("state", "row", "row_aux"), np.ones((size, 1, 1))),
            "col_cov": (("state", "col", "col_aux"), np.tile(np.eye(2), (size, 1, 1))),
        }
    )


TWO = truth([[0.8, 0.2], [0.3, 0.7]], [0.6, 0.4])
FORWARD = truth([[0.8, 0.2], [0, 1]], [0.7, 0.3])
ADJACENT = truth([[0.8, 0.2, 0], [0.1, 0.7, 0.2], [0, 0.3, 0.7]], [0.4, 0.3, 0.3])
TESTS: dict[str, tuple[xr.Dataset, dict[str, Any], dict[str, Any]]] = {
    "2 states against 3": (TWO, {"n_states": 2}, {"n_states": 3}),
    "forward against free": (FORWARD, {"n_states": 2, "allowed_moves": "forward"}, {"n_states": 2}),
}


def cost() -> None:
    """Print the time of an iteration under each constraint, over that of a plain one."""
    peers.pin_to_one_core()
    y, rng = peers.italy_like(), np.random.default_rng(0)
    plain = mv.fit(y, 7, "VEV-EE", random_seed=0)
    known = plain.decode().where(rng.random(y.shape[:2]) < 0.1)
    y = y.assign_coords(known=known.variable, weight=("unit", rng.lognormal(0, 0.5, len(y))))
    late = y.copy()
    late[::2, :4] = np.nan
    for name, options in COSTS.items():
        timed = partial(iteration_seconds, late if name == "entry" else y, plain.params, "VEV-EE")
        print(f"{name}: {np.median([timed(**options) / timed() for _ in range(5)]):.2f}")


def covered(seed: int) -> dict[str, float]:
    """Return the share of each parameter's 95% intervals that cover, under sampling weights.

    Units that start in state 1 are oversampled fourfold, so a fit without weights is biased.
    """
    drawn, rng = mv.simulate(TWO, 2000, 8, random_seed=seed), np.random.default_rng([seed, 1])
    chance = 0.04 * np.where(drawn["state"][:, 0] == 1, 4, 1) * rng.uniform(0.6, 1.4, 2000)
    y = drawn["y"].assign_coords(weight=("unit", 1 / chance))[rng.random(2000) < chance]
    fit = mv.fit(y, 2, "EII-II", weights="weight", n_jobs=1, random_seed=seed)
    table = fit.summary(mv.bootstrap(fit, 300, random_seed=seed, **QUIET))
    values = [*(TWO[name].to_numpy().ravel() for name in ("initial", "transition", "mean")), [1]]
    values = np.concatenate(values)
    is_covered = (table["lower"] <= values) & (values <= table["upper"])
    return is_covered.groupby(lambda name: name.split("[")[0]).mean().to_dict()


def rejected(name: str, seed: int) -> dict[str, float]:
    """Test a panel from the smaller model. With 19 draws, the level of 5% is exact."""
    params, *models = TESTS[name]
    y = mv.simulate(params, 40, 6, random_seed=seed)["y"]
    fits = [mv.fit(y, structure="EII-II", n_jobs=1, random_seed=seed, **each) for each in models]
    try:
        test = mv.likelihood_ratio_test(*fits, 19, random_seed=seed, **QUIET)
    except ValueError:  # A fit is degenerate, or has not converged.
        return {"refused": 1, "rejected": np.nan, "p_value": np.nan, "negative": np.nan}
    negative = (test.simulated < 0).mean()
    return {
        "refused": 0,
        "rejected": test.p_value <= 0.05,
        "p_value": test.p_value,
        "negative": negative,
    }


def study(name: str, measure: Callable[[int], dict[str, float]], count: int, folder: Path) -> None:
    """Print the averages over `count` panels, measuring those that `folder` lacks."""
    path = folder / f"{name}.csv"
    for seed in range(len(pd.read_csv(path)) if path.exists() else 0, count):
        row = pd.DataFrame([measure(seed)], dtype=float)
        row.to_csv(path, mode="a", header=not path.exists(), index=False)
    print(name, pd.read_csv(path).head(count).mean().round(3).to_dict(), flush=True)


def nuts() -> None:
    """Print the least ESS, the largest R-hat and the divergences."""
    drawn = mv.simulate(ADJACENT, 100, 10, random_seed=0)
    known = drawn["state"].where(np.random.default_rng(0).random((100, 10)) < 0.1)
    y = drawn["y"].assign_coords(known=known.variable)
    for start in ("panel", "stationary"):
        options = {"allowed_moves": "adjacent", "known_states": "known", "chain_start": start}
        fit = mv.fit(y, 3, "VVI-VV", random_seed=0, **options)
        print(start, peers.convergence(mv.sample(fit, chains=4, random_seed=0, quiet=True)))


def main() -> None:
    """Run the studies that the command line names."""
    parser = argparse.ArgumentParser(description="Studies of constraints and weights.")
    parser.add_argument("studies", nargs="+", choices=["cost", "coverage", "size", "nuts"])
    parser.add_argument("--panels", type=int, default=200)
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        if "coverage" in options.studies:
            study("coverage", covered, options.panels, folder)
        for name in TESTS if "size" in options.studies else ():
            study(name, partial(rejected, name), options.panels, folder)
    if "nuts" in options.studies:
        nuts()
    if "cost" in options.studies:
        cost()


if __name__ == "__main__":
    main()
