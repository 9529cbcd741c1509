"""Our optima beside those of the authors' R packages, and how they vary with the seed."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pm_mvhmm as mv
from benchmarks import peers

KEY = ["n_states", "structure", "emission"]
SLACK = {"fourwayhmm": 0.05, "matrixhmm": 0.1}


def n_out_of_order(table: pd.DataFrame) -> int:
    """Count the sound models that score under one nested in them, or with one state fewer."""
    table = table[table["status"].isin(["converged", "max_iter"])]
    letters = np.array([["IEV".find(letter) for letter in code] for code in table["structure"]])
    n_states, scores = table["n_states"].to_numpy(), table["log_likelihood"].to_numpy()
    nested = (letters[:, None] >= letters).all(axis=2) & (n_states[:, None] == n_states)
    fewer = (letters[:, None] == letters).all(axis=2) & (n_states[:, None] == n_states + 1)
    return int(((nested | fewer) & (scores[:, None] < scores - 0.05)).any(axis=1).sum())


def compare(package: str, files: dict[str, Path]) -> None:
    """Print a line for each of the package's panels that is among the `files`."""
    results = pd.read_csv(peers.REFERENCE / f"{package}.csv")
    results["emission"] = results.get("emission", "normal")
    for (name, emission), theirs in results.groupby(["panel", "emission"]):
        if name not in files:
            continue
        y, sizes = peers.read_transformed(files[name]), range(1, theirs["n_states"].max() + 1)
        ours = mv.select(y, sizes, emission=emission, random_seed=0, progressbar=False).table
        both = ours.merge(theirs.dropna(), on=KEY, suffixes=("", "_r"))
        gain = both["log_likelihood"] - both["log_likelihood_r"]
        lower = both[~(gain > -SLACK[package])]
        print(
            f"{package} {name} {emission}: {len(both)} fits, {(gain > SLACK[package]).sum()} "
            f"higher (by up to {gain.max():.1f}), {len(lower)} lower {lower[KEY].values.tolist()}, "
            f"{(both['status'] != 'converged').sum()} not converged, {n_out_of_order(ours)} out of "
            f"order, best BIC {both['bic'].min():.2f} against {both['bic_r'].min():.2f}"
        )


def repeat(path: Path, max_states: int, n_seeds: int) -> None:
    """Print the best model for each seed."""
    y = peers.read_transformed(path)
    for seed in range(n_seeds):
        best = mv.select(y, range(1, max_states + 1), random_seed=seed, progressbar=False).best
        print(f"{path.stem}, seed {seed}: {best.structure}, {best.n_states} states, {best.bic:.2f}")


def main() -> None:
    """Run the comparison, and the repeats."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="with the panels that we cannot ship")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    folders = filter(None, [peers.REFERENCE, options.folder])
    files = {path.stem: path for folder in folders for path in folder.glob("*.csv")}
    warnings.filterwarnings("ignore", "The best model has")
    for package in SLACK:
        compare(package, files)
    for name, max_states in (("istat_unemployment", 6), ("italy_like", 10)):
        if name in files:
            repeat(files[name], max_states, options.seeds)


if __name__ == "__main__":
    main()
