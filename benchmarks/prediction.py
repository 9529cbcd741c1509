"""Predict the last times of five real panels one step ahead, beside two simple baselines.

    python -m benchmarks.prediction FOLDER
    python -m benchmarks.prediction FOLDER --panels us_crime istat_unemployment --seed 1

FOLDER holds a long CSV for each panel, whose first columns are its unit, time, row, col and value.
Only complete units are kept. The model is BIC's choice on the times that are not held out, among
1 to 5 states, all 98 structures, normal and t emissions, and no lag or one lag of either form.

A score is the mean log density of a held-out matrix given all earlier ones: higher is better. Both
baselines are fitted on the same times, and are normal with the sample covariance of their errors.
"Last value" is a random walk without drift. "VAR" is one least-squares vector autoregression for
all units.
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.stats import multivariate_normal

import pm_mvhmm as mv
from benchmarks.peers import read_transformed


class Accuracy(NamedTuple):
    """How well the held-out times are predicted."""

    score: float
    rmse: float


# The number of each panel's last times that are held out.
PANELS = {
    "eurostat_regions": 3,
    "eurostat_quarterly": 12,
    "un_mortality": 3,
    "us_crime": 2,
    "istat_unemployment": 1,
}
AGES = [0, 1, 4, 8, 12, 16]  # by position: 0, 1, 15, 35, 55 and 75. Neighbours are collinear.
COLUMNS = (
    *("Panel", "Shape", "Held out", "BIC's choice"),
    *("Score", "Score: last value", "Score: VAR"),
    *("RMSE", "RMSE: last value", "RMSE: VAR", "RMSE over last value's", "Seconds"),
)


def read_complete_units(folder: Path, name: str) -> xr.DataArray:
    """Return the transformed panel, without the units that have a missing cell."""
    y = read_transformed(folder / f"{name}.csv")
    return (y.isel(col=AGES) if name == "un_mortality" else y).dropna("unit")


def normal_accuracy(errors: np.ndarray, n_held_out: int) -> Accuracy:
    """Score the last of `errors`, (unit, time, cell), by the others' sample covariance."""
    earlier, held_out = (
        part.reshape(-1, errors.shape[2]) for part in np.split(errors, [-n_held_out], axis=1)
    )
    law = multivariate_normal(cov=np.cov(earlier.T))
    return Accuracy(law.logpdf(held_out).mean(), np.sqrt(np.mean(held_out**2)))


def last_value_accuracy(y: xr.DataArray, n_held_out: int) -> Accuracy:
    """Predict each matrix by the one before it."""
    return normal_accuracy(np.diff(y.to_numpy().reshape(*y.shape[:2], -1), axis=1), n_held_out)


def var_accuracy(y: xr.DataArray, n_held_out: int) -> Accuracy:
    """Predict each cell by least squares on a constant and all the cells of the time before."""
    cells = y.to_numpy().reshape(*y.shape[:2], -1)
    before, after = np.insert(cells[:, :-1], 0, 1.0, axis=2), cells[:, 1:]
    training = (part[:, :-n_held_out].reshape(-1, part.shape[2]) for part in (before, after))
    return normal_accuracy(after - before @ np.linalg.lstsq(*training)[0], n_held_out)


def fit_accuracy(fit: mv.Fit, y: xr.DataArray, n_held_out: int) -> Accuracy:
    """Predict each held-out matrix from all before it, with the parameters held fixed."""
    errors = [
        y[:, now].to_numpy() - fit.forecast(1, y[:, :now], quantiles=[])["mean"][:, 0].to_numpy()
        for now in range(-n_held_out, 0)
    ]
    score = fit.predictive_score(y)[:, -n_held_out:].mean()
    return Accuracy(float(score), np.sqrt(np.mean(np.square(errors))))


def describe(fit: mv.Fit) -> str:
    """Name a fit's model, as in ``"K=3 VEE-EE, t, 1 cell lag"``."""
    lags = f"{fit.lags} {fit.lag_form} lag" if fit.lags else "no lags"
    return f"K={fit.n_states} {fit.structure}, {fit.emission}, {lags}"


def compare(folder: Path, name: str, seed: int, n_jobs: int | None) -> list[str]:
    """Choose a model for one panel, and return the entries of its row of the table."""
    y, n_held_out = read_complete_units(folder, name), PANELS[name]
    start = time.perf_counter()
    fit = mv.select(
        y[:, :-n_held_out],
        range(1, 6),
        emission=["normal", "t"],
        lags=[0, 1],
        lag_form=["cell", "matrix"],
        n_jobs=n_jobs,
        random_seed=seed,
        progressbar=False,
    ).best
    seconds = time.perf_counter() - start
    ours = fit_accuracy(fit, y, n_held_out)
    last_value, var = last_value_accuracy(y, n_held_out), var_accuracy(y, n_held_out)
    return [
        *(f"`{name}`", " × ".join(map(str, y.shape)), str(n_held_out), describe(fit)),
        *(f"{each.score:.2f}" for each in (ours, last_value, var)),
        *(f"{each.rmse:.3f}" for each in (ours, last_value, var)),
        *(f"{ours.rmse / last_value.rmse:.3f}", f"{seconds:.0f}"),
    ]


def compile_kernels() -> None:
    """Compile, or load, the kernels, so that the first panel's seconds do not include that."""
    for form in ("cell", "matrix"):
        mv.fit(mv.load_example(), 2, emission="t", lags=1, lag_form=form, n_jobs=1, random_seed=0)


def main() -> None:
    """Print a Markdown table, with a row for each panel as soon as it is done."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="where the panels' CSVs are")
    parser.add_argument("--panels", nargs="+", choices=list(PANELS), default=list(PANELS))
    parser.add_argument("--seed", type=int, default=0, help="of the search")
    parser.add_argument("--n-jobs", type=int, help="threads; by default, one for each core")
    options = parser.parse_args()
    if absent := [n for n in options.panels if not (options.folder / f"{n}.csv").exists()]:
        parser.error(f"{options.folder} has no CSV for {', '.join(absent)}")
    compile_kernels()
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|", flush=True)
    for name in options.panels:
        entries = compare(options.folder, name, options.seed, options.n_jobs)
        print("|", " | ".join(entries), "|", flush=True)


if __name__ == "__main__":
    main()
