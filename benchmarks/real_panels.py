"""A selection on a panel from a file, and what its missing cells add to an iteration."""

import argparse
import time
from pathlib import Path

import pm_mvhmm as mv
from benchmarks import peers
from benchmarks.iteration import iteration_seconds


def main() -> None:
    """Print the selection's time and winner, and the cost of an iteration."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="a CSV of unit, time, row, col and value")
    parser.add_argument("--max-states", type=int, default=6)
    options = parser.parse_args()
    y = peers.read_transformed(options.file)
    mv.fit(y, 1)  # Compiles, or loads, the kernels.

    start = time.perf_counter()
    selection = mv.select(y, range(1, options.max_states + 1), random_seed=0, progressbar=False)
    best, seconds = selection.best, time.perf_counter() - start
    print(f"{y.shape}: {seconds:.0f} s, {selection.table['status'].value_counts().to_dict()}")
    print(f"Best: {best.structure} with {best.n_states} states, BIC {best.bic:.2f}")

    peers.pin_to_one_core()
    complete = mv.simulate(best.params, *y.shape[:2], random_seed=0)["y"]
    given, full = (iteration_seconds(data, best.params, "VVV-VV", 100) for data in (y, complete))
    print(f"An iteration: {1e3 * given:.2f} ms, or {given / full:.2f} of one on a complete panel")


if __name__ == "__main__":
    main()
