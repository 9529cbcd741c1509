"""Hide cells of a panel at random, and compare `Fit.impute` with two simple fills.

    python benchmarks/imputation.py                               # the bundled simulated panel
    python benchmarks/imputation.py rates.csv --logit-of-percent  # a long CSV of your own

A CSV's first five columns are its unit, time, row, col and value. The model is chosen by BIC
after the cells are hidden, so no method sees them.
"""

import argparse

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logit

import pm_mvhmm as mv


def read(path: str | None) -> xr.DataArray:
    """Return the panel in a long CSV, or the bundled one."""
    if path is None:
        return mv.load_example()
    unit, time, row, col, value = pd.read_csv(path, nrows=0).columns[:5]
    return mv.read_panel(path, unit=unit, time=time, row=row, col=col, value=value)


def trial(y: xr.DataArray, seed: int, options: argparse.Namespace) -> dict[str, object]:
    """Hide one random set of cells, and return each method's RMSE on them."""
    hidden = y.notnull() & (np.random.default_rng(seed).random(y.shape) < options.share)
    seen, truth = y.where(~hidden), y.where(hidden)
    n_states = range(1, options.max_states + 1)
    fit = mv.select(
        seen, n_states, emission=options.emission, random_seed=seed, n_jobs=1, progressbar=False
    ).best
    imputed, cell_mean = fit.impute(), seen.mean(["unit", "time"])
    fills = {
        "impute": imputed["mean"],
        "cell_mean": cell_mean,
        # A unit that never shows a cell has no mean of its own there.
        "unit_mean": seen.mean("time").fillna(cell_mean),
    }
    covered = abs(truth - imputed["mean"]) <= 2 * imputed["sd"]
    return {
        "model": f"{fit.n_states} {fit.structure}",
        "hidden": int(hidden.sum()),
        **{name: float(((truth - fill) ** 2).mean()) ** 0.5 for name, fill in fills.items()},
        "within_2_sd": float(covered.sum() / hidden.sum()),
    }


def main() -> None:
    """Print a row for each trial, and their means."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("csv", nargs="?")
    parser.add_argument("--logit-of-percent", action="store_true", help="fit logit(value / 100)")
    parser.add_argument("--share", type=float, default=0.1, help="of the cells to hide")
    parser.add_argument("--trials", type=int, default=5)
    parser.add_argument("--max-states", type=int, default=5)
    parser.add_argument("--emission", default="normal", choices=["normal", "t", "contaminated"])
    options = parser.parse_args()
    y = logit(read(options.csv) / 100) if options.logit_of_percent else read(options.csv)
    trials = pd.DataFrame([trial(y, seed, options) for seed in range(options.trials)])
    print("RMSE on the hidden cells, and the share within two standard deviations:")
    print(trials.rename_axis(columns="seed").round(3).to_string())
    print("\nMean of the trials:")
    print(trials.drop(columns=["model", "hidden"]).mean().round(3).to_string())


if __name__ == "__main__":
    main()
