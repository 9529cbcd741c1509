"""The winners of selections on simulated panels with fill values, caps and tied cells.

Each line gives the least and the largest standard deviation of any state and cell among the
winners. That of the noise is 1.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pm_mvhmm as mv
from pm_mvhmm.model.families import EMISSIONS

KINDS = ("fill", "cap", "tied cell")
UNITS = ((0.0, 1.0), (1e6, 1e-3), (-40.0, 1e5))  # origin and scale


def dirty_panel(kind: str, seed: int) -> np.ndarray:
    """Return two groups of units, with means of 3 and 5 in unit noise, spoilt in one way."""
    rng = np.random.default_rng(seed)
    shape = (40, 10, 2, 2) if kind == "tied cell" else (20, 10, 2, 3)
    y = rng.normal(3, size=shape)
    y[: len(y) // 2] += 2
    if kind == "fill":
        y[rng.random(shape[:2]) < 0.1] = 0
    elif kind == "tied cell":
        y[rng.random(shape[:2]) < 0.4, 0, 0] = 0
    else:
        y = np.minimum(y, 3.5 + seed % 3 / 2)
    return y


def standard_deviations(fit: mv.Fit) -> np.ndarray:
    """Return that of each state and cell, (state, row, col), before any inflation."""
    return np.sqrt(np.einsum("kpp,krr->kpr", fit.params["row_cov"], fit.params["col_cov"]))


def winner(y: object, max_states: int, emission: str, scale: float = 1.0) -> dict[str, object]:
    """Select among all structures, and describe the best model, if any is sound."""
    sizes = range(1, max_states + 1)
    selection = mv.select(y, sizes, emission=emission, random_seed=0, progressbar=False)
    if selection.table["reason"].iloc[0]:
        return {"model": "none", "least": np.nan, "largest": np.nan, "degenerate": 1.0}
    best, sd = selection.best, standard_deviations(selection.best) / scale
    inflated = sd * np.sqrt(np.reshape(np.asarray(best.params.get("inflation", 1.0)), (-1, 1, 1)))
    return {
        "model": f"{best.structure} with {best.n_states}",
        "least": float(sd.min()),
        "largest": float(inflated.max()),
        "degenerate": float((selection.table["status"] == "degenerate").mean()),
    }


def main() -> None:
    """Print the range of the winners' standard deviations, for each kind and family."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, nargs="?", help="a panel to try instead, as it stands")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--max-states", type=int, default=4)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The best model has|No model could")
    if options.file:
        y = mv.read_panel(options.file)
        for emission in EMISSIONS:
            print(emission, winner(y, options.max_states, emission), flush=True)
        return
    for kind, emission in itertools.product(KINDS, EMISSIONS):
        winners = pd.DataFrame(
            winner(origin + scale * dirty_panel(kind, seed), options.max_states, emission, scale)
            for seed, (origin, scale) in itertools.product(range(options.seeds), UNITS)
        )
        by_seed = winners["model"].groupby(winners.index // len(UNITS))
        print(
            f"{kind}, {emission}: {winners['least'].min():.2f} to {winners['largest'].max():.2f}; "
            f"{winners['degenerate'].mean():.0%} of models degenerate; "
            f"no winner in {(winners['model'] == 'none').sum()} of {len(winners)}; one winner in "
            f"all units for {(by_seed.nunique() == 1).sum()} of {options.seeds} seeds",
            flush=True,
        )


if __name__ == "__main__":
    main()
