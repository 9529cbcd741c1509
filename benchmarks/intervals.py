"""The bootstrap by units beside NUTS, on a real panel: their times, and their intervals' widths.

Run `python -m benchmarks.intervals FILE`, for a CSV of unit, time, row, col and value.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pm_mvhmm as mv
from benchmarks.peers import read_transformed
from pm_mvhmm.results.advice import warn_of_memory


def timed(name: str, work: Callable[[], Any]) -> Any:
    """Do `work` twice, and print the seconds of each. Only the first may have to compile."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    print(f"{name:<24} first {seconds[0]:8.3f} s, again {seconds[1]:8.3f} s", flush=True)
    return result


def main() -> None:
    """Print the times, and the ratios of the means' standard errors."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--states", type=int, default=4)
    parser.add_argument("--structure", default="VEE-EE")
    parser.add_argument("--lags", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    y, model = read_transformed(options.file), (options.states, options.structure)
    fit = timed("fit", lambda: mv.fit(y, *model, lags=options.lags, random_seed=0))
    timed("check", fit.check)
    timed(
        "the warning of memory",
        lambda: warn_of_memory(fit._fitted.scored, fit._fitted.regressors, fit._estimate, ""),
    )
    errors = []
    for method in (mv.bootstrap, mv.sample):
        draws = timed(method.__name__, lambda m=method: m(fit, random_seed=0, progressbar=False))
        errors.append(fit.summary(draws)["se"].filter(regex=r"^mean\["))
    print("The means' errors, bootstrap over NUTS:")
    print((errors[0] / errors[1]).agg(["min", "median", "max"]).round(1).to_string())


if __name__ == "__main__":
    main()
